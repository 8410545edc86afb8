use std::io::{self, ErrorKind};
use std::net::{SocketAddr, TcpListener, ToSocketAddrs};

use anyhow::{Context, anyhow};
use socket2::{Domain, Socket, Type};

use crate::config;

/// The kernel lowers this to `net.core.somaxconn`.
const BACKLOG: i32 = 65_535;

/// A non-blocking listener that no other process can share. `what` names it in errors.
pub fn listen(what: &str, address: &str) -> anyhow::Result<TcpListener> {
    let mut candidates: Vec<_> = (address.to_socket_addrs())
        .with_context(|| format!("cannot resolve the {what} address {address}; check its name"))?
        .collect();
    candidates.sort_by_key(|candidate| (candidate.ip().is_loopback(), candidate.is_ipv6()));

    let mut failure = io::Error::from(ErrorKind::AddrNotAvailable);
    for candidate in candidates {
        match bind(candidate) {
            Ok(listener) => {
                if candidate.ip().is_loopback() && !config::is_loopback(address) {
                    tracing::warn!(
                        "{address} resolves to {candidate} here, which other machines cannot \
                         reach; correct /etc/hosts, or write an IP address"
                    );
                }
                return Ok(listener);
            }
            Err(error) => failure = error,
        }
        // Moving on to the name's next address would hide a second copy of this replica.
        if failure.kind() == ErrorKind::AddrInUse {
            break;
        }
    }
    let remedy = match failure.kind() {
        ErrorKind::AddrInUse => "stop what uses the port (`ss -ltnp` names it), or choose another",
        ErrorKind::AddrNotAvailable => {
            "it is not an address of this machine, so check the replica id and the config"
        }
        ErrorKind::PermissionDenied => "choose a port above 1023, or grant CAP_NET_BIND_SERVICE",
        _ => "check the address in the config",
    };
    Err(anyhow!("cannot listen on {address} ({what}): {failure}; {remedy}"))
}

fn bind(address: SocketAddr) -> io::Result<TcpListener> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM.nonblocking(), None)?;
    socket.set_reuse_address(true)?;
    socket.bind(&address.into())?;
    socket.listen(BACKLOG)?;
    Ok(socket.into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_port_is_never_shared_and_never_blocks() {
        let first = listen("client", "127.0.0.1:0").unwrap();
        assert_eq!(first.accept().unwrap_err().kind(), ErrorKind::WouldBlock);
        let address = format!("localhost:{}", first.local_addr().unwrap().port());
        let refusal = listen("client", &address).unwrap_err().to_string();
        assert!(refusal.contains(&address) && refusal.contains("choose another"), "{refusal}");
    }
}
