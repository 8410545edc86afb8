use crate::larsm;

#[test]
fn a_sweep_prints_config_lines_and_draws_a_plot() {
    let dir = tempfile::tempdir().unwrap();
    let sweep = "--replicas 1 --shards 1,2 --placements cores --rounds 1 --durability memory";
    let load = "--duration 1s --warmup 0 --clients 2 --rate 500 --timeout 30s";
    let outcome = larsm(dir.path(), &format!("tune {sweep} {load}"));
    assert_eq!(outcome.status, Some(0), "{outcome:#?}");

    let config: toml::Table = outcome.stdout.parse().unwrap();
    assert!(matches!(config["shards"].as_integer(), Some(1 | 2)));
    assert!(!config["replica"][0]["cpus"].as_array().unwrap().is_empty());
    assert!(outcome.stdout.contains("larsm reconfigure --config"));
    let plot = std::fs::read_to_string(dir.path().join("larsm-tune.svg")).unwrap();
    assert_eq!(plot.matches("<circle").count(), 2);
}

#[test]
fn the_tuning_profiles_are_valid_configs() {
    let dir = tempfile::tempdir().unwrap();
    for secret in ["password", "cluster-secret"] {
        std::fs::write(dir.path().join(secret), "a long enough secret").unwrap();
    }
    let path = dir.path().join("larsm.toml");
    for profile in
        [include_str!("../../tuning/throughput.toml"), include_str!("../../tuning/latency.toml")]
    {
        std::fs::write(&path, profile.replace("/etc/larsm/", "")).unwrap();
        larsm::Config::load(&path).unwrap();
    }
}
