//! Receives a whole committed state, piece by piece, and switches to it in one transaction.
//!
//! This is how a replica catches up past compacted blocks, and also how it loses to a rival chain.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use serde_bytes::{ByteBuf, Bytes};

use super::standoff::Stakes;
use super::{Replica, Txn};
use crate::log::block::SignedHeader;
use crate::log::ids::{Commit, Hash, LogId, WriteId};
use crate::log::lineage::Lineage;
use crate::state::cell::{self, Failure, LogRecord};
use crate::state::digest::Digest;
use crate::state::failures::struck_in;
use crate::store::lookup::{StoredBlock, abandoned_key};
use crate::store::tables::local;
use crate::{Error, Event, Level, Outcome, Receipt, Result, View, codec};

pub(super) const SPLIT_ALARM: &str = "one primary handed over to two different devices, so there are two chains of \
    commits; choose one by a take-over";

/// How many of its block hashes a sender shows to a replica on a rival chain.
pub(crate) const RIVAL_BLOCKS: u64 = 1024;

/// Starts a snapshot: the block that it is the state after, and proof of who could sign that.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Offer {
    pub head: ByteBuf,
    #[serde(deserialize_with = "codec::list")]
    pub lineage: Vec<ByteBuf>,
    /// If the sender sees that the receiver is on a rival chain: the start of the hash of its own
    /// block at each recent height, so that the receiver can tell where the two part.
    #[serde(deserialize_with = "codec::list")]
    pub own_blocks: Vec<(u64, [u8; 8])>,
}

/// Cells of a snapshot, in order.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Cells<'a> {
    pub commit: Hash,
    /// The cell before the first; empty at the start.
    #[serde(with = "serde_bytes")]
    pub after: &'a [u8],
    #[serde(borrow, deserialize_with = "codec::list")]
    pub cells: Vec<(&'a Bytes, &'a Bytes)>,
    pub is_last: bool,
}

/// How far a snapshot has come.
#[derive(Serialize, Deserialize)]
pub(crate) struct Staging {
    pub commit: Hash,
    pub last_cell: ByteBuf,
    offer: Offer,
    digest: Digest,
}

/// What became of part of a snapshot.
pub(crate) enum Staged {
    Ignored,
    Taken,
    Switched,
    /// The snapshot was thrown away. The transaction must still commit, to be rid of it.
    Refused(Error),
    /// It was thrown away, since this replica holds out against its chain.
    HeldOut(Stakes),
    /// It is whole, and would cost commits. See [`Replica::switch_after_backup`].
    AwaitsBackup,
}

impl Replica {
    /// Keeps the store as it is in a file of its own, and then moves to the snapshot that is staged.
    pub(crate) fn switch_after_backup(&mut self) -> Result<Staged> {
        let (reader, Commit { csn, hash, .. }) = (self.reader(), self.meta.commit);
        let label = format!("replaced-{csn}-{}", data_encoding::HEXLOWER.encode(&hash[..4]));
        let fill = |disk| reader.read(View::Full, |reading| reading.copy_to(disk));
        let place = self.device().host.keep_backup(self.id(), &label, &fill).map_err(|error| {
            error.at("this replica must keep a backup before it gives up commits")
        })?;
        self.transact(|txn| {
            let staging: Staging = txn.layer.tables.local.required(local::STAGING, "a snapshot")?;
            let message = format!(
                "commits that lost to a rival chain could not all be made again, and are listed as conflicts; \
                 the old data is in the backup {place}"
            );
            txn.news.events.push(Event::Alarm { message });
            txn.complete(staging, true)
        })
    }
}

