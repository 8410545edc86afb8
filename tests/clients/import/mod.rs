//! `larsm import`, from real servers.

mod source;

use std::fs;
use std::process::Command;

use larsm::internals::tools::client::{Client, Reply};
use larsm::internals::tools::harness::{Cluster, ClusterSpec, PATIENCE, Port, Process};

use crate::programs::installed;
use crate::secured::Credentials;
use crate::{assert_replies, call, items, launch, launch_with, spec, wait_for_info, wait_until};
use source::{Source, dump, fill_with_every_type, repeat, run_all};

const REDIS: &str = "redis-server";

fn import(cluster: &Cluster, arguments: &str) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_larsm"));
    command.arg("import").arg("--config").arg(cluster.config_path(1)).args(arguments.split(' '));
    command.env_remove("LARSM_PASSWORD").env_remove("LARSM_SOURCE_PASSWORD");
    command
}

#[track_caller]
fn assert_ends(mut command: Command, status: i32, mentions: &[&str]) {
    let output = command.output().unwrap();
    let printed = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
    let has_all = mentions.iter().all(|it| printed.contains(it));
    assert!(output.status.code() == Some(status) && has_all, "{}:\n{printed}", output.status);
}

#[track_caller]
fn assert_same(source: &mut Client, copy: &mut Client) {
    let (expected, found) = (dump(source), dump(copy));
    assert!(expected.keys().eq(found.keys()), "{} keys, not {}", found.len(), expected.len());
    for (key, value) in &expected {
        assert_eq!(&found[key], value, "{key:?}");
    }
}

fn copies_every_type(source: &Source) -> Cluster {
    let cluster = launch();
    fill_with_every_type(&mut source.client());
    let copied = ["Copied 2,569 keys", "Verified 2,569 keys: the cluster matches"];
    assert_ends(import(&cluster, &source.url()), 0, &copied);
    assert_same(&mut source.client(), &mut cluster.client(2).unwrap());
    assert_ends(import(&cluster, &source.url()), 0, &["Copied 0 keys, found 2,569", copied[1]]);
    cluster
}

#[test]
#[ignore = "needs redis-server"]
fn every_type_is_copied_and_any_later_change_is_found_refused_and_overwritten() {
    let source = Source::start(REDIS, "");
    let cluster = copies_every_type(&source);
    // So that each run below is short.
    repeat(&mut source.client(), 2500, "call('DEL', 'key:' .. i)");
    let overwrite = || import(&cluster, &format!("--overwrite {}", source.url()));
    assert_ends(overwrite(), 0, &["Copied 0 keys", "deleted 2,500"]);
    let mut copy = cluster.client(3).unwrap();
    for (key, change) in [
        ("string", "SET string test"),
        ("list", "PEXPIREAT list 7258118400124"),
        ("hash", "DEL hash; SADD hash a b"),
        ("extra", "SET extra 1"),
        ("large:hash", "HSET large:hash 2400 other"),
        ("large:set", "SREM large:set m7; SADD large:set m0"),
        ("large:list", "LSET large:list 2499 other"),
        ("large:scores", "ZINCRBY large:scores 0.0001 2499"),
        ("large:stream", "XCLAIM large:stream all c 0 2500-0"),
        ("jobs", "XGROUP SETID jobs audit 1-0"),
    ] {
        run_all(&mut copy, change);
        let refusal = ["holds other data", &format!("\"{key}\" in database 0"), "--overwrite"];
        assert_ends(import(&cluster, &source.url()), 1, &refusal);
        let undone = if key == "extra" { "deleted 1." } else { "Copied 1 key," };
        assert_ends(overwrite(), 0, &[undone]);
    }
    assert_same(&mut source.client(), &mut copy);
}

#[test]
#[ignore = "needs valkey-server"]
fn valkey_is_copied_and_fields_that_expire_are_named() {
    let source = Source::start(installed("valkey-server"), "");
    let cluster = copies_every_type(&source);
    run_all(&mut source.client(), "HEXPIRE large:hash 9000 FIELDS 1 77");
    let named = ["Valkey", "\"large:hash\" in database 0: its fields are there", "Not copied: 1."];
    assert_ends(import(&cluster, &source.url()), 1, &named);
}

