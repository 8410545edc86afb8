//! The settings' defaults and their ranges.

use std::path::Path;
use std::time::Duration;

use tracing::Level;

use super::document::{self, Field, Table};
use super::replicas::{self, Permitted};
use super::schemas::{SCHEMAS, TLS, TOP_LEVEL};
use super::{
    ByteSize, Config, ConfigError, Durability, IoDriver, Limits, LogFormat, MAX_SHARDS, Secret,
    TlsConfig, text,
};

const DURABILITIES: [(&str, Durability); 2] =
    [("fsync", Durability::Fsync), ("memory", Durability::Memory)];
const IO_DRIVERS: [(&str, Option<IoDriver>); 3] = [
    ("auto", None),
    (IoDriver::IoUring.name(), Some(IoDriver::IoUring)),
    (IoDriver::Epoll.name(), Some(IoDriver::Epoll)),
];
const LOG_FORMATS: [(&str, LogFormat); 2] = [("text", LogFormat::Text), ("json", LogFormat::Json)];
const LOG_LEVELS: [(&str, Level); 5] = [
    ("error", Level::ERROR),
    ("warn", Level::WARN),
    ("info", Level::INFO),
    ("debug", Level::DEBUG),
    ("trace", Level::TRACE),
];

const LARGEST_SIZE_LIMIT: u64 = 256 << 20;
const LARGEST_COUNT_LIMIT: usize = 1 << 24;
const MOST_SCRIPT_STEPS: u64 = 10_000_000_000;
const LONGEST_SECRET: usize = 512;
const LONGEST_CLUSTER_NAME: usize = 64;

pub fn read(source: &str, directory: &Path) -> Result<Config, ConfigError> {
    let source = document::lower_case_booleans(source);
    let entries = document::parse(&source)?;
    let top = Table::root(&source, &entries);
    top.allow_only(&TOP_LEVEL, &SCHEMAS)?;

    let password = secret(&top, "password", "password_file", directory)?;
    let cluster_secret = secret(&top, "cluster_secret", "cluster_secret_file", directory)?;
    let tls = top.optional("tls", |field| tls(field, directory))?;
    let insecure = top.optional("allow_insecure", Field::boolean)?.unwrap_or(false);
    let permitted = Permitted {
        remote_clients: insecure || password.is_some(),
        remote_peers: insecure || cluster_secret.is_some() || tls.as_ref().is_some_and(|t| t.peers),
    };
    let timeout_ms = top.optional("request_timeout_ms", |f| f.integer(1..=3_600_000))?;
    let slow_ms = top.optional("slow_request_ms", |f| f.integer(0..=3_600_000))?;

    Ok(Config {
        cluster_name: top.optional("cluster_name", cluster_name)?.unwrap_or("larsm").to_owned(),
        shards: top.optional("shards", |f| f.integer(1..=MAX_SHARDS))?.unwrap_or(1),
        durability: (top.optional("durability", |f| f.choice(&DURABILITIES))?)
            .unwrap_or(Durability::Fsync),
        io: top.optional("io", |f| f.choice(&IO_DRIVERS))?.flatten(),
        data_dir: top.optional("data_dir", |f| f.path(directory))?,
        request_timeout: Duration::from_millis(timeout_ms.unwrap_or(2000)),
        // As in Redis, zero means no limit.
        max_memory: top.optional("max_memory", Field::size)?.filter(|&bytes| bytes != 0),
        max_clients: top.optional("max_clients", |f| f.integer(1..=1_000_000))?.unwrap_or(10_000),
        max_client_buffers: top.optional("max_client_buffers", Field::size)?.unwrap_or(512 << 20)
            as usize,
        limits: limits(&top)?,
        slow_request: Duration::from_millis(slow_ms.unwrap_or(50)),
        log_format: (top.optional("log_format", |f| f.choice(&LOG_FORMATS))?)
            .unwrap_or(LogFormat::Text),
        log_level: top.optional("log_level", |f| f.choice(&LOG_LEVELS))?.unwrap_or(Level::INFO),
        replicas: replicas::read(&top, permitted)?,
        password,
        cluster_secret,
        tls,
    })
}

