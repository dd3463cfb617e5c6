//! Puts together how a replica stands, and how its peers do.

use super::connection::Connection;
use super::engine::Engine;
use crate::{Peer, Replica, Result, Status, Warning, WarningKind};
use bayou_certs::CollectionId;

/// A peer's clock is named once it is this far off.
const CLOCK_WARNING_SECS: u64 = 300;

impl Engine {
    /// How a replica stands.
    pub fn status(&self, id: CollectionId) -> Result<Status> {
        let (index, held) = (self.index_of(id)?, self.held(id)?);
        let replica = &held.replica;
        // A store that cannot be read must not hide the warning that says why.
        let peers = Vec::from_iter(
            self.connections().filter_map(|connection| peer(replica, connection, index).ok()?),
        );
        let mut warnings = replica.warnings();
        warnings.extend(peers.iter().filter_map(clock_warning).chain(held.held_back_warning()));
        Ok(Status {
            replica: true,
            primary: replica.is_primary(),
            primary_device: replica.primary(),
            epoch: replica.last_commit().term.epoch,
            level: replica.level().number(),
            csn: replica.last_commit().csn,
            tentative: replica.backlog().writes(),
            last_commit_at: replica.last_commit_secs(),
            retired: replica.is_retired(),
            store_bytes: replica.file_bytes(),
            encrypted: replica.is_encrypted(),
            writes_received: held.writes_received(),
            warnings,
            peers,
            ..Status::of_client(replica.certificate())
        })
    }
}

fn peer(replica: &Replica, connection: &Connection, index: usize) -> Result<Option<Peer>> {
    let Some(summary) = connection.exchange(index).and_then(|exchange| exchange.peer_summary())
    else {
        return Ok(None);
    };
    let (now, reach, own) = (replica.moment()?, summary.reach(), replica.last_commit());
    let mut behind = own.csn.saturating_sub(summary.commit.csn);
    for tip in replica.backlog().tips() {
        let committed = now.state.committed().reach_of(tip.log)?;
        behind += tip.seq.saturating_sub(committed.max(reach.get(&tip.log).copied().unwrap_or(0)));
    }
    let (info, (sent_bytes, received_bytes)) = (connection.info(), connection.line().bytes_moved());
    Ok(Some(Peer {
        device: info.peer,
        name: connection
            .certificate(index)
            .and_then(|certificate| certificate.name())
            .map(String::from),
        transport: info.transport.into(),
        address: info.address.clone(),
        csn: summary.commit.csn,
        behind: if summary.commit.outranks(&own) { 0 } else { behind },
        clock_offset_secs: connection.clock_offset_secs(),
        sent_bytes,
        received_bytes,
    }))
}

fn clock_warning(peer: &Peer) -> Option<Warning> {
    let secs = peer.clock_offset_secs.unsigned_abs();
    let side = if peer.clock_offset_secs > 0 { "ahead of" } else { "behind" };
    let message = || format!("the clock of {} is {secs} s {side} this device's", peer.device);
    (secs >= CLOCK_WARNING_SECS).then(|| Warning::new(WarningKind::PeerClock, message()))
}