#[test]
#[ignore = "needs redis-server"]
fn what_does_not_fit_is_named_and_the_rest_is_copied() {
    let extra_config = "max_value_size = 1000\nmax_key_size = 100".to_owned();
    let cluster = launch_with(ClusterSpec { extra_config, ..spec() });
    let source = Source::start(REDIS, "--databases 20");
    let mut client = source.client();
    repeat(&mut client, 1500, "call('RPUSH', 'list', string.rep('x', i == 1400 and 1001 or 1))");
    repeat(&mut client, 1, "call('HSET', 'vast', 'f', string.rep('x', 40000000))");
    let library = "#!lua name=helpers\nredis.register_function('one', function() return 1 end)";
    client.call(&["FUNCTION", "LOAD", library]).unwrap().into_result().unwrap();
    let (name, value) = ("n".repeat(101), "v".repeat(1001));
    run_all(
        &mut client,
        &format!("SET fits 1; SET {name} 1; SET string {value}; SADD set {value}"),
    );
    run_all(&mut client, "SELECT 17; SET far 1");
    let named = [
        "\"string\" in database 0: it has a value of 1001 bytes, and `max_value_size`",
        "\"set\" in database 0: it has a value",
        "\"list\" in database 0: it has a value",
        "not copied: \"vast\"",
        "nn\" in database 0: it has a name of 101 bytes, and `max_key_size`",
        "database 17, with 1 key",
        "the library \"helpers\"",
        "Verified 1 key. Differing: 0. Not copied: 7.",
    ];
    assert_ends(import(&cluster, &source.url()), 1, &named);
    assert_replies(&mut cluster.client(1).unwrap(), "KEYS *", "[fits]");
}

#[test]
#[ignore = "needs redis-server"]
fn a_refusal_changes_nothing_and_a_url_can_pick_one_database() {
    let (cluster, source) = (launch(), Source::start(REDIS, ""));
    run_all(&mut source.client(), "SET a 0; SELECT 2; SET a 2");
    let mut copy = cluster.client(1).unwrap();
    run_all(&mut copy, "SELECT 9; SET ours 1");
    assert_ends(
        import(&cluster, &source.url()),
        1,
        &["\"ours\" in database 9 is not in the source"],
    );
    assert_replies(&mut copy, "SELECT 0; DBSIZE; SELECT 2; DBSIZE", "OK; 0; OK; 0");
    assert_ends(
        import(&cluster, &format!("--overwrite {}/2", source.url())),
        0,
        &["database 2 of"],
    );
    assert_replies(&mut copy, "GET a; SELECT 0; DBSIZE; SELECT 9; GET ours", "2; OK; 0; OK; 1");

    // Each of these is empty, and would otherwise empty the cluster.
    let (nowhere, bus) = (Port::reserve().unwrap(), Port::reserve().unwrap());
    for (flags, reason) in [
        (format!("--replicaof 127.0.0.1 {}", nowhere.address().port()), "lost its master"),
        (format!("--cluster-enabled yes --cluster-port {}", bus.address().port()), "Redis Cluster"),
    ] {
        let partial = Source::start(REDIS, &flags);
        assert_ends(import(&cluster, &format!("--overwrite {}", partial.url())), 1, &[reason]);
    }
    assert_ends(
        import(&cluster, &format!("redis://{}", nowhere.address())),
        1,
        &["cannot reach the source"],
    );
    assert_ends(import(&cluster, "127.0.0.1:1"), 2, &["redis://HOST:PORT"]);
    assert_replies(&mut copy, "GET ours", "1");
}

#[test]
#[ignore = "needs redis-server"]
fn both_ends_may_have_passwords_and_tls() {
    let (ours, theirs, port) = (Credentials::new(), Credentials::new(), Port::reserve().unwrap());
    let cluster = launch_with(ours.secure(spec()));
    let [ca, cert, key] =
        ["ca.crt", "replica.crt", "replica.key"].map(|it| theirs.file(it).display().to_string());
    let (address, number) = (port.address(), port.address().port());
    let tls = format!(
        "--tls-port {number} --tls-ca-cert-file {ca} --tls-cert-file {cert} --tls-key-file {key}"
    );
    let source = Source::start(REDIS, &tls);
    let user = "ACL SETUSER reader on >p@ss ~* +@read +@connection +info +time";
    let password = theirs.password();
    run_all(
        &mut source.client(),
        &format!("XADD s 1-1 f v; {user}; CONFIG SET requirepass {password}"),
    );

    let flags = format!("--source-tls-ca {ca} --source-tls-cert {cert} --source-tls-key {key}");
    let with =
        |credentials: &str| import(&cluster, &format!("{flags} rediss://{credentials}{address}"));
    assert_ends(with(""), 1, &["the source replied: NOAUTH"]);
    assert_ends(with(":wrong@"), 1, &["the source replied: WRONGPASS"]);
    let distrustful =
        format!("--source-tls-ca {} rediss://{address}", ours.file("ca.crt").display());
    assert_ends(import(&cluster, &distrustful), 1, &["certificate"]);
    assert_ends(with("reader:p%40ss@"), 0, &["Copied 1 key"]);
    let (mut from_file, mut from_variable) = (with(""), with(""));
    from_file.arg("--source-password-file").arg(theirs.file("password"));
    from_variable.env("LARSM_SOURCE_PASSWORD", password);
    [from_file, from_variable].into_iter().for_each(|it| assert_ends(it, 0, &["Verified 1 key"]));
    assert_replies(&mut cluster.client(2).unwrap(), "XRANGE s - +", "[[1-1 [f v]]]");
}

