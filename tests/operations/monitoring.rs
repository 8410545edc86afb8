//! Metrics, probes, `larsm status` and logs.

use larsm::internals::tools::client::Reply;
use larsm::internals::tools::harness::{Cluster, ClusterSpec};
use serde_json::{Value, json};

use crate::support::*;

fn status(cluster: &Cluster, flags: &[&str]) -> (i32, String) {
    run(larsm(&["status", "--config"]).arg(cluster.config_path(1)).args(flags))
}

#[test]
fn the_keyspace_line_counts_deadlines() {
    let cluster = launch(spec(1, ""));
    let mut client = cluster.client(1).unwrap();
    for command in ["SET a 1", "SET b 1 EX 1000", "SET c 1 EX 3000", "SET d 1 EX 9", "SET d 1"] {
        client.call(&Vec::from_iter(command.split(' '))).unwrap().into_result().unwrap();
    }
    eventually("the line is up to date", || {
        let info = client.info().unwrap();
        let ttl = info.get("db0").and_then(|it| it.strip_prefix("keys=4,expires=2,avg_ttl="));
        ttl.is_some_and(|ms| (1_900_000..=2_000_000).contains(&ms.parse().unwrap()))
    });
}

#[test]
fn metrics_follow_the_work() {
    let mut cluster = launch(on_disk(spec(3, "max_memory = '1GiB'")));
    let mut client = cluster.client(1).unwrap();
    let commands = metric(&cluster, 1, "larsm_commands_total");
    for key in 0..20 {
        client.call(&["SET", &key.to_string(), "value"]).unwrap().into_result().unwrap();
    }
    assert_eq!(metric(&cluster, 1, "larsm_commands_total"), commands + 20.0);
    for (series, value) in [
        ("larsm_keys", 20.0),
        ("larsm_request_duration_seconds_count", 20.0),
        ("larsm_request_duration_seconds_bucket{le=\"+Inf\"}", 20.0),
        ("larsm_request_duration_seconds_bucket{le=\"0.000001\"}", 0.0),
        ("larsm_clients", 1.0),
        ("larsm_ready", 1.0),
        ("larsm_peer_up", 2.0),
        ("larsm_max_memory_bytes", f64::from(1 << 30)),
    ] {
        eventually(series, || metric(&cluster, 1, series) == value);
    }
    assert!(metric(&cluster, 1, "larsm_batch_size_sum") >= 20.0);
    for series in [
        "larsm_agreement_rounds_count",
        "larsm_fsync_duration_seconds_sum",
        "larsm_data_bytes",
        "process_resident_memory_bytes",
    ] {
        assert!(metric(&cluster, 1, series) > 0.0, "{series}");
    }

    cluster.kill(3);
    client.call(&["DEL", "0", "1", "2"]).unwrap().into_result().unwrap();
    eventually("the loss shows", || {
        metric(&cluster, 1, "larsm_peer_up{peer=\"3\"}") == 0.0
            && metric(&cluster, 1, "larsm_peer_lag_sequences{peer=\"3\"}") > 0.0
            && metric(&cluster, 1, "larsm_keys") == 17.0
    });
    assert_eq!(metric(&cluster, 1, "larsm_tombstones"), 0.0);
}

#[test]
fn metrics_count_ordered_commands_and_plain_ones_make_no_mark() {
    let cluster = launch(ClusterSpec { shards: 1, ..spec(1, "") });
    let mut client = cluster.client(1).unwrap();
    let mut call = |line: &str| client.call(&Vec::from_iter(line.split(' '))).unwrap();
    let totals = || {
        ["ordered_requests", "marks", "claims", "cuts", "fences", "voided_requests"]
            .map(|name| metric(&cluster, 1, &format!("larsm_{name}_total")) as u64)
    };
    assert_eq!([call("SET key 1"), call("GET key")], [Reply::ok(), Reply::bulk("1")]);
    eventually("they show", || metric(&cluster, 1, "larsm_request_duration_seconds_count") == 2.0);
    assert_eq!(totals(), [0; 6]);

    // The first takes a claim and a cut, and is a fence.
    (2..7).for_each(|number| assert_eq!(call("INCR key"), Reply::Integer(number)));
    eventually("they are counted", || totals() == [5, 6, 1, 5, 1, 0]);
    assert_eq!(call("FLUSHALL"), Reply::ok());
    eventually("it is a fence", || totals() == [6, 7, 1, 6, 2, 0]);
}

#[test]
fn alerts_and_docs_name_only_metrics_that_exist() {
    let (_, page) = http_get(&launch(on_disk(spec(2, ""))), 1, "/metrics");
    let words = |text: &'static str| text.split(|c: char| !c.is_ascii_alphanumeric() && c != '_');
    let docs = include_str!("../../docs/operations.md");
    let named = words(include_str!("../../deploy/alerts.yml")).chain(words(docs));
    for name in named.filter(|word| word.starts_with("larsm_")) {
        assert_contains(&page, &format!("\n{name}"));
    }
    for family in page.lines().filter_map(|line| line.strip_prefix("# TYPE ")?.split(' ').next()) {
        assert!(docs.contains(family), "docs/operations.md does not describe {family}");
    }
}

