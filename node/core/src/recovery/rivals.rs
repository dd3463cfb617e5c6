//! Keeps a replica from giving up most of its history to a rival chain, unless a person says so.
//!
//! A chain wins by its rank, however little it holds. Most commits that the winner lacks are committed
//! again there. But some would only be listed as conflicts: those that are compacted, those that follow
//! a compacted one in its log, and those whose author has expired or been revoked since. A replica
//! *holds out* if these outnumber the commits that the two chains share.

use std::collections::BTreeMap;

use bayou_certs::DeviceId;
use serde::{Deserialize, Serialize};

use super::{Replica, Txn};
use crate::log::block::SignedHeader;
use crate::log::ids::{Commit, WriteId};
use crate::log::lineage::Lineage;
use crate::state::cell::{self, LogRecord};
use crate::store::tables::local;
use crate::{Cause, Error, Event, Result, Warning, WarningKind, codec};

/// A peer that held out is named for this long after it last said so, since it may never be met again.
const HOLDOUT_NAMED_SECS: u64 = 7 * 24 * 3600;
const MOST_HOLDOUTS: usize = 16;
/// A peer's word on an epoch is not signed. It counts only this far, so that it cannot use epochs up.
const MOST_EPOCHS_ON_HEARSAY: u32 = 1024;