impl Txn<'_, '_> {
    pub(crate) fn begin_snapshot(&mut self, offer: Offer) -> Result<Staged> {
        let Some((head, _)) = self.check_offer(&offer)? else { return Ok(Staged::Ignored) };
        if let Some(stakes) = self.known_hold(&head.commit()) {
            return Ok(Staged::HeldOut(stakes));
        }
        let staging: Option<Staging> = self.layer.tables.local.record(local::STAGING)?;
        if staging.is_none_or(|staging| staging.commit != head.hash) {
            self.discard_staging()?;
            let staging = Staging {
                commit: head.hash,
                last_cell: ByteBuf::new(),
                offer,
                digest: Digest::default(),
            };
            self.layer.tables.local.put_record(local::STAGING, &staging)?;
        }
        Ok(Staged::Taken)
    }

    /// The offer's block and lineage, if they are genuine and this replica should move to them.
    fn check_offer(&mut self, offer: &Offer) -> Result<Option<(SignedHeader, Lineage)>> {
        let head = SignedHeader::parse(self.collection(), &offer.head)?;
        let lineage = Lineage::verify(self.context.chain.root(), &offer.lineage)?;
        lineage.check_head(&head)?;
        self.hear_of_epoch(head.header.term.epoch)?;
        if self.memory.lineage.splits_from(&lineage) {
            if !std::mem::replace(&mut self.memory.split_alarm, true) {
                self.news.events.push(Event::Alarm { message: SPLIT_ALARM.into() });
            }
            return Ok(None);
        }
        Ok(head.commit().outranks(&self.layer.meta.commit).then_some((head, lineage)))
    }

    pub(crate) fn stage(&mut self, part: &Cells) -> Result<Staged> {
        let staging: Option<Staging> = self.layer.tables.local.record(local::STAGING)?;
        let fits = |staging: &Staging| {
            staging.commit == part.commit && part.after <= staging.last_cell.as_slice()
        };
        let Some(mut staging) = staging.filter(fits) else { return Ok(Staged::Ignored) };
        let head = SignedHeader::parse(self.collection(), &staging.offer.head)?;
        if !part.cells.is_sorted_by(|a, b| a.0 < b.0) {
            return Err(Error::invalid("a snapshot's rows are out of order"));
        }
        let fresh =
            &part.cells[part.cells.partition_point(|(cell, _)| ***cell <= **staging.last_cell)..];
        staging.digest.insert_all(fresh);
        if staging.digest.bytes > head.header.state_bytes
            || (part.is_last && !staging.digest.matches(&head.header))
        {
            return self.refuse_snapshot();
        }
        self.layer
            .tables
            .staging
            .insert_sorted(fresh.iter().map(|(cell, value)| (&cell[..], &value[..])))?;
        self.changed = true;
        let is_past_logs = |cell: &[u8]| cell.first() > Some(&cell::LOG);
        let had_logs = is_past_logs(&staging.last_cell);
        fresh.last().inspect(|(cell, _)| staging.last_cell = ByteBuf::from(cell.to_vec()));
        if part.is_last {
            return self.complete(staging, false);
        }
        // The records of logs come early, and show what is at stake before the rows have to travel.
        if !had_logs
            && is_past_logs(&staging.last_cell)
            && let Some((head, lineage)) = self.check_offer(&staging.offer)?
            && let Some(stakes) = self.hold_out(&head, &lineage)?
        {
            return self.discard_staging().map(|()| Staged::HeldOut(stakes));
        }
        self.layer.tables.local.put_record(local::STAGING, &staging)?;
        Ok(Staged::Taken)
    }

    /// Takes what is in `staging` as the whole of the offered snapshot.
    pub(super) fn offer_staged(&mut self, offer: Offer) -> Result<Staged> {
        let head = SignedHeader::parse(self.collection(), &offer.head)?;
        let table = &self.layer.tables.staging;
        let (digest, last) = (Digest::of(table)?, table.all()?.next_back().transpose()?);
        let last_cell = last.map(|last| last.key().to_vec()).unwrap_or_default().into();
        if !digest.matches(&head.header) {
            return self.refuse_snapshot();
        }
        self.complete(Staging { commit: head.hash, last_cell, offer, digest }, false)
    }

