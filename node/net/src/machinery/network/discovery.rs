//! Announces this node and finds others by mDNS, in the DNS-SD form that phones' systems speak.

use std::net::{IpAddr, SocketAddr, SocketAddrV6};

use bayou_core::{Error, Result};
use libp2p::PeerId;
use mdns_sd::{
    DaemonEvent, IfKind, Receiver, ResolvedService, ScopedIp, ServiceDaemon, ServiceEvent,
    ServiceInfo,
};

use super::address::{Target, of_socket};

const SERVICE: &str = "_bayou._tcp.local.";
/// The TXT key of the device's id. Nothing in the record says which collections it holds.
const ID_KEY: &str = "id";
/// As long as the other records live. With the usual 120 s, renewing addresses would be most of an
/// idle node's traffic; a node that moves announces itself anyway.
const ADDRESS_TTL_SECS: u32 = 4500;
const ADDRESSES_PER_NODE: usize = 8;

pub(super) struct Discovery {
    daemon: ServiceDaemon,
    services: Receiver<ServiceEvent>,
    interfaces: Receiver<DaemonEvent>,
}

pub(super) enum Sighting {
    Node(Target),
    /// An interface came up or changed address, so whoever was out of reach may not be.
    NewInterface,
    /// This host no longer has the address, or its link is down.
    LostAddress(IpAddr),
}

impl Discovery {
    /// With no listener that others could reach, it only looks.
    pub(super) fn start(me: PeerId, listeners: &[SocketAddr]) -> Result<Self> {
        let start = || -> mdns_sd::Result<Self> {
            let daemon = ServiceDaemon::new()?;
            daemon.set_ip_check_interval(1)?;
            daemon.disable_interface(vec![IfKind::LoopbackV4, IfKind::LoopbackV6])?;
            if !listeners.iter().any(SocketAddr::is_ipv6) {
                daemon.disable_interface(IfKind::IPv6)?;
            }
            if let Some(service) = describe(me, listeners)? {
                daemon.register(service)?;
            }
            Ok(Self { services: daemon.browse(SERVICE)?, interfaces: daemon.monitor()?, daemon })
        };
        start().map_err(|error| Error::failed(format!("mDNS could not start: {error}")))
    }

    /// Asks the network afresh. Left alone, questions thin out to one an hour.
    pub(super) fn ask_again(&mut self) {
        if let Ok(services) = self.daemon.browse(SERVICE) {
            self.services = services;
        }
    }

    pub(super) async fn next(&self) -> Sighting {
        loop {
            tokio::select! {
                Ok(event) = self.services.recv_async() => {
                    if let ServiceEvent::ServiceResolved(service) = event && let Some(target) = target_of(&service) {
                        return Sighting::Node(target);
                    }
                }
                Ok(event) = self.interfaces.recv_async() => match event {
                    DaemonEvent::IpAdd(_) => return Sighting::NewInterface,
                    DaemonEvent::IpDel(ip) => return Sighting::LostAddress(ip),
                    _ => {}
                },
                else => std::future::pending().await,
            }
        }
    }
}

impl Drop for Discovery {
    fn drop(&mut self) {
        // Waits for the goodbye packets and for the sockets to close.
        if let Ok(stopped) = self.daemon.shutdown() {
            let _ = stopped.recv_timeout(std::time::Duration::from_millis(500));
        }
    }
}

fn describe(me: PeerId, listeners: &[SocketAddr]) -> mdns_sd::Result<Option<ServiceInfo>> {
    let Some(listener) = listeners.iter().find(|listener| !listener.ip().is_loopback()) else {
        return Ok(None);
    };
    let id = me.to_base58();
    // Random, so that it is unique without a probe, even beside a copy of this node.
    let name = format!("bayou-{}-{:08x}", id[id.len() - 6..].to_lowercase(), fastrand::u32(..));
    let ips: Vec<_> = listeners
        .iter()
        .filter(|other| other.port() == listener.port())
        .map(SocketAddr::ip)
        .collect();
    let is_wildcard = ips.iter().any(IpAddr::is_unspecified);
    // Left alone, mdns-sd announces every address of both families.
    let interfaces = ips.iter().map(|ip| match ip {
        IpAddr::V4(ip) if ip.is_unspecified() => IfKind::IPv4,
        IpAddr::V6(ip) if ip.is_unspecified() => IfKind::IPv6,
        _ => IfKind::Addr(*ip),
    });
    let interfaces = interfaces.collect();
    let ips = if is_wildcard { &[] } else { &ips[..] };
    let mut service = ServiceInfo::new(
        SERVICE,
        &name,
        &format!("{name}.local."),
        ips,
        listener.port(),
        &[(ID_KEY, id.as_str())][..],
    )?;
    service.set_requires_probe(false);
    service.set_host_ttl(ADDRESS_TTL_SECS)?;
    if is_wildcard {
        service.set_interfaces(interfaces);
        service = service.enable_addr_auto();
    }
    Ok(Some(service))
}

fn target_of(service: &ResolvedService) -> Option<Target> {
    let peer = service.txt_properties.get_property_val_str(ID_KEY)?.parse().ok()?;
    let socket = |ip: &ScopedIp| match ip {
        ScopedIp::V6(ip) if ip.addr().is_unicast_link_local() => {
            SocketAddrV6::new(*ip.addr(), service.port, 0, ip.scope_id().index).into()
        }
        ip => SocketAddr::new(ip.to_ip_addr(), service.port),
    };
    let mut sockets: Vec<_> = service.addresses.iter().map(socket).collect();
    // IPv4 sorts first, and link-local IPv6 last.
    sockets.sort_unstable();
    sockets.dedup();
    let addresses: Vec<_> = sockets.into_iter().take(ADDRESSES_PER_NODE).map(of_socket).collect();
    (!addresses.is_empty()).then_some(Target { peer: Some(peer), addresses })
}
