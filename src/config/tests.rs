use std::fs;

use proptest::prelude::*;

use std::path::Path;

use super::*;

const ONE_REPLICA: &str =
    "[[replica]]\nid = 1\nclient = \"127.0.0.1:7001\"\npeer = \"127.0.0.1:7101\"\n";

const FULL: &str = r#"# Café cluster
cluster_name = "orders"
shards = 4
durability = "memory"
data_dir = "data"
request_timeout_ms = 750
password_file = "password"
cluster_secret = "peers only"
allow_insecure = false
max_memory = "512MiB"
max_clients = 50
max_key_size = "1KiB"
max_value_size = "1MiB"
max_request_size = "2MiB"
max_reply_size = "3MiB"
max_arguments = 100
max_script_steps = 5_000
max_script_memory = "4MiB"
max_subscriber_buffer = "5MiB"
max_subscriptions = 6
max_blocked_keys = 7
slow_request_ms = 8
log_format = "json"
log_level = "warn"

[tls]
cert_file = "tls/replica.crt"
key_file = "/keys/replica.key"
ca_file = "tls/ca.crt"
clients = false

[[replica]]
id = 7
client = "0.0.0.0:7001"
advertise = "b.example:7001"
peer = "b.example:7101"
metrics = "127.0.0.1:7201"
cpus = [2, 3]

[[replica]]
id = 2
client = "0.0.0.0:7001"
peer = "[fd00::2]:7101"
metrics = "127.0.0.1:7201"
"#;

fn load(directory: &Path, config: &[u8], password: &[u8]) -> Result<Config, ConfigError> {
    fs::write(directory.join("larsm.toml"), config).unwrap();
    fs::write(directory.join("password"), password).unwrap();
    Config::load(directory.join("larsm.toml"))
}

fn refusal(text: &str) -> String {
    Config::parse(text).expect_err(text).to_string()
}

#[track_caller]
fn assert_refused(text: &str, line: usize, words: &str) {
    let message = refusal(text);
    assert!(message.starts_with(&format!("line {line}: ")) && message.contains(words), "{message}");
}

fn utf16(text: &str, bytes: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(bytes).collect()
}

#[test]
fn defaults() {
    let config: Config = "[[replica]]\nid = 1\npeer = 'localhost:7101'".parse().unwrap();
    assert_eq!((config.cluster_name.as_str(), config.shards), ("larsm", 1));
    assert_eq!(config.durability, Durability::Fsync);
    assert_eq!(config.request_timeout, Duration::from_secs(2));
    assert_eq!((config.max_memory, config.max_clients), (None, 10_000));
    assert_eq!(config.limits, Limits::default());
    assert_eq!((config.log_format, config.log_level), (LogFormat::Text, tracing::Level::INFO));
    assert_eq!((&config.data_dir, &config.replicas[0].client), (&None, &None));
}

#[test]
fn every_key_is_read() {
    let directory = tempfile::tempdir().unwrap();
    let config = load(directory.path(), FULL.as_bytes(), b"open sesame").unwrap();
    assert_eq!((config.cluster_name.as_str(), config.shards), ("orders", 4));
    assert_eq!(config.durability, Durability::Memory);
    assert_eq!(config.data_dir, Some(directory.path().join("data")));
    assert_eq!(config.request_timeout, Duration::from_millis(750));
    assert_eq!(config.password.as_ref().unwrap().expose(), b"open sesame");
    assert_eq!(config.cluster_secret.as_ref().unwrap().expose(), b"peers only");
    assert_eq!((config.max_memory, config.max_clients), (Some(512 << 20), 50));
    let limits = Limits {
        max_key_size: 1 << 10,
        max_value_size: 1 << 20,
        max_request_size: 2 << 20,
        max_arguments: 100,
        max_reply_size: 3 << 20,
        max_script_steps: 5000,
        max_script_memory: 4 << 20,
        max_subscriber_buffer: 5 << 20,
        max_subscriptions: 6,
        max_blocked_keys: 7,
    };
    assert_eq!(config.slow_request, Duration::from_millis(8));
    assert_eq!(config.limits, limits);
    assert_eq!((config.log_format, config.log_level), (LogFormat::Json, tracing::Level::WARN));
    let tls = config.tls.as_ref().unwrap();
    assert_eq!(tls.cert_file, directory.path().join("tls/replica.crt"));
    assert_eq!(tls.key_file, Path::new("/keys/replica.key"));
    assert_eq!((tls.clients, tls.peers), (false, true));
    assert_eq!((config.index_of(2).unwrap(), config.index_of(7).unwrap()), (0, 1));
    assert!(config.index_of(3).unwrap_err().to_string().ends_with("its ids are 2, 7"));
    assert_eq!(config.replicas[1].advertise.as_deref(), Some("b.example:7001"));
    assert_eq!(config.replicas[0].address_for_clients().unwrap(), "[fd00::2]:7001");
    assert_eq!(config.replicas[1].cpus, [2, 3]);
}

