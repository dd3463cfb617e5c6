//! The conversations that the mesh keeps open, and the addresses that it remembers between runs.

use std::collections::BTreeMap;

use bayou_core::{ConnectionId, Standing};
use libp2p::{Multiaddr, PeerId};

use super::address::Target;
use super::mesh::{Known, Mesh, Origin};
use crate::machinery::storage::directory::Directory;
use crate::machinery::storage::names::PEERS;

const REMEMBERED_ADDRESSES: usize = 64;

/// Why a stream is open.
#[derive(Clone, Copy)]
pub(super) enum Role {
    /// The peer opened it.
    Listener,
    /// This node opened it for one task, or on a connection that hole punching made.
    Dialer,
    /// The mesh chose the peer.
    Mesh(Known, Origin),
    /// This node opened it to reach another through the peer, which is that one's relay.
    Passage,
}

/// The peer of a conversation, once it has shown a valid certificate.
pub(super) struct Neighbour {
    pub peer: PeerId,
    pub line: libp2p::swarm::ConnectionId,
    pub standing: Standing,
    pub role: Role,
    pub is_relayed: bool,
    /// Where to listen through it, if it is one of this node's relays.
    pub circuit: Option<Multiaddr>,
}

pub(super) struct Neighbours {
    me: PeerId,
    /// In the order in which they opened.
    conversations: BTreeMap<ConnectionId, Neighbour>,
    directory: Directory,
    /// Newest first.
    remembered: Vec<String>,
}

impl Neighbours {
    pub(super) fn new(me: PeerId, directory: Directory) -> Self {
        let stored =
            directory.read(&directory.path().join(PEERS)).ok().flatten().unwrap_or_default();
        let remembered: Vec<String> =
            String::from_utf8_lossy(&stored).lines().map(String::from).collect();
        Self { me, conversations: BTreeMap::new(), directory, remembered }
    }

    /// A mesh that knows of the remembered nodes.
    pub(super) fn first_mesh(&self) -> Mesh {
        let now = tokio::time::Instant::now();
        let mut mesh = Mesh::new(now, fastrand::u64(..));
        for target in self.remembered.iter().rev().filter_map(|line| Target::parse(line).ok()) {
            mesh.learn(target, Origin::Found, now);
        }
        // None of them is known to be near.
        mesh.retry_all(now);
        mesh
    }

    pub(super) fn insert(&mut self, id: ConnectionId, neighbour: Neighbour) {
        self.conversations.insert(id, neighbour);
    }

    pub(super) fn remove(&mut self, id: ConnectionId) {
        self.conversations.remove(&id);
    }

    pub(super) fn matching(&self, fits: impl Fn(&Neighbour) -> bool) -> Vec<ConnectionId> {
        self.conversations
            .iter()
            .filter(|(_, neighbour)| fits(neighbour))
            .map(|(id, _)| *id)
            .collect()
    }

    /// Where to listen through this node's relays.
    pub(super) fn circuits(&self) -> impl Iterator<Item = &Multiaddr> {
        self.conversations.values().filter_map(|neighbour| neighbour.circuit.as_ref())
    }

    pub(super) fn healthy(&self) -> Vec<PeerId> {
        self.conversations
            .values()
            .filter(|neighbour| neighbour.is_healthy())
            .map(|neighbour| neighbour.peer)
            .collect()
    }

    /// The conversations that this node dialed and that another with the same node makes needless.
    ///
    /// Both ends rank conversations alike and each closes only its own, so exactly one stays.
    pub(super) fn redundant(&self) -> Vec<ConnectionId> {
        let rank = |id: &ConnectionId, neighbour: &Neighbour| {
            (
                !neighbour.role.carries_circuits(),
                neighbour.is_relayed,
                if neighbour.role.is_dialer() { self.me } else { neighbour.peer },
                *id,
            )
        };
        let is_outdone = |(id, neighbour): &(&ConnectionId, &Neighbour)| {
            self.conversations.iter().any(|(other_id, other)| {
                (other.peer, other.standing.instance)
                    == (neighbour.peer, neighbour.standing.instance)
                    && other.is_healthy()
                    && rank(other_id, other) < rank(id, neighbour)
            })
        };
        let own = self.conversations.iter().filter(|(_, neighbour)| {
            neighbour.role.is_dialer()
                && neighbour.standing.is_replica
                && !neighbour.role.carries_circuits()
        });
        own.filter(is_outdone).map(|(id, _)| *id).collect()
    }

    pub(super) fn remember(&mut self, target: &Target) {
        let fresh: Vec<String> =
            target.texts().filter(|text| !self.remembered.contains(text)).collect();
        if fresh.is_empty() {
            return;
        }
        self.remembered.splice(..0, fresh);
        self.remembered.truncate(REMEMBERED_ADDRESSES);
        let (path, text) = (self.directory.path().join(PEERS), self.remembered.join("\n") + "\n");
        if let Err(error) = self.directory.write(&path, text.as_bytes()) {
            tracing::warn!(%error, "could not remember an address");
        }
    }
}

impl Neighbour {
    pub(super) fn is_healthy(&self) -> bool {
        self.standing.is_replica && !self.standing.is_suspect
    }
}

impl Role {
    pub(super) fn is_dialer(self) -> bool {
        !matches!(self, Self::Listener)
    }

    /// The mesh's name for the peer, if the mesh dialed it.
    pub(super) fn known(self) -> Option<Known> {
        match self {
            Self::Mesh(known, _) => Some(known),
            Self::Listener | Self::Dialer | Self::Passage => None,
        }
    }

    /// Such a connection must stay.
    fn carries_circuits(self) -> bool {
        matches!(self, Self::Mesh(_, Origin::Relay) | Self::Passage)
    }
}
