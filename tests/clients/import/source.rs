//! A server to import from, data of every type to fill it with, and a dump to judge the copy by.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::process::Command;

use larsm::internals::tools::client::{Client, Options, Reply};
use larsm::internals::tools::harness::{Port, Process};
use tempfile::TempDir;

use crate::{call, wait_until, words};

pub struct Source {
    _process: Process,
    port: Port,
    _dir: TempDir,
}

impl Source {
    pub fn start(program: impl AsRef<OsStr>, flags: &str) -> Self {
        let (port, dir) = (Port::reserve().unwrap(), TempDir::new().unwrap());
        let mut server = Command::new(program);
        server.args([
            "--bind",
            "127.0.0.1",
            "--save",
            "",
            "--port",
            &port.address().port().to_string(),
        ]);
        server.args(flags.split_whitespace()).current_dir(dir.path());
        let process = Process::spawn(server, &dir.path().join("log")).unwrap();
        wait_until("the source listens", || std::net::TcpStream::connect(port.address()).is_ok());
        Self { _process: process, port, _dir: dir }
    }

    pub fn url(&self) -> String {
        format!("redis://{}", self.port.address())
    }

    pub fn client(&self) -> Client {
        Client::connect(&self.port.address().to_string(), &Options::default()).unwrap()
    }
}

#[track_caller]
pub fn run_all(client: &mut Client, script: &str) {
    for line in script.split([';', '\n']).map(str::trim).filter(|it| !it.is_empty()) {
        call(client, line).into_result().unwrap_or_else(|error| panic!("{line}: {error}"));
    }
}

/// Runs the Lua `body` for each `i` from 1 to `count`.
pub fn repeat(client: &mut Client, count: u32, body: &str) {
    let script = format!("local call = redis.call; for i = 1, {count} do {body} end");
    client.call(&["EVAL", &script, "0"]).unwrap().into_result().unwrap();
}

const SMALL: &str = "
    SET string text; SET number 42; SET expiring soon PX 9000000; SETBIT bitmap 70000 1
    PFADD visitors a b c; GEOADD places 13.361389 38.115556 here; HSET hash a 1 b 2
    SADD set x y z; SADD integers 3 1 2; RPUSH list c a b a; PEXPIREAT list 7258118400123
    ZADD scores inf top -inf bottom 0.1 tenth 1e300 huge 5e-324 tiny 3 tie 3 other
    XADD plain 1-1 f v f again; XADD emptied 5-5 f v; XDEL emptied 5-5
    XGROUP CREATE unused readers $ MKSTREAM; XGROUP CREATE bare gone $ MKSTREAM; XGROUP DESTROY bare gone
    XADD last 18446744073709551615-18446744073709551615 f v
    XADD jobs 1-0 n 1; XADD jobs 2-0 n 2; XADD jobs 3-0 n 3; XADD jobs 4-0 n 4; XADD jobs 5-0 n 5
    XGROUP CREATE jobs workers 0; XGROUP CREATE jobs audit 0; XGROUP CREATECONSUMER jobs audit idle
    XREADGROUP GROUP workers one COUNT 4 STREAMS jobs >; XREADGROUP GROUP audit two COUNT 3 STREAMS jobs >
    XCLAIM jobs workers two 0 2-0 RETRYCOUNT 7 IDLE 600000; XDEL jobs 3-0; XTRIM jobs MINID 2-0
    EXPIRE jobs 90000
    XADD drained 1-0 n 1; XGROUP CREATE drained g 0; XREADGROUP GROUP g c STREAMS drained >
    XTRIM drained MAXLEN 0";

