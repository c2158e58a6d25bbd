//! Addresses as operators write them.

use std::fmt;
use std::net::SocketAddr;
use std::str::FromStr;

use crate::id::NodeId;

/// `host:port` or `id@host:port`. With an id, no other node is accepted at that address.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PeerAddr {
    pub id: Option<NodeId>,
    /// A name stays a name, and is resolved at each dial.
    pub addr: String,
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum BadAddr {
    #[error("the node id before the `@` must be 64 hexadecimal digits; `carport node id` on that node prints it")]
    Id,
    #[error("expected host:port with no scheme, as in node1.example.com:3901")]
    Scheme,
    #[error("the port is missing; expected host:port, as in node1.example.com:3901")]
    NoPort,
    #[error("the port must be a number from 1 to 65535")]
    Port,
    #[error("an IPv6 address needs brackets and a port, as in [2001:db8::1]:3901")]
    Ipv6,
    #[error("the host must be a name or an IP address, as in node1.example.com:3901")]
    Host,
}

/// The limit of DNS.
const MAX_HOST_BYTES: usize = 253;

/// What passes is short, and safe to log.
pub fn check(addr: &str) -> Result<(), BadAddr> {
    if let Ok(socket) = addr.parse::<SocketAddr>() {
        return if socket.port() == 0 { Err(BadAddr::Port) } else { Ok(()) };
    }
    let (host, port) = addr.rsplit_once(':').ok_or(BadAddr::NoPort)?;
    let in_name = |byte: u8| byte.is_ascii_alphanumeric() || b"-._".contains(&byte);
    if addr.contains("://") {
        Err(BadAddr::Scheme)
    } else if host.contains(':') && !host.ends_with(']') {
        Err(BadAddr::Ipv6)
    } else if port.len() > 5 || !matches!(port.parse::<u16>(), Ok(1..)) {
        Err(BadAddr::Port)
    } else if host.is_empty() || host.len() > MAX_HOST_BYTES || !host.bytes().all(in_name) {
        Err(BadAddr::Host)
    } else {
        Ok(())
    }
}

impl FromStr for PeerAddr {
    type Err = BadAddr;

    fn from_str(text: &str) -> Result<Self, BadAddr> {
        let (id, addr) = match text.trim().split_once('@') {
            Some((id, addr)) => (Some(id.parse().map_err(|_| BadAddr::Id)?), addr),
            None => (None, text.trim()),
        };
        check(addr)?;
        Ok(Self { id, addr: addr.to_owned() })
    }
}

impl fmt::Display for PeerAddr {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.id {
            Some(id) => write!(f, "{id}@{}", self.addr),
            None => f.write_str(&self.addr),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_and_ip_addresses_read_back_as_written() {
        for addr in ["node_1.example.com:3901", "192.0.2.1:1", "[2001:db8::1]:65535"] {
            for (id, text) in
                [(None, addr.to_owned()), (Some(NodeId([0xab; 32])), format!("{}@{addr}", "ab".repeat(32)))]
            {
                let peer: PeerAddr = text.parse().unwrap();
                assert_eq!((peer.id, peer.addr.as_str(), peer.to_string()), (id, addr, text));
            }
        }
    }

    #[test]
    fn a_bad_address_is_refused_with_its_mistake() {
        for (text, mistake) in [
            ("abcd@node1:3901", BadAddr::Id),
            ("http://node1:3901", BadAddr::Scheme),
            ("node1", BadAddr::NoPort),
            ("node1:70000", BadAddr::Port),
            ("192.0.2.1:0", BadAddr::Port),
            ("[2001:db8::1]:x", BadAddr::Port),
            ("2001:db8::1:3901", BadAddr::Ipv6),
            ("[2001:db8::1]", BadAddr::Ipv6),
            (":3901", BadAddr::Host),
            ("no\nde:3901", BadAddr::Host),
        ] {
            assert_eq!(text.parse::<PeerAddr>(), Err(mistake), "{text}");
        }
    }
}
