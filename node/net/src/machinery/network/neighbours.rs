//! The sessions that the mesh keeps open, and the addresses that it remembers between runs.

use std::collections::BTreeMap;
use std::path::PathBuf;

use bayou_core::{ConnectionId, Standing};
use libp2p::{Multiaddr, PeerId};

use super::Target;
use super::mesh::{Known, Mesh};
use crate::machinery::storage::directory::replace_file;

const REMEMBERED_ADDRESSES: usize = 64;

#[derive(Clone)]
pub(super) struct Neighbour {
    pub peer: PeerId,
    pub line: libp2p::swarm::ConnectionId,
    pub standing: Standing,
    pub is_dialer: bool,
    pub is_relayed: bool,
    /// The mesh's name for it, if the mesh dialed it.
    pub known: Option<Known>,
    /// Whether its connection carries circuits, and so must stay.
    pub is_relay: bool,
    /// Where to listen through it, if it is one of this node's relays.
    pub circuit: Option<Multiaddr>,
}

pub(super) struct Neighbours {
    me: PeerId,
    pub mesh: Mesh,
    /// In the order in which they opened.
    pub sessions: BTreeMap<ConnectionId, Neighbour>,
    file: PathBuf,
    /// Newest first.
    remembered: Vec<String>,
}

impl Neighbours {
    pub(super) fn new(me: PeerId, file: PathBuf) -> Self {
        let now = tokio::time::Instant::now();
        let stored = bayou_certs::files::read(&file).unwrap_or_default();
        let remembered: Vec<String> =
            String::from_utf8_lossy(&stored).lines().map(String::from).collect();
        let mut mesh = Mesh::new(now, fastrand::u64(..));
        for target in remembered.iter().rev().filter_map(|line| Target::parse(line).ok()) {
            mesh.learn(target, super::mesh::Origin::Found, now);
        }
        // None of them is known to be near.
        mesh.retry_all(now);
        Self { me, mesh, sessions: BTreeMap::new(), file, remembered }
    }

    pub(super) fn healthy(&self) -> Vec<PeerId> {
        self.sessions
            .values()
            .filter(|session| session.is_healthy())
            .map(|session| session.peer)
            .collect()
    }

    /// The sessions that this node dialed and that another session with the same node makes needless.
    ///
    /// Both ends rank sessions alike and each closes only its own, so exactly one stays.
    pub(super) fn redundant(&self) -> Vec<ConnectionId> {
        let rank = |id: &ConnectionId, session: &Neighbour| {
            (
                !session.is_relay,
                session.is_relayed,
                if session.is_dialer { self.me } else { session.peer },
                *id,
            )
        };
        let is_outdone = |(id, session): &(&ConnectionId, &Neighbour)| {
            self.sessions.iter().any(|(other_id, other)| {
                (other.peer, other.standing.instance) == (session.peer, session.standing.instance)
                    && other.is_healthy()
                    && rank(other_id, other) < rank(id, session)
            })
        };
        let own = self.sessions.iter().filter(|(_, session)| {
            session.is_dialer && session.standing.is_replica && !session.is_relay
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
        if let Err(error) = replace_file(&self.file, (self.remembered.join("\n") + "\n").as_bytes())
        {
            tracing::warn!(%error, "could not remember an address");
        }
    }
}

impl Neighbour {
    pub(super) fn is_healthy(&self) -> bool {
        self.standing.is_replica && !self.standing.is_suspect
    }
}
