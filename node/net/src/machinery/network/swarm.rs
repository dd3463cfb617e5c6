//! Builds the libp2p swarm: TCP or a relay's circuit, then Noise, then yamux.

use std::collections::VecDeque;
use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Context, Poll};
use std::time::Duration;

use bayou_core::{Error, Result};
use futures::FutureExt;
use futures::future::BoxFuture;
use libp2p::core::muxing::StreamMuxerBox;
use libp2p::core::transport::{Boxed, DialOpts, ListenerId, TransportError, TransportEvent};
use libp2p::core::upgrade::Version;
use libp2p::identity::Keypair;
use libp2p::swarm::NetworkBehaviour;
use libp2p::{Multiaddr, PeerId, Swarm, Transport, dcutr, identify, noise, relay, yamux};
use tokio::sync::oneshot;

use super::identity::device_of;
use super::metered::MeteredYamux;
use super::streams::Streams;
use super::tcp::Tcp;
use crate::machinery::writer::thread::WriterHandle;

/// For TCP, Noise and yamux together, which take about a kilobyte and four round trips.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(30);
/// Noise handshakes under way. One more pushes out the oldest, so silent peers block nobody.
const HANDSHAKES: usize = 64;
/// As many as a node has connections, so that the relay is not what limits a hub.
const CIRCUITS_PER_DEVICE: usize = 256;
const CIRCUITS: usize = 1024;
const RESERVATIONS: usize = 256;
/// yamux ends a connection that passes this, and one to a relay has a stream for each circuit.
const STREAMS_PER_CONNECTION: usize = 2 * CIRCUITS_PER_DEVICE;
/// Further streams wait their turn.
const NEGOTIATING_STREAMS: usize = 8;

#[derive(NetworkBehaviour)]
pub(super) struct Behaviour {
    pub streams: Streams,
    /// Tells a node behind a NAT its outside address, for hole punching.
    identify: identify::Behaviour,
    relay_client: relay::client::Behaviour,
    pub relay: relay::Behaviour,
    dcutr: dcutr::Behaviour,
}

/// The relay serves only while `is_relay` is set, and only members.
pub(super) fn build(
    keys: &Keypair,
    writer: &WriterHandle,
    is_relay: &Arc<AtomicBool>,
) -> Result<Swarm<Behaviour>> {
    let me = keys.public().to_peer_id();
    let (circuits, relay_client) = relay::client::new(me);
    let mut muxer = yamux::Config::default();
    muxer.set_max_num_streams(STREAMS_PER_CONNECTION);
    let members = writer.clone();
    let transport = circuits
        .or_transport(Tcp::default())
        .upgrade(Version::V1Lazy)
        .authenticate(noise::Config::new(keys).map_err(Error::failed)?)
        .multiplex_ext(move |&peer, _| {
            let is_member =
                move || device_of(peer).is_ok_and(|device| members.is_connected_member(device));
            MeteredYamux(muxer, Arc::new(is_member))
        })
        .timeout(CONNECT_TIMEOUT)
        .boxed();
    let members_only = || -> Vec<Box<dyn relay::RateLimiter>> {
        let (writer, is_relay) = (writer.clone(), is_relay.clone());
        vec![Box::new(move |peer, _: &Multiaddr, _| {
            is_relay.load(Ordering::Acquire)
                && device_of(peer).is_ok_and(|device| writer.is_connected_member(device))
        })]
    };
    let mut relay = relay::Behaviour::new(
        me,
        relay::Config {
            reservation_rate_limiters: members_only(),
            circuit_src_rate_limiters: members_only(),
            max_reservations: RESERVATIONS,
            max_circuits: CIRCUITS,
            max_circuits_per_peer: CIRCUITS_PER_DEVICE,
            // libp2p's own limits, 128 KiB and two minutes, suit hole punching but would cut a sync.
            max_circuit_bytes: 0,
            max_circuit_duration: Duration::from_secs(24 * 3600),
            ..relay::Config::default()
        },
    );
    relay.set_status(Some(relay::Status::Disable));
    let identify = identify::Config::new("bayou".into(), keys.public())
        .with_agent_version("bayou".into())
        .with_hide_listen_addrs(true)
        .with_cache_size(0)
        .with_interval(Duration::from_secs(24 * 3600));
    let behaviour = Behaviour {
        streams: Streams::default(),
        identify: identify::Behaviour::new(identify),
        relay_client,
        relay,
        dcutr: dcutr::Behaviour::new(me),
    };
    let config = libp2p::swarm::Config::with_tokio_executor()
        .with_max_negotiating_inbound_streams(NEGOTIATING_STREAMS);
    Ok(Swarm::new(
        Evicting { inner: transport, handshakes: VecDeque::new() }.boxed(),
        behaviour,
        me,
        config,
    ))
}

type Connection = (PeerId, StreamMuxerBox);

/// Bounds the inbound handshakes of a transport.
struct Evicting {
    inner: Boxed<Connection>,
    /// Dropping one ends its handshake.
    handshakes: VecDeque<oneshot::Sender<()>>,
}

impl Transport for Evicting {
    type Output = Connection;
    type Error = io::Error;
    type ListenerUpgrade = BoxFuture<'static, io::Result<Connection>>;
    type Dial = <Boxed<Connection> as Transport>::Dial;

    fn listen_on(
        &mut self,
        id: ListenerId,
        address: Multiaddr,
    ) -> Result<(), TransportError<io::Error>> {
        self.inner.listen_on(id, address)
    }

    fn remove_listener(&mut self, id: ListenerId) -> bool {
        self.inner.remove_listener(id)
    }

    fn dial(
        &mut self,
        address: Multiaddr,
        options: DialOpts,
    ) -> Result<Self::Dial, TransportError<io::Error>> {
        self.inner.dial(address, options)
    }

    fn poll(
        mut self: Pin<&mut Self>,
        context: &mut Context,
    ) -> Poll<TransportEvent<Self::ListenerUpgrade, io::Error>> {
        let event = std::task::ready!(Pin::new(&mut self.inner).poll(context));
        Poll::Ready(event.map_upgrade(|handshake| {
            self.handshakes.retain(|other| !other.is_closed());
            if self.handshakes.len() == HANDSHAKES {
                self.handshakes.pop_front();
            }
            let (keep, evicted) = oneshot::channel();
            self.handshakes.push_back(keep);
            async move {
                tokio::select! {
                    done = handshake => done,
                    _ = evicted => Err(io::Error::other("too many handshakes at once")),
                }
            }
            .boxed()
        }))
    }
}
