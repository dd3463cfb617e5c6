//! What the driver can be told, and the streams that it hands out.

use bayou_core::{ConnectionId, ConnectionInfo, Error, Result};
use libp2p::multiaddr::Protocol;
use libp2p::{Multiaddr, PeerId, Stream};
use tokio::sync::{mpsc, oneshot};

use super::address::Target;
use super::identity::device_of;
use super::mesh::{Ending, Known};
use super::neighbours::{Neighbour, Role};
use super::serving::Serving;

pub(super) type Reply<T> = oneshot::Sender<Result<T>>;

pub(super) enum Command {
    Serve(Serving, Reply<()>),
    OwnAddresses(Reply<Target>),
    /// Every node that the mesh knows of, each with who answered there last.
    KnownNodes(Reply<Vec<(Option<PeerId>, Target)>>),
    ServingSince(Reply<Option<tokio::time::Instant>>),
    HealthyNeighbours(Reply<Vec<PeerId>>),
    /// A node may be at these addresses.
    Found(Target),
    /// Keeps these addresses for the next time that this node serves.
    Remember(Target),
    /// Forgets every back-off.
    RetryAll,
    Dial(Target, Port, Reply<Dialed>),
    /// Starts a conversation. The reply comes once the peer has shown a certificate, or has failed to.
    Converse(Box<Dialed>, Role, Option<Reply<()>>),
    /// A conversation's peer was admitted, or its standing has changed.
    Stands(ConnectionId, Neighbour),
    ConversationEnded(ConnectionId),
    /// A dial of the mesh failed, or the conversation after it ended.
    MeshDialEnded(Known, Ending),
    /// A [`Line`] was dropped.
    Release(libp2p::swarm::ConnectionId),
    Stop,
}

/// Where a dial comes from.
///
/// Only a connection to a relay comes from the listening port, which hole punching needs. For any
/// other, two nodes that dialed each other at once would meet as two dialers of one socket.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Port {
    Listening,
    Fresh,
}

/// The way to the driver.
#[derive(Clone)]
pub(super) struct Mailbox(mpsc::UnboundedSender<Command>);

impl Mailbox {
    pub(super) fn new() -> (Self, mpsc::UnboundedReceiver<Command>) {
        let (commands, queue) = mpsc::unbounded_channel();
        (Self(commands), queue)
    }

    pub(super) fn tell(&self, command: Command) {
        // If the driver has stopped, dropping the command's reply channel says so.
        let _ = self.0.send(command);
    }

    pub(super) async fn ask<R>(&self, command: impl FnOnce(Reply<R>) -> Command) -> Result<R> {
        let (reply, answer) = oneshot::channel();
        self.tell(command(reply));
        answer.await.map_err(|_| Error::stopped())?
    }
}

/// A stream to another node. Its connection closes when this is dropped.
pub(super) struct Dialed {
    pub stream: Stream,
    pub line: Line,
}

/// One libp2p connection, as those who use its stream know it.
pub(super) struct Line {
    pub id: libp2p::swarm::ConnectionId,
    pub peer: PeerId,
    /// Without the peer's id.
    pub address: Multiaddr,
    pub is_relayed: bool,
    pub driver: Mailbox,
}

impl Line {
    /// What the engine is told of a stream on this line.
    pub(super) fn info(&self, role: Role) -> Result<ConnectionInfo> {
        Ok(ConnectionInfo {
            peer: device_of(self.peer)?,
            is_dialer: role.is_dialer(),
            is_slow: false,
            transport: if self.is_relayed { "relay" } else { "tcp" },
            address: self.full_address().to_string(),
        })
    }

    pub(super) fn full_address(&self) -> Multiaddr {
        self.address.clone().with(Protocol::P2p(self.peer))
    }
}

impl Drop for Line {
    fn drop(&mut self) {
        self.driver.tell(Command::Release(self.id));
    }
}
