//! A libp2p behaviour that opens a Bayou stream on a chosen connection, and accepts the other side's.

use std::collections::VecDeque;
use std::task::{Context, Poll};
use std::time::Duration;

use libp2p::core::Endpoint;
use libp2p::core::transport::PortUse;
use libp2p::core::upgrade::ReadyUpgrade;
use libp2p::swarm::handler::ConnectionEvent;
use libp2p::swarm::{
    ConnectionDenied, ConnectionHandler, ConnectionHandlerEvent, ConnectionId, FromSwarm,
    NetworkBehaviour, NotifyHandler, SubstreamProtocol, ToSwarm,
};
use libp2p::{Multiaddr, PeerId, Stream, StreamProtocol};

/// It has no version, since the stream's first bytes do, and can be answered with a clear message.
const PROTOCOL: StreamProtocol = StreamProtocol::new("/bayou/sync");

const NEGOTIATION: Duration = Duration::from_secs(30);

#[derive(Debug)]
pub(super) enum StreamEvent {
    Accepted(Stream),
    Opened(Result<Stream, String>),
}

#[derive(Default)]
pub(super) struct Streams {
    pending: VecDeque<ToSwarm<(ConnectionId, StreamEvent), ()>>,
}

impl Streams {
    /// The swarm must be polled afterwards.
    pub(super) fn open(&mut self, peer_id: PeerId, connection: ConnectionId) {
        self.pending.push_back(ToSwarm::NotifyHandler {
            peer_id,
            handler: NotifyHandler::One(connection),
            event: (),
        });
    }
}

impl NetworkBehaviour for Streams {
    type ConnectionHandler = Handler;
    type ToSwarm = (ConnectionId, StreamEvent);

    fn handle_established_inbound_connection(
        &mut self,
        _: ConnectionId,
        _: PeerId,
        _: &Multiaddr,
        _: &Multiaddr,
    ) -> Result<Handler, ConnectionDenied> {
        Ok(Handler::default())
    }

    fn handle_established_outbound_connection(
        &mut self,
        _: ConnectionId,
        _: PeerId,
        _: &Multiaddr,
        _: Endpoint,
        _: PortUse,
    ) -> Result<Handler, ConnectionDenied> {
        Ok(Handler::default())
    }

    fn on_swarm_event(&mut self, _: FromSwarm) {}

    fn on_connection_handler_event(
        &mut self,
        _: PeerId,
        connection: ConnectionId,
        event: StreamEvent,
    ) {
        self.pending.push_back(ToSwarm::GenerateEvent((connection, event)));
    }

    fn poll(&mut self, _: &mut Context) -> Poll<ToSwarm<Self::ToSwarm, ()>> {
        self.pending.pop_front().map_or(Poll::Pending, Poll::Ready)
    }
}

#[derive(Default)]
pub(super) struct Handler {
    is_to_open: bool,
    /// A connection gets one stream from the other side, so limits on connections bound streams too.
    has_accepted: bool,
    events: VecDeque<StreamEvent>,
}

type Upgrade = ReadyUpgrade<StreamProtocol>;

impl ConnectionHandler for Handler {
    type FromBehaviour = ();
    type ToBehaviour = StreamEvent;
    type InboundProtocol = Upgrade;
    type OutboundProtocol = Upgrade;
    type InboundOpenInfo = ();
    type OutboundOpenInfo = ();

    fn listen_protocol(&self) -> SubstreamProtocol<Upgrade> {
        SubstreamProtocol::new(ReadyUpgrade::new(PROTOCOL), ()).with_timeout(NEGOTIATION)
    }

    fn poll(&mut self, _: &mut Context) -> Poll<ConnectionHandlerEvent<Upgrade, (), StreamEvent>> {
        if std::mem::take(&mut self.is_to_open) {
            return Poll::Ready(ConnectionHandlerEvent::OutboundSubstreamRequest {
                protocol: self.listen_protocol(),
            });
        }
        self.events.pop_front().map_or(Poll::Pending, |event| {
            Poll::Ready(ConnectionHandlerEvent::NotifyBehaviour(event))
        })
    }

    fn on_behaviour_event(&mut self, (): ()) {
        self.is_to_open = true;
    }

    fn on_connection_event(&mut self, event: ConnectionEvent<Upgrade, Upgrade>) {
        self.events.extend(match event {
            ConnectionEvent::FullyNegotiatedInbound(inbound)
                if !std::mem::replace(&mut self.has_accepted, true) =>
            {
                Some(StreamEvent::Accepted(inbound.protocol))
            }
            ConnectionEvent::FullyNegotiatedOutbound(outbound) => {
                Some(StreamEvent::Opened(Ok(outbound.protocol)))
            }
            ConnectionEvent::DialUpgradeError(failure) => {
                Some(StreamEvent::Opened(Err(failure.error.to_string())))
            }
            _ => None,
        });
    }
}