    fn refuse_snapshot(&mut self) -> Result<Staged> {
        self.discard_staging()?;
        Ok(Staged::Refused(Error::unauthorized(
            "the snapshot is not the state that the primary signed",
        )))
    }

    /// Moves to a snapshot that is whole and genuine, if this replica should.
    fn complete(&mut self, staging: Staging, has_backup: bool) -> Result<Staged> {
        let staged = match self.check_offer(&staging.offer)? {
            None => Staged::Ignored,
            Some((head, lineage)) => match self.hold_out(&head, &lineage)? {
                Some(stakes) => Staged::HeldOut(stakes),
                None if !has_backup && self.stakes()?.lost > 0 => {
                    self.layer.tables.local.put_record(local::STAGING, &staging)?;
                    return Ok(Staged::AwaitsBackup);
                }
                None => self.switch(&head, lineage, &staging.offer).map(|()| Staged::Switched)?,
            },
        };
        self.discard_staging().map(|()| staged)
    }

    pub(super) fn discard_staging(&mut self) -> Result<()> {
        self.changed = true;
        self.layer.tables.local.remove(local::STAGING)?;
        self.layer.tables.local.remove(local::REPLAY)?;
        self.layer.tables.staging.clear()
    }

    /// Makes `staging` the state. The old state is in `staging` from then until it is discarded.
    fn switch(&mut self, head: &SignedHeader, lineage: Lineage, offer: &Offer) -> Result<()> {
        let (old_commit, old_head) = (self.layer.meta.commit, self.layer.meta.head.clone());
        self.watch_for_clone(head);
        let tables = &mut *self.layer.tables;
        std::mem::swap(&mut tables.state, &mut tables.staging);
        self.layer.meta.swapped ^= true;
        self.layer.forget_indexes()?;
        self.news.all_tables = true;
        self.news.events.push(Event::Snapshot { csn: head.header.csn });

        let mut uncovered = self.uncovered_logs()?;
        let is_rival =
            !uncovered.is_empty() || !offer.own_blocks.is_empty() || lineage.rules_out(&old_commit);
        // The level of a second `init` says nothing of the collection's.
        if self.memory.lineage.is_foreign_to(&lineage) {
            self.set_held_level(Level::ONE)?;
        }
        if is_rival {
            self.forget_holdouts()?;
            self.reopen_uncovered_runs(
                &mut uncovered,
                &offer.own_blocks.iter().copied().collect(),
            )?;
            self.layer.tables.local.put(&abandoned_key(&old_commit.hash), &[])?;
            self.note_moved_outcomes(head.header.csn)?;
            self.news.events.push(Event::CommitsReplaced);
        }
        self.layer.tables.blocks.clear()?;
        self.layer.tables.committed_runs.clear()?;
        self.memory.split_alarm &= lineage.term().epoch == old_commit.term.epoch;
        self.memory.lineage = Arc::new(lineage);
        self.move_to(head, true)?;
        let meta = &mut self.layer.meta;
        (meta.base, meta.hidden_csn, meta.block_bytes) = (meta.commit, meta.commit.csn, 0);

        self.settle_covered_runs()?;
        self.forked.extend(self.layer.meta.tips.iter().map(|tip| tip.log));
        // Whatever `uncovered` still names was compacted here, so only its effects are left to report.
        let differences =
            if uncovered.is_empty() { Vec::new() } else { self.differences(&old_commit.hash)? };
        let abandoned = if is_rival { &old_head[..] } else { &[] };
        self.drop_dead_runs(uncovered.into_values().collect(), abandoned)?;
        self.layer.spoil_all()?;
        self.list_remaining(differences)?;
        self.renew_upgrade()
    }

    /// The logs whose old committed head the new state does not cover, with that head.
    fn uncovered_logs(&self) -> Result<BTreeMap<LogId, crate::log::ids::Head>> {
        let mut uncovered = BTreeMap::new();
        for old in self.layer.tables.staging.prefixed(&[cell::LOG])? {
            let old: LogRecord = codec::decode_stored(&old?.value, "log")?;
            if !self.layer.tables.log_record(old.head.log)?.is_some_and(|new| new.covers(&old.head))
            {
                uncovered.insert(old.head.log, old.head);
            }
        }
        Ok(uncovered)
    }

