//! Whom one `sync_now` syncs with, and how long it waits for discovery.

use std::collections::BTreeSet;
use std::time::Duration;

use bayou_certs::DeviceId;
use bayou_core::ConnectionId;
use libp2p::PeerId;
use tokio::time::Instant;

use super::address::Target;
use super::identity::peer_of;

/// Nodes that it dials at first, beside those that it is connected to, and as many again that are found later.
const DIALS: usize = 8;
/// The nodes that are near have answered mDNS's first two questions by then.
const FIRST_ANSWERS: Duration = Duration::from_millis(1500);
/// Without any peer it waits this long, which allows for a network that is still coming up.
const SEARCH: Duration = Duration::from_secs(10);

pub(super) enum Peer {
    Connected(ConnectionId, DeviceId),
    Known(Target),
}

pub(super) struct Round {
    /// `None` if the node does not serve, and so finds nobody.
    serving_since: Option<Instant>,
    began: Instant,
    connections: BTreeSet<ConnectionId>,
    /// `None` before the first look.
    seen: Option<Vec<Target>>,
    late_dials: usize,
    synced: BTreeSet<DeviceId>,
}

impl Round {
    pub(super) fn new(serving_since: Option<Instant>, now: Instant) -> Self {
        let (connections, synced) = Default::default();
        Self { serving_since, began: now, connections, seen: None, late_dials: 0, synced }
    }

    /// Those among the open connections and the known nodes that have not been tried.
    pub(super) fn newcomers(
        &mut self,
        open: Vec<(ConnectionId, DeviceId)>,
        known: Vec<(Option<PeerId>, Target)>,
    ) -> Vec<Peer> {
        let devices = open.iter().map(|(_, device)| device).chain(&self.synced);
        let reached: Vec<PeerId> = devices.filter_map(|device| peer_of(*device).ok()).collect();
        let is_late = self.seen.is_some();
        let seen = self.seen.get_or_insert_default();
        let mut peers = Vec::new();
        for (peer, target) in known {
            if seen.contains(&target) {
                continue;
            }
            seen.push(target.clone());
            if peer.is_none_or(|peer| !reached.contains(&peer))
                && peers.len() + self.late_dials < DIALS
            {
                peers.push(Peer::Known(target));
            }
        }
        self.late_dials += if is_late { peers.len() } else { 0 };
        for (connection, device) in open {
            if self.connections.insert(connection) && !self.synced.contains(&device) {
                peers.push(Peer::Connected(connection, device));
            }
        }
        peers
    }

    pub(super) fn note_synced(&mut self, device: Option<DeviceId>) {
        self.synced.extend(device);
    }

    pub(super) fn expects_more(&self, now: Instant) -> bool {
        self.serving_since.is_some_and(|since| {
            now < since + FIRST_ANSWERS || (self.synced.is_empty() && now < self.began + SEARCH)
        })
    }

    pub(super) fn synced(&self) -> usize {
        self.synced.len()
    }
}
