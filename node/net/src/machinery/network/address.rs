//! Addresses as people write them, and as sockets take them.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, SocketAddrV6, TcpListener, UdpSocket};

use bayou_certs::DeviceId;
use bayou_core::{Error, Result};
use libp2p::multiaddr::Protocol;
use libp2p::{Multiaddr, PeerId};

use super::identity::peer_of;

/// A node to dial.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Target {
    /// Who must answer, if that is known.
    pub peer: Option<PeerId>,
    /// Without that id at the end.
    pub addresses: Vec<Multiaddr>,
}

impl Target {
    /// Reads `host:port` or a multiaddr.
    pub(crate) fn parse(text: &str) -> Result<Self> {
        let wrong = |why: &str| {
            Error::invalid(format!(
                "{text:?} is no address: {why}; expected host:port, or a multiaddr such as /ip4/192.0.2.1/tcp/4754"
            ))
        };
        let text = text.trim();
        let mut address = if text.starts_with('/') {
            text.parse().map_err(|error: libp2p::multiaddr::Error| wrong(&error.to_string()))?
        } else if let Ok(socket) = text.parse::<SocketAddr>() {
            of_socket(socket)
        } else {
            let (host, port) = text
                .rsplit_once(':')
                .filter(|(host, _)| !host.is_empty())
                .ok_or_else(|| wrong("it has no port"))?;
            let host = match host.strip_prefix('[').and_then(|host| host.strip_suffix(']')) {
                Some(ip) => scoped(ip).ok_or_else(|| wrong("its host is no IPv6 address"))?,
                None => Protocol::Dns(host.into()).into(),
            };
            host.with(Protocol::Tcp(
                port.parse().map_err(|_| wrong("its port is no number up to 65535"))?,
            ))
        };
        let peer = match address.iter().last() {
            Some(Protocol::P2p(peer)) => address.pop().map(|_| peer),
            _ => None,
        };
        if !is_dialable(&address) || (peer.is_none() && relay_of(&address).is_some()) {
            return Err(wrong(
                "Bayou dials a host and a TCP port, and through a relay needs the ids of both devices",
            ));
        }
        Ok(Self { peer, addresses: vec![address] })
    }

    pub(crate) fn of_ticket(host: DeviceId, addresses: &[Vec<u8>]) -> Result<Self> {
        let addresses = addresses
            .iter()
            .filter_map(|bytes| Multiaddr::try_from(bytes.clone()).ok())
            .filter(is_dialable);
        Ok(Self { peer: Some(peer_of(host)?), addresses: addresses.collect() })
    }

    pub(crate) fn is_relayed(&self) -> bool {
        self.addresses.iter().any(|address| relay_of(address).is_some())
    }

    /// Replaces DNS names with what they stand for, using the system's resolver.
    pub(super) async fn resolved(&self) -> Result<Self> {
        let (mut addresses, mut failure) = (Vec::new(), None);
        for address in &self.addresses {
            match resolve(address).await {
                Ok(found) => addresses.extend(found),
                Err(error) => failure = Some(error),
            }
        }
        match failure {
            _ if !addresses.is_empty() => Ok(Self { peer: self.peer, addresses }),
            failure => {
                Err(failure.unwrap_or_else(|| Error::failed(format!("{self} has no address"))))
            }
        }
    }

    /// Each address as [`parse`](Self::parse) reads it.
    pub(super) fn texts(&self) -> impl Iterator<Item = String> {
        self.addresses.iter().map(|address| {
            self.peer
                .iter()
                .fold(address.clone(), |address, peer| address.with(Protocol::P2p(*peer)))
                .to_string()
        })
    }
}

impl std::fmt::Display for Target {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        f.write_str(
            &self.addresses.iter().map(ToString::to_string).collect::<Vec<_>>().join(" or "),
        )
    }
}

/// Reads `fe80::1%eth0`.
fn scoped(text: &str) -> Option<Multiaddr> {
    let (ip, zone) =
        text.split_once('%').filter(|(_, zone)| !zone.is_empty() && !zone.contains('/'))?;
    Some(Multiaddr::from(Protocol::Ip6zone(zone.into())).with(Protocol::Ip6(ip.parse().ok()?)))
}

fn is_dialable(address: &Multiaddr) -> bool {
    use Protocol::{Dns, Dns4, Dns6, Ip4, Ip6, Ip6zone, P2p, P2pCircuit, Tcp};
    match &address.iter().collect::<Vec<_>>()[..] {
        [Ip4(_) | Ip6(_) | Dns(_) | Dns4(_) | Dns6(_), Tcp(_), rest @ ..]
        | [Ip6zone(_), Ip6(_), Tcp(_), rest @ ..] => matches!(rest, [] | [P2p(_), P2pCircuit]),
        _ => false,
    }
}

/// The number of the interface that a zone names.
fn scope_of(zone: &str) -> Result<u32> {
    let named = || if_addrs::get_if_addrs().ok()?.into_iter().find(|it| it.name == zone)?.index;
    let scope = zone.parse().ok().or_else(named);
    scope.ok_or_else(|| Error::failed(format!("this host has no interface {zone} with an address")))
}

