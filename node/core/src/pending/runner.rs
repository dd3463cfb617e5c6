//! Runs tentative writes on the state, undoes them, and runs again those that have become stale.

use std::sync::Arc;

use super::authors::{Author, Authors};
use super::runs::Pending;
use crate::log::ids::{LogId, Position, WriteId};
use crate::log::run::Run;
use crate::news::News;
use crate::revoked::Revoked;
use crate::state::State;
use crate::state::cell::Changes;
use crate::state::execute::{Authority, Subject, execute};
use crate::state::failures::struck_in;
use crate::state::source::Workspace;
use crate::store::table::Writable;
use crate::{Outcome, Receipt, Result};

/// What running writes needs beside the store, and where it reports.
pub(crate) struct RunContext {
    pub authors: Authors,
    pub revoked: Arc<Revoked>,
    pub news: News,
}

/// Keeps the state's layer in step with the pending runs. It owns nothing, and is made for each job.
pub(crate) struct Runner<'a, 'txn> {
    pub state: &'a mut State<Writable<'txn>>,
    pub pending: &'a mut Pending<Writable<'txn>>,
    pub context: &'a mut RunContext,
}

impl Runner<'_, '_> {
    pub(crate) fn author_of(&mut self, run: &Run) -> Result<Arc<Author>> {
        self.context.authors.of(run, self.pending, self.state.committed())
    }

    /// Holds a run as tentative, and runs its writes at their place in the order.
    pub(crate) fn hold(&mut self, run: &Run) -> Result<()> {
        let authority = self.authority(run)?;
        let is_last = self.pending.has_none_from(run.head.run_key())?;
        self.pending.insert(run, authority.certificate.device())?;
        for index in 0..run.len() {
            self.state.refresh_indexes()?;
            let outcome =
                self.run_write(run, index, &authority, (!is_last).then(Changes::new).as_ref())?;
            self.context.news.note(Receipt { id: run.id(index), outcome, csn: None });
        }
        Ok(())
    }

    /// Takes a run's writes out of the layer, and removes the run.
    pub(crate) fn undo(&mut self, run: &Run) -> Result<()> {
        for index in (0..run.len()).rev() {
            let (_, old) = self.state.take(run.position(index), &run.op(index)?)?;
            self.state.invalidate(run.position(index), &old, &Changes::new())?;
        }
        self.pending.remove(run)
    }

    /// Runs the stale writes again, in order, and those that this makes stale in turn.
    pub(crate) fn rerun_stale(&mut self) -> Result<()> {
        let mut current: Option<(Run, Authority)> = None;
        loop {
            self.state.refresh_indexes()?;
            let Some(position) = self.state.pop_stale() else { return Ok(()) };
            if current.as_ref().is_none_or(|(run, _)| run.head.run_key() != position.run()) {
                // A stale write may have committed since.
                let Some((run, _)) = self.pending.run(position.run())? else { continue };
                let authority = self.authority(&run)?;
                current = Some((run, authority));
            }
            if let Some((run, authority)) = &current {
                self.rerun(run, position, authority)?;
            }
        }
    }

    pub(crate) fn mark_run_stale(&mut self, run: &Run) {
        self.state.mark_stale((0..run.len()).map(|index| run.position(index)));
    }

    /// Marks the tentative writes with this id. A forked log may have several.
    pub(crate) fn mark_write_stale(&mut self, id: WriteId) -> Result<()> {
        let versions = self.pending.backlog().tips_of(id.log).count();
        for run in
            self.pending.runs_from(id)?.take(if versions > 1 { usize::MAX } else { versions })
        {
            if let Some((run, _)) = self.pending.run(run?.1)?
                && let Some(index) = id.seq.checked_sub(run.first_seq())
            {
                self.state.mark_stale([run.position(index as usize)]);
            }
        }
        Ok(())
    }

    /// Marks the writes of every revoked log, even if it was revoked before: a further revocation can
    /// change the reason, which every replica must give alike.
    pub(crate) fn mark_revoked_stale(&mut self) -> Result<()> {
        let logs: Vec<LogId> = self.pending.backlog().tips().iter().map(|tip| tip.log).collect();
        for log in logs {
            let certificate = self.pending.certificate_of(self.state.committed(), log)?;
            if self.context.revoked.set().check(&certificate).is_ok() {
                continue;
            }
            for key in self.pending.keys_of(log)? {
                if let Some((run, _)) = self.pending.run(key)? {
                    self.mark_run_stale(&run);
                }
            }
        }
        Ok(())
    }

    fn rerun(&mut self, run: &Run, position: Position, authority: &Authority) -> Result<()> {
        let index = position.index();
        let (before, old) = self.state.take(position, &run.op(index)?)?;
        let outcome = self.run_write(run, index, authority, Some(&old))?;
        if outcome != before {
            self.context.news.note(Receipt { id: run.id(index), outcome, csn: None });
        }
        Ok(())
    }

    /// `old` is what the write did before, or `None` if no write comes after it.
    fn run_write(
        &mut self,
        run: &Run,
        index: usize,
        authority: &Authority,
        old: Option<&Changes>,
    ) -> Result<Outcome> {
        let (op, position) = (run.op(index)?, run.position(index));
        let author = authority.certificate.device();
        let write =
            Subject { id: run.id(index), author, op: &op, bytes: run.op_bytes(index), csn: None };
        let mut workspace = Workspace::noting_reads(self.state.at(position));
        let outcome = execute(&mut workspace, &write, authority)?.outcome();
        let (changes, reads) = (workspace.changes, workspace.reads.unwrap_or_default());
        if let Some(old) = old {
            self.state.invalidate(position, old, &changes)?;
        }
        self.state.put(position, &op, outcome, changes, reads)?;
        Ok(outcome)
    }

    /// Expiry plays no part here: the full view must not depend on a clock.
    fn authority(&mut self, run: &Run) -> Result<Authority> {
        let certificate = self.author_of(run)?.certificate().clone();
        let rights = self.context.revoked.set().check(&certificate).map(|()| certificate.rights());
        let struck = struck_in(self.state.committed(), run)?;
        let rights = rights.map_err(|error| error.to_string());
        Ok(Authority { certificate, rights, struck, twins: Default::default() })
    }
}
