use std::collections::BTreeSet;
use std::path::Path;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};
use std::time::Duration;
use std::{fs, thread};

use serde_json::Value;

use crate::{larsm, mock};

fn bench(dir: &Path, arguments: &str) -> Value {
    let outcome = larsm(dir, &format!("bench --json --warmup 0 --duration 2s {arguments}"));
    assert_eq!(outcome.status, Some(0), "{outcome:#?}");
    serde_json::from_str(&outcome.stdout).unwrap()
}

fn number(report: &Value, path: &str) -> f64 {
    report.pointer(path).and_then(Value::as_f64).unwrap_or_else(|| panic!("no {path} in {report}"))
}

fn slow_ok(_: &[&str]) -> String {
    thread::sleep(Duration::from_millis(10));
    "+OK\r\n".to_owned()
}

#[test]
fn the_report_counts_what_the_server_saw() {
    let (keys, sets) = (Arc::new(Mutex::new(BTreeSet::new())), Arc::new(AtomicU64::new(0)));
    let (seen, counted) = (keys.clone(), sets.clone());
    let node = mock::serve(move |command: &[&str]| {
        if let ["SET", key, "xxxxx"] = command {
            seen.lock().unwrap().insert(key.to_string());
            counted.fetch_add(1, Relaxed);
        }
        slow_ok(command)
    });
    let dir = tempfile::tempdir().unwrap();
    let load = "-c 21 -P 2 --threads 2 --reads 20 --keys 11 --value-size 5 --timeout 30s";
    let report = bench(dir.path(), &format!("--nodes {node} {load} --plot plots"));

    let writes = number(&report, "/write_latency_us/count");
    let in_flight = sets.load(Relaxed) as f64 - writes;
    assert!((0.0..=2.0 * 42.0).contains(&in_flight), "{in_flight} writes are unaccounted for");
    let timeline = report["timeline"]["writes"].as_array().unwrap();
    assert_eq!(timeline.len(), 20);
    assert_eq!(timeline.iter().map(|count| count.as_f64().unwrap()).sum::<f64>(), writes);
    assert!((0.65..0.95).contains(&(writes / number(&report, "/operations"))), "{report}");
    assert!(number(&report, "/latency_us/p50") >= 10_000.0);
    assert_eq!(report["errors"], 0);
    assert_eq!(*keys.lock().unwrap(), (0..11).map(|n| format!("bench:{n:02}")).collect());
    for plot in ["plots/throughput.svg", "plots/latency.svg"] {
        assert!(fs::read_to_string(dir.path().join(plot)).unwrap().contains("<polyline"));
    }
}

#[test]
fn a_fixed_rate_is_timed_from_when_each_request_was_due() {
    // The server answers 100 a second at most, so the last answer is over a second behind.
    let node = mock::serve(slow_ok);
    let arguments = format!("--nodes {node} -c 1 --rate 1000 --timeout 30s");
    let report = bench(tempfile::tempdir().unwrap().path(), &arguments);
    assert!(number(&report, "/latency_us/max") > 500_000.0, "{report}");
    let offered = number(&report, "/operations") + number(&report, "/unsent");
    assert!((1997.0..=2000.0).contains(&offered), "{report}");
}

#[test]
fn a_fixed_rate_is_not_exceeded() {
    let node = mock::serve(|_: &[&str]| "+OK\r\n".to_owned());
    let arguments = format!("--nodes {node} -c 4 -P 8 --threads 2 --rate 100");
    let report = bench(tempfile::tempdir().unwrap().path(), &arguments);
    assert!(number(&report, "/operations") <= 200.0, "{report}");
}

#[test]
fn clients_leave_nodes_that_are_silent_or_refusing() {
    let only_greets = |reply: &'static str| {
        mock::serve(move |command: &[&str]| match command {
            ["PING" | "INFO"] => "+PONG\r\n".to_owned(),
            _ => reply.to_owned(),
        })
    };
    let nodes = [only_greets(""), only_greets("-LOADING wait\r\n"), mock::serve(slow_ok)];
    let arguments = format!("--nodes {} -c 60 --timeout 500ms", nodes.join(","));
    let report = bench(tempfile::tempdir().unwrap().path(), &arguments);
    // A client that stayed with the refusing node would fail thousands of requests.
    for cause in ["timed out", "LOADING wait"] {
        let count = number(&report, &format!("/errors_by_cause/{cause}"));
        assert!((1.0..=300.0).contains(&count), "{report}");
    }
}

#[test]
fn large_values_pass_through_tls_with_a_password() {
    let dir = tempfile::tempdir().unwrap();
    let (node, authority) = mock::serve_tls(dir.path(), |command: &[&str]| match command {
        ["AUTH", "sesame"] => "+OK\r\n".to_owned(),
        ["SET", _, value] if value.len() == 300_000 => slow_ok(command),
        ["GET", _] => mock::bulk(&"y".repeat(300_000)),
        _ => "-ERR no\r\n".to_owned(),
    });
    fs::write(dir.path().join("password"), "sesame\n").unwrap();
    let access = format!("--tls-ca {} --password-file password", authority.display());
    let load = "-c 2 -P 4 --value-size 300000 --timeout 30s";
    let report = bench(dir.path(), &format!("--nodes {node} {access} {load}"));
    assert!(report["errors"] == 0 && number(&report, "/operations") > 8.0, "{report}");
}

#[test]
fn a_run_in_which_nothing_succeeds_fails() {
    let node = mock::serve(|_: &[&str]| "-NOAUTH Authentication required.\r\n".to_owned());
    let outcome = larsm(tempfile::tempdir().unwrap().path(), &format!("bench --nodes {node}"));
    assert!(outcome.status == Some(1) && outcome.stderr.contains("NOAUTH"), "{outcome:#?}");
}
