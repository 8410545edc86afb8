//! The keys that each part of the file may have.

use super::document::Schema;

pub const TOP_LEVEL: Schema = Schema {
    place: "at the top of the file, above [tls] and every [[replica]]",
    keys: &[
        "cluster_name",
        "shards",
        "durability",
        "data_dir",
        "io",
        "request_timeout_ms",
        "password",
        "password_file",
        "cluster_secret",
        "cluster_secret_file",
        "allow_insecure",
        "max_memory",
        "max_clients",
        "max_client_buffers",
        "max_key_size",
        "max_value_size",
        "max_request_size",
        "max_arguments",
        "max_reply_size",
        "max_script_steps",
        "max_script_memory",
        "max_subscriber_buffer",
        "max_subscriptions",
        "max_blocked_keys",
        "slow_request_ms",
        "log_format",
        "log_level",
        "tls",
        "replica",
    ],
};
pub const TLS: Schema = Schema {
    place: "under [tls]",
    keys: &["cert_file", "key_file", "ca_file", "clients", "peers"],
};
pub const REPLICA: Schema = Schema {
    place: "under a [[replica]]",
    keys: &["id", "client", "peer", "advertise", "metrics", "cpus"],
};
pub const SCHEMAS: [&Schema; 3] = [&TOP_LEVEL, &TLS, &REPLICA];
