//! Keeps runs in the tentative order, and redoes the writes that a change spoils.

use bayou_certs::DeviceId;

use super::Txn;
use super::admit::Readiness;
use crate::log::ids::{LogId, Position, WriteId};
use crate::log::run::Run;
use crate::state::cell::Changes;
use crate::state::execute::{Standing, Subject, execute};
use crate::state::failures::struck_in;
use crate::state::source::Workspace;
use crate::store::lookup::by_log_key;
use crate::store::tables::StoredRun;
use crate::{Outcome, Receipt, Result, codec};

impl Txn<'_, '_> {
    /// Commits a run if this is the primary, and otherwise holds and runs it as tentative.
    pub(super) fn place(&mut self, run: &Run, readiness: Readiness) -> Result<()> {
        if readiness == Readiness::Committed && self.is_committing() {
            return self.commit_run(run);
        }
        let standing = self.standing(run)?;
        let is_last = self.layer.tables.runs.range(&run.head.run_key().0, None)?.next().is_none();
        self.store_run(run, standing.chain.device())?;
        for index in 0..run.len() {
            self.layer.refresh_indexes()?;
            let outcome =
                self.run_write(run, index, &standing, (!is_last).then(Changes::new).as_ref())?;
            self.note(Receipt { id: run.id(index), outcome, csn: None });
        }
        Ok(())
    }

    pub(super) fn store_run(&mut self, run: &Run, author: DeviceId) -> Result<()> {
        let (tables, meta) = (&mut *self.layer.tables, &mut self.layer.meta);
        tables.runs.put_record(
            &run.head.run_key().0,
            &StoredRun { author, packed: &codec::pack(run.bytes()) },
        )?;
        tables.runs_by_log.put(&by_log_key(&run.head), &[])?;
        run.previous().map(|previous| meta.tips.remove(previous));
        meta.tips.insert(run.head);
        meta.tentative_writes += run.len() as u64;
        meta.tentative_bytes += run.bytes().len() as u64;
        meta.highest_stamp = meta.highest_stamp.max(run.head.stamp);
        self.changed = true;
        self.hold_level(run.level())
    }

    /// Removes a run whose writes are no longer in the layer.
    pub(super) fn forget_run(&mut self, run: &Run) -> Result<()> {
        let (tables, meta) = (&mut *self.layer.tables, &mut self.layer.meta);
        tables.runs.remove(&run.head.run_key().0)?;
        tables.runs_by_log.remove(&by_log_key(&run.head))?;
        meta.tips.remove(&run.head);
        meta.tentative_writes -= run.len() as u64;
        meta.tentative_bytes -= run.bytes().len() as u64;
        self.changed = true;
        Ok(())
    }

    /// Takes a run's writes out of the layer, and removes the run.
    pub(super) fn undo_run(&mut self, run: &Run) -> Result<()> {
        for index in (0..run.len()).rev() {
            let (_, old) = self.layer.take(run.position(index), &run.op(index)?)?;
            self.layer.spoil(run.position(index), &old, &Changes::new())?;
        }
        self.forget_run(run)
    }

    /// Runs a tentative write. `old` is what it did before, or `None` if no write comes after it.
    fn run_write(
        &mut self,
        run: &Run,
        index: usize,
        standing: &Standing,
        old: Option<&Changes>,
    ) -> Result<Outcome> {
        let (op, position) = (run.op(index)?, run.position(index));
        let write = Subject {
            id: run.id(index),
            author: standing.chain.device(),
            op: &op,
            bytes: run.op_bytes(index),
            csn: None,
        };
        let mut workspace = Workspace::new(self.layer.at(position), true);
        let outcome = execute(&mut workspace, &write, standing)?.outcome();
        let (changes, reads) = (workspace.changes, workspace.reads.unwrap_or_default());
        if let Some(old) = old {
            self.layer.spoil(position, old, &changes)?;
        }
        self.layer.put(position, &op, outcome, changes, reads)?;
        Ok(outcome)
    }

    pub(super) fn redo_stale(&mut self) -> Result<()> {
        let mut current: Option<(Run, Standing)> = None;
        loop {
            self.layer.refresh_indexes()?;
            let Some(position) = self.layer.stale.pop_first() else { return Ok(()) };
            if current.as_ref().is_none_or(|(run, _)| run.head.run_key() != position.run()) {
                // A stale write may have committed since.
                let Some((run, _)) = self.layer.tables.run(self.collection(), position.run())?
                else {
                    continue;
                };
                let standing = self.standing(&run)?;
                current = Some((run, standing));
            }
            if let Some((run, standing)) = &current {
                self.redo(run, position, standing)?;
            }
        }
    }

    fn redo(&mut self, run: &Run, position: Position, standing: &Standing) -> Result<()> {
        let index = position.index();
        let (before, old) = self.layer.take(position, &run.op(index)?)?;
        let outcome = self.run_write(run, index, standing, Some(&old))?;
        if outcome != before {
            self.note(Receipt { id: run.id(index), outcome, csn: None });
        }
        Ok(())
    }

    pub(super) fn spoil_run(&mut self, run: &Run) {
        self.layer.stale.extend((0..run.len()).map(|index| run.position(index)));
    }

    /// Has the tentative writes with this id run again. A forked log may have several.
    pub(super) fn spoil_write(&mut self, id: WriteId) -> Result<()> {
        let versions = self.layer.meta.tips_of(id.log).count();
        let runs =
            self.layer.tables.runs_from(id)?.take(if versions > 1 { usize::MAX } else { versions });
        for (_, key) in runs.collect::<Result<Vec<_>>>()? {
            if let Some((run, _)) = self.layer.tables.run(self.collection(), key)?
                && let Some(index) = id.seq.checked_sub(run.first_seq())
            {
                self.layer.stale.insert(run.position(index as usize));
            }
        }
        Ok(())
    }

    /// The tentative runs of a log, by key, each after the one that it follows.
    pub(super) fn run_keys_of(&self, log: LogId) -> Result<Vec<crate::log::ids::RunKey>> {
        self.layer.tables.runs_from(WriteId { log, seq: 0 })?.map(|run| Ok(run?.1)).collect()
    }

    /// Expiry plays no part here: replay must not depend on a clock.
    fn standing(&mut self, run: &Run) -> Result<Standing> {
        let chain = self.author_of(run)?.chain.clone();
        let rights = self.memory.revoked.set().check(&chain).map(|()| chain.rights());
        let struck = struck_in(&self.layer.tables.state, run)?;
        Ok(Standing { chain, rights: rights.map_err(|error| error.to_string()), struck })
    }
}
