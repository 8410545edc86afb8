//! A password and certificates for loopback, made as the docs make them. It needs openssl.

use std::fs;
use std::path::PathBuf;
use std::process::Command;

use larsm::internals::config::Secret;
use larsm::internals::tools::client::{Options, tls_config};
use larsm::internals::tools::harness::ClusterSpec;
use tempfile::TempDir;

pub struct Credentials(TempDir);

impl Credentials {
    pub fn new() -> Self {
        let dir = TempDir::new().unwrap();
        let mut script =
            Command::new(concat!(env!("CARGO_MANIFEST_DIR"), "/deploy/make-credentials.sh"));
        let made = script.arg(dir.path()).arg("127.0.0.1").output().unwrap();
        assert!(made.status.success(), "{made:?}");
        Self(dir)
    }

    pub fn file(&self, name: &str) -> PathBuf {
        self.0.path().join("127.0.0.1").join(name)
    }

    pub fn password(&self) -> String {
        fs::read_to_string(self.file("password")).unwrap().trim().to_owned()
    }

    pub fn secure(&self, spec: ClusterSpec) -> ClusterSpec {
        let [password, cert, key, ca] =
            ["password", "replica.crt", "replica.key", "ca.crt"].map(|name| self.file(name));
        let extra_config = format!(
            "password_file = {password:?}\n[tls]\ncert_file = {cert:?}\nkey_file = {key:?}\nca_file = {ca:?}"
        );
        let (password, tls) = (Some(Secret::new(self.password())), Some(tls_config(&ca).unwrap()));
        ClusterSpec {
            extra_config,
            client: Options { password, tls, ..Options::default() },
            ..spec
        }
    }
}
