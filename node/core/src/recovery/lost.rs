//! Accounts for writes that can never commit: the losing side of a forked log, and what followed
//! commits that were compacted here and then lost to a rival chain.
//!
//! None of them vanishes. This device lists each in the error log with a write of its own, and
//! declares the runs void, which frees the runs that name them once the declaration commits.

use std::collections::BTreeSet;

use bayou_certs::DeviceId;

use crate::contents::Contents;
use crate::log::ids::{Commit, Head, LogId, short};
use crate::log::loss::{Fork, Loss};
use crate::log::op::{Draft, Op};
use crate::log::run::Run;
use crate::pending::Runner;
use crate::state::{State, cell};
use crate::store::table::Readable;
use crate::{Outcome, Receipt, Result};

/// Keeps a declaration far below the limit on a write.
const VOIDS_PER_WRITE: usize = 4096;

/// Runs that will never commit, and the writes that list them.
#[derive(Default)]
pub(crate) struct Losses {
    void: BTreeSet<Head>,
    listings: Vec<Draft>,
}

impl Losses {
    /// Starts with runs that are known to be gone, content and all.
    pub(crate) fn of(gone: impl IntoIterator<Item = Head>) -> Self {
        Self { void: gone.into_iter().collect(), listings: Vec::new() }
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.void.is_empty()
    }

    /// Drops the runs of a log that do not follow its committed head, as of the commit `lost_at`.
    pub(crate) fn prune_log(
        &mut self,
        runner: &mut Runner,
        log: LogId,
        lost_at: Commit,
    ) -> Result<()> {
        let committed = runner.state.committed().log_record(log)?.map(|record| record.head);
        let (mut alive, mut followed, mut forked) =
            (BTreeSet::new(), BTreeSet::new(), BTreeSet::new());
        for key in runner.pending.keys_of(log)? {
            let Some((run, author)) = runner.pending.run(key)? else {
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
            runner.undo(&run)?;
            self.void.insert(run.head);
            let fork = Fork { run: short(&run.head.hash), lost_at };
            let why = if is_fork { Loss::Forked(fork) } else { Loss::CutOff };
            for index in 0..run.len() {
                self.listings.extend(listing(&run, index, author, why)?);
                runner.context.news.note(Receipt {
                    id: run.id(index),
                    outcome: Outcome::Conflict,
                    csn: None,
                });
            }
        }
        runner.pending.set_tips(log, alive.difference(&followed).copied());
        Ok(())
    }

    /// The listings, and then declarations that these runs are void, and any others that tentative runs
    /// name in vain. `abandoned` is the last header of the chain that the replica has just left, or empty.
    pub(crate) fn into_drafts(
        mut self,
        data: &Contents<impl Readable>,
        abandoned: &[u8],
    ) -> Result<Vec<Draft>> {
        let mut cursor = None;
        while let Some((run, _)) = data.pending.next_run(&mut cursor)? {
            for named in &run.header.after {
                if !data.pending.holds(named)? && !data.state.committed().is_decided(named)? {
                    self.void.insert(*named);
                }
            }
        }
        for runs in Vec::from_iter(self.void).chunks(VOIDS_PER_WRITE) {
            self.listings.push(Draft::new(&Op::Void { runs: runs.to_vec(), abandoned })?);
        }
        Ok(self.listings)
    }
}

/// The listings for a run that this replica cannot take, and is the last to have.
pub(crate) fn list_stranded(
    state: &State<impl Readable>,
    run: &Run,
    author: DeviceId,
    why: Loss,
) -> Result<Vec<Draft>> {
    let mut listings = Vec::new();
    for index in (0..run.len()).filter(|index| !matches!(run.op(*index), Ok(Op::Join))) {
        if !state.has(&cell::failure(run.id(index).renamed(run.op_bytes(index))))? {
            listings.extend(listing(run, index, author, why)?);
        }
    }
    Ok(listings)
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
