//! Accounts for writes that can never commit: the losing side of a forked log, and what followed
//! commits that were compacted here and then lost to a rival chain.
//!
//! None of them vanishes. This device lists each in the error log with a write of its own, and
//! declares the runs void, which frees the runs that name them once the declaration commits.

use std::collections::BTreeSet;

use bayou_certs::DeviceId;

use super::differences::{Difference, Differences};
use super::{Admission, Txn};
use crate::log::ids::{Hash, Head, LogId, Position};
use crate::log::loss::Loss;
use crate::log::op::{Draft, Op};
use crate::log::run::Run;
use crate::state::cell;
use crate::{Outcome, Receipt, Result};

/// Keeps a declaration far below the limit on a write.
const VOIDS_PER_WRITE: usize = 4096;

const COMPACTED: &str = "this is how it stood on a chain of commits that lost to a rival; \
    that chain's writes were already compacted";

impl Txn<'_, '_> {
    /// Drops the runs of the logs in `self.forked` that do not follow their log's committed head.
    ///
    /// `void` names further runs that are known to be gone, and `abandoned` is the last header of the
    /// chain that this replica has just left for a rival, or empty.
    pub(super) fn drop_dead_runs(&mut self, void: Vec<Head>, abandoned: &[u8]) -> Result<()> {
        let mut void = BTreeSet::from_iter(void);
        let mut listings = Vec::new();
        for log in std::mem::take(&mut self.forked) {
            self.prune_log(log, &mut void, &mut listings)?;
        }
        // With nothing newly lost, declaring again what was denied before could go on for ever.
        if void.is_empty() && abandoned.is_empty() {
            return Ok(());
        }
        self.declare_void(void, abandoned, listings)
    }

    /// Declares void, after `listings`, these runs and any others that tentative runs name in vain.
    pub(super) fn declare_void(
        &mut self,
        mut void: BTreeSet<Head>,
        abandoned: &[u8],
        mut listings: Vec<Draft>,
    ) -> Result<()> {
        let mut after = None;
        while let Some((run, _)) = self.layer.tables.run_after(self.collection(), after)? {
            after = Some(run.head.run_key());
            for named in &run.header.after {
                if !self.layer.tables.holds(named)? && !self.layer.tables.is_decided(named)? {
                    void.insert(*named);
                }
            }
        }
        for runs in Vec::from_iter(void).chunks(VOIDS_PER_WRITE) {
            listings.push(Draft::new(&Op::Void { runs: runs.to_vec(), abandoned })?);
        }
        self.author_unbound(&listings)
    }

    /// Takes a run that no other replica may have. If it has lost a fork, or is of a log in `forked`,
    /// this lists its writes instead, and adds its log there.
    pub(crate) fn admit_last_copy(
        &mut self,
        run: &Run,
        author: DeviceId,
        forked: &mut BTreeSet<LogId>,
    ) -> Result<Admission> {
        if !forked.contains(&run.head.log)
            && !self.layer.tables.has_displaced(run.first_seq(), &run.head)?
        {
            return self.admit(run);
        }
        forked.insert(run.head.log);
        self.list_stranded(run, author, Loss::Forked).map(|()| Admission::Known)
    }

    /// Lists the writes of a run that this replica cannot take, and is the last to have.
    pub(crate) fn list_stranded(&mut self, run: &Run, author: DeviceId, why: Loss) -> Result<()> {
        let (state, mut listings) = (self.layer.at(Position::END), Vec::new());
        for index in (0..run.len()).filter(|index| !matches!(run.op(*index), Ok(Op::Join))) {
            if state.get(&cell::failure(run.id(index).renamed(run.op_bytes(index))))?.is_none() {
                listings.extend(listing(run, index, author, why)?);
            }
        }
        self.author_unbound(&listings)
    }

    fn prune_log(
        &mut self,
        log: LogId,
        void: &mut BTreeSet<Head>,
        listings: &mut Vec<Draft>,
    ) -> Result<()> {
        let committed = self.layer.tables.log_record(log)?.map(|record| record.head);
        let (mut alive, mut followed, mut forked) =
            (BTreeSet::new(), BTreeSet::new(), BTreeSet::new());
        for key in self.run_keys_of(log)? {
            let Some((run, author)) = self.layer.tables.run(self.collection(), key)? else {
                continue;
            };
            if run.previous() == committed.as_ref()
                || run.previous().is_some_and(|previous| alive.contains(previous))
            {
                alive.insert(run.head);
                followed.extend(run.previous().copied());
                continue;
            }
            let clashes = committed.is_some_and(|head| run.first_seq() <= head.seq + 1);
            let is_fork =
                clashes || run.previous().is_some_and(|previous| forked.contains(previous));
            if is_fork {
                forked.insert(run.head);
            }
            self.undo_run(&run)?;
            void.insert(run.head);
            for index in 0..run.len() {
                listings.extend(listing(
                    &run,
                    index,
                    author,
                    if is_fork { Loss::Forked } else { Loss::CutOff },
                )?);
                self.note(Receipt { id: run.id(index), outcome: Outcome::Conflict, csn: None });
            }
        }
        self.layer.meta.tips.retain(|tip| tip.log != log);
        self.layer.meta.tips.extend(alive.difference(&followed));
        Ok(())
    }

    /// What the old state had, which is in `staging` by now, and the new one lacks.
    pub(super) fn differences(&self, old_commit: &Hash) -> Result<Vec<Difference>> {
        let (new, lister) = (&*self.layer.tables, self.me());
        let differences =
            Differences { old: &new.staging, new, old_commit, lister, reason: COMPACTED };
        let mut found = Vec::new();
        for old in new.staging.all()? {
            let old = old?;
            found.extend(differences.of_old(old.key(), &old.value)?);
        }
        for cell in new.state.all()? {
            found.extend(differences.of_new(cell?.key())?);
        }
        Ok(found)
    }
}

/// The write that lists a dead one, unless it is a declaration that is made afresh anyway.
fn listing(run: &Run, index: usize, author: DeviceId, why: Loss) -> Result<Option<Draft>> {
    let (id, op) = (run.id(index), run.op_bytes(index));
    let reason = &why.reason(id);
    let draft = match run.op(index)? {
        Op::Void { .. } => return Ok(None),
        lost @ Op::Lost { .. } => Draft::new(&lost),
        _ => Draft::new(&Op::Lost { id, author, reason, op }),
    };
    draft.map(Some)
}
