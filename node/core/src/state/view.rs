//! Reads the state as it stands at one position: the committed cells under the tentative layer.
//!
//! The layer keeps every tentative version of a cell, keyed by position. So nothing is undone to
//! look at the past, and the committed view, the full view and a rerun all read the same way.

use std::cmp::Ordering;

use super::cell;
use super::committed::Committed;
use super::tables::{BuiltIndex, State, StateRecord};
use crate::log::ids::Position;
use crate::store::table::{Pair, Pairs, Readable, Stored, after_prefix};
use crate::{Error, Result};

/// Gets a cell and its value, and says whether to go on.
pub(crate) type Visit<'v> = &'v mut dyn FnMut(&[u8], &[u8]) -> Result<bool>;

pub(crate) struct StateAt<'a, T> {
    tables: &'a State<T>,
    /// Those of `tables`, unless a snapshot's are being read.
    cells: &'a Committed<T>,
    at: Position,
}

impl<T: Readable> State<T> {
    /// Sees the writes before `at`.
    pub(crate) fn at(&self, at: Position) -> StateAt<'_, T> {
        let is_bare = at == Position::COMMITTED || self.layer.is_empty();
        StateAt {
            tables: self,
            cells: &self.cells,
            at: if is_bare { Position::COMMITTED } else { at },
        }
    }

    /// Sees a snapshot's cells in place of the state. That serves to apply verdicts, but not for queries.
    pub(crate) fn with_cells<'a>(&'a self, cells: &'a Committed<T>) -> StateAt<'a, T> {
        StateAt { tables: self, cells, at: Position::COMMITTED }
    }

    /// Whether the full view has this cell.
    pub(crate) fn has(&self, cell: &[u8]) -> Result<bool> {
        Ok(self.at(Position::END).get(cell)?.is_some())
    }
}

/// A cell's value, still in its page.
pub(crate) struct Value<'a> {
    stored: Stored<'a>,
    /// A version in the layer starts with a byte that tells it from a removal.
    skip: usize,
}

impl std::ops::Deref for Value<'_> {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.stored[self.skip..]
    }
}

/// What one tentative write left in a cell.
struct Version<'a> {
    position: Position,
    value: Option<Value<'a>>,
}

impl<'a> Version<'a> {
    fn of(entry: Pair<'a>) -> Result<Self> {
        let position = Position::split(entry.key())?.1;
        Ok(Self {
            position,
            value: (!entry.value.is_empty()).then_some(Value { stored: entry.value, skip: 1 }),
        })
    }
}

impl<'a, T: Readable> StateAt<'a, T> {
    pub(super) fn indexes(&self) -> &'a [BuiltIndex] {
        &self.tables.record.indexes
    }

    pub(crate) fn get(&self, cell: &[u8]) -> Result<Option<Value<'a>>> {
        match self.version(cell)? {
            Some(version) => Ok(version.value),
            None => self.committed(cell),
        }
    }

    fn committed(&self, cell: &[u8]) -> Result<Option<Value<'a>>> {
        Ok(self.cells.get(cell)?.map(|stored| Value { stored, skip: 0 }))
    }

    fn version(&self, cell: &[u8]) -> Result<Option<Version<'a>>> {
        if self.at == Position::COMMITTED {
            return Ok(None);
        }
        let end = layer_key(cell, self.at);
        let mut versions =
            self.tables.layer.range(&end[..end.len() - Position::BYTES], Some(&end))?;
        versions.next_back().map(|entry| Version::of(entry?)).transpose()
    }

    /// Visits the cells with one of the tags in [`cell`].
    pub(crate) fn scan_tag(&self, tag: u8, visit: Visit) -> Result<()> {
        self.scan(&[tag], Some(&[tag + 1]), visit)
    }

    /// Visits the cells from `from` up to but without `to`, in order.
    pub(crate) fn scan(&self, from: &[u8], to: Option<&[u8]>, visit: Visit) -> Result<()> {
        let mut committed = self.cells.range(from, to)?;
        let mut layer = LayerScan::new(self, from, to)?;
        let (mut below, mut above) = (committed.next().transpose()?, layer.next()?);
        loop {
            let order = match (&below, &above) {
                (None, None) => return Ok(()),
                (Some(_), None) => Ordering::Less,
                (None, Some(_)) => Ordering::Greater,
                (Some(entry), Some((cell, _))) => entry.key().cmp(cell),
            };
            let go_on = match (order, &below, &above) {
                (Ordering::Less, Some(entry), _) => visit(entry.key(), &entry.value)?,
                (_, _, Some((cell, Version { value: Some(value), .. }))) => visit(cell, value)?,
                _ => true,
            };
            if !go_on {
                return Ok(());
            }
            if order.is_le() {
                below = committed.next().transpose()?;
            }
            if order.is_ge() {
                above = layer.next()?;
            }
        }
    }

    /// Visits the rows with an entry of `index` from `from` up to `to`, in no particular order.
    ///
    /// Entries are never masked. Each counts only if its version of the row is the one seen here.
    pub(super) fn scan_index(
        &self,
        index: &BuiltIndex,
        from: &[u8],
        to: Option<&[u8]>,
        visit: Visit,
    ) -> Result<()> {
        let number = index.number.to_be_bytes();
        let from = [&number, from].concat();
        let to = to.map_or_else(|| after_prefix(&number), |to| Some([&number, to].concat()));
        for entry in self.tables.index.range(&from, to.as_deref())? {
            let entry = entry?;
            let cell = indexed_cell(index, entry.key(), &entry.value)?;
            if self.version(&cell)?.is_none() {
                let row = self
                    .committed(&cell)?
                    .ok_or_else(|| Error::damaged("an index names a missing row"))?;
                if !visit(&cell, &row)? {
                    return Ok(());
                }
            }
        }
        if self.at == Position::COMMITTED {
            return Ok(());
        }
        for entry in self.tables.layer_index.range(&from, to.as_deref())? {
            let entry = entry?;
            let (key, written_at) = Position::split(entry.key())?;
            let cell = indexed_cell(index, key, &entry.value)?;
            if written_at < self.at
                && let Some(Version { position, value: Some(row) }) = self.version(&cell)?
                && position == written_at
                && !visit(&cell, &row)?
            {
                return Ok(());
            }
        }
        Ok(())
    }
}

