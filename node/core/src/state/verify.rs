//! Checks the indexes and the layer against the cells.

use super::cell;
use super::tables::State;
use super::view::{index_entry, indexes_over, unescape};
use crate::Result;
use crate::error::ensure;
use crate::log::ids::{Position, RunKey};
use crate::store::table::Readable;

impl<T: Readable> State<T> {
    /// Checks that every tentative effect belongs to a run that is held.
    pub(crate) fn verify_effects(&self, is_held: impl Fn(RunKey) -> Result<bool>) -> Result<()> {
        for table in [&self.layer, &self.effects, &self.reads] {
            for pair in table.all()? {
                ensure(
                    is_held(Position::split(pair?.key())?.1.run())?,
                    "a tentative effect has no write",
                )?;
            }
        }
        Ok(())
    }

    /// Gives the number of committed rows.
    pub(crate) fn verify_indexes(&self) -> Result<u64> {
        let (mut rows, mut entries) = (0, 0);
        for row in self.cells.range(&[cell::FIRST_ROW], None)? {
            let row = row?;
            rows += 1;
            for (index, key) in indexes_over(&self.record, row.key()) {
                ensure(
                    self.index.get(&index_entry(index, key, &row.value)?.0)?.is_some(),
                    "an index lacks a row",
                )?;
                entries += 1;
            }
        }
        for version in self.layer.all()? {
            let version = version?;
            let (escaped, position) = Position::split(version.key())?;
            let Some(row) = version.value.get(1..) else { continue };
            for (index, key) in indexes_over(&self.record, &unescape(escaped)) {
                let entry = [index_entry(index, key, row)?.0.as_slice(), &position.0].concat();
                ensure(self.layer_index.get(&entry)?.is_some(), "an index lacks a tentative row")?;
                entries += 1;
            }
        }
        ensure(
            entries == self.index.len()? + self.layer_index.len()?,
            "an index has a row too many",
        )?;
        Ok(rows)
    }
}