#[test]
fn files_as_people_save_them_give_the_clean_result() {
    let directory = tempfile::tempdir().unwrap();
    let clean = format!("{:?}", load(directory.path(), FULL.as_bytes(), b"x").unwrap());
    let savers: [fn(&str) -> Vec<u8>; 8] = [
        |text| format!("\u{feff}{text}").into(),
        |text| text.replace('\n', "\r\n").into(),
        |text| text.replace('\n', "\r").into(),
        |text| utf16(&format!("\u{feff}{}", text.replace('\n', "\r\n")), u16::to_le_bytes),
        |text| utf16(&format!("\u{feff}{text}"), u16::to_be_bytes),
        |text| utf16(text, u16::to_le_bytes),
        |text| format!("\u{feff}{text}").chars().flat_map(|c| (c as u32).to_le_bytes()).collect(),
        |latin1| latin1.chars().map(|c| c as u8).collect(),
    ];
    for save in savers {
        let config = load(directory.path(), &save(FULL), &save("open sesame\n")).unwrap();
        assert_eq!(format!("{config:?}"), clean);
        assert_eq!(config.password.unwrap().expose(), b"open sesame");
    }
    for (plain, typed) in [
        ("\"memory\"", "\" Memory\""),
        ("\"json\"", "\"JSON\""),
        ("false", "False"),
        ("false", "\"FALSE\""),
        ("512MiB", "0.5 gib"),
        ("\"512MiB\"", "536_870_912"),
        ("shards = 4", "shards = \"4\""),
        ("shards = 4", "shards = 4.0"),
        ("b.example", "B.Example"),
        ("fd00::2", "FD00:0::2"),
    ] {
        let config = load(directory.path(), FULL.replace(plain, typed).as_bytes(), b"x");
        assert_eq!(format!("{:?}", config.expect(typed)), clean, "{typed}");
    }
}

#[test]
fn sizes() {
    for (text, bytes) in [("7", 7), ("7b", 7), ("2k", 2000), ("2Ki", 2048), ("1.5 GB", 1500000000)]
    {
        assert_eq!(ByteSize::parse(text), Some(ByteSize(bytes)), "{text}");
    }
    for text in ["", "MiB", "-1", "1,5GiB", "1.500", "1.2.3k", "5 bits", "99999999999TiB"] {
        assert_eq!(ByteSize::parse(text), None, "{text}");
    }
    let shown = [7, 8 << 20, 1536].map(|bytes| ByteSize(bytes).to_string());
    assert_eq!(shown, ["7B", "8MiB", "1.5KiB"]);
}

#[test]
fn a_bad_setting_names_its_line_and_fix() {
    for (setting, words) in [
        ("shard = 2", "unknown key `shard`; did you mean `shards`?"),
        ("maxmemory = 2", "did you mean `max_memory`?"),
        ("zzz = 2", "the keys here are cluster_name"),
        ("cpus = [1]", "it belongs under a [[replica]]"),
        ("shards = 0", "from 1 to 256"),
        ("shards = -1", "from 1 to 256"),
        ("shards = 65537", "from 1 to 256"),
        ("durability = 'disk'", "\"fsync\" or \"memory\""),
        ("durability = fsync", "double quotes"),
        ("durability = “fsync”", "curly quotes"),
        ("max_memory = 512MiB", "double quotes"),
        ("max_memory = 'lots'", "\"512MiB\""),
        ("max_key_size = '257MiB'", "256MiB"),
        ("max_value_size = '100MiB'", "`max_request_size`, which is 64MiB"),
        ("max_arguments = 16777217", "16777216"),
        ("data_dir = '~/data'", "full path"),
        ("password = ''", "is empty"),
        ("password = 'caf\u{fffd}'", "UTF-8"),
        ("password_file = '/no/such/file'", "/no/such/file, which cannot be read"),
        ("cluster_name = 'a b'", "letters"),
        ("```toml", "code fence"),
        ("shards\u{a0}= 2", "no-break space"),
        ("tls = true", "[tls]"),
        ("[tls]", "no `cert_file`"),
    ] {
        assert_refused(&format!("# first\n{setting}\n{ONE_REPLICA}"), 2, words);
    }
    assert_refused(&format!("{ONE_REPLICA}shards = 2"), 5, "it belongs at the top");
    assert_refused(&format!("{ONE_REPLICA}id = 2"), 5, "[[replica]] line that is missing");
    assert_refused(&format!("{ONE_REPLICA}cpus = [1, 1]"), 5, "CPU 1 twice");
    assert_refused(&ONE_REPLICA.replace("[[replica]]", "[replica]"), 1, "double brackets");
    assert_refused("password = 'a'\npassword_file = 'b'", 2, "keep one");
    assert!(refusal("").contains("[[replica]]"));
}