/// Starts an import, and freezes it while it is in the middle of a large key.
fn freeze_in_a_large_key(cluster: &Cluster, source: &Source) -> Process {
    let log = cluster.dir().join("import.log");
    let mut process = Process::spawn(import(cluster, &source.url()), &log).unwrap();
    let mut client = cluster.client(2).unwrap();
    wait_until("there is a draft", || {
        process.signal(libc::SIGCONT).unwrap();
        std::thread::sleep(std::time::Duration::from_millis(1));
        process.pause().unwrap();
        !items(&call(&mut client, "KEYS larsm-import-draft:*")).is_empty()
    });
    assert_replies(&mut client, "EXISTS list", "0");
    process
}

#[test]
#[ignore = "needs redis-server"]
fn it_outlives_a_replica_can_follow_a_killed_import_and_names_writes_made_meanwhile() {
    let (mut cluster, source) = (launch(), Source::start(REDIS, ""));
    let mut original = source.client();
    repeat(&mut original, 100_000, "call('RPUSH', 'list', i)");
    run_all(&mut original, "SET changed before; SET deleted 1");
    drop(freeze_in_a_large_key(&cluster, &source));
    assert_ends(import(&cluster, &source.url()), 0, &["Copied 1 key, found 2", "deleted 0"]);
    let mut copy = cluster.client(2).unwrap();
    assert_same(&mut original, &mut copy);

    run_all(&mut copy, "FLUSHALL");
    let mut running = freeze_in_a_large_key(&cluster, &source);
    cluster.kill(1);
    run_all(&mut original, "SET changed after; DEL deleted; SET added 1");
    running.signal(libc::SIGCONT).unwrap();
    let status = running.wait_for_exit(PATIENCE).and_then(|it| it.code());
    let printed = fs::read_to_string(cluster.dir().join("import.log")).unwrap();
    let has_named =
        ["changed", "deleted", "added"].map(|it| printed.contains(&format!("differs: \"{it}\"")));
    assert!(status == Some(1) && has_named == [true; 3], "{status:?}: {printed}");
    assert_eq!(call(&mut copy, "LLEN list"), Reply::Integer(100_000));
    assert_ends(import(&cluster, &format!("--overwrite {}", source.url())), 0, &["Copied 2 keys"]);
    assert_same(&mut original, &mut copy);
}

#[test]
#[ignore = "needs redis-server"]
fn its_memory_does_not_grow_with_the_data() {
    let cluster = launch_with(ClusterSpec { replicas: 1, ..spec() });
    let source = Source::start(REDIS, "");
    let fill = "local value = string.rep('x', 100000) call('SET', i, value) call('HSET', 'hash', i, value)";
    repeat(&mut source.client(), 1200, fill);
    let log = cluster.dir().join("import.log");
    let mut running = Process::spawn(import(&cluster, &source.url()), &log).unwrap();
    let (status, mut peak_kib) = (format!("/proc/{}/status", running.pid()), 0);
    wait_until("the import ends", || {
        let text = fs::read_to_string(&status).unwrap_or_default();
        let peak = text.lines().find_map(|it| it.strip_prefix("VmHWM:")?.split_whitespace().next());
        peak_kib = peak.map_or(peak_kib, |it| it.parse().unwrap());
        running.exit_status().is_some()
    });
    assert!(fs::read_to_string(log).unwrap().contains("Verified 1,201 keys: the cluster matches"));
    assert!((1..100 << 10).contains(&peak_kib), "{peak_kib} KiB for 240 MB");
}

#[test]
fn a_type_that_redis_lacks_is_named_and_a_full_cluster_ends_the_import() {
    let source = launch_with(ClusterSpec { replicas: 1, ..spec() });
    let (mut original, url) =
        (source.client(1).unwrap(), format!("redis://{}", source.client_address(1)));
    run_all(&mut original, "COUNTER.ADD hits 1; RPUSH list a b");
    let extra_config = "max_memory = '1MiB'".to_owned();
    let cluster = launch_with(ClusterSpec { replicas: 1, extra_config, ..spec() });
    let named = ["not copied: \"hits\" in database 0: its type is counter", "Verified 1 key."];
    wait_for_info(&mut original, "db0:keys=2,expires=0,avg_ttl=0");
    assert_ends(import(&cluster, &url), 1, &named);

    let mut copy = cluster.client(1).unwrap();
    run_all(&mut copy, "SELECT 1; SETRANGE ballast 2000000 x");
    wait_until("the cluster is full", || {
        call(&mut copy, "SET probe 1").error_code() == Some("OOM")
    });
    run_all(&mut original, "SADD set a");
    assert_ends(import(&cluster, &format!("{url}/0")), 1, &["the cluster replied: OOM"]);
}
