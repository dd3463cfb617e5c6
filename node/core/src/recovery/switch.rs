//! Replaces the state with a snapshot that has arrived whole.
//!
//! This is how a replica catches up past compacted blocks, and also how it loses to a rival chain.

use std::collections::BTreeMap;

use bayou_certs::DeviceId;

use super::differences::{Difference, Differences};
use super::lost::Losses;
use crate::chain::StoredBlock;
use crate::contents::Contents;
use crate::log::block::SignedHeader;
use crate::log::ids::{Head, LogId, WriteId};
use crate::log::lineage::Lineage;
use crate::pending::RunContext;
use crate::staging::Offer;
use crate::state::cell::{self, Failure, LogRecord};
use crate::state::failures::struck_in;
use crate::store::table::Writable;
use crate::{Error, Event, Outcome, Receipt, Result};

const COMPACTED: &str = "this is how it stood on a chain of commits that lost to a rival; \
    that chain's writes were already compacted";

pub(crate) struct Switch<'a, 'txn> {
    data: &'a mut Contents<Writable<'txn>>,
    context: &'a mut RunContext,
    /// The logs whose old committed head the new state does not cover, with that head.
    uncovered: BTreeMap<LogId, Head>,
}

/// What a switch leaves for the transaction to do.
pub(crate) struct Aftermath {
    /// The last header of the old chain, if that has lost to a rival.
    pub abandoned: Option<Vec<u8>>,
    /// The runs that were compacted here, and that the new state lacks.
    pub losses: Losses,
    /// What those had done.
    pub differences: Vec<Difference>,
}

impl<'a, 'txn> Switch<'a, 'txn> {
    pub(crate) fn new(data: &'a mut Contents<Writable<'txn>>, context: &'a mut RunContext) -> Self {
        Self { data, context, uncovered: BTreeMap::new() }
    }

    /// Moves to the staged snapshot, whose `head` and `lineage` come from `offer` and have been checked.
    pub(crate) fn run(
        mut self,
        head: &SignedHeader,
        lineage: &Lineage,
        offer: &Offer,
        me: DeviceId,
    ) -> Result<Aftermath> {
        let (old_commit, old_header) = (self.data.chain.last(), self.data.chain.last_header()?);
        self.data.staging.trade_with(&mut self.data.state)?;
        self.context.news.all_tables = true;
        self.context.news.events.push(Event::Snapshot { csn: head.header.csn });
        self.find_uncovered_logs()?;
        let is_rival = !self.uncovered.is_empty()
            || !offer.own_blocks.is_empty()
            || lineage.rules_out(&old_commit);
        if is_rival {
            self.reopen_uncovered_runs(&offer.own_blocks.iter().copied().collect())?;
            self.data.chain.abandon(&mut self.data.local, &old_commit.hash)?;
            self.note_moved_outcomes(head.header.csn)?;
            self.context.news.events.push(Event::CommitsReplaced);
        }
        self.data.chain.restart_at(head)?;
        self.data.chain.save_lineage(&mut self.data.local, lineage)?;
        self.settle_covered_runs()?;
        // Whatever is still uncovered was compacted here, so only its effects are left to report.
        let (old, new) = (self.data.staging.cells(), &*self.data);
        let differences =
            Differences { old, new, old_commit: &old_commit.hash, lister: me, reason: COMPACTED };
        Ok(Aftermath {
            abandoned: old_header.filter(|_| is_rival).map(|header| header.bytes),
            differences: if self.uncovered.is_empty() { Vec::new() } else { differences.all()? },
            losses: Losses::of(self.uncovered.into_values()),
        })
    }

    fn find_uncovered_logs(&mut self) -> Result<()> {
        for old in self.data.staging.cells().logs()? {
            let head = old?.head;
            if !self
                .data
                .state
                .committed()
                .log_record(head.log)?
                .is_some_and(|new| new.covers(&head))
            {
                self.uncovered.insert(head.log, head);
            }
        }
        Ok(())
    }

    /// Makes tentative again the runs of the old blocks that the winner lacks. A log that has all such
    /// runs is no longer uncovered. `winners` has the start of the winner's hash at some heights.
    fn reopen_uncovered_runs(&mut self, winners: &BTreeMap<u64, [u8; 8]>) -> Result<()> {
        let (data, mut has_parted) = (&mut *self.data, false);
        for height in data.chain.base().height + 1..=data.chain.last().height {
            let stored = data.chain.block(height)?.map(|stored| stored.to_vec());
            let stored = stored.ok_or_else(|| Error::damaged("a block is missing"))?;
            let block = StoredBlock::decode(&stored)?;
            let hash = data.chain.parse(block.header)?.hash;
            has_parted |= winners.get(&height).is_some_and(|winner| !hash.starts_with(winner));
            for run in block.runs(data.root().collection()) {
                let run = run?;
                let new = data.state.committed().log_record(run.head.log)?;
                if new.as_ref().is_some_and(|new| new.covers(&run.head)) {
                    continue;
                }
                if run.first_seq() <= new.map_or(0, |new| new.head.seq) + 1 {
                    self.uncovered.remove(&run.head.log);
                }
                let old: LogRecord =
                    data.staging.cells().required(&cell::log(run.head.log), "a log")?;
                data.pending.insert(&run, old.device)?;
                data.runner(self.context).mark_run_stale(&run);
                // Running it again tells any other outcome.
                for index in 0..run.len() {
                    self.context.news.note(Receipt {
                        id: run.id(index),
                        outcome: Outcome::Applied,
                        csn: None,
                    });
                }
                has_parted = true;
            }
            if has_parted {
                data.chain.abandon(&mut data.local, &hash)?;
            }
        }
        Ok(())
    }

    /// Tells of writes that are committed on both chains and failed on only one.
    fn note_moved_outcomes(&mut self, csn: u64) -> Result<()> {
        let (new, old) = (self.data.state.committed(), self.data.staging.cells());
        let mut moved = Vec::new();
        for (one, other) in [(new, old), (old, new)] {
            for failure in one.prefixed(&[cell::FAILURE])? {
                let failure = failure?;
                let id = WriteId::from_key(&failure.key()[1..])?;
                let is_on_both =
                    other.log_record(id.log)?.is_some_and(|log| log.head.seq >= id.seq);
                if is_on_both && other.get(failure.key())?.is_none() {
                    moved.push(id);
                }
            }
        }
        moved.into_iter().try_for_each(|id| self.note_settled(id, csn))
    }

    /// Drops the tentative runs that the new state has committed, and marks stale those that it has struck.
    fn settle_covered_runs(&mut self) -> Result<()> {
        let mut cursor = None;
        while let Some((run, _)) = self.data.pending.next_run(&mut cursor)? {
            let cells = self.data.state.committed();
            if let Some(log) = cells.log_record(run.head.log)?.filter(|log| log.covers(&run.head)) {
                self.data.runner(self.context).undo(&run)?;
                (0..run.len()).try_for_each(|index| self.note_settled(run.id(index), log.csn))?;
            } else if !struck_in(cells, &run)?.is_empty() {
                self.data.runner(self.context).mark_run_stale(&run);
            }
        }
        Ok(())
    }

    fn note_settled(&mut self, id: WriteId, csn: u64) -> Result<()> {
        let receipt = match self.data.state.committed().get(&cell::failure(id))? {
            Some(failure) => Failure::decode(&failure)?.receipt(id),
            None => Receipt { id, outcome: Outcome::Settled, csn: Some(csn) },
        };
        self.context.news.note(receipt);
        Ok(())
    }
}
