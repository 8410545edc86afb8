//! TLS for clients, and mutual TLS between peers.

use std::fs;
use std::path::PathBuf;

use larsm::internals::tools::client::{Client, Error, Options, tls_config};
use larsm::internals::tools::harness::{Cluster, ClusterSpec};
use rcgen::{
    BasicConstraints, CertificateParams, CertifiedIssuer, DnType, ExtendedKeyUsagePurpose, IsCa,
    KeyPair,
};
use tempfile::TempDir;

use crate::peers::{assert_shut_out, overhear};
use crate::support::*;

/// A certificate authority and its files.
pub struct Authority {
    issuer: CertifiedIssuer<'static, KeyPair>,
    dir: TempDir,
}

impl Authority {
    pub fn new(name: &str) -> Self {
        let mut params = CertificateParams::default();
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        params.distinguished_name.push(DnType::CommonName, name);
        let issuer = CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap();
        let authority = Self { issuer, dir: TempDir::new().unwrap() };
        fs::write(authority.file("ca.crt"), authority.issuer.pem()).unwrap();
        authority.issue("127.0.0.1", |_| {});
        authority
    }

    pub fn file(&self, name: &str) -> PathBuf {
        self.dir.path().join(name)
    }

    /// Replaces the certificate and key that `table` names.
    fn issue(&self, host: &str, adjust: impl FnOnce(&mut CertificateParams)) {
        let mut params = CertificateParams::new([host.to_owned()]).unwrap();
        adjust(&mut params);
        let key = KeyPair::generate().unwrap();
        let certificate = params.signed_by(&key, &self.issuer).unwrap();
        fs::write(self.file("replica.crt"), certificate.pem()).unwrap();
        fs::write(self.file("replica.key"), key.serialize_pem()).unwrap();
    }

    fn table(&self) -> String {
        let [cert, key, ca] = ["replica.crt", "replica.key", "ca.crt"].map(|name| self.file(name));
        format!("[tls]\ncert_file = {cert:?}\nkey_file = {key:?}\nca_file = {ca:?}\n")
    }

    pub fn trusting(&self) -> Options {
        Options { tls: Some(tls_config(&self.file("ca.crt")).unwrap()), ..Options::default() }
    }

    pub fn spec(&self, replicas: u32) -> ClusterSpec {
        ClusterSpec { client: self.trusting(), ..spec(replicas, &self.table()) }
    }
}

#[test]
fn the_client_port_speaks_only_tls() {
    let ours = Authority::new("ours");
    let cluster = launch(with_password(ours.spec(1)));
    let address = cluster.client_address(1);

    let distrustful = Client::connect(&address, &Authority::new("theirs").trusting());
    assert!(matches!(distrustful, Err(Error::Connect { .. })));
    assert!(!exchange(&address, format!("AUTH {PASSWORD}\r\nPING\r\n")).contains("PONG"));
    let no_password = Client::connect(&address, &ours.trusting()).unwrap().call(&["GET", "key"]);
    assert_eq!(no_password.unwrap().error_code(), Some("NOAUTH"));

    let (mut client, large) = (cluster.client(1).unwrap(), vec![7; 8 * MIB]);
    client.call(&[&b"SET"[..], b"large", &large]).unwrap().into_result().unwrap();
    assert!(client.call(&["GET", "large"]).unwrap().as_bytes() == Some(&large));
    assert_eq!(run(larsm(&["status", "--config"]).arg(cluster.config_path(1))).0, 0);
}

#[test]
fn a_replica_without_our_authoritys_certificate_is_shut_out() {
    let (ours, theirs) = (Authority::new("ours"), Authority::new("theirs"));
    let peers_only = |authority: &Authority| authority.table() + "clients = false";
    let mut cluster = launch(on_disk(spec(3, &peers_only(&ours))));

    // It trusts us, so every refusal is ours, as the dialler and as the one dialled.
    fs::write(theirs.file("ca.crt"), theirs.issuer.pem() + &ours.issuer.pem()).unwrap();
    assert_shut_out(&mut cluster, &peers_only(&ours), &peers_only(&theirs), "UnknownIssuer");
    assert_shut_out(&mut cluster, &peers_only(&ours), "# no TLS", "TLS between peers differs");
}

