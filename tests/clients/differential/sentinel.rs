//! SENTINEL, against a real Sentinel. What the two watch differs, so only forms are compared.

use std::fs;
use std::process::Command;

use larsm::internals::tools::client::{Client, Options, Reply};
use larsm::internals::tools::harness::{Port, Process};

use crate::{call, items, launch, wait_until};

/// Gives the name of the command that it has compared.
pub fn compare() -> String {
    let (cluster, port, master) = (launch(), Port::reserve().unwrap(), Port::reserve().unwrap());
    let (config, address) = (cluster.dir().join("sentinel.conf"), port.address().to_string());
    let [own, watched] = [&port, &master].map(|it| it.address().port());
    let settings =
        format!("bind 127.0.0.1\nport {own}\nsentinel monitor larsm 127.0.0.1 {watched} 2\n");
    fs::write(&config, settings).unwrap();
    let mut redis = Command::new("redis-server");
    redis.arg(config).arg("--sentinel").current_dir(cluster.dir());
    let _redis = Process::spawn(redis, &cluster.dir().join("sentinel.log")).unwrap();
    let connect = || Client::connect(&address, &Options::default());
    wait_until("the Sentinel listens", || connect().is_ok());

    let mut both = [cluster.client(1).unwrap(), connect().unwrap()];
    let mut ask = |line: &str| both.each_mut().map(|it| call(it, line));
    let [ours, theirs] = ask("COMMAND INFO SENTINEL").map(|it| items(&it)[..2].to_vec());
    assert_eq!(ours, theirs);
    for protocol in [2, 3] {
        ask(&format!("HELLO {protocol}"));
        for name in
            ["get-master-addr-by-name", "master", "replicas", "slaves", "sentinels", "ckquorum"]
        {
            for line in [format!("SENTINEL {name} other"), format!("SENTINEL {name}")] {
                let [ours, theirs] = ask(&line);
                assert_eq!(ours, theirs, "{line}");
            }
        }
        for line in [
            "SENTINEL get-master-addr-by-name larsm",
            "SENTINEL myid",
            "SENTINEL master larsm",
            "SENTINEL masters",
        ] {
            let [ours, theirs] = ask(line);
            assert!(has_form_of(&ours, &theirs), "{line}: {ours:?} against {theirs:?}");
        }
    }
    "SENTINEL".to_owned()
}

/// The same types, and no field that Redis lacks.
fn has_form_of(ours: &Reply, theirs: &Reply) -> bool {
    let labels = |reply| items(reply).into_iter().step_by(2).collect::<Vec<_>>();
    let has_known_labels = || labels(ours).iter().all(|it| labels(theirs).contains(it));
    match (ours, theirs) {
        (Reply::Bulk(_), Reply::Bulk(_)) => true,
        (Reply::Array(ours), Reply::Array(theirs)) if ours.len() == theirs.len() => {
            ours.iter().zip(theirs).all(|(ours, theirs)| has_form_of(ours, theirs))
        }
        (Reply::Array(all), Reply::Array(_)) => all.len() > 2 && has_known_labels(),
        (Reply::Map(_), Reply::Map(_)) => has_known_labels(),
        _ => false,
    }
}
