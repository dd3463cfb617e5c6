//! Changes the committed cells and the tentative layer, and finds the writes that must be run again.
//!
//! The invariant: each tentative write that is not in `stale` would read today what it read when
//! it last ran. Every change goes through [`State::invalidate`] to keep that true, so the order in which
//! changes are made does not matter, and running `stale` again in order gives what running every write would.

use std::collections::BTreeSet;

use serde_bytes::ByteBuf;

use super::cell::{self, Changes};
use super::committed::Committed;
use super::digest::Digest;
use super::source::{Probe, Reads};
use super::tables::{BuiltIndex, Effect, State};
use super::view::{index_entry, indexes_over, layer_key, unescape};
use crate::invariant::invariant;
use crate::log::ids::Position;
use crate::log::op::Op;
use crate::store::table::{Writable, after_key};
use crate::{Outcome, Result, codec};

impl<'txn> State<Writable<'txn>> {
    /// Has these tentative writes run again.
    pub(crate) fn mark_stale(&mut self, positions: impl IntoIterator<Item = Position>) {
        self.work.stale.extend(positions);
    }

    /// The earliest write that must run again. The caller runs it.
    pub(crate) fn pop_stale(&mut self) -> Option<Position> {
        self.work.stale.pop_first()
    }

    /// The digest of the committed cells, if it is being kept.
    pub(crate) fn digest(&self) -> Option<&Digest> {
        self.work.digest.as_ref()
    }

    /// Keeps `digest` current for the rest of the transaction.
    pub(crate) fn keep_digest(&mut self, digest: Digest) {
        self.work.digest = Some(digest);
    }

    /// Ends the transaction's work, and gives the tables whose rows may look different in either view.
    pub(crate) fn finish(&mut self, has_tentative_writes: bool) -> BTreeSet<String> {
        invariant!(self.work.stale.is_empty(), "every stale write has run again");
        if !has_tentative_writes {
            invariant!(
                self.layer.is_empty() && self.effects.is_empty(),
                "only tentative writes have effects"
            );
            self.record.read_lengths = 0;
        }
        std::mem::take(&mut self.work.touched)
    }

    /// Stores what the tentative write at `position` did.
    pub(crate) fn put(
        &mut self,
        position: Position,
        op: &Op,
        outcome: Outcome,
        changes: Changes,
        reads: Reads,
    ) -> Result<()> {
        for (cell, value) in &changes {
            self.touch(cell);
            let version =
                value.as_ref().map(|value| [&[1], value.as_slice()].concat()).unwrap_or_default();
            self.layer.put(&layer_key(cell, position), &version)?;
            let Some(row) = value else { continue };
            for (index, key) in indexes_over(&self.record, cell) {
                let (entry, length) = index_entry(index, key, row)?;
                self.layer_index.put(&[entry.as_slice(), &position.0].concat(), &length)?;
            }
        }
        if outcome == Outcome::Applied && op.blind_updates().is_some() {
            return Ok(());
        }
        for prefix in &reads {
            self.record.read_lengths |= 1 << prefix.len();
            self.reads.put(&read_key(prefix, position), &[])?;
        }
        let cells = changes.into_keys().map(ByteBuf::from).collect();
        let effect =
            Effect { outcome, cells, reads: reads.into_iter().map(ByteBuf::from).collect() };
        self.effects.put_record(&position.0, &effect)
    }

    /// Removes what [`put`](Self::put) stored, and gives it back. The caller must `invalidate`.
    pub(crate) fn take(&mut self, position: Position, op: &Op) -> Result<(Outcome, Changes)> {
        let stored =
            self.effects.remove(&position.0)?.map(|effect| codec::decode_stored(&effect, "effect"));
        let effect = stored.transpose()?.unwrap_or_else(|| {
            let updates = op.blind_updates().unwrap_or_default().iter();
            let cells = updates.map(|update| cell::row(update.table, update.key).into()).collect();
            Effect { outcome: Outcome::Applied, cells, reads: Vec::new() }
        });
        for prefix in &effect.reads {
            self.reads.remove(&read_key(prefix, position))?;
        }
        let mut changes = Changes::new();
        for cell in effect.cells {
            self.touch(&cell);
            let Some(version) = self.layer.remove(&layer_key(&cell, position))? else {
                continue;
            };
            if let Some(row) = version.get(1..) {
                for (index, key) in indexes_over(&self.record, &cell) {
                    let entry = index_entry(index, key, row)?.0;
                    self.layer_index.remove(&[entry.as_slice(), &position.0].concat())?;
                }
            }
            changes.insert(cell.into_vec(), version.get(1..).map(<[u8]>::to_vec));
        }
        Ok((effect.outcome, changes))
    }