/// Walks the cells of the layer that have a version before a position.
struct LayerScan<'s, 'a, T> {
    state: &'s StateAt<'a, T>,
    entries: Option<std::iter::Peekable<Pairs<'a>>>,
    to: Option<Vec<u8>>,
}

impl<'s, 'a, T: Readable> LayerScan<'s, 'a, T> {
    fn new(state: &'s StateAt<'a, T>, from: &[u8], to: Option<&[u8]>) -> Result<Self> {
        let mut scan = Self { state, entries: None, to: to.map(escape) };
        if state.at != Position::COMMITTED {
            scan.seek(&escape(from))?;
        }
        Ok(scan)
    }

    fn seek(&mut self, from: &[u8]) -> Result<()> {
        self.entries = Some(self.state.tables.layer.range(from, self.to.as_deref())?.peekable());
        Ok(())
    }

    fn next(&mut self) -> Result<Option<(Vec<u8>, Version<'a>)>> {
        while let Some(entries) = &mut self.entries
            && let Some(entry) = entries.next().transpose()?
        {
            let escaped = Position::split(entry.key())?.0;
            let cell = unescape(escaped);
            let has_more =
                matches!(entries.peek(), Some(Ok(next)) if next.key().starts_with(escaped));
            let version = if has_more {
                // A counter can have a great many versions, so jump rather than walk.
                self.seek(&layer_key(&cell, Position::END))?;
                self.state.version(&cell)?
            } else {
                Some(Version::of(entry)?).filter(|version| version.position < self.state.at)
            };
            if let Some(version) = version {
                return Ok(Some((cell, version)));
            }
        }
        Ok(None)
    }
}

/// Keeps the order of cells, and ends so that no escaped cell starts with another.
fn escape(cell: &[u8]) -> Vec<u8> {
    let mut escaped = Vec::with_capacity(cell.len() + 2 + Position::BYTES);
    for &byte in cell {
        escaped.push(byte);
        if byte == 0 {
            escaped.push(1);
        }
    }
    escaped.extend([0, 0]);
    escaped
}

pub(crate) fn unescape(escaped: &[u8]) -> Vec<u8> {
    let mut bytes = escaped[..escaped.len().saturating_sub(2)].iter();
    std::iter::from_fn(|| {
        bytes.next().copied().inspect(|&byte| _ = (byte == 0).then(|| bytes.next()))
    })
    .collect()
}

pub(crate) fn layer_key(cell: &[u8], position: Position) -> Vec<u8> {
    let mut key = escape(cell);
    key.extend(position.0);
    key
}

/// A row's key in an index, and the value that goes with it.
pub(super) fn index_entry(index: &BuiltIndex, key: &str, row: &[u8]) -> Result<(Vec<u8>, [u8; 2])> {
    let values = crate::sql::index_key(&index.columns, key, cell::text(row)?);
    Ok((
        [&index.number.to_be_bytes(), values.as_slice(), key.as_bytes()].concat(),
        (key.len() as u16).to_be_bytes(),
    ))
}

fn indexed_cell(index: &BuiltIndex, entry: &[u8], key_length: &[u8]) -> Result<Vec<u8>> {
    let length = key_length.first_chunk().map(|length| usize::from(u16::from_be_bytes(*length)));
    let start = length.and_then(|length| entry.len().checked_sub(length));
    Ok(cell::row(
        &index.table,
        &entry[start.ok_or_else(|| Error::damaged("an index entry is cut short"))?..],
    ))
}

/// The row's key and the indexes that cover it, if the cell is a row.
pub(super) fn indexes_over<'m>(
    record: &'m StateRecord,
    cell: &'m [u8],
) -> impl Iterator<Item = (&'m BuiltIndex, &'m str)> {
    let row = if record.indexes.is_empty() { None } else { cell::as_row(cell) };
    record.indexes.iter().filter_map(move |index| {
        row.filter(|(table, _)| *table == index.table).map(|(_, key)| (index, key))
    })
}
