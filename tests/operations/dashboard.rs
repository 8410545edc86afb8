//! The Grafana dashboard in deploy/.

use std::collections::BTreeSet;

use serde_json::Value;

use crate::support::*;

/// In the dashboard's queries every metric has a selector, so each is the word before a brace.
fn metrics_in(query: &str) -> Vec<&str> {
    let is_separator = |c: char| !c.is_ascii_alphanumeric() && c != '_';
    let mut before_braces: Vec<_> = query.split('{').collect();
    before_braces.pop();
    let selected = before_braces.into_iter().filter_map(|it| it.rsplit(is_separator).next());
    selected.chain(query.split(is_separator).filter(|it| it.starts_with("larsm_"))).collect()
}

#[test]
fn every_metric_that_it_names_exists() {
    let (_, page) = http_get(&launch(on_disk(spec(2, ""))), 1, "/metrics");
    let served: BTreeSet<_> = page.lines().filter_map(|it| it.split([' ', '{']).next()).collect();
    let dashboard: Value =
        serde_json::from_str(include_str!("../../deploy/dashboard.json")).unwrap();
    let each = |list: &Value| list.as_array().unwrap().clone();
    let targets = each(&dashboard["panels"]).into_iter().flat_map(|it| each(&it["targets"]));
    let variables =
        each(&dashboard["templating"]["list"]).into_iter().filter(|it| it["type"] == "query");
    let queries: Vec<_> = targets
        .map(|it| it["expr"].clone())
        .chain(variables.map(|it| it["query"].clone()))
        .collect();
    assert!(queries.len() > 20);
    for query in queries.iter().map(|it| it.as_str().unwrap()) {
        let metrics = metrics_in(query);
        assert!(!metrics.is_empty() && metrics.iter().all(|it| served.contains(it)), "{query}");
    }
}
