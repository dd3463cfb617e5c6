//! Moves a run into the committed state.

use bayou_certs::{CertId, DeviceId, Rights};

use super::blocks::CommitChain;
use crate::log::block::{Verdict, Verdicts};
use crate::log::ids::Position;
use crate::log::marks;
use crate::log::op::{Change, Op, Redo};
use crate::log::run::Run;
use crate::pending::Runner;
use crate::state::Committed;
use crate::state::cell::{self, Changes, LogRecord};
use crate::state::execute::{Authority, Subject, apply, execute};
use crate::state::source::Workspace;
use crate::store::table::{Readable, Writable};
use crate::{Error, Level, Outcome, Receipt, Result, codec};

/// Where a committed write's verdict comes from.
#[derive(Clone, Copy)]
pub(crate) enum Judge<'a> {
    /// This is the primary.
    Afresh(&'a Authority),
    Recorded(&'a Verdicts),
}

impl Judge<'_> {
    /// Whether every write of a run that only puts rows takes effect.
    fn applies_all_puts(self) -> bool {
        match self {
            Self::Afresh(Authority { rights, struck, .. }) => {
                struck.is_empty()
                    && rights.as_ref().is_ok_and(|rights| rights.contains(Rights::WRITE))
            }
            Self::Recorded(verdicts) => verdicts.0.is_empty(),
        }
    }
}

/// Commits one run, whether or not it was held as tentative.
pub(crate) struct Committer<'a, 'txn> {
    runner: Runner<'a, 'txn>,
    chain: &'a mut CommitChain<Writable<'txn>>,
    run: &'a Run,
    judge: Judge<'a>,
    /// The first tentative run already comes right after the committed ones. Its effects only move down
    /// a layer, so unless they differ nothing after it has to run again.
    is_first: bool,
    abandoned: Vec<Vec<u8>>,
}

/// What came of committing a run.
pub(crate) struct RunCommit {
    pub verdicts: Verdicts,
    pub author: DeviceId,
    /// Other runs of its log are held, which it may have cut off.
    pub may_have_forked: bool,
    /// On the primary: the last headers of the chains that its author says it has left.
    pub abandoned: Vec<Vec<u8>>,
}

impl<'a, 'txn> Committer<'a, 'txn> {
    pub(crate) fn new(
        runner: Runner<'a, 'txn>,
        chain: &'a mut CommitChain<Writable<'txn>>,
        run: &'a Run,
        judge: Judge<'a>,
    ) -> Self {
        Self { runner, chain, run, judge, is_first: false, abandoned: Vec::new() }
    }

    pub(crate) fn commit(mut self) -> Result<RunCommit> {
        let (run, csn) = (self.run, self.chain.csn());
        let (log, changes) =
            log_changes(self.runner.state.committed(), run, csn, self.chain.level())?;
        self.runner.state.commit(&changes)?;
        let pending = &self.runner.pending;
        let is_held = pending.holds(&run.head)?;
        let may_have_forked =
            pending.backlog().tips_of(run.head.log).count() > usize::from(is_held);
        self.is_first = is_held && pending.has_none_before(run.head.run_key())?;
        if is_held && !self.is_first {
            self.runner.undo(run)?;
        }
        let (mut verdicts, mut merged) = (Verdicts::default(), Vec::new());
        let is_done = self.judge.applies_all_puts() && self.commit_sorted_rows()?;
        for (index, csn) in (0..run.len()).zip(csn + 1..) {
            let verdict =
                if is_done { Verdict::Applied } else { self.commit_write(index, log.device, csn)? };
            self.runner.context.news.note(Receipt {
                id: run.id(index),
                outcome: verdict.outcome(),
                csn: Some(csn),
            });
            if matches!(verdict, Verdict::Merged(_)) {
                merged.push(index as u16);
            }
            if verdict != Verdict::Applied {
                verdicts.0.push((index as u16, verdict));
            }
        }
        if self.is_first {
            self.runner.pending.remove(run)?;
        }
        self.chain.count_run(run, merged)?;
        self.runner.pending.note_stamp(run.head.stamp);
        Ok(RunCommit { verdicts, author: log.device, may_have_forked, abandoned: self.abandoned })
    }

