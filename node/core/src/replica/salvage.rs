//! Fills a rebuilt store with what the damaged one had and its peer lacked.

use std::collections::BTreeSet;
use std::sync::Arc;

use bayou_certs::{DeviceId, Revocation};

use super::handle::Replica;
use super::members::MemberState;
use super::readiness::Admission;
use super::txn::Txn;
use crate::chain::StoredBlock;
use crate::contents::Retirement;
use crate::log::ids::{Commit, Position};
use crate::log::loss::Loss;
use crate::log::run::Run;
use crate::panics::unpanicked;
use crate::pending::StoredRun;
use crate::recovery::{Differences, Losses, OldStore, SignedKind, Stakes, each_readable};
use crate::state::cell::{self, LogRecord};
use crate::{Disk, Error, Result, codec};

const UNSHARED: &str =
    "this is how it stood in a store that was rebuilt from a peer which lacked its last commits";

/// What [`Replica::salvage`] found.
#[derive(Debug)]
pub struct Salvaged {
    /// Writes that were gained.
    pub kept_writes: u64,
    /// Effects of commits that are gone, which are now in the error log.
    pub listed_changes: u64,
    /// Some of what only the old store may have had could not be read.
    pub may_have_lost_writes: bool,
    /// This device was the primary, by commits that are gone.
    pub lost_primary_role: bool,
}

impl Replica {
    /// Commits nothing, even as the primary, until [`salvage`](Self::salvage) is done.
    pub fn await_salvage(&mut self) {
        self.context.awaits_salvage = true;
    }

    /// Takes what `old` has and this replica lacks, after a sync with `peer`.
    pub fn salvage(&mut self, old: Arc<dyn Disk>, peer: DeviceId) -> Result<Salvaged> {
        self.await_salvage();
        let count = |replica: &Self| replica.last_commit().csn + replica.backlog().writes();
        let (before, openings) = (count(self), self.openings());
        let old = OldStore::open(old, self.root(), self.device().cache_bytes);
        let is_whole = old.each_signed(|kind, bytes| match kind {
            SignedKind::Revocation => self.salvage_revocation(bytes),
            SignedKind::Block => self.salvage_block(bytes),
            SignedKind::Run => self.salvage_run(bytes),
        });
        let mut salvaged = Salvaged {
            kept_writes: count(self).saturating_sub(before),
            listed_changes: 0,
            may_have_lost_writes: !is_whole,
            lost_primary_role: false,
        };
        let accounted = self
            .check_not_revoked(peer)
            .and_then(|()| self.account_for_commits(&old, &mut salvaged));
        let retirement = old.file().map_or(Retirement::Active, |file| file.own.retirement);
        drop(old);
        self.context.awaits_salvage = false;
        self.refresh()?;
        if self.openings() != openings {
            return Err(Error::failed("the disk failed, or is full; the store was left as it was"));
        }
        accounted?;
        let me = self.me();
        self.transact(|txn| restore_retirement(txn, me, retirement))?;
        Ok(salvaged)
    }

    /// The sync with `peer` came before the old store's revocations did.
    fn check_not_revoked(&self, peer: DeviceId) -> Result<()> {
        let members = self.members()?;
        let mut states = members.iter().filter(|member| member.device == peer).peekable();
        if states.peek().is_some() && states.all(|member| member.state == MemberState::Revoked) {
            return Err(Error::unauthorized(format!(
                "the peer, {peer}, was revoked, so the store was left as it was; rebuild from another"
            )));
        }
        Ok(())
    }