#[test]
fn a_bad_address_says_what_it_lacks() {
    for (address, words) in [
        ("7101", "a host and a port"),
        ("'10.0.0.1'", "a host and a port"),
        ("':7101'", "a host and a port"),
        ("'::1:7101'", "brackets"),
        ("'[::1]'", "brackets"),
        ("'redis://a:7101'", "URL"),
        ("'a:70000'", "1 to 65535"),
        ("'127.0.0.1:0'", "1 to 65535"),
        ("'10.0.0.256:7101'", "neither"),
    ] {
        assert_refused(&format!("[[replica]]\nid = 1\npeer = {address}"), 3, words);
    }
}

#[test]
fn replicas_must_be_distinct_and_reachable() {
    let second = |lines: &str| format!("{ONE_REPLICA}[[replica]]\n{lines}");
    assert_refused(&second("id = 1\npeer = '127.0.0.1:7102'"), 6, "already used on line 2");
    assert_refused(&second("id = 2\npeer = '127.0.0.1:7001'"), 7, "by `client` on line 3");
    assert_refused(&second("id = 2\npeer = '[::1]:1'\nmetrics = '0.0.0.0:7101'"), 8, "on line 4");
    assert_refused(&second("id = 2\npeer = '0.0.0.0:7102'"), 7, "cannot connect");
    assert_refused(&second("id = 2"), 5, "no `peer`");
    let ten: String =
        (1..=10).map(|id| format!("[[replica]]\nid = {id}\npeer = '[::1]:{id}'\n")).collect();
    assert_refused(&ten, 28, "at most 9");
}

#[test]
fn listening_beyond_loopback_needs_credentials_or_permission() {
    let open = "[[replica]]\nid = 1\nclient = '0.0.0.0:7001'\npeer = 'db1:7101'\n";
    let tls = "password = 'p'\n[tls]\ncert_file = 'c'\nkey_file = 'k'\nca_file = 'a'\n";
    assert_refused(&format!("cluster_secret = 's'\n{open}"), 4, "set `password`");
    assert_refused(&format!("password = 'p'\n{open}"), 5, "set `cluster_secret`");
    assert_refused(&format!("{tls}peers = false\n{open}"), 10, "set `cluster_secret`");
    for permission in ["allow_insecure = true\n", "password = 'p'\ncluster_secret = 's'\n", tls] {
        Config::parse(&format!("{permission}{open}")).expect(permission);
    }
}

#[test]
fn secrets_stay_out_of_errors_and_debug_output() {
    for mistake in [
        "password = 4711hunter",
        "password = \"4711hunter",
        "password = \"4711hunter\\q\"",
        "password = \"4711\" hunter",
        "password: 4711hunter",
        "password = 4711",
        "password = ['4711hunter']",
        "pasword = '4711hunter'",
        "password = '4711hunter'\npassword = '4711hunter'",
        "cluster_secret =\n4711hunter",
        "[[replica]]\nid = 2\npeer = 'redis://:4711hunter@a:1'",
        "[tls]\ncert_file = '-----BEGIN 4711hunter'",
    ] {
        let error = Config::parse(&format!("{mistake}\n{ONE_REPLICA}")).expect_err(mistake);
        let shown = format!("{error} {error:?}");
        assert!(!shown.contains("4711") && !shown.contains("hunter"), "{shown}");
    }
    let config = Config::parse(&format!("password = 'hunter'\n{ONE_REPLICA}")).unwrap();
    assert!(format!("{config:?}").contains("password: Some(<secret>)"));
}

#[test]
fn errors_from_a_file_name_it() {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("larsm.toml");
    let missing = Config::load(&path).unwrap_err().to_string();
    assert!(missing.starts_with(&format!("{}: cannot read", path.display())), "{missing}");
    let empty = load(directory.path(), FULL.as_bytes(), b"\n").unwrap_err().to_string();
    assert!(empty.starts_with(&format!("{}:7: `password_file`", path.display())), "{empty}");
}

proptest! {
    #[test]
    fn damage_is_accepted_or_explained(at in 0..FULL.len(), cut in 0..8usize, junk in ".{0,6}") {
        let mut bytes = FULL.replace("password_file", "password").into_bytes();
        let at = at.min(bytes.len());
        bytes.splice(at..(at + cut).min(bytes.len()), junk.bytes());
        if let Err(error) = Config::parse(&String::from_utf8_lossy(&bytes)) {
            prop_assert!(error.to_string().starts_with("line "), "{error}");
        }
    }
}
