//! Stock clients, each driven by a script of ours. `tests/clients/run` installs them.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::Command;

use larsm::internals::tools::client::Reply;
use larsm::internals::tools::harness::{Cluster, PATIENCE, Process};

use crate::{call, launch, words};

pub const SCRIPTS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/clients/scripts");

pub fn installed(path: &str) -> PathBuf {
    let dir = std::env::var_os("LARSM_CLIENTS").expect("run this through tests/clients/run");
    Path::new(&dir).join(path)
}

/// Runs a program that must succeed, and returns all that it printed.
#[track_caller]
fn run(cluster: &Cluster, mut program: Command, input: &[u8]) -> String {
    let (input_path, output_path) = (cluster.dir().join("input"), cluster.dir().join("output"));
    fs::write(&input_path, input).unwrap();
    let (output, line) = (File::create(&output_path).unwrap(), format!("{program:?}"));
    program
        .stdin(File::open(input_path).unwrap())
        .stdout(output.try_clone().unwrap())
        .stderr(output);
    let status = Process::start(program).unwrap().wait_for_exit(PATIENCE);
    let printed = fs::read_to_string(output_path).unwrap();
    assert!(status.is_some_and(|it| it.success()), "{line} ended with {status:?}:\n{printed}");
    printed
}

fn redis_tool(name: &str, cluster: &Cluster, id: u32, arguments: &str) -> Command {
    let (mut tool, address) = (Command::new(name), cluster.client_address(id));
    let (host, port) = address.split_once(':').unwrap();
    tool.args(["-h", host, "-p", port]).args(arguments.split_whitespace());
    tool
}

#[test]
#[ignore = "needs redis-cli"]
fn redis_cli() {
    let cluster = launch();
    let cli = |id, arguments: &str, input: &str| {
        run(&cluster, redis_tool("redis-cli", &cluster, id, arguments), input.as_bytes())
    };
    for mode in ["", "-c", "-3", "-c -3"] {
        assert_eq!(cli(1, mode, "SET a 'one two'\nHSET b f v\nCOUNTER.ADD c 5\n"), "OK\n1\nOK\n");
        assert_eq!(cli(3, mode, "GET a\nHGET b f\nCOUNTER.GET c\n"), "one two\nv\n5\n");
        assert_eq!(cli(2, mode, "SET d 1 NX\nSET d 5 NX\nINCR d\n"), "OK\n\n2\n");
        assert_eq!(cli(1, mode, "MULTI\nINCR d\nGET d\nEXEC\n"), "OK\nQUEUED\nQUEUED\n3\n3\n");
        assert_eq!(cli(2, &format!("{mode} DEL a b c d"), ""), "4\n");
    }
    let mut keys: Vec<_> = (0..20_000).map(|number| format!("key:{number:05}")).collect();
    let commands: String = keys.iter().map(|key| format!("SET {key} value\r\n")).collect();
    assert!(cli(1, "--pipe", &commands).contains("errors: 0, replies: 20000"));
    for (arguments, prefix) in [("--scan", ""), ("-c --scan --pattern key:001*", "key:001")] {
        let mut listed: Vec<_> = cli(2, arguments, "").lines().map(String::from).collect();
        listed.sort();
        keys.retain(|key| key.starts_with(prefix));
        assert!(listed == keys, "{arguments} listed {} keys", listed.len());
    }
}

#[test]
#[ignore = "needs redis-benchmark"]
fn redis_benchmark() {
    let cluster = launch();
    let mut client = cluster.client(2).unwrap();
    for mode in ["", "-P 16", "--cluster", "--cluster -P 16"] {
        let arguments = format!(
            "{mode} -n 3000 -c 12 -r 50 -d 20 --csv -t ping,set,get,incr,sadd,hset,spop,mset"
        );
        let printed = run(&cluster, redis_tool("redis-benchmark", &cluster, 1, &arguments), b"");
        for test in words("PING_INLINE PING_MBULK SET GET INCR SADD HSET SPOP MSET") {
            assert!(printed.contains(&format!("\n\"{test}")), "no {test} in:\n{printed}");
        }
        assert!(!printed.contains("WARN") && !printed.contains("ERR"), "{printed}");
        assert_eq!(printed.contains("Cluster has 3 master nodes"), mode.contains("--cluster"));
        assert!(matches!(call(&mut client, "DBSIZE"), Reply::Integer(52..)));
        call(&mut client, "FLUSHALL");
    }
}

#[test]
#[ignore = "needs redis-benchmark"]
fn redis_benchmark_runs_all_its_default_tests() {
    let cluster = launch();
    let printed = run(&cluster, redis_tool("redis-benchmark", &cluster, 1, "-n 1000 --csv"), b"");
    assert!(
        printed.contains("\n\"ZPOPMIN") && printed.contains("\n\"MSET") && !printed.contains("ERR")
    );
}

/// A script takes a mode, the pid of the first replica, and the addresses. In `failover` mode it
/// kills that replica, and must then use keys of every slot range within 3 s.
fn run_script(script: impl Fn() -> Command) {
    let mut cluster = launch();
    for mode in ["plain", "cluster", "failover"] {
        let mut program = script();
        program.arg(mode).arg(cluster.pid(1).unwrap().to_string()).args(cluster.client_addresses());
        let printed = run(&cluster, program, b"");
        assert!(printed.ends_with("passed\n"), "{printed}");
        print!("{mode}: {printed}");
    }
    assert!(!cluster.is_running(1));
    assert_eq!(call(&mut cluster.client(2).unwrap(), "GET failover:0"), Reply::bulk("after"));
}

#[test]
#[ignore = "needs redis-py"]
fn redis_py() {
    run_script(|| {
        let mut python = Command::new(installed("python/bin/python"));
        python.arg(Path::new(SCRIPTS).join("redis_py.py"));
        python
    });
}

#[test]
#[ignore = "needs ioredis"]
fn ioredis() {
    run_script(|| {
        let mut node = Command::new("node");
        node.arg(Path::new(SCRIPTS).join("ioredis.js"))
            .env("NODE_PATH", installed("node/node_modules"));
        node
    });
}

#[test]
#[ignore = "needs the redis crate"]
fn redis_crate() {
    run_script(|| Command::new(installed("rust/debug/redis-crate-script")));
}
