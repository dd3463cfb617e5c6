//! This device's own writes: which log they go in, what they name, and their signature.

use std::collections::BTreeSet;

use bayou_certs::Rights;

use super::admit::{LATEST_CLOCK_US, Readiness};
use super::{Replica, Txn};
use crate::log::ids::{Commit, Hash, Head};
use crate::log::op::{Draft, split_into_runs};
use crate::log::run::{Opening, Predecessor, Run, RunHeader};
use crate::session::Frontier;
use crate::store::tables::{Meta, Retirement};
use crate::{Error, Receipt, Result, View, WriteId};

/// Writes from one caller, saved all together or not at all.
#[derive(Debug, Default)]
pub struct Batch {
    /// The writes, in order.
    pub drafts: Vec<Draft>,
    /// What the caller's session needs this replica to hold first.
    pub needs: Frontier,
}

/// A batch that is on disk.
#[derive(Debug, Default)]
pub struct Written {
    /// One for each write.
    pub receipts: Vec<Receipt>,
    /// What a session must remember of them.
    pub frontier: Frontier,
}

impl Replica {
    /// Saves several callers' batches with one signature for each run and one sync of the disk.
    pub fn write(&mut self, batches: Vec<Batch>) -> Vec<Result<Written>> {
        let count = batches.len();
        let saved = self.transact(|txn| {
            let allowed = txn.check_may_sign(Rights::WRITE);
            let mut drafts = Vec::new();
            let mut accept = |batch: Batch| {
                allowed.clone()?;
                txn.check_level_of(&batch.drafts)?;
                batch.needs.check(
                    txn.layer.tables,
                    &txn.layer.meta,
                    txn.context.chain.root(),
                    View::Full,
                )?;
                let count = batch.drafts.len();
                drafts.extend(batch.drafts);
                Ok(count)
            };
            let counts: Vec<Result<usize>> = batches.into_iter().map(&mut accept).collect();
            txn.noting = true;
            let head = txn.author(&drafts)?;
            txn.redo_stale()?;
            let ids = head.iter().flat_map(|head| {
                (head.seq + 1 - drafts.len() as u64..=head.seq)
                    .map(|seq| WriteId { log: head.log, seq })
            });
            let mut receipts = ids.filter_map(|id| txn.news.receipts.get(&id).copied());
            let frontier =
                Frontier { commit: Commit::default(), heads: head.into_iter().collect() };
            let mut written = |count| Written {
                receipts: receipts.by_ref().take(count).collect(),
                frontier: frontier.clone(),
            };
            Ok(counts.into_iter().map(|count| count.map(&mut written)).collect())
        });
        saved.unwrap_or_else(|error| (0..count).map(|_| Err(error.clone())).collect())
    }
}

impl Txn<'_, '_> {
    pub(super) fn check_may_sign(&self, right: Rights) -> Result<()> {
        self.check_active()?;
        Ok(self.context.chain.authorize(
            self.me(),
            right,
            self.host().wall_secs(),
            self.memory.revoked.set(),
        )?)
    }

    pub(crate) fn check_active(&self) -> Result<()> {
        check_active(&self.layer.meta)
    }

    /// Signs writes into this device's log, after all that it has seen. Gives the log's new head.
    pub(crate) fn author(&mut self, drafts: &[Draft]) -> Result<Option<Head>> {
        let mut head = None;
        for drafts in split_into_runs(drafts) {
            let previous = if head.is_some() { head } else { self.log_to_continue()? };
            if previous.is_none() {
                self.memory.named_runs = self.named_by_own_tips()?;
                self.memory.named_commit = Commit::default();
            }
            let (meta, memory) = (&self.layer.meta, &mut self.memory);
            let is_news =
                |tip: &&Head| Some(**tip) != previous && !memory.named_runs.contains(&tip.hash);
            let after = meta.tips.iter().filter(is_news).copied().collect();
            let after_commit =
                (meta.commit != memory.named_commit).then_some((meta.commit.term, meta.commit.csn));
            memory.named_runs = meta.tips.iter().map(|tip| tip.hash).collect();
            memory.named_commit = meta.commit;
            let header = RunHeader {
                link: self.link(previous),
                stamp: self.next_stamp(),
                after_commit,
                after,
            };
            let signed = self.sign_and_place(header, drafts)?;
            self.layer.meta.own_log = Some((signed, self.context.chain.id()));
            self.marker = Some(signed.hash);
            head = Some(signed);
        }
        Ok(head)
    }