    /// An import is mostly this: a run that does nothing but put new rows, in key order. Says whether it was.
    fn commit_sorted_rows(&mut self) -> Result<bool> {
        let run = self.run;
        let mut rows: Vec<(Vec<u8>, &[u8])> = Vec::with_capacity(run.len());
        for index in 0..run.len() {
            let op = run.op(index)?;
            let Some(updates) = op.blind_updates() else { return Ok(false) };
            for update in updates {
                let cell = cell::row(update.table, update.key);
                match update.change {
                    Change::Put(row) if rows.last().is_none_or(|(last, _)| *last < cell) => {
                        rows.push((cell, row.as_bytes()));
                    }
                    _ => return Ok(false),
                }
            }
        }
        let is_done = self.runner.state.commit_sorted(&rows)?;
        for index in (0..run.len()).filter(|_| is_done && self.is_first) {
            self.runner.state.take(run.position(index), &run.op(index)?)?;
        }
        Ok(is_done)
    }

    fn commit_write(&mut self, index: usize, author: DeviceId, csn: u64) -> Result<Verdict> {
        let (run, state) = (self.run, &mut *self.runner.state);
        let op = run.op(index)?;
        // Most of what is left of a first sync: plain rows, and nothing tentative that could have read them.
        if let (Judge::Recorded(verdicts), false) =
            (self.judge, self.is_first || state.has_readers())
            && let (Verdict::Applied, Some(updates)) = (verdicts.of(index), op.blind_updates())
        {
            for update in updates {
                let row =
                    if let Change::Put(row) = update.change { Some(row.as_bytes()) } else { None };
                state.commit_cell(&cell::row(update.table, update.key), row)?;
            }
            return Ok(Verdict::Applied);
        }
        if let Judge::Afresh(_) = self.judge {
            state.refresh_indexes()?;
        }
        let position = if self.is_first { run.position(index) } else { Position::COMMITTED };
        let old = if self.is_first { state.take(position, &op)?.1 } else { Changes::new() };
        let write = Subject {
            id: run.id(index),
            author,
            op: &op,
            bytes: run.op_bytes(index),
            csn: Some(csn),
        };
        let mut workspace = Workspace::new(state.at(Position::COMMITTED));
        let verdict = match self.judge {
            Judge::Afresh(authority) => execute(&mut workspace, &write, authority)?,
            Judge::Recorded(verdicts) => {
                apply(&mut workspace, &write, verdicts.of(index))?;
                verdicts.of(index).clone()
            }
        };
        let changes = workspace.changes;
        state.invalidate(position, &old, &changes)?;
        state.commit(&changes)?;
        self.follow_up(&op, &verdict, csn).map(|()| verdict)
    }

    /// Deals with what a committed write says about other writes and chains.
    fn follow_up(&mut self, op: &Op, verdict: &Verdict, csn: u64) -> Result<()> {
        let runner = &mut self.runner;
        // Whoever waits for a lost write to commit hears of it now.
        if let (Op::Lost { id, .. }, Verdict::Applied) = (op, verdict)
            && runner.state.committed().log_record(id.log)?.is_none_or(|log| log.head.seq < id.seq)
            && !runner.pending.reaches(*id)?
        {
            runner.context.news.note(Receipt {
                id: *id,
                outcome: Outcome::Conflict,
                csn: Some(csn),
            });
        }
        if let Op::Lost { id, .. } | Op::Redo(Redo { origin: Some(id), .. }) = op {
            runner.mark_write_stale(*id)?;
        }
        if let (Op::Void { abandoned, .. }, Judge::Afresh(_), Verdict::Applied) =
            (op, self.judge, verdict)
        {
            self.abandoned.push(abandoned.to_vec());
        }
        Ok(())
    }
}

/// What committing a run after `csn` changes, apart from its writes. `level` is that of the block before.
pub(crate) fn log_changes(
    cells: &Committed<impl Readable>,
    run: &Run,
    csn: u64,
    level: Level,
) -> Result<(LogRecord, Changes)> {
    let mut changes = Changes::new();
    let (device, certificate) = match (run.opening(), cells.log_record(run.head.log)?) {
        (Some(opening), None) => {
            let certificate = CertId::of(&opening.chain);
            changes.insert(cell::certificate(certificate), Some(opening.chain.clone()));
            // Release 1 would not do this, so it starts only where release 1 has stopped.
            if let Some(reach) = opening.reach().filter(|_| level > Level::ONE) {
                changes.insert(cell::void(&marks::reach(opening.device, reach)), Some(Vec::new()));
            }
            (opening.device, certificate)
        }
        (None, Some(record)) if run.previous() == Some(&record.head) => {
            (record.device, record.certificate)
        }
        _ => {
            return Err(Error::unauthorized(format!(
                "write {} was committed out of its log's order",
                run.id(0)
            )));
        }
    };
    let record = LogRecord { head: run.head, csn: csn + run.len() as u64, device, certificate };
    changes.insert(cell::log(run.head.log), Some(codec::encode(&record)));
    Ok((record, changes))
}