    /// Makes tentative again the runs of the old blocks that the winner lacks, and removes from
    /// `uncovered` each log that has all such runs.
    fn reopen_uncovered_runs(
        &mut self,
        uncovered: &mut BTreeMap<LogId, crate::log::ids::Head>,
        winners: &BTreeMap<u64, [u8; 8]>,
    ) -> Result<()> {
        let mut parted = false;
        for height in self.layer.meta.base.height + 1..=self.layer.meta.commit.height {
            let stored =
                self.layer.tables.blocks.get(&height.to_be_bytes())?.map(|stored| stored.to_vec());
            let stored = stored.ok_or_else(|| Error::damaged("a block is missing"))?;
            let block = StoredBlock::decode(&stored)?;
            let hash = SignedHeader::parse(self.collection(), block.header)?.hash;
            parted |= winners.get(&height).is_some_and(|winner| !hash.starts_with(winner));
            for run in block.runs(self.collection()) {
                let run = run?;
                let new = self.layer.tables.log_record(run.head.log)?;
                if new.as_ref().is_some_and(|new| new.covers(&run.head)) {
                    continue;
                }
                if run.first_seq() <= new.map_or(0, |new| new.head.seq) + 1 {
                    uncovered.remove(&run.head.log);
                }
                let old: LogRecord =
                    self.layer.tables.staging.required(&cell::log(run.head.log), "a log")?;
                self.store_run(&run, old.device)?;
                self.spoil_run(&run);
                // The redo tells any other outcome.
                (0..run.len()).for_each(|index| {
                    self.note(Receipt { id: run.id(index), outcome: Outcome::Applied, csn: None })
                });
                parted = true;
            }
            if parted {
                self.layer.tables.local.put(&abandoned_key(&hash), &[])?;
            }
        }
        Ok(())
    }

    /// Tells of writes that are committed on both chains and failed on only one.
    fn note_moved_outcomes(&mut self, csn: u64) -> Result<()> {
        let tables = &*self.layer.tables;
        let mut moved = Vec::new();
        for (one, other) in [(&tables.state, &tables.staging), (&tables.staging, &tables.state)] {
            for failure in one.prefixed(&[cell::FAILURE])? {
                let failure = failure?;
                let id = WriteId::from_key(&failure.key()[1..])?;
                let on_both = other
                    .record(&cell::log(id.log))?
                    .is_some_and(|log: LogRecord| log.head.seq >= id.seq);
                if on_both && other.get(failure.key())?.is_none() {
                    moved.push(id);
                }
            }
        }
        moved.into_iter().try_for_each(|id| self.note_settled(id, csn))
    }

    /// Drops the tentative runs that the new state has committed, and spoils those that it has struck.
    fn settle_covered_runs(&mut self) -> Result<()> {
        let mut after = None;
        while let Some((run, _)) = self.layer.tables.run_after(self.collection(), after)? {
            after = Some(run.head.run_key());
            if let Some(log) =
                self.layer.tables.log_record(run.head.log)?.filter(|log| log.covers(&run.head))
            {
                self.undo_run(&run)?;
                (0..run.len()).try_for_each(|index| self.note_settled(run.id(index), log.csn))?;
            } else if !struck_in(&self.layer.tables.state, &run)?.is_empty() {
                self.spoil_run(&run);
            }
        }
        Ok(())
    }

    fn note_settled(&mut self, id: WriteId, csn: u64) -> Result<()> {
        let receipt = match self.layer.tables.state.get(&cell::failure(id))? {
            Some(failure) => Failure::decode(&failure)?.receipt(id),
            None => Receipt { id, outcome: Outcome::Settled, csn: Some(csn) },
        };
        self.note(receipt);
        Ok(())
    }
}