/// An interface's name outlasts its number.
fn zone_of(scope: u32) -> String {
    let mut interfaces = if_addrs::get_if_addrs().into_iter().flatten();
    interfaces.find(|it| it.index == Some(scope)).map_or_else(|| scope.to_string(), |it| it.name)
}

async fn resolve(address: &Multiaddr) -> Result<Vec<Multiaddr>> {
    let (name, fits): (_, fn(&IpAddr) -> bool) = match address.iter().next() {
        Some(Protocol::Dns(name)) => (name, |_| true),
        Some(Protocol::Dns4(name)) => (name, IpAddr::is_ipv4),
        Some(Protocol::Dns6(name)) => (name, IpAddr::is_ipv6),
        Some(Protocol::Ip6zone(zone)) => return scope_of(&zone).map(|_| vec![address.clone()]),
        _ => return Ok(vec![address.clone()]),
    };
    let found = tokio::net::lookup_host((&*name, 0))
        .await
        .map_err(|error| Error::failed(format!("cannot resolve {name}: {error}")))?;
    Ok(found
        .map(|socket| socket.ip())
        .filter(fits)
        .filter_map(|ip| address.replace(0, |_| Some(ip.into())))
        .collect())
}

pub(super) fn of_socket(socket: SocketAddr) -> Multiaddr {
    let zone = match socket {
        SocketAddr::V6(socket) if socket.scope_id() != 0 => Some(zone_of(socket.scope_id())),
        _ => None,
    };
    let zone = zone.map(|zone| Protocol::Ip6zone(zone.into()));
    zone.into_iter().chain([socket.ip().into(), Protocol::Tcp(socket.port())]).collect()
}

pub(super) fn socket_of(address: &Multiaddr) -> Option<SocketAddr> {
    match address.iter().collect::<Vec<_>>()[..] {
        [Protocol::Ip4(ip), Protocol::Tcp(port)] => Some((ip, port).into()),
        [Protocol::Ip6(ip), Protocol::Tcp(port)] => Some((ip, port).into()),
        [Protocol::Ip6zone(ref zone), Protocol::Ip6(ip), Protocol::Tcp(port)] => {
            Some(SocketAddrV6::new(ip, port, 0, scope_of(zone).ok()?).into())
        }
        _ => None,
    }
}

/// The relay that an address goes through.
pub(super) fn relay_of(address: &Multiaddr) -> Option<Target> {
    let mut address = address.clone();
    match (address.pop()?, address.pop()?) {
        (Protocol::P2pCircuit, Protocol::P2p(relay)) => {
            Some(Target { peer: Some(relay), addresses: vec![address] })
        }
        _ => None,
    }
}

/// What a listener answers to: for a wildcard, the address of each interface, loopback last.
pub(super) fn reachable_at(listener: SocketAddr) -> io::Result<Vec<SocketAddr>> {
    if !listener.ip().is_unspecified() {
        return Ok(vec![listener]);
    }
    let mut interfaces = if_addrs::get_if_addrs()?;
    interfaces.retain(|found| {
        found.ip().is_ipv4() == listener.is_ipv4()
            && (found.ip().is_ipv4() || !found.is_link_local())
    });
    interfaces.sort_by_key(if_addrs::Interface::is_loopback);
    Ok(interfaces.iter().map(|found| SocketAddr::new(found.ip(), listener.port())).collect())
}

pub(super) fn wildcard_like(socket: SocketAddr) -> IpAddr {
    if socket.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() }
}

/// The address from which this host reaches `remote`. Nothing is sent.
pub(super) fn source_towards(remote: SocketAddr) -> Option<IpAddr> {
    let socket = UdpSocket::bind((wildcard_like(remote), 0)).ok()?;
    socket.connect(remote).and_then(|()| socket.local_addr()).ok().map(|own| own.ip())
}

pub(super) fn listening_socket(text: &str) -> Result<SocketAddr> {
    let address = Target::parse(text)?.addresses.pop().unwrap_or_else(Multiaddr::empty);
    if let Some(Protocol::Ip6zone(zone)) = address.iter().next() {
        scope_of(&zone).map_err(|error| error.at(format_args!("cannot listen on {text:?}")))?;
    }
    if let Some(socket) = socket_of(&address) {
        return Ok(socket);
    }
    let wrong =
        || Error::invalid(format!("cannot listen on {text:?}: expected an IP address and a port"));
    match std::net::ToSocketAddrs::to_socket_addrs(text) {
        Ok(found) => found.min_by_key(SocketAddr::is_ipv6).ok_or_else(wrong),
        Err(error) if error.kind() == io::ErrorKind::InvalidInput => Err(wrong()),
        // A name may resolve later, as once the network is up, so a service must try again.
        Err(error) => Err(Error::failed(format!("cannot listen on {text:?}: {error}"))),
    }
}

/// Finds a port, and that it is free: a listener shares its port with dials, and so
/// would share a taken one without a word.
pub(super) fn claim(socket: SocketAddr) -> Result<SocketAddr> {
    TcpListener::bind(socket)
        .and_then(|listener| listener.local_addr())
        .map_err(|error| Error::failed(format!("cannot listen on {socket}: {error}")))
}
