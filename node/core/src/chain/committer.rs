//! Moves runs into the committed state, and takes blocks from peers.

use std::sync::Arc;

use bayou_certs::{CertId, Rights};

use super::Txn;
use crate::log::block::{Block, BlockEntry, BodyHasher, Carried, SignedHeader, Verdict, Verdicts};
use crate::log::ids::{Commit, Position, RunKey, short};
use crate::log::lineage::Lineage;
use crate::log::marks;
use crate::log::op::{Change, Op, Redo};
use crate::log::run::Run;
use crate::state::cell::{self, Changes, LogRecord};
use crate::state::execute::{Standing, Subject, apply, execute};
use crate::state::source::Workspace;
use crate::store::lookup::StoredBlock;
use crate::store::table::Readable;
use crate::store::tables::{CommittedRun, Tables, local};
use crate::{Error, Level, Outcome, Receipt, Result, codec};

/// Where a committed write's verdict comes from.
#[derive(Clone, Copy)]
pub(super) enum Judge<'a> {
    /// This is the primary.
    Afresh(&'a Standing),
    Recorded(&'a Verdicts),
}

impl Judge<'_> {
    /// Whether every write of a run that only puts rows takes effect.
    fn applies_all_puts(self) -> bool {
        match self {
            Self::Afresh(Standing { rights, struck, .. }) => {
                struck.is_empty()
                    && rights.as_ref().is_ok_and(|rights| rights.contains(Rights::WRITE))
            }
            Self::Recorded(verdicts) => verdicts.0.is_empty(),
        }
    }
}

/// What became of a batch of blocks.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Landing {
    /// A commit notice named a run that is not held.
    pub wants_whole_runs: bool,
    /// The writes that came with their content, whether or not they were news.
    pub whole_writes: u64,
}

impl Txn<'_, '_> {
    /// Applies the blocks that extend this chain. `peer` is the sender's last commit.
    pub(crate) fn receive_blocks(&mut self, blocks: &[Block], peer: &Commit) -> Result<Landing> {
        let (mut fresh, mut landing) = (Vec::new(), Landing::default());
        for block in blocks {
            for entry in &block.entries {
                if let Carried::Whole(run) = entry.run {
                    landing.whole_writes += Run::peek(run)?.2;
                }
            }
            let header = SignedHeader::parse(self.collection(), block.header)?;
            if header.header.height > self.layer.meta.commit.height {
                fresh.push((header, block));
            }
        }
        let extends = |(first, _): &(SignedHeader, &Block)| {
            first.header.previous == self.layer.meta.commit.hash
        };
        let Some((last, _)) = fresh.last().filter(|_| fresh.first().is_some_and(extends)) else {
            return Ok(landing);
        };
        let start = (Lineage::clone(&self.memory.lineage), self.layer.meta.commit);
        self.check_headers(start, fresh.iter().map(|(header, _)| header), last)?;
        self.watch_for_clone(last);
        for (header, block) in &fresh {
            let Some(runs) = self.runs_of(block)? else {
                landing.wants_whole_runs = true;
                break;
            };
            self.apply_block(header, block, &runs)?;
        }
        self.catching_up = peer.outranks(&self.layer.meta.commit);
        Ok(landing)
    }

    /// Takes the runs of blocks that lost to this chain, so that they commit again.
    pub(crate) fn admit_runs_of(&mut self, blocks: &[Block]) -> Result<()> {
        for entry in blocks.iter().flat_map(|block| &block.entries) {
            if let Carried::Whole(bytes) = entry.run {
                self.admit(&Run::parse(self.collection(), bytes.to_vec())?)?;
            }
        }
        Ok(())
    }

