//! Saves an app's writes.

use bayou_certs::Rights;

use super::handle::Replica;
use super::txn::Txn;
use crate::log::ids::Commit;
use crate::log::op::Draft;
use crate::{Cause, Error, Frontier, Receipt, Result, View};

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
                check_level(txn, &batch.drafts)?;
                batch.needs.check(txn.data(), View::Full)?;
                let count = batch.drafts.len();
                drafts.extend(batch.drafts);
                Ok(count)
            };
            let counts: Vec<Result<usize>> = batches.into_iter().map(&mut accept).collect();
            let (head, receipts) = txn.author_with_receipts(&drafts)?;
            let mut receipts = receipts.into_iter();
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

fn check_level(txn: &Txn, drafts: &[Draft]) -> Result<()> {
    let known = txn.level();
    match drafts.iter().map(|draft| draft.level).max().filter(|needed| *needed > known) {
            None => Ok(()),
            Some(needed) => Err(Error::invalid(format!(
                "this needs level {needed}, and the collection is at level {known}; it needs an `upgrade` on the primary"
            )).because(Cause::LevelTooLow)),
        }
}