    /// Changes committed cells. The caller must `invalidate` first.
    pub(crate) fn commit(&mut self, changes: &Changes) -> Result<()> {
        changes.iter().try_for_each(|(cell, value)| self.commit_cell(cell, value.as_deref()))
    }

    pub(crate) fn commit_cell(&mut self, cell: &[u8], value: Option<&[u8]>) -> Result<()> {
        self.touch(cell);
        let old = match value {
            Some(value) => self.cells.0.put(cell, value)?,
            None => self.cells.0.remove(cell)?,
        };
        if let Some(digest) = &mut self.work.digest {
            old.iter().for_each(|old| digest.remove(cell, old));
            value.iter().for_each(|value| digest.insert(cell, value));
        }
        for (index, key) in indexes_over(&self.record, cell) {
            if let Some(old) = &old {
                self.index.remove(&index_entry(index, key, old)?.0)?;
            }
            if let Some(row) = value {
                let (entry, length) = index_entry(index, key, row)?;
                self.index.put(&entry, &length)?;
            }
        }
        Ok(())
    }

    /// Commits rows in ascending order all at once, if no cell lies among them, no index covers
    /// them, and no tentative write reads anything. Says whether it did.
    pub(crate) fn commit_sorted(&mut self, rows: &[(Vec<u8>, &[u8])]) -> Result<bool> {
        let [(first, _), .., (last, _)] = rows else { return Ok(false) };
        let is_simple = self.record.read_lengths == 0
            && rows.iter().all(|(cell, _)| indexes_over(&self.record, cell).next().is_none())
            && self.cells.0.range(first, Some(&after_key(last)))?.next().is_none();
        if is_simple {
            for (cell, row) in rows {
                self.touch(cell);
                self.work.digest.iter_mut().for_each(|digest| digest.insert(cell, row));
            }
            self.cells.0.insert_sorted(rows.iter().map(|(cell, row)| (&cell[..], *row)))?;
        }
        Ok(is_simple)
    }

    fn touch(&mut self, cell: &[u8]) {
        self.work.indexes_changed |= cell.first() == Some(&cell::INDEX);
        if let Some((table, _)) =
            cell::as_row(cell).filter(|(table, _)| !self.work.touched.contains(*table))
        {
            self.work.touched.insert(table.into());
        }
    }

    /// Marks as stale the later writes that can tell `new` from `old` as the changes at `position`.
    pub(crate) fn invalidate(
        &mut self,
        position: Position,
        old: &Changes,
        new: &Changes,
    ) -> Result<()> {
        if self.record.read_lengths == 0 {
            return Ok(());
        }
        for cell in old.keys().chain(new.keys().filter(|cell| !old.contains_key(*cell))) {
            let (before, after) = (old.get(cell), new.get(cell));
            if before == after {
                continue;
            }
            let beneath = match (before, after) {
                (Some(_), Some(_)) => None,
                _ => self.at(position).get(cell)?.map(|value| value.to_vec()),
            };
            let values = [before.unwrap_or(&beneath), after.unwrap_or(&beneath)];
            if values[0] != values[1] {
                self.invalidate_cell(position, cell, values)?;
            }
        }
        Ok(())
    }