#[test]
fn peer_tls_hides_the_data() {
    let traffic = overhear(Authority::new("ours").spec(2), "for members only");
    assert!(traffic.contains("LARSM"));
    assert!(!traffic.contains("for members only"));
}

#[test]
fn an_unusable_certificate_stops_start_up_and_says_why() {
    let (ours, theirs) = (Authority::new("ours"), Authority::new("theirs"));
    let cluster = Cluster::prepare(ours.spec(1)).unwrap();
    let refused = |words| {
        crate::startup::assert_unfit(&cluster, |_| {}, words);
        ours.issue("127.0.0.1", |_| {});
    };
    let take_theirs = |name| fs::copy(theirs.file(name), ours.file(name)).unwrap();

    ours.issue("another.example", |_| {});
    refused("not valid for name \"127.0.0.1\"");
    ours.issue("127.0.0.1", |params| params.not_after = rcgen::date_time_ymd(2001, 1, 1));
    refused("expired");
    ours.issue("127.0.0.1", |it| {
        it.extended_key_usages = vec![ExtendedKeyUsagePurpose::ServerAuth]
    });
    refused("client authentication");
    take_theirs("replica.key");
    refused("must be the key of the first certificate");
    take_theirs("replica.key");
    take_theirs("replica.crt");
    refused("UnknownIssuer");
    fs::write(ours.file("replica.key"), "-----BEGIN PRIVATE KEY-----\ncut short").unwrap();
    refused("unencrypted private key in PEM form");
    fs::remove_file(ours.file("replica.crt")).unwrap();
    refused("cannot read `cert_file`");
    assert_eq!(run(&mut for_first_replica("check", &cluster)).0, 0);
}

#[test]
fn a_certificate_admits_only_the_replica_whose_host_it_names() {
    let ours = Authority::new("ours");
    let mut cluster = launch(on_disk(spec(3, &(ours.table() + "clients = false"))));
    let (old, new) = (cluster.peer_address(3), cluster.peer_address(3).replace(".1:", ".4:"));

    // The others have read their files. Replica 3 comes back as another host.
    cluster.terminate(3).unwrap();
    ours.issue("127.0.0.4", |_| {});
    edit_config(&cluster, 3, &old, &new);
    cluster.start(3).unwrap();
    let complaint = "it claims to be replica 3, but its certificate is not for 127.0.0.1";
    eventually(complaint, || [1, 2].iter().all(|&id| cluster.log(id).contains(complaint)));
    assert_writes_and_reads(&mut cluster.client(1).unwrap());
    assert_eq!(info_field(&cluster, 3, "larsm_reachable"), "3");

    // Their config is what gives it the id, and they need no signal to see that.
    [1, 2].iter().for_each(|&id| edit_config(&cluster, id, &old, &new));
    eventually("it is let in", || info_field(&cluster, 3, "larsm_reachable") == "1,2,3");
    assert_writes_and_reads(&mut cluster.client(3).unwrap());
}

#[test]
fn a_change_takes_a_members_certificate() {
    let (ours, stranger) = (Authority::new("ours"), Authority::new("theirs"));
    let cluster = launch(ours.spec(3));
    cluster.set_shape(&[1, 2, 3], 3).unwrap();
    let config = fs::read_to_string(cluster.operator_config_path()).unwrap();
    fs::copy(ours.file("ca.crt"), stranger.file("ca.crt")).unwrap();
    fs::write(cluster.operator_config_path(), config.replace(&ours.table(), &stranger.table()))
        .unwrap();
    assert_eq!(run(&mut cluster.reconfigure_command()).0, 1);
    assert_eq!(info_field(&cluster, 1, "larsm_shards"), "2");

    fs::write(cluster.operator_config_path(), config).unwrap();
    cluster.reconfigure().unwrap();
    assert_eq!(info_field(&cluster, 1, "larsm_shards"), "3");
}
