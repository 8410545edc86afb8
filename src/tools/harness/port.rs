//! Loopback ports that stay free while their server restarts.

use std::io;
use std::net::{Ipv4Addr, SocketAddr, UdpSocket};

use socket2::{Domain, Socket, Type};

const LOWEST: u16 = 10_000;
const USUAL_EPHEMERAL: (u16, u16) = (32_768, 60_999);
const ATTEMPTS: usize = 10_000;

/// A TCP port that no other `Port`, in any process, is given while this one lives.
#[derive(Debug)]
pub struct Port {
    address: SocketAddr,
    /// The UDP port of the same number is the lock: it leaves the TCP port free for the server,
    /// and the kernel releases it however this process ends.
    _lock: UdpSocket,
}

impl Port {
    pub fn reserve() -> io::Result<Self> {
        // An outgoing connection could take an ephemeral port while its server is down.
        let (low, high) = ephemeral_range().unwrap_or(USUAL_EPHEMERAL);
        let nothing_else = low <= LOWEST && high == u16::MAX;
        std::iter::repeat_with(|| fastrand::u16(LOWEST..))
            .take(ATTEMPTS)
            .filter(|port| nothing_else || !(low..=high).contains(port))
            .find_map(|port| Self::claim((Ipv4Addr::LOCALHOST, port).into()).ok())
            .ok_or_else(|| io::Error::other("cannot find a free port on 127.0.0.1"))
    }

    pub fn address(&self) -> SocketAddr {
        self.address
    }

    fn claim(address: SocketAddr) -> io::Result<Self> {
        let lock = UdpSocket::bind(address)?;
        // The probe never listens, so a copy that a concurrent fork holds blocks no server.
        let probe = Socket::new(Domain::IPV4, Type::STREAM, None)?;
        probe.set_reuse_address(true)?;
        probe.bind(&address.into())?;
        Ok(Self { address, _lock: lock })
    }
}

fn ephemeral_range() -> Option<(u16, u16)> {
    let text = std::fs::read_to_string("/proc/sys/net/ipv4/ip_local_port_range").ok()?;
    let mut bounds = text.split_whitespace().map(|bound| bound.parse().ok());
    Some((bounds.next()??, bounds.next()??))
}

#[cfg(test)]
mod tests {
    use std::net::TcpListener;

    use super::*;

    #[test]
    fn a_reserved_port_can_be_served_but_not_reserved_again() {
        let port = Port::reserve().unwrap();
        assert!(Port::claim(port.address()).is_err());
        TcpListener::bind(port.address()).unwrap();
    }

    #[test]
    fn a_port_with_a_listener_is_not_free() {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        assert!(Port::claim(listener.local_addr().unwrap()).is_err());
    }
}
