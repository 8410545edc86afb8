//! The flags that name the server to copy from, and say how to get in.

use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Context, anyhow, bail, ensure};
use futures_rustls::rustls::{ClientConfig, RootCertStore};
use percent_encoding::percent_decode_str;

use crate::config::{Secret, canonical_address, tls};
use crate::tools::client::{Options, authorities, read_password};
use crate::tools::terminal::UsageError;

const PASSWORD_VARIABLE: &str = "LARSM_SOURCE_PASSWORD";
const DEFAULT_PORT: u16 = 6379;

#[derive(clap::Args)]
pub struct SourceArgs {
    #[arg(
        value_name = "URL",
        help = "redis://[[USER]:PASSWORD@]HOST[:PORT][/DB], or rediss:// for TLS. Without DB, every database"
    )]
    // Parsed later, since clap would print a bad one with its password.
    url: String,
    /// The source's password, if the URL has none [default: $LARSM_SOURCE_PASSWORD, if set]
    #[arg(long, value_name = "FILE", value_parser = read_password)]
    source_password_file: Option<Secret>,
    /// Trust the certificates in this PEM file for the source [default: the system's]
    #[arg(long, value_name = "FILE")]
    source_tls_ca: Option<PathBuf>,
    /// Show this certificate to the source
    #[arg(long, value_name = "FILE", requires = "source_tls_key")]
    source_tls_cert: Option<PathBuf>,
    /// The key of that certificate
    #[arg(long, value_name = "FILE", requires = "source_tls_cert")]
    source_tls_key: Option<PathBuf>,
}

pub struct Source {
    pub(super) address: String,
    pub(super) user: Option<Vec<u8>>,
    pub(super) options: Options,
    pub(super) only_db: Option<u32>,
}

impl SourceArgs {
    pub fn resolve(self) -> Result<Source, UsageError> {
        self.try_resolve().map_err(|error| UsageError(format!("{error:#}")))
    }

    fn try_resolve(self) -> anyhow::Result<Source> {
        let (mut source, has_tls) = parse_url(&self.url)?;
        if has_tls {
            source.options.tls = Some(self.tls()?);
        } else if self.source_tls_ca.is_some() || self.source_tls_cert.is_some() {
            bail!("the --source-tls flags need a URL that starts with rediss://");
        }
        let from_environment = std::env::var_os(PASSWORD_VARIABLE).filter(|it| !it.is_empty());
        source.options.password = (source.options.password.or(self.source_password_file))
            .or(from_environment.map(|it| Secret::new(it.into_vec())));
        ensure!(
            source.user.is_none() || source.options.password.is_some(),
            "the URL has a user but no password; write redis://:PASSWORD@HOST for a password alone"
        );
        Ok(source)
    }

    fn tls(&self) -> anyhow::Result<Arc<ClientConfig>> {
        let trusted = match &self.source_tls_ca {
            Some(file) => authorities(file)
                .with_context(|| format!("cannot use --source-tls-ca {}", file.display()))?,
            None => system_authorities()?,
        };
        let config = ClientConfig::builder_with_provider(tls::provider())
            .with_safe_default_protocol_versions()?
            .with_root_certificates(trusted);
        let (Some(certificate), Some(key)) = (&self.source_tls_cert, &self.source_tls_key) else {
            return Ok(Arc::new(config.with_no_client_auth()));
        };
        let chain = tls::certificates("--source-tls-cert", certificate)?;
        let config =
            config.with_client_auth_cert(chain, tls::private_key("--source-tls-key", key)?);
        Ok(Arc::new(config.context("--source-tls-key must be the key of --source-tls-cert")?))
    }
}

fn system_authorities() -> anyhow::Result<RootCertStore> {
    let mut trusted = RootCertStore::empty();
    trusted.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
    ensure!(!trusted.is_empty(), "this system trusts no authority; name one with --source-tls-ca");
    Ok(trusted)
}

/// Also says whether the URL asks for TLS. No error quotes it.
fn parse_url(url: &str) -> anyhow::Result<(Source, bool)> {
    let (scheme, rest) = url.trim().split_once("://").unwrap_or_default();
    let has_tls = match &*scheme.to_ascii_lowercase() {
        "redis" | "valkey" => false,
        "rediss" | "valkeys" => true,
        _ => bail!("the source must be a URL such as redis://HOST:PORT, or rediss:// for TLS"),
    };
    // From the right, so that a password may hold `@` and `/` as they are.
    let (credentials, place) = rest.rsplit_once('@').unwrap_or(("", rest));
    ensure!(!place.contains('?'), "the source's URL takes no options after `?`; see --help");
    let (user, password) = credentials.split_once(':').unwrap_or((credentials, ""));
    let decoded = |text: &str| (!text.is_empty()).then(|| percent_decode_str(text).collect());
    let (host, db) = place.split_once('/').unwrap_or((place, ""));
    let has_port = host.contains(':') && !host.ends_with(']');
    let address = if has_port { host.to_owned() } else { format!("{host}:{DEFAULT_PORT}") };
    let only_db = (!db.is_empty()).then(|| db.parse().ok());
    let source = Source {
        address: canonical_address(&address)
            .map_err(|fault| anyhow!("the source's URL {fault}"))?,
        user: decoded(user),
        options: Options { password: decoded(password).map(Secret::new), ..Options::default() },
        only_db: only_db
            .map(|db| db.context("the path of the source's URL must be a database's number"))
            .transpose()?,
    };
    Ok((source, has_tls))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parts(url: &str) -> String {
        let (Source { address, user, options, only_db }, has_tls) = parse_url(url).unwrap();
        let password = options.password.map(|it| it.expose().to_vec());
        let [user, password] = [user, password].map(|it| String::from_utf8(it.unwrap_or_default()));
        format!("{address} {} {} {only_db:?} {has_tls}", user.unwrap(), password.unwrap())
    }

    #[test]
    fn a_url_gives_the_address_the_credentials_and_the_database() {
        assert_eq!(parts("redis://Cache"), "cache:6379   None false");
        assert_eq!(parts("rediss://[::1]/"), "[::1]:6379   None true");
        assert_eq!(parts("valkey://:p%40ss@[::1]:7/3"), "[::1]:7  p@ss Some(3) false");
        assert_eq!(parts("REDIS://me:a/b@c:?@10.0.0.1:1"), "10.0.0.1:1 me a/b@c:? None false");
    }

    #[test]
    fn a_bad_url_is_refused_without_its_password() {
        for url in [
            "sesame",
            "http://:sesame@host",
            "redis://:sesame",
            "redis://:sesame@",
            "redis://:sesame@host:0",
            "redis://:sesame@host/one",
            "redis://host?password=sesame",
        ] {
            let error = format!("{:#}", parse_url(url).err().expect(url));
            assert!(error.contains("URL") && !error.contains("sesame"), "{error}");
        }
    }
}