/// How the old state's commits would fare on a rival chain.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Stakes {
    pub shared: u64,
    /// Those that it lacks, and that could not be committed again as they were.
    pub lost: u64,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Standoff {
    own: Option<Hold>,
    /// The peers that hold out against this replica's chain, each with when it last said so.
    holdouts: BTreeMap<DeviceId, (Stakes, u64)>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
struct Hold {
    rival: Commit,
    stakes: Stakes,
    /// A person has chosen the rival.
    gives_way: bool,
}

impl Standoff {
    /// A hold ends once this replica's chain is the rival's, or has overtaken it.
    fn hold(&self, own: &Commit) -> Option<Hold> {
        self.own.filter(|hold| hold.rival.outranks(own))
    }

    fn gives_way_to(&self, own: &Commit, rival: &Commit) -> bool {
        let appointment = |commit: &Commit| (commit.term.epoch, commit.term.appointment);
        self.hold(own)
            .is_some_and(|hold| hold.gives_way && appointment(&hold.rival) == appointment(rival))
    }
}

/// It reads the same on both sides, and a peer on release 1 shows it too.
fn standoff_message(holder: DeviceId, Stakes { shared, lost }: Stakes) -> String {
    format!(
        "{holder} will not move to a rival chain of commits, which would cost it {lost} commits and shares \
         {shared}. To keep them, that device needs a take-over; if several say this, the one with the most commits \
         does. To give them up, it needs a give-way. Then sync again"
    )
}

pub(crate) fn standoff_error(holder: DeviceId, stakes: Stakes) -> Error {
    Error::failed(standoff_message(holder, stakes)).because(Cause::Standoff)
}

impl Replica {
    /// Lets this replica move to the rival chain that it holds out against, at its next sync.
    pub fn give_way(&mut self) -> Result<()> {
        self.transact(|txn| {
            let hold = txn.memory.standoff.hold(&txn.layer.meta.commit).ok_or_else(|| {
                Error::invalid("this replica is not holding out against a rival chain of commits")
            })?;
            txn.change_standoff(|standoff| standoff.own = Some(Hold { gives_way: true, ..hold }))
        })
    }

    /// Whether this replica waits for a person to choose between its chain and a rival.
    #[cfg(any(test, feature = "testing"))]
    pub(crate) fn holds_out(&self) -> bool {
        self.memory.standoff.hold(&self.meta.commit).is_some_and(|hold| !hold.gives_way)
    }

    /// Notes that a peer holds out against this replica's chain.
    pub(crate) fn note_holdout(&mut self, peer: DeviceId, stakes: Stakes) -> Result<()> {
        self.transact(|txn| {
            let (now_secs, is_new) =
                (txn.host().wall_secs(), !txn.memory.standoff.holdouts.contains_key(&peer));
            if is_new {
                txn.news.events.push(Event::Alarm { message: standoff_message(peer, stakes) });
            }
            txn.change_standoff(|Standoff { holdouts, .. }| {
                if is_new && holdouts.len() == MOST_HOLDOUTS {
                    let oldest = holdouts.iter().min_by_key(|(_, (_, secs))| *secs);
                    oldest.map(|(device, _)| *device).map(|device| holdouts.remove(&device));
                }
                holdouts.insert(peer, (stakes, now_secs));
            })
        })
    }

    /// Learns what it can from a peer's last commit.
    pub(crate) fn hear_of(&mut self, peer: DeviceId, commit: &Commit) -> Result<()> {
        let epoch = self.meta.commit.term.epoch;
        let heard = commit.term.epoch.min(epoch.saturating_add(MOST_EPOCHS_ON_HEARSAY));
        let has_moved =
            self.memory.standoff.holdouts.contains_key(&peer) && !self.has_beaten(commit)?;
        // Every take-over opens an epoch above the first.
        if heard <= epoch.max(self.memory.heard_epoch).max(1) && !has_moved {
            return Ok(());
        }
        self.transact(|txn| {
            txn.hear_of_epoch(heard)?;
            if has_moved { txn.forget_holdout(peer) } else { Ok(()) }
        })
    }

    pub(crate) fn standoff_warnings(&self) -> impl Iterator<Item = Warning> {
        let (standoff, now_secs) = (&self.memory.standoff, self.device().host.wall_secs());
        let own = standoff.hold(&self.meta.commit).filter(|hold| !hold.gives_way);
        let peers = standoff.holdouts.iter().filter_map(move |(peer, (stakes, secs))| {
            (now_secs.abs_diff(*secs) < HOLDOUT_NAMED_SECS).then_some((*peer, *stakes))
        });
        let all =
            own.map(|hold| (self.certificate().device(), hold.stakes)).into_iter().chain(peers);
        all.map(|(holder, stakes)| {
            Warning::new(WarningKind::Standoff, standoff_message(holder, stakes))
        })
    }
}

impl Txn<'_, '_> {
    fn change_standoff(&mut self, change: impl FnOnce(&mut Standoff)) -> Result<()> {
        change(&mut self.memory.standoff);
        self.changed = true;
        self.layer.tables.local.put_record(local::STANDOFF, &self.memory.standoff)
    }

    pub(super) fn hear_of_epoch(&mut self, epoch: u32) -> Result<()> {
        if epoch > self.memory.heard_epoch.max(self.layer.meta.commit.term.epoch).max(1) {
            (self.memory.heard_epoch, self.changed) = (epoch, true);
            self.layer.tables.local.put_record(local::EPOCH, &epoch)?;
        }
        Ok(())
    }

    /// Call this when a peer shows that it is on this chain.
    pub(super) fn forget_holdout(&mut self, peer: DeviceId) -> Result<()> {
        if !self.memory.standoff.holdouts.contains_key(&peer) {
            return Ok(());
        }
        self.change_standoff(|standoff| _ = standoff.holdouts.remove(&peer))
    }

    /// Call this when the chain that peers held out against has itself lost.
    pub(super) fn forget_holdouts(&mut self) -> Result<()> {
        self.change_standoff(|standoff| standoff.holdouts.clear())
    }

    /// The stakes, if this replica is known to hold out against this very commit.
    pub(super) fn known_hold(&self, rival: &Commit) -> Option<Stakes> {
        let hold = self.memory.standoff.hold(&self.layer.meta.commit)?;
        (hold.rival == *rival && !hold.gives_way).then_some(hold.stakes)
    }

    /// Decides whether to hold out against the chain whose records of logs are in `staging`.
    pub(super) fn hold_out(
        &mut self,
        head: &SignedHeader,
        lineage: &Lineage,
    ) -> Result<Option<Stakes>> {
        let (own, rival, mut stakes) = (self.layer.meta.commit, head.commit(), self.stakes()?);
        // A second `init` must neither have a longer history judged afresh, nor cut off older builds.
        if self.memory.lineage.is_foreign_to(lineage)
            && (own.csn > rival.csn || head.level() > self.layer.meta.level())
        {
            stakes.lost = own.csn.saturating_sub(stakes.shared);
        }
        // While a person is choosing, a take-over on the wrong one of several holders must cost nothing.
        let is_holding = self.memory.standoff.hold(&own).is_some();
        let may_lose = if is_holding { 0 } else { stakes.shared };
        if stakes.lost <= may_lose || self.memory.standoff.gives_way_to(&own, &rival) {
            return Ok(None);
        }
        if self.memory.standoff.hold(&own).is_none_or(|hold| hold.gives_way) {
            self.news.events.push(Event::Alarm { message: standoff_message(self.me(), stakes) });
        }
        self.change_standoff(|standoff| {
            standoff.own = Some(Hold { rival, stakes, gives_way: false })
        })?;
        Ok(Some(stakes))
    }

    /// Compares the state with the one in `staging`.
    pub(super) fn stakes(&self) -> Result<Stakes> {
        let (tables, mut stakes) = (&*self.layer.tables, Stakes::default());
        for entry in tables.state.prefixed(&[cell::LOG])? {
            let entry = entry?;
            let LogRecord { head, .. } = codec::decode_stored(&entry.value, "log")?;
            // Nothing vouches for what is staged until it is whole, so it may be no record at all.
            let theirs = tables.staging.get(entry.key())?;
            let theirs = theirs.and_then(|record| codec::decode::<LogRecord>(&record, "log").ok());
            let shared = theirs.map_or(0, |record| record.head.seq.min(head.seq));
            stakes.shared += shared;
            if shared < head.seq
                && !self.can_commit_again(WriteId { log: head.log, seq: shared + 1 })?
            {
                stakes.lost += head.seq - shared;
            }
        }
        Ok(stakes)
    }

    /// Whether a committed write, and so the rest of its log, would be judged on its merits once more.
    fn can_commit_again(&self, id: WriteId) -> Result<bool> {
        if self.layer.tables.committed_run(id)?.is_none() {
            return Ok(false);
        }
        let chain = self.layer.tables.chain_of(self.context.chain.root(), id.log)?;
        let (now_secs, revoked) = (self.host().wall_secs(), self.memory.revoked.set());
        Ok(chain.authorize(chain.device(), chain.rights(), now_secs, revoked).is_ok())
    }
}