    fn invalidate_cell(
        &mut self,
        position: Position,
        cell: &[u8],
        values: [&Option<Vec<u8>>; 2],
    ) -> Result<()> {
        // The next write to the cell hides this change from all after it.
        let later = (after_key(&layer_key(cell, position)), layer_key(cell, Position::END));
        let next = self.layer.range(&later.0, Some(&later.1))?.next().transpose()?;
        let last_reader = next
            .map_or(Ok(Position::END), |entry| Position::split(entry.key()).map(|split| split.1))?;
        let mut probes = vec![Probe::cell(cell)];
        for (index, key) in indexes_over(&self.record, cell) {
            for row in values.into_iter().flatten() {
                probes.push(Probe::index_entry(&index_entry(index, key, row)?.0));
            }
        }
        for Probe(probe) in probes {
            for length in (1..=probe.len().min(63))
                .filter(|length| self.record.read_lengths >> length & 1 == 1)
            {
                let [from, to] = [position, last_reader]
                    .map(|bound| after_key(&read_key(&probe[..length], bound)));
                for reader in self.reads.range(&from, Some(&to))? {
                    self.work.stale.insert(Position::split(reader?.key())?.1);
                }
            }
        }
        Ok(())
    }

    /// Marks as stale every tentative write that reads anything.
    pub(crate) fn invalidate_all(&mut self) -> Result<()> {
        for effect in self.effects.all()? {
            self.work.stale.insert(Position::split(effect?.key())?.1);
        }
        Ok(())
    }

    /// Takes `other` as the committed cells, and leaves the old ones there. The indexes are built afresh.
    pub(crate) fn trade_cells(&mut self, other: &mut Committed<Writable<'txn>>) -> Result<()> {
        std::mem::swap(&mut self.cells, other);
        self.record.indexes.clear();
        self.work.indexes_changed = true;
        self.index.clear()?;
        self.layer_index.clear()
    }

    /// Builds and drops indexes until there is one for each that either view defines.
    ///
    /// All of them serve every position, so the work that a write's queries take, and with it the
    /// write's outcome, depends on the writes held and not on the order in which they came.
    pub(crate) fn refresh_indexes(&mut self) -> Result<()> {
        if !std::mem::take(&mut self.work.indexes_changed) {
            return Ok(());
        }
        let mut wanted = BTreeSet::new();
        for position in [Position::COMMITTED, Position::END] {
            self.at(position).scan_tag(cell::INDEX, &mut |cell, _| {
                wanted.insert(cell::as_index(cell)?);
                Ok(true)
            })?;
        }
        let built = self.record.indexes.clone();
        self.record
            .indexes
            .retain(|index| wanted.remove(&(index.table.clone(), index.columns.clone())));
        for index in built.iter().filter(|index| !self.record.indexes.contains(index)) {
            self.index.remove_prefixed(&index.number.to_be_bytes())?;
            self.layer_index.remove_prefixed(&index.number.to_be_bytes())?;
        }
        let changed = built.len() != self.record.indexes.len() || !wanted.is_empty();
        for (table, columns) in wanted.into_iter().take(2 * crate::limits::INDEXES) {
            let free =
                |number: &u16| self.record.indexes.iter().all(|index| index.number != *number);
            let index = BuiltIndex {
                table,
                columns,
                number: (0..=u16::MAX).find(free).unwrap_or_default(),
            };
            self.build(&index)?;
            self.record.indexes.push(index);
        }
        self.record.indexes.sort_by(|a, b| (&a.table, &a.columns).cmp(&(&b.table, &b.columns)));
        if changed { self.invalidate_all() } else { Ok(()) }
    }

    fn build(&mut self, index: &BuiltIndex) -> Result<()> {
        let prefix = cell::row(&index.table, "");
        for row in self.cells.0.prefixed(&prefix)? {
            let row = row?;
            let (entry, length) =
                index_entry(index, cell::text(&row.key()[prefix.len()..])?, &row.value)?;
            self.index.put(&entry, &length)?;
        }
        // A table's name holds no zero byte, so escaping leaves the prefix as it is.
        for version in self.layer.prefixed(&prefix)? {
            let version = version?;
            let (escaped, position) = Position::split(version.key())?;
            let Some(row) = version.value.get(1..) else { continue };
            let (entry, length) =
                index_entry(index, cell::text(&unescape(escaped)[prefix.len()..])?, row)?;
            self.layer_index.put(&[entry.as_slice(), &position.0].concat(), &length)?;
        }
        Ok(())
    }
}

fn read_key(prefix: &[u8], position: Position) -> Vec<u8> {
    [&[prefix.len() as u8], prefix, &position.0].concat()
}