    /// Each hash covers the block before, signature and all, so the last signature vouches for the batch.
    ///
    /// Gives the lineage after them.
    pub(super) fn check_headers<'h>(
        &self,
        (mut lineage, mut at): (Lineage, Commit),
        headers: impl Iterator<Item = &'h SignedHeader>,
        last: &SignedHeader,
    ) -> Result<Lineage> {
        for signed in headers {
            let header = &signed.header;
            if header.change.is_some() {
                lineage.change(self.context.chain.root(), signed)?;
            }
            let linked = (header.previous, header.height, header.term)
                == (at.hash, at.height + 1, lineage.term());
            if !linked || !(header.change.is_some() || header.csn > at.csn) {
                return Err(Error::unauthorized(format!(
                    "block {} does not follow the one before",
                    header.height
                )));
            }
            at = signed.commit();
        }
        lineage.check_head(last).map(|()| lineage)
    }

    pub(super) fn runs_of(&self, block: &Block) -> Result<Option<Vec<Run>>> {
        let run = |entry: &BlockEntry| match &entry.run {
            Carried::Whole(bytes) => Run::parse(self.collection(), bytes.to_vec()).map(Some),
            Carried::Notice { stamp, hash } => {
                let held = self.layer.tables.run(self.collection(), RunKey::new(*stamp, hash))?;
                Ok(held.map(|(run, _)| run).filter(|run| run.head.hash == *hash))
            }
        };
        // Notices are small, and must not be able to name one large run over and over.
        let mut bytes = 0;
        let bounded = block.entries.iter().map(run).map(|run| {
            let run = run?;
            bytes += run.as_ref().map_or(0, |run| run.bytes().len());
            crate::limits::at_most("a block", bytes, crate::limits::PARCEL_BYTES).map(|()| run)
        });
        bounded.collect()
    }

    fn apply_block(&mut self, signed: &SignedHeader, block: &Block, runs: &[Run]) -> Result<()> {
        check_body(signed, block, runs, self.csn)?;
        let mut entries = Vec::with_capacity(runs.len());
        for (run, entry) in runs.iter().zip(&block.entries) {
            self.land(run, Judge::Recorded(&codec::decode(entry.verdicts, "verdicts")?))?;
            entries.push(BlockEntry { run: Carried::Whole(run.bytes()), verdicts: entry.verdicts });
        }
        if signed.header.change.is_some() {
            Arc::make_mut(&mut self.memory.lineage).change(self.context.chain.root(), signed)?;
        }
        self.store_block(signed, Block { header: block.header, entries })
    }

    pub(super) fn store_block(&mut self, signed: &SignedHeader, block: Block) -> Result<()> {
        let stored_secs = self.host().wall_secs();
        let stored = codec::encode(&StoredBlock { stored_secs, block });
        let key = signed.header.height.to_be_bytes();
        self.layer.tables.blocks.put(&key, &stored)?;
        let meta = &mut self.layer.meta;
        if meta.block_bytes == 0 {
            meta.oldest_block_secs = stored_secs;
        }
        meta.block_bytes += stored.len() as u64;
        self.move_to(signed, signed.header.change.is_some())
    }

    /// Makes `head` the last commit.
    pub(super) fn move_to(&mut self, head: &SignedHeader, lineage_changed: bool) -> Result<()> {
        if lineage_changed {
            self.layer.tables.local.put_record(local::LINEAGE, &self.memory.lineage.headers())?;
        }
        self.hold_level(head.level())?;
        self.memory.clock.note_block(&head.header);
        let meta = &mut self.layer.meta;
        meta.commit = head.commit();
        meta.head.clone_from(&head.bytes);
        meta.highest_stamp = meta.highest_stamp.max(head.header.stamp);
        meta.last_commit_secs = self.context.device.host.wall_secs();
        self.csn = head.header.csn;
        self.changed = true;
        Ok(())
    }

    /// Commits a run, whether or not it was held as tentative.
    pub(super) fn land(&mut self, run: &Run, judge: Judge) -> Result<Verdicts> {
        let record = self.advance_log(run)?;
        let held = self.layer.meta.tentative_writes > 0 && self.layer.tables.holds(&run.head)?;
        if self.layer.meta.tips_of(run.head.log).count() > usize::from(held) {
            self.forked.insert(run.head.log);
        }
        // The first tentative run already comes right after the committed ones. Its effects only
        // move down a layer, so unless they differ nothing after it needs redoing.
        let in_order = held
            && self.layer.tables.runs.range(&[], Some(&run.head.run_key().0))?.next().is_none();
        if held && !in_order {
            self.undo_run(run)?;
        }
        let (mut verdicts, mut merged) = (Verdicts::default(), Vec::new());
        let first_csn = self.csn + 1;
        let has_landed = judge.applies_all_puts() && self.land_sorted_rows(run, in_order)?;
        for index in 0..run.len() {
            self.csn += 1;
            let verdict = if has_landed {
                Verdict::Applied
            } else {
                self.land_write(run, index, &record, judge, in_order)?
            };
            self.note(Receipt {
                id: run.id(index),
                outcome: verdict.outcome(),
                csn: Some(self.csn),
            });
            if matches!(verdict, Verdict::Merged(_)) {
                merged.push(index as u16);
            }
            if verdict != Verdict::Applied {
                verdicts.0.push((index as u16, verdict));
            }
        }
        if in_order {
            self.forget_run(run)?;
        }
        let committed = CommittedRun {
            first_seq: run.first_seq(),
            first_csn,
            hash: short(&run.head.hash),
            merged,
        };
        self.layer.tables.committed_runs.put_record(&run.head.last_write().key(), &committed)?;
        self.layer.meta.highest_stamp = self.layer.meta.highest_stamp.max(run.head.stamp);
        Ok(verdicts)
    }

    fn advance_log(&mut self, run: &Run) -> Result<LogRecord> {
        let (record, changes) =
            log_changes(self.layer.tables, run, self.csn, self.layer.meta.level())?;
        self.layer.commit(&changes)?;
        // A replica that moves to this chain opens a log, to say what it has left.
        if run.opening().is_some() {
            self.forget_holdout(record.device)?;
        }
        Ok(record)
    }

    /// An import is mostly this: a run that does nothing but put new rows, in key order.
    fn land_sorted_rows(&mut self, run: &Run, in_order: bool) -> Result<bool> {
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
        let has_landed = self.layer.commit_sorted(&rows)?;
        for index in (0..run.len()).filter(|_| has_landed && in_order) {
            self.layer.take(run.position(index), &run.op(index)?)?;
        }
        Ok(has_landed)
    }

    fn land_write(
        &mut self,
        run: &Run,
        index: usize,
        log: &LogRecord,
        judge: Judge,
        in_order: bool,
    ) -> Result<Verdict> {
        let op = run.op(index)?;
        // Most of what is left of a first sync: plain rows, and nothing tentative that could have read them.
        if let (Judge::Recorded(verdicts), false, 0) =
            (judge, in_order, self.layer.meta.read_lengths)
            && let (Verdict::Applied, Some(updates)) = (verdicts.of(index), op.blind_updates())
        {
            for update in updates {
                let row =
                    if let Change::Put(row) = update.change { Some(row.as_bytes()) } else { None };
                self.layer.commit_cell(&cell::row(update.table, update.key), row)?;
            }
            return Ok(Verdict::Applied);
        }
        if let Judge::Afresh(_) = judge {
            self.layer.refresh_indexes()?;
        }
        let position = if in_order { run.position(index) } else { Position::COMMITTED };
        let old = if in_order { self.layer.take(position, &op)?.1 } else { Changes::new() };
        let write = Subject {
            id: run.id(index),
            author: log.device,
            op: &op,
            bytes: run.op_bytes(index),
            csn: Some(self.csn),
        };
        let mut workspace = Workspace::new(self.layer.at(Position::COMMITTED), false);
        let verdict = match judge {
            Judge::Afresh(standing) => execute(&mut workspace, &write, standing)?,
            Judge::Recorded(verdicts) => {
                apply(&mut workspace, &write, verdicts.of(index))?;
                verdicts.of(index).clone()
            }
        };
        let changes = workspace.changes;
        // Whoever waits for a lost write to commit hears of it now.
        if let (Op::Lost { id, .. }, Verdict::Applied) = (&op, &verdict)
            && self.layer.tables.log_record(id.log)?.is_none_or(|log| log.head.seq < id.seq)
            && self.layer.tables.runs_from(*id)?.next().is_none()
        {
            self.note(Receipt { id: *id, outcome: Outcome::Conflict, csn: Some(self.csn) });
        }
        if let Op::Lost { id, .. } | Op::Redo(Redo { origin: Some(id), .. }) = op {
            self.spoil_write(id)?;
        }
        if let (Op::Void { abandoned, .. }, Judge::Afresh(_), Verdict::Applied) =
            (&op, judge, &verdict)
        {
            self.watch_abandoned(abandoned);
        }
        self.layer.spoil(position, &old, &changes)?;
        self.layer.commit(&changes)?;
        Ok(verdict)
    }
}

/// Checks that a block after the write numbered `csn` holds what its header says.
pub(super) fn check_body(
    signed: &SignedHeader,
    block: &Block,
    runs: &[Run],
    csn: u64,
) -> Result<()> {
    let mut body = BodyHasher::default();
    runs.iter()
        .zip(&block.entries)
        .for_each(|(run, entry)| body.add(&run.head.hash, entry.verdicts));
    let writes: u64 = runs.iter().map(|run| run.len() as u64).sum();
    if (body.finish(), csn + writes) != (signed.header.body, signed.header.csn) {
        return Err(Error::unauthorized(format!(
            "block {} is not what the primary signed",
            signed.header.height
        )));
    }
    Ok(())
}

/// What committing a run after `csn` changes, apart from its writes. `level` is that of the block before.
pub(super) fn log_changes(
    tables: &Tables<impl Readable>,
    run: &Run,
    csn: u64,
    level: Level,
) -> Result<(LogRecord, Changes)> {
    let mut changes = Changes::new();
    let (device, certificate) = match (run.opening(), tables.log_record(run.head.log)?) {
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
