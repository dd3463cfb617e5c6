//! Checks a store against itself and its signatures, and copies it.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::Reading;
use crate::log::block::{BodyHasher, SignedHeader};
use crate::log::ids::Position;
use crate::log::run::Run;
use crate::state::cell;
use crate::state::digest::Digest;
use crate::state::view::{index_entry, indexes_over, unescape};
use crate::store::Store;
use crate::store::lookup::StoredBlock;
use crate::store::tables::local;
use crate::{Disk, Error, Result};

/// Rows copied by one append.
const COPY_BATCH: usize = 256;
const COPY_CACHE_BYTES: usize = 8 << 20;

/// What a check of the store went through without finding a fault.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[non_exhaustive]
pub struct Verified {
    /// Committed rows.
    pub rows: u64,
    /// Blocks still in the log.
    pub blocks: u64,
    /// Runs, committed or tentative, whose signatures hold.
    pub runs: u64,
}

fn ensure(holds: bool, fault: &str) -> Result<()> {
    if holds { Ok(()) } else { Err(Error::damaged(fault)) }
}

impl Reading<'_> {
    /// Checks every checksum, chain and signature, the indexes, and the state's digest.
    pub fn verify(&self) -> Result<Verified> {
        let (tables, meta) = (&self.snapshot.tables, &self.snapshot.meta);
        for table in tables.each() {
            let count = table.all()?.try_fold(0, |count, entry| entry.map(|_| count + 1))?;
            ensure(count == table.len()?, "a table has lost entries")?;
        }
        tables.revocations(self.root())?;
        if let Some(head) = meta.head(self.root().collection())? {
            tables.lineage(self.root())?.check_head(&head).map_err(Error::damaged)?;
            ensure(head.commit() == meta.commit, "the last block is not the last commit")?;
            ensure(
                Digest::of(&tables.state)?.matches(&head.header),
                "the committed state does not match its digest",
            )?;
        }
        let mut verified = Verified { rows: self.verify_indexes()?, ..Verified::default() };
        let mut authors = std::collections::HashMap::new();
        let mut check_run = |run: &Run| {
            let device = match authors.entry(run.head.log) {
                std::collections::hash_map::Entry::Occupied(known) => *known.get(),
                std::collections::hash_map::Entry::Vacant(new) => {
                    *new.insert(tables.chain_of(self.root(), run.head.log)?.device())
                }
            };
            verified.runs += 1;
            ensure(run.seal.is_by(device), "a run's signature is wrong")
        };
        self.verify_blocks(&mut check_run)?;
        self.verify_tentative(&mut check_run)?;
        verified.blocks = tables.blocks.len()?;
        Ok(verified)
    }

    fn verify_blocks(&self, check_run: &mut dyn FnMut(&Run) -> Result<()>) -> Result<()> {
        let (tables, meta, collection) =
            (&self.snapshot.tables, &self.snapshot.meta, self.root().collection());
        let mut at = meta.base;
        for stored in tables.blocks.all()? {
            let stored = stored?;
            let block = StoredBlock::decode(&stored.value)?;
            let signed = SignedHeader::parse(collection, block.header).map_err(Error::damaged)?;
            let mut body = BodyHasher::default();
            for (run, entry) in block.runs(collection).zip(&block.entries) {
                let run = run?;
                check_run(&run)?;
                body.add(&run.head.hash, entry.verdicts);
                ensure(
                    tables.committed_run(run.id(0))?.is_some(),
                    "a committed run has no receipt",
                )?;
            }
            ensure(
                (signed.header.previous, signed.header.body) == (at.hash, body.finish()),
                "the chain of blocks is broken",
            )?;
            at = signed.commit();
        }
        ensure(at == meta.commit, "the chain of blocks ends early")
    }

    fn verify_tentative(&self, check_run: &mut dyn FnMut(&Run) -> Result<()>) -> Result<()> {
        let (tables, meta) = (&self.snapshot.tables, &self.snapshot.meta);
        let (mut tips, mut writes, mut after) = (std::collections::BTreeSet::new(), 0, None);
        while let Some((run, _)) = tables.run_after(self.root().collection(), after)? {
            after = Some(run.head.run_key());
            check_run(&run)?;
            let committed = tables.log_record(run.head.log)?.map(|log| log.head);
            let linked = run.previous() == committed.as_ref()
                || run.previous().map_or(Ok(false), |head| tables.holds(head))?;
            ensure(linked && tables.holds(&run.head)?, "a tentative run is cut off from its log")?;
            run.previous().map(|previous| tips.remove(previous));
            tips.insert(run.head);
            writes += run.len() as u64;
        }
        ensure(
            (&tips, writes) == (&meta.tips, meta.tentative_writes),
            "the summary does not match the tentative runs",
        )?;
        for table in [&tables.layer, &tables.effects, &tables.reads] {
            for entry in table.all()? {
                let run = Position::split(entry?.key())?.1.run();
                ensure(tables.runs.get(&run.0)?.is_some(), "a tentative effect has no write")?;
            }
        }
        Ok(())
    }

    /// Gives the number of committed rows.
    fn verify_indexes(&self) -> Result<u64> {
        let (tables, meta) = (&self.snapshot.tables, &self.snapshot.meta);
        let (mut rows, mut entries) = (0, 0);
        for row in tables.state.range(&[cell::FIRST_ROW], None)? {
            let row = row?;
            rows += 1;
            for (index, key) in indexes_over(meta, row.key()) {
                ensure(
                    tables.index.get(&index_entry(index, key, &row.value)?.0)?.is_some(),
                    "an index lacks a row",
                )?;
                entries += 1;
            }
        }
        for version in tables.layer.all()? {
            let version = version?;
            let (escaped, position) = Position::split(version.key())?;
            let Some(row) = version.value.get(1..) else { continue };
            for (index, key) in indexes_over(meta, &unescape(escaped)) {
                let entry = [index_entry(index, key, row)?.0.as_slice(), &position.0].concat();
                ensure(
                    tables.layer_index.get(&entry)?.is_some(),
                    "an index lacks a tentative row",
                )?;
                entries += 1;
            }
        }
        ensure(
            entries == tables.index.len()? + tables.layer_index.len()?,
            "an index has a row too many",
        )?;
        Ok(rows)
    }

    /// Writes this moment's store to a new file, while the replica goes on.
    pub fn copy_to(&self, disk: Arc<dyn Disk>) -> Result<()> {
        let copy = Store::open_for_copy(disk, COPY_CACHE_BYTES)?;
        let copied = copy.write(|tables, _| {
            for (from, to) in self.snapshot.tables.each().into_iter().zip(tables.each_mut()) {
                to.clear()?;
                // A snapshot that is still arriving is no part of this replica's data.
                if std::ptr::eq(from, &self.snapshot.tables.staging) {
                    continue;
                }
                let mut entries = from.all()?.peekable();
                while entries.peek().is_some() {
                    let mut bytes = 0;
                    let within = std::iter::from_fn(|| {
                        let entry = entries.next_if(|_| bytes < COPY_CACHE_BYTES)?;
                        bytes += entry.as_ref().map_or(0, |entry| entry.value.len());
                        Some(entry)
                    });
                    let batch = within.take(COPY_BATCH).collect::<Result<Vec<_>>>()?;
                    to.insert_sorted(batch.iter().map(|entry| (entry.key(), &*entry.value)))?;
                }
            }
            tables.local.remove(local::STAGING)?;
            tables.local.remove(local::REPLAY)?;
            // The new file's tables were opened unswapped.
            Ok((
                Some(crate::store::tables::Meta { swapped: false, ..self.snapshot.meta.clone() }),
                (),
            ))
        });
        copy.close();
        copied
    }
}
