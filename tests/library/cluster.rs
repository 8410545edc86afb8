//! Ports, a config and data directories for real replicas.

use std::ops::Range;
use std::time::{Duration, Instant};

use larsm::internals::tools::harness::Port;
use larsm::{Builder, Config, Handle, StateMachine};

pub const PATIENCE: Duration = Duration::from_secs(60);
pub const MEMORY: &str = "durability = 'memory'\nrequest_timeout_ms = 60000";
pub const DISK: &str = "request_timeout_ms = 60000";

pub struct Cluster {
    pub config: Config,
    pub ports: Vec<Port>,
    pub data: tempfile::TempDir,
}

fn config_of(ports: &[Port], members: Range<usize>, settings: &str) -> Config {
    let table = |id: usize| format!("\n[[replica]]\nid = {id}\npeer = '{}'", ports[id].address());
    (settings.to_owned() + &members.map(table).collect::<String>()).parse().unwrap()
}

impl Cluster {
    pub fn new(replicas: u32, settings: &str) -> Self {
        let ports: Vec<_> = (0..replicas).map(|_| Port::reserve().unwrap()).collect();
        let config = config_of(&ports, 0..ports.len(), settings);
        Self { config, ports, data: tempfile::tempdir().unwrap() }
    }

    pub fn edit_config(&mut self, members: Range<usize>, settings: &str) {
        self.config = config_of(&self.ports, members, settings);
    }

    pub fn builder_of<M: StateMachine>(
        &self,
        id: u32,
        new_machine: impl Fn() -> M + Send + Sync + 'static,
    ) -> Builder<M> {
        let directory = self.data.path().join(id.to_string());
        Builder::new(self.config.clone(), id, new_machine).data_dir(directory)
    }
}

pub fn serving<M: StateMachine, const N: usize>(replicas: [Handle<M>; N]) -> [Handle<M>; N] {
    replicas.iter().for_each(|replica| replica.wait_until_serving(PATIENCE).unwrap());
    replicas
}

#[track_caller]
pub fn eventually(mut holds: impl FnMut() -> bool) {
    let started = Instant::now();
    while !holds() {
        assert!(started.elapsed() < PATIENCE, "it never happened");
        std::thread::sleep(Duration::from_millis(5));
    }
}
