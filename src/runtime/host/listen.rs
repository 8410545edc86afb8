use std::io::{self, ErrorKind};
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, TcpListener, ToSocketAddrs};

use anyhow::{anyhow, bail};
use socket2::{Domain, Socket, Type};

use super::names;
use crate::config;

/// The kernel lowers this to `net.core.somaxconn`.
const BACKLOG: i32 = 65_535;

/// A non-blocking listener that no other process can share. `what` names it in errors.
///
/// A new container's name may resolve to nothing yet, or still to the container before it. So where
/// `address` has this machine's host name but none of its addresses, this listens on all of them.
/// For any other name that would hide a typing mistake, or a replica started with another's id.
pub fn listen(what: &str, address: &str) -> anyhow::Result<TcpListener> {
    let is_own_name =
        !config::is_loopback(address) && names::is_same(config::host_of(address), &names::name());
    let mut candidates: Vec<_> = match address.to_socket_addrs() {
        Ok(found) => found.collect(),
        Err(_) if is_own_name => Vec::new(),
        Err(error) => bail!("cannot resolve the {what} address {address}; check its name: {error}"),
    };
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
    if is_own_name && failure.kind() == ErrorKind::AddrNotAvailable {
        match bind_every_interface(config::port_of(address).parse()?) {
            Ok(listener) => {
                tracing::info!(
                    "{address} does not resolve to this machine yet, so the {what} port listens \
                     on every interface"
                );
                return Ok(listener);
            }
            Err(error) => failure = error,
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

fn bind_every_interface(port: u16) -> io::Result<TcpListener> {
    // The machine may have no IPv6.
    bind((Ipv6Addr::UNSPECIFIED, port).into()).or_else(|error| match error.kind() {
        ErrorKind::AddrInUse => Err(error),
        _ => bind((Ipv4Addr::UNSPECIFIED, port).into()),
    })
}

fn bind(address: SocketAddr) -> io::Result<TcpListener> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM.nonblocking(), None)?;
    socket.set_reuse_address(true)?;
    if address.ip() == Ipv6Addr::UNSPECIFIED {
        socket.set_only_v6(false)?;
    }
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