    /// Deals with the old store's commits whose writes are in neither store.
    fn account_for_commits(&mut self, store: &OldStore, salvaged: &mut Salvaged) -> Result<()> {
        let Some(old) = store.file() else { return Ok(()) };
        let (new, me) = (self.moment()?, self.me());
        let old_primary = unpanicked(|| old.chain.lineage(&old.local))
            .ok()
            .and_then(|lineage| lineage.primary())
            .or(self.primary());
        let was_ahead = old.chain.last().outranks(&new.chain.last());
        salvaged.lost_primary_role =
            was_ahead && old_primary == Some(me) && self.primary() != Some(me);
        let (mut missing, mut stakes) = (Vec::new(), Stakes::default());
        let mut is_whole = each_readable(old.state.committed(), &[cell::LOG], |_, record| {
            let LogRecord { head, .. } = codec::decode_stored(record, "log")?;
            let shared = new.state.committed().reach_of(head.log)?.min(head.seq);
            stakes.shared += shared;
            if shared < head.seq && !new.pending.holds(&head)? {
                stakes.lost += head.seq - shared;
                missing.push(head);
            }
            Ok(())
        });
        is_whole &= !store.has_met_damage();
        if missing.is_empty() {
            salvaged.may_have_lost_writes |= was_ahead && !is_whole;
            return Ok(());
        }
        // The primary has them, so listing them would only fill everybody's error log.
        if was_ahead && old_primary != Some(me) {
            return Err(Error::failed(format!(
                "the peer lacks commits up to {} that this store has only in effect, so the store was left as it \
                 was; sync the peer with the primary first, or rebuild from another; if the primary is lost, \
                 take over on the peer first",
                old.chain.last().csn
            )));
        }
        if was_ahead && stakes.lost > stakes.shared {
            return Err(Error::failed(format!(
                "the peer lacks {} of this primary's commits and shares only {}, so the store was left as it was; \
                 rebuild from a peer that is further on, or restore a backup; to give those commits up, take over \
                 on the peer first",
                stakes.lost, stakes.shared
            )));
        }
        let differences = Differences {
            old: old.state.committed(),
            new: &new,
            old_commit: &old.chain.last().hash,
            lister: me,
            reason: UNSHARED,
        };
        let mut found = Vec::new();
        is_whole &= each_readable(old.state.committed(), &[], |cell, value| {
            differences.of_old(cell, value).map(|difference| found.extend(difference))
        });
        // A row that seems absent from the old store may have been on a damaged page.
        is_whole &= !store.has_met_damage()
            && each_readable(new.state.committed(), &[], |cell, _| {
                differences.of_new(cell).map(|difference| found.extend(difference))
            });
        salvaged.may_have_lost_writes |= !is_whole;
        salvaged.listed_changes = self.transact(|txn| {
            txn.drop_dead_runs(Losses::of(missing), None).and_then(|()| txn.list_differences(found))
        })?;
        Ok(())
    }

    fn salvage_revocation(&mut self, bytes: &[u8]) -> Result<bool> {
        self.add_revocations(vec![Revocation::verify(self.root(), bytes)?]).map(|()| true)
    }

    /// A block that no longer fits this chain still holds runs, which can commit again.
    fn salvage_block(&mut self, bytes: &[u8]) -> Result<bool> {
        let (block, me) = (StoredBlock::decode(bytes)?, self.me());
        let runs = block.runs(self.id()).collect::<Result<Vec<_>>>()?;
        self.transact(|txn| {
            txn.receive_blocks(&[block], &Commit::default())?;
            runs.iter().try_fold(true, |all_fit, run| {
                let author = txn.author_of(run).map_or(me, |author| author.certificate().device());
                Ok(admit_or_list(txn, run, author)? && all_fit)
            })
        })
    }

    fn salvage_run(&mut self, bytes: &[u8]) -> Result<bool> {
        let (run, author) = StoredRun::unpack(bytes)?;
        let run = Run::parse(self.id(), run)?;
        self.transact(|txn| admit_or_list(txn, &run, author))
    }
}

/// Says whether all that the run follows was there.
fn admit_or_list(txn: &mut Txn, run: &Run, author: DeviceId) -> Result<bool> {
    match txn.admit_last_copy(run, author, &mut BTreeSet::new())? {
        Admission::Early | Admission::Unlinked => {
            txn.list_stranded(run, author, Loss::Stranded).map(|()| false)
        }
        Admission::Taken | Admission::Known => Ok(true),
    }
}

/// A device that has retired stays so, whether the old store or the log says it.
fn restore_retirement(txn: &mut Txn, me: DeviceId, old: Retirement) -> Result<()> {
    let data = txn.data();
    let has_retired =
        data.state.at(Position::END).get(&cell::device(me))?.as_deref() == Some(cell::RETIRED);
    data.own.retirement =
        if has_retired && old == Retirement::Active { Retirement::Leaving } else { old };
    Ok(())
}
