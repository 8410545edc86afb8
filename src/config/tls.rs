//! TLS for clients, and mutual TLS between peers, from one certificate for each replica.

use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, anyhow, ensure};
use futures_rustls::pki_types::pem::PemObject;
use futures_rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use futures_rustls::rustls::client::danger::ServerCertVerifier;
use futures_rustls::rustls::client::{WebPkiServerVerifier, verify_server_name};
use futures_rustls::rustls::crypto::{self, CryptoProvider};
use futures_rustls::rustls::server::danger::ClientCertVerifier;
use futures_rustls::rustls::server::{ParsedCertificate, WebPkiClientVerifier};
use futures_rustls::rustls::{ClientConfig, RootCertStore, ServerConfig};
use futures_rustls::{TlsAcceptor, TlsConnector};

use super::{TlsConfig, host_of, read_text};

/// Each accessor gives `None` where the config turns that use of TLS off.
#[derive(Clone)]
pub struct Tls {
    client_acceptor: Option<TlsAcceptor>,
    peer_acceptor: Option<TlsAcceptor>,
    peer_connector: Option<TlsConnector>,
    chain: Vec<CertificateDer<'static>>,
    authorities: Arc<RootCertStore>,
}

impl Tls {
    pub fn load(config: &TlsConfig) -> anyhow::Result<Self> {
        let chain = certificates("cert_file", &config.cert_file)?;
        let key = private_key("key_file", &config.key_file)?;
        let authorities = authorities(&config.ca_file)?;

        let server = ServerConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()?;
        let for_clients = (server.clone())
            .with_no_client_auth()
            .with_single_cert(chain.clone(), key.clone_key())
            .with_context(|| {
                let (key, certificate) = (config.key_file.display(), config.cert_file.display());
                format!(
                    "`key_file` {key} must be the key of the first certificate in {certificate}"
                )
            })?;
        let for_peers = server
            .with_client_cert_verifier(peer_verifier(&authorities)?)
            .with_single_cert(chain.clone(), key.clone_key())?;
        let to_peers = ClientConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()?
            .with_root_certificates(authorities.clone())
            .with_client_auth_cert(chain.clone(), key)?;

        Ok(Self {
            client_acceptor: config.clients.then(|| Arc::new(for_clients).into()),
            peer_acceptor: config.peers.then(|| Arc::new(for_peers).into()),
            peer_connector: config.peers.then(|| Arc::new(to_peers).into()),
            chain,
            authorities,
        })
    }

    pub fn client_acceptor(&self) -> Option<TlsAcceptor> {
        self.client_acceptor.clone()
    }

    pub fn peer_acceptor(&self) -> Option<TlsAcceptor> {
        self.peer_acceptor.clone()
    }

    pub fn peer_connector(&self) -> Option<TlsConnector> {
        self.peer_connector.clone()
    }

    /// Judges this replica's certificate as its peers will, at both ends of a link.
    pub fn require_trusted_by_peers(&self, peer_address: &str) -> anyhow::Result<()> {
        let (Some(_), [own, intermediates @ ..]) = (&self.peer_acceptor, &self.chain[..]) else {
            return Ok(());
        };
        let (name, now) = (server_name(peer_address)?, UnixTime::now());
        let by_dialler =
            WebPkiServerVerifier::builder_with_provider(self.authorities.clone(), provider())
                .build()?;
        let by_acceptor = peer_verifier(&self.authorities)?;
        (by_dialler.verify_server_cert(own, intermediates, &name, &[], now))
            .and_then(|_| by_acceptor.verify_client_cert(own, intermediates, now))
            .map(drop)
            .map_err(|cause| {
                anyhow!(
                    "peers would refuse `cert_file`: {cause}; it must be in date, signed by \
                     `ca_file`, allow serverAuth and clientAuth, and have {} as a subjectAltName",
                    host_of(peer_address)
                )
            })
    }
}

/// The name that the certificate at `host:port` must carry.
pub fn server_name(address: &str) -> anyhow::Result<ServerName<'static>> {
    let host = host_of(address);
    ServerName::try_from(host.to_owned())
        .with_context(|| format!("{host} cannot be named in a TLS certificate"))
}

/// Whether a certificate, whose signature has been checked already, is for the host of `address`.
pub fn is_certificate_for(certificate: &CertificateDer<'_>, address: &str) -> bool {
    let (Ok(parsed), Ok(name)) = (ParsedCertificate::try_from(certificate), server_name(address))
    else {
        return false;
    };
    verify_server_name(&parsed, &name).is_ok()
}

/// Named outright, since a program that embeds a replica may have another default or none.
#[allow(deprecated, reason = "ring lacks only post-quantum key exchange")]
pub fn provider() -> Arc<CryptoProvider> {
    Arc::new(crypto::ring::default_provider())
}

fn peer_verifier(authorities: &Arc<RootCertStore>) -> anyhow::Result<Arc<dyn ClientCertVerifier>> {
    Ok(WebPkiClientVerifier::builder_with_provider(authorities.clone(), provider()).build()?)
}

fn authorities(path: &Path) -> anyhow::Result<Arc<RootCertStore>> {
    let mut store = RootCertStore::empty();
    for certificate in certificates("ca_file", path)? {
        (store.add(certificate))
            .with_context(|| format!("`ca_file` {} has an unusable certificate", path.display()))?;
    }
    Ok(Arc::new(store))
}

pub fn certificates(key: &str, path: &Path) -> anyhow::Result<Vec<CertificateDer<'static>>> {
    let chain: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(&pem(key, path)?).collect();
    let chain = chain.unwrap_or_default();
    ensure!(!chain.is_empty(), "`{key}` {} must hold certificates in PEM form", path.display());
    Ok(chain)
}

pub fn private_key(key: &str, path: &Path) -> anyhow::Result<PrivateKeyDer<'static>> {
    // The parser's own error may quote a line of the key.
    PrivateKeyDer::from_pem_slice(&pem(key, path)?).map_err(|_| {
        anyhow!("`{key}` {} must hold an unencrypted private key in PEM form", path.display())
    })
}

fn pem(key: &str, path: &Path) -> anyhow::Result<Vec<u8>> {
    let text = read_text(path);
    Ok(text.with_context(|| format!("cannot read `{key}` {}", path.display()))?.into_bytes())
}
