//! Who gets in: clients' passwords, peers' proofs of the cluster secret, and TLS.

mod secrets;
mod tls;

pub use secrets::{challenge, password_matches, prove, verify};
pub use tls::{Tls, is_certificate_for, provider, server_name};