/// The name goes into INFO, logs and file headers, so it is kept plain.
fn cluster_name(field: Field<'_>) -> Result<&str, ConfigError> {
    let name = field.text()?;
    let plain = name.chars().all(|c| c.is_ascii_alphanumeric() || "-_.".contains(c));
    if !plain || name.len() > LONGEST_CLUSTER_NAME {
        return Err(field.error(format!(
            "may have up to {LONGEST_CLUSTER_NAME} ASCII letters, digits, '-', '_' and '.'"
        )));
    }
    Ok(name)
}

fn limits(top: &Table<'_>) -> Result<Limits, ConfigError> {
    let size = |key, default| {
        let Some(field) = top.get(key) else { return Ok(default) };
        match field.size()? {
            bytes @ 1..=LARGEST_SIZE_LIMIT => Ok(bytes as usize),
            _ => Err(field.error(format!("must be from 1B to {}", ByteSize(LARGEST_SIZE_LIMIT)))),
        }
    };
    let count = |key, default| {
        top.optional(key, |f| f.integer(1..=LARGEST_COUNT_LIMIT)).map(|it| it.unwrap_or(default))
    };
    let default = Limits::default();
    let limits = Limits {
        max_key_size: size("max_key_size", default.max_key_size)?,
        max_value_size: size("max_value_size", default.max_value_size)?,
        max_request_size: size("max_request_size", default.max_request_size)?,
        max_reply_size: size("max_reply_size", default.max_reply_size)?,
        max_arguments: count("max_arguments", default.max_arguments)?,
        max_script_steps: (top
            .optional("max_script_steps", |f| f.integer(1..=MOST_SCRIPT_STEPS))?)
        .unwrap_or(default.max_script_steps),
        max_script_memory: size("max_script_memory", default.max_script_memory)?,
        max_subscriber_buffer: size("max_subscriber_buffer", default.max_subscriber_buffer)?,
        max_subscriptions: count("max_subscriptions", default.max_subscriptions)?,
        max_blocked_keys: count("max_blocked_keys", default.max_blocked_keys)?,
    };
    let carriers =
        [("max_request_size", limits.max_request_size), ("max_reply_size", limits.max_reply_size)];
    if let Some(field) = top.get("max_value_size")
        && let Some((key, size)) = carriers.iter().find(|(_, size)| *size < limits.max_value_size)
    {
        let size = ByteSize(*size as u64);
        return Err(
            field.error(format!("does not fit in `{key}`, which is {size}; raise that too"))
        );
    }
    Ok(limits)
}

fn secret(
    top: &Table<'_>,
    key: &'static str,
    file_key: &'static str,
    directory: &Path,
) -> Result<Option<Secret>, ConfigError> {
    let (field, secret) = match (top.get(key), top.get(file_key)) {
        (None, None) => return Ok(None),
        (Some(inline), None) => (inline, inline.verbatim()?.to_owned()),
        (None, Some(file)) => (file, secret_in_file(file, directory)?),
        (Some(_), Some(file)) => {
            return Err(file.error(format!("and `{key}` are both set; keep one")));
        }
    };
    if secret.len() > LONGEST_SECRET {
        return Err(field.error(format!("gives over {LONGEST_SECRET} bytes; use a shorter secret")));
    }
    Ok(Some(Secret::new(secret)))
}

fn secret_in_file(field: Field<'_>, directory: &Path) -> Result<String, ConfigError> {
    let path = field.path(directory)?;
    let refuse = |cause: &str| field.error(format!("names {}, which {cause}", path.display()));
    let contents =
        text::read(&path).map_err(|cause| refuse(&format!("cannot be read: {cause}")))?;
    match contents.trim() {
        "" => Err(refuse("is empty; fill it from `openssl rand -hex 32`")),
        secret if text::is_garbled(secret) => {
            Err(refuse("is not Unicode text; fill it from `openssl rand -hex 32`"))
        }
        secret => Ok(secret.to_owned()),
    }
}

fn tls(field: Field<'_>, directory: &Path) -> Result<TlsConfig, ConfigError> {
    let table = field.table("[tls]")?;
    table.allow_only(&TLS, &SCHEMAS)?;
    Ok(TlsConfig {
        cert_file: table.required("cert_file", "\"replica.crt\"")?.path(directory)?,
        key_file: table.required("key_file", "\"replica.key\"")?.path(directory)?,
        ca_file: table.required("ca_file", "\"ca.crt\"")?.path(directory)?,
        clients: table.optional("clients", Field::boolean)?.unwrap_or(true),
        peers: table.optional("peers", Field::boolean)?.unwrap_or(true),
    })
}