    /// The runs that this device's held logs name as they end. A new log names those logs, and so need
    /// not name these: otherwise each of many short logs would name all the others.
    fn named_by_own_tips(&self) -> Result<BTreeSet<Hash>> {
        let mut named = BTreeSet::new();
        for tip in &self.layer.meta.tips {
            if let Some((run, author)) = self.layer.tables.run(self.collection(), tip.run_key())?
                && author == self.me()
            {
                named.extend(run.header.after.iter().map(|head| head.hash));
            }
        }
        Ok(named)
    }

    /// Signs one run that names nothing and has the lowest stamp, so that it is sent and committed first.
    pub(super) fn author_first(&mut self, drafts: &[Draft]) -> Result<()> {
        let header =
            RunHeader { link: self.link(None), stamp: 1, after_commit: None, after: Vec::new() };
        self.sign_and_place(header, drafts).map(drop)
    }

    /// Signs writes into a new log that names nothing, so they reach the primary whatever else is stuck.
    pub(super) fn author_unbound(&mut self, drafts: &[Draft]) -> Result<()> {
        let mut head = None;
        for drafts in split_into_runs(drafts) {
            let header = RunHeader {
                link: self.link(head),
                stamp: self.next_stamp(),
                after_commit: None,
                after: Vec::new(),
            };
            head = Some(self.sign_and_place(header, drafts)?);
        }
        Ok(())
    }

    /// The head of this store's log, unless some copy of the store may have signed past it.
    fn log_to_continue(&self) -> Result<Option<Head>> {
        let meta = &self.layer.meta;
        let Some((head, certificate)) = meta.own_log else { return Ok(None) };
        let marker = self.marker.or_else(|| self.host().marker(self.collection()));
        let is_only_end = match meta.tips_of(head.log).collect::<Vec<_>>()[..] {
            [] => self.layer.tables.log_record(head.log)?.is_some_and(|record| record.head == head),
            [tip] => *tip == head,
            _ => false,
        };
        Ok((is_only_end && marker == Some(head.hash) && certificate == self.context.chain.id())
            .then_some(head))
    }

    fn link(&self, previous: Option<Head>) -> Predecessor {
        previous.map_or_else(
            || {
                Predecessor::Opens(Opening::of_replica(
                    &self.context.chain,
                    self.host().nonce(),
                    self.host().reach(),
                ))
            },
            Predecessor::Follows,
        )
    }

    fn next_stamp(&self) -> u64 {
        next_stamp(self.host().wall_us(), self.layer.meta.highest_stamp)
    }

    fn sign_and_place(&mut self, header: RunHeader, drafts: &[Draft]) -> Result<Head> {
        let run = Run::sign(self.collection(), &self.context.device.key, header, drafts)?;
        let readiness = if self.is_committing() { self.readiness(&run)? } else { Readiness::Held };
        self.place(&run, readiness)?;
        self.news.own_runs.push(run.head.run_key());
        Ok(run.head)
    }
}

/// Later than every write held, and as near to the wall clock as that allows.
pub(crate) fn next_stamp(wall_us: u64, highest_stamp: u64) -> u64 {
    wall_us.min(LATEST_CLOCK_US).max(highest_stamp + 1)
}

pub(super) fn check_active(meta: &Meta) -> Result<()> {
    if meta.retirement == Retirement::Active {
        return Ok(());
    }
    Err(Error::unauthorized(
        "this device has retired from the collection; its data can still be read",
    ))
}