pub fn fill_with_every_type(client: &mut Client) {
    for db in [15, 3, 0] {
        run_all(client, &format!("SELECT {db}; SET database {db}; {SMALL}"));
    }
    for key in [&b""[..], b"\xff\0\r\n}{", b"{}{tag}"] {
        client.call(&[b"XADD", key, b"1-1", b"", key]).unwrap().into_result().unwrap();
        client.call(&[b"SET", &[key, b"!"].concat()[..], key]).unwrap().into_result().unwrap();
    }
    let large = "call('HSET', 'large:hash', i, i * i) call('SADD', 'large:set', 'm' .. i)
        call('RPUSH', 'large:list', i % 7) call('ZADD', 'large:scores', i % 100 / 3, i)
        call('XADD', 'large:stream', i .. '-0', 'n', i) call('SET', 'key:' .. i, i)";
    repeat(client, 2500, large);
    repeat(client, 5, "call('RPUSH', 'heavy', string.rep(i, 700000))");
    run_all(
        client,
        "EXPIRE large:set 90000; XGROUP CREATE large:stream all 0; XGROUP CREATE large:stream late 2000-0
        XREADGROUP GROUP all c STREAMS large:stream >; XREADGROUP GROUP late c COUNT 9 STREAMS large:stream >
        XTRIM large:stream MINID 1201-0",
    );
}

fn flatten(reply: &Reply, words: &mut Vec<String>) {
    match reply {
        Reply::Array(all) => all.iter().for_each(|it| flatten(it, words)),
        Reply::Bulk(bytes) => words.push(bytes.escape_ascii().to_string()),
        Reply::Error(error) => panic!("{error}"),
        other => words.push(format!("{other:?}")),
    }
}

/// The words of the reply to `line`, in which `KEY` stands for the key.
fn read(client: &mut Client, line: &str, key: &[u8]) -> Vec<String> {
    let command = words(line).into_iter().map(|it| if it == "KEY" { key } else { it.as_bytes() });
    let mut words = Vec::new();
    flatten(&client.call(&command.collect::<Vec<_>>()).unwrap(), &mut words);
    words
}

fn values_of(labels: &str, described: &[String]) -> Vec<String> {
    let pairs = described.windows(2).filter(|pair| words(labels).contains(&pair[0].as_str()));
    pairs.map(|pair| pair[1].clone()).collect()
}

fn dump_stream(client: &mut Client, key: &[u8]) -> Vec<String> {
    let mut read = |line: &str| read(client, line, key);
    let mut all = read("XRANGE KEY - +");
    all.extend(values_of(
        "last-generated-id max-deleted-entry-id entries-added",
        &read("XINFO STREAM KEY"),
    ));
    let groups = read("XINFO GROUPS KEY");
    all.extend(values_of("name pending last-delivered-id entries-read", &groups));
    for group in values_of("name", &groups) {
        all.extend(values_of("name pending", &read(&format!("XINFO CONSUMERS KEY {group}"))));
        let pending = read(&format!("XPENDING KEY {group} - + 100000"));
        all.extend(pending.chunks(4).map(|it| format!("{} {} {}", it[0], it[1], it[3])));
        all.extend(read(&format!("XPENDING KEY {group} IDLE 600000 - + 9")).into_iter().step_by(4));
    }
    all
}

pub type Dump = BTreeMap<(u32, String), Vec<String>>;

pub fn dump(client: &mut Client) -> Dump {
    let mut all = Dump::new();
    for db in (0..16).rev() {
        run_all(client, &format!("SELECT {db}"));
        for key in
            call(client, "KEYS *").as_array().unwrap().iter().map(|it| it.as_bytes().unwrap())
        {
            let sorted = |mut words: Vec<String>| {
                words.sort();
                words
            };
            let kind = client.call(&[b"TYPE", key]).unwrap().as_str().unwrap().to_owned();
            let mut value = match &*kind {
                "string" => read(client, "GET KEY", key),
                "list" => read(client, "LRANGE KEY 0 -1", key),
                "set" => sorted(read(client, "SMEMBERS KEY", key)),
                "hash" => sorted(
                    read(client, "HGETALL KEY", key).chunks(2).map(|it| it.join("=")).collect(),
                ),
                "zset" => (read(client, "ZRANGE KEY 0 -1 WITHSCORES", key).chunks(2))
                    .map(|it| format!("{} {:e}", it[0], it[1].parse::<f64>().unwrap()))
                    .collect(),
                _ => dump_stream(client, key),
            };
            value.extend([kind, read(client, "PEXPIRETIME KEY", key).concat()]);
            all.insert((db, key.escape_ascii().to_string()), value);
        }
    }
    all
}
