//! A replica that cannot start says what to change, and `larsm check` says so beforehand.

use std::fs;
use std::net::TcpListener;
use std::os::unix::net::UnixDatagram;
use std::process::Command;

use larsm::internals::tools::harness::{Cluster, PATIENCE, Process};

use crate::support::*;

fn prepared() -> Cluster {
    Cluster::prepare(on_disk(spec(1, "# more"))).unwrap()
}

/// Runs a command that should fail. One that serves instead is stopped.
#[track_caller]
fn failure_of(command: Command) -> (i32, String) {
    let log = tempfile::NamedTempFile::new().unwrap();
    let status = Process::spawn(command, log.path()).unwrap().wait_for_exit(PATIENCE);
    let output = fs::read_to_string(log.path()).unwrap();
    assert!(!output.contains("panicked"), "{output}");
    (status.and_then(|status| status.code()).expect(&output), output)
}

#[track_caller]
fn assert_both_fail(cluster: &Cluster, adjust: impl Fn(&mut Command), status: i32, words: &str) {
    for subcommand in ["serve", "check"] {
        let mut command = for_first_replica(subcommand, cluster);
        adjust(&mut command);
        let (seen, output) = failure_of(command);
        assert_eq!(seen, status, "{subcommand}: {output}");
        assert_contains(&output, words);
    }
}

#[track_caller]
pub fn assert_unfit(cluster: &Cluster, adjust: impl Fn(&mut Command), words: &str) {
    assert_both_fail(cluster, adjust, 1, words);
}

#[test]
fn a_port_is_in_use() {
    let cluster = prepared();
    for (what, address) in [
        ("client", cluster.client_address(1)),
        ("peer", cluster.peer_address(1)),
        ("metrics", cluster.metrics_address(1)),
    ] {
        let _squatter = TcpListener::bind(&address).unwrap();
        assert_unfit(&cluster, |_| {}, &format!("{address} ({what}): Address already in use"));
    }
}

#[test]
fn a_cpu_is_missing() {
    let cluster = prepared();
    edit_config(&cluster, 1, "id = 1", "id = 1\ncpus = [1023]");
    assert_unfit(&cluster, |_| {}, "`cpus` names CPU 1023");
}

#[test]
fn the_data_directory_cannot_be_written() {
    let cluster = prepared();
    // Permissions would not stop root.
    std::os::unix::fs::symlink("/proc/self", cluster.data_dir(1)).unwrap();
    assert_unfit(&cluster, |_| {}, "cannot write");
    fs::remove_file(cluster.data_dir(1)).unwrap();
    fs::write(cluster.data_dir(1), "a file").unwrap();
    assert_unfit(&cluster, |_| {}, &cluster.data_dir(1).display().to_string());
}

#[test]
fn the_data_directory_is_locked() {
    let (running, second) = (launch(on_disk(spec(1, ""))), prepared());
    std::os::unix::fs::symlink(running.data_dir(1), second.data_dir(1)).unwrap();
    let (status, output) = failure_of(for_first_replica("serve", &second));
    assert_eq!(status, 1);
    assert_contains(&output, "locked by another larsm");

    // Checking a running replica's config, before a restart, is no failure.
    let (status, output) = run(&mut for_first_replica("check", &running));
    assert_eq!(status, 0, "{output}");
    assert_contains(&output, "locked by a running larsm");
    assert_writes_and_reads(&mut running.client(1).unwrap());
}

#[test]
fn a_bad_config_or_flag_gives_status_2() {
    let (cluster, original) = (prepared(), "# more");
    for (mistake, words) in [
        ("shard = 2", "replica-1.toml:4: unknown key `shard`; did you mean `shards`?"),
        ("password_file = 'missing'", "missing, which cannot be read"),
    ] {
        edit_config(&cluster, 1, original, mistake);
        assert_both_fail(&cluster, |_| {}, 2, words);
        edit_config(&cluster, 1, mistake, original);
    }
    assert_both_fail(&cluster, |command| _ = command.arg("--frob"), 2, "--frob");
    for (from, to, words) in [
        ("client = \"127.0.0.1", "client = \"0.0.0.0", "allow_insecure"),
        ("client = ", "# client = ", "no `client` address"),
        ("id = 1", "id = 5", "its ids are 5"),
    ] {
        edit_config(&cluster, 1, from, to);
        assert_both_fail(&cluster, |_| {}, 2, words);
    }
    fs::remove_file(cluster.config_path(1)).unwrap();
    assert_both_fail(&cluster, |_| {}, 2, "replica-1.toml: cannot read the config");
}

#[test]
fn relative_paths_start_at_the_config() {
    let cluster = prepared();
    edit_config(&cluster, 1, "# more", "data_dir = 'kept/here'");
    let mut serve = larsm(&["serve", "--id", "1", "--config", "../replica-1.toml"]);
    let elsewhere = cluster.dir().join("elsewhere");
    fs::create_dir(&elsewhere).unwrap();
    serve.current_dir(elsewhere);
    let _replica = start_first_replica(serve, &cluster);
    assert_writes_and_reads(&mut cluster.client(1).unwrap());
    assert!(cluster.dir().join("kept/here/lock").exists());
}

#[test]
fn systemd_hears_ready_without_waiting_for_peers_and_then_stopping() {
    let cluster = Cluster::prepare(spec(3, "")).unwrap();
    let path = cluster.dir().join("notify");
    let systemd = UnixDatagram::bind(&path).unwrap();
    systemd.set_read_timeout(Some(PATIENCE)).unwrap();
    let next_message = || {
        let mut buffer = [0; 64];
        let length = systemd.recv(&mut buffer).unwrap();
        String::from_utf8_lossy(&buffer[..length]).trim().to_owned()
    };
    let mut serve = for_first_replica("serve", &cluster);
    serve.env("NOTIFY_SOCKET", path);
    let mut replica = Process::spawn(serve, &cluster.log_path(1)).unwrap();

    assert_eq!(next_message(), "READY=1");
    assert_eq!(info_field(&cluster, 1, "larsm_state"), "forming");
    replica.signal(libc::SIGTERM).unwrap();
    assert_eq!(next_message(), "STOPPING=1");
    assert_eq!(replica.wait_for_exit(PATIENCE).unwrap().code(), Some(0));
}

#[test]
fn every_subcommand_has_examples_and_completions() {
    let (_, help) = run(&mut larsm(&["--help"]));
    assert_contains(&help, "Examples:");
    let listing = help.split_once("Commands:\n").unwrap().1.split_once("\n\n").unwrap().0;
    let names = listing.lines().filter_map(|line| line.strip_prefix("  ")?.split(' ').next());
    let names: Vec<_> = names.filter(|&name| !name.is_empty() && name != "help").collect();
    assert!(names.contains(&"serve"));

    let scripts = ["bash", "zsh", "fish"].map(|shell| run(&mut larsm(&["completions", shell])).1);
    for name in names {
        assert_contains(&run(&mut larsm(&[name, "--help"])).1, &format!("  larsm {name}"));
        scripts.iter().for_each(|script| assert_contains(script, name));
    }
}