#[test]
fn probes_and_status_follow_the_majority() {
    let mut cluster = Cluster::prepare(with_password(spec(3, ""))).unwrap();
    let readiness = |cluster: &Cluster| http_get(cluster, 1, "/readyz");
    cluster.start(1).unwrap();
    eventually("it listens", || cluster.log(1).contains("listening"));
    assert_eq!(http_get(&cluster, 1, "/healthz").0, 200);
    assert_eq!(readiness(&cluster).0, 503);
    let (code, table) = status(&cluster, &[]);
    assert_eq!(code, 1);
    assert_contains(&table, "forming");

    cluster.start(2).unwrap();
    cluster.start(3).unwrap();
    let (code, table) = status(&cluster, &["--all", "--wait", "60s"]);
    assert_eq!(code, 0, "{table}");
    assert_eq!(table.matches("serving  1,2,3").count(), 3, "{table}");
    assert_contains(&table, "SHARD  KEYS  TOMBSTONES  SEQ@1  SEQ@2  SEQ@3");
    eventually("it is ready", || readiness(&cluster).0 == 200);

    cluster.kill(3);
    assert_eq!(status(&cluster, &["--all"]).0, 1);
    let (code, report) = status(&cluster, &["--json", "--wait", "60s"]);
    let report: Value = serde_json::from_str(&report).unwrap();
    assert_eq!((code, &report["majority_serves"]), (0, &json!(true)));
    assert_eq!(report["replicas"][0]["members"], json!([1, 2, 3]));
    assert_eq!(report["replicas"][0]["shards"][1]["state"], "serving");
    assert_eq!(report["replicas"][2]["state"], "unreachable");

    // Replica 1 has only just heard from replica 2, so nothing but a read can tell.
    cluster.pause(2).unwrap();
    let (code, table) = status(&cluster, &["--timeout", "300ms"]);
    assert_eq!(code, 1);
    assert_contains(&table, "No majority serves");
    let alone = (503, "this replica does not hear from a majority\n".to_owned());
    eventually("it is not ready", || readiness(&cluster) == alone);
    assert_eq!(http_get(&cluster, 1, "/healthz").0, 200);
}

#[test]
fn status_by_address_takes_the_password_from_its_environment() {
    let cluster = launch(with_password(spec(1, "")));
    let mut status = larsm(&["status", "--timeout", "60s", "--nodes", &cluster.client_address(1)]);
    let (code, report) = run(&mut status);
    assert_eq!(code, 1);
    assert_contains(&report, "it needs a password");
    assert_contains(&run(status.env("LARSM_PASSWORD", "wrong")).1, "WRONGPASS");
    assert_eq!(run(status.env("LARSM_PASSWORD", PASSWORD)).0, 0);
    assert_eq!(run(&mut larsm(&["status"])).0, 2);
    assert_eq!(run(&mut larsm(&["status", "--nodes", "no-port"])).0, 2);
}

#[test]
fn the_metrics_port_bounds_what_callers_can_cost() {
    let cluster = launch(spec(1, ""));
    let address = cluster.metrics_address(1);
    let _idle: Vec<_> = (0..100).map(|_| connect(&address)).collect();
    for (request, status) in [
        ("GET /healthz?verbose HTTP/1.0\r\nHost: a\r\n\r\n", "200"),
        ("GET /other HTTP/1.1\r\n\r\n", "404"),
        ("DELETE /metrics HTTP/1.1\r\n\r\n", "405"),
        ("*1\r\n$4\r\nPING\r\n", "400"),
        (&format!("GET /{}", "a".repeat(8187)), "431"),
    ] {
        assert!(
            exchange(&address, request).starts_with(&format!("HTTP/1.1 {status} ")),
            "{status}"
        );
    }
    assert!(exchange(&address, "HEAD /metrics HTTP/1.1\r\n\r\n").ends_with("close\r\n\r\n"));
}

#[test]
fn logs_are_quiet_when_healthy_and_json_on_request() {
    for format in ["text", "json"] {
        let mut cluster = launch(spec(1, &format!("log_format = '{format}'")));
        eventually("start-up is logged", || cluster.log(1).contains("listening"));
        let at_start = cluster.log(1);
        for _ in 0..20 {
            assert_writes_and_reads(&mut cluster.client(1).unwrap());
            http_get(&cluster, 1, "/metrics");
        }
        assert_eq!(cluster.log(1), at_start);
        cluster.terminate(1).unwrap();
        let log = cluster.log(1);
        assert!(!log.contains('\x1b'), "{log}");
        for line in log.lines() {
            let event = serde_json::from_str::<Value>(line);
            assert_eq!(event.is_ok_and(|it| it["message"].is_string()), format == "json", "{line}");
        }
    }
}
