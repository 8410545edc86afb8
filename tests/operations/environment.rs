//! Variables in place of flags, as a container sets them.

use larsm::internals::tools::harness::Cluster;

use crate::support::*;

#[test]
fn variables_give_the_config_the_id_and_the_directory_and_flags_win() {
    let cluster = Cluster::prepare(on_disk(spec(1, ""))).unwrap();
    let with_variables = |arguments: &[&str], id: &str| {
        let mut command = larsm(arguments);
        command.env("LARSM_CONFIG", cluster.config_path(1)).env("LARSM_ID", id);
        command.env("LARSM_DATA_DIR", cluster.data_dir(1));
        command
    };
    assert_eq!(run(&mut with_variables(&["check"], "7")).0, 2);
    assert_eq!(run(&mut with_variables(&["check", "--id", "1"], "7")).0, 0);
    let (status, complaint) = run(with_variables(&["serve"], "").env_remove("LARSM_ID"));
    assert_eq!(status, 2);
    assert_contains(&complaint, "--id or LARSM_ID");

    let _replica = start_first_replica(with_variables(&["serve"], "1"), &cluster);
    assert!(cluster.data_dir(1).join("identity").exists());
    assert_eq!(run(&mut with_variables(&["status", "--wait", "60s"], "1")).0, 0);
    let mut by_address = larsm(&["status", "--nodes", &cluster.client_address(1)]);
    assert_eq!(run(by_address.env("LARSM_CONFIG", "missing.toml")).0, 0);
    let (status, complaint) = run(larsm(&["status"]).env_remove("LARSM_CONFIG"));
    assert_eq!(status, 2);
    assert_contains(&complaint, "--config, --nodes or LARSM_CONFIG");
}
