//! The error texts that clients match word for word.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::process::Command;

use larsm::internals::tools::harness::{ClusterSpec, PATIENCE, Port, Process};

use crate::{launch_with, spec, wait_until};

fn assert_texts(address: &str) {
    let endless = "1".repeat(70_000);
    for (request, text) in [
        (
            "AUTH word\r\n",
            "AUTH <password> called without any password configured for the default user. \
             Are you sure your configuration is correct?",
        ),
        ("HELLO 2 other\r\n", "Syntax error in HELLO option 'other'"),
        ("*1\r\n+PING\r\n", "Protocol error: expected '$', got '+'"),
        ("*1\r\n\r\n", "Protocol error: expected '$', got ' '"),
        ("*x\r\n", "Protocol error: invalid multibulk length"),
        (&format!("*{}\r\n", &endless[..40]), "Protocol error: invalid multibulk length"),
        ("*1\r\n$-1\r\n", "Protocol error: invalid bulk length"),
        ("GET \"a\r\n", "Protocol error: unbalanced quotes in request"),
        (&endless, "Protocol error: too big inline request"),
        (&format!("*{endless}"), "Protocol error: too big mbulk count string"),
        (&format!("*1\r\n${endless}"), "Protocol error: too big bulk count string"),
    ] {
        let (mut socket, mut reply) = (TcpStream::connect(address).unwrap(), String::new());
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        socket.write_all(request.as_bytes()).unwrap();
        BufReader::new(socket).read_line(&mut reply).unwrap();
        assert_eq!(reply, format!("-ERR {text}\r\n"));
    }
    // The connections above may still count at first, so it need not be the last that is refused.
    let crowd: Vec<_> = (0..21).map(|_| TcpStream::connect(address).unwrap()).collect();
    crowd.iter().for_each(|it| it.set_nonblocking(true).unwrap());
    let refused = || crowd.iter().find(|it| it.peek(&mut [0]).is_ok());
    wait_until("one is refused", || refused().is_some());
    let (mut socket, mut reply) = (refused().unwrap(), String::new());
    socket.set_nonblocking(false).unwrap();
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    socket.read_to_string(&mut reply).unwrap();
    assert_eq!(reply, "-ERR max number of clients reached\r\n");
}

#[test]
fn larsm_gives_these_texts() {
    let extra_config = "max_clients = 20".to_owned();
    let cluster = launch_with(ClusterSpec { replicas: 1, extra_config, ..spec() });
    assert_eq!(cluster.client(1).unwrap().info().unwrap().get("blocked_clients"), Some("0"));
    assert_texts(&cluster.client_address(1));
}

#[test]
#[ignore = "needs redis-server"]
fn redis_gives_these_texts() {
    let (port, dir) = (Port::reserve().unwrap(), tempfile::tempdir().unwrap());
    let mut redis = Command::new("redis-server");
    redis.args(["--bind", "127.0.0.1", "--save", "", "--maxclients", "20", "--port"]);
    redis.arg(port.address().port().to_string()).current_dir(dir.path());
    let _redis = Process::spawn(redis, &dir.path().join("log")).unwrap();
    wait_until("Redis listens", || TcpStream::connect(port.address()).is_ok());
    assert_texts(&port.address().to_string());
}
