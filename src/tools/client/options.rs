//! How to reach a server, and the flags that say so.

use std::os::unix::ffi::OsStringExt;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, ensure};
use futures_rustls::rustls::pki_types::CertificateDer;
use futures_rustls::rustls::pki_types::pem::PemObject;
use futures_rustls::rustls::{ClientConfig, RootCertStore};

use crate::config::{Secret, tls};

const PASSWORD_VARIABLE: &str = "LARSM_PASSWORD";

#[derive(Clone, Debug)]
pub struct Options {
    pub connect_timeout: Duration,
    /// The longest that one read or write may wait.
    pub io_timeout: Duration,
    pub password: Option<Secret>,
    pub tls: Option<Arc<ClientConfig>>,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            connect_timeout: Duration::from_secs(5),
            io_timeout: Duration::from_secs(30),
            password: None,
            tls: None,
        }
    }
}

impl Options {
    /// The same options, with both timeouts set to `timeout`.
    pub fn with_timeout(self, timeout: Duration) -> Self {
        Self { connect_timeout: timeout, io_timeout: timeout, ..self }
    }
}

// Flags for `#[command(flatten)]`. Their files are read while parsing, so a bad one is a usage
// error. Not a doc comment, which clap would take for the subcommand's description.
#[derive(Clone, Debug, Default, clap::Args)]
pub struct ConnectArgs {
    /// Authenticate with the password in this file [default: $LARSM_PASSWORD, if set]
    #[arg(long = "password-file", value_name = "FILE", value_parser = read_password)]
    password: Option<Secret>,

    /// Connect with TLS, trusting the certificates in this PEM file
    #[arg(long = "tls-ca", value_name = "FILE", value_parser = read_authority)]
    tls: Option<Arc<ClientConfig>>,
}

impl ConnectArgs {
    pub fn options(&self) -> Options {
        let from_environment = || {
            let password = std::env::var_os(PASSWORD_VARIABLE).filter(|text| !text.is_empty())?;
            Some(Secret::new(password.into_vec()))
        };
        Options {
            password: self.password.clone().or_else(from_environment),
            tls: self.tls.clone(),
            ..Options::default()
        }
    }
}

/// The certificates in a PEM file.
pub fn authorities(ca_file: &Path) -> anyhow::Result<RootCertStore> {
    let mut roots = RootCertStore::empty();
    for certificate in CertificateDer::pem_file_iter(ca_file)? {
        roots.add(certificate?).context("not a usable certificate")?;
    }
    ensure!(!roots.is_empty(), "the file holds no PEM certificate");
    Ok(roots)
}

/// TLS settings that trust only the certificates in a PEM file.
pub fn tls_config(ca_file: &Path) -> anyhow::Result<Arc<ClientConfig>> {
    let config = ClientConfig::builder_with_provider(tls::provider())
        .with_safe_default_protocol_versions()?
        .with_root_certificates(authorities(ca_file)?)
        .with_no_client_auth();
    Ok(Arc::new(config))
}

fn read_authority(path: &str) -> Result<Arc<ClientConfig>, String> {
    tls_config(Path::new(path)).map_err(|error| format!("{error:#}"))
}

pub fn read_password(path: &str) -> anyhow::Result<Secret> {
    let text = std::fs::read_to_string(path)?;
    let password = text.trim();
    ensure!(!password.is_empty(), "the file is empty");
    Ok(Secret::new(password))
}
