//! What one write or query reads through: the state at a position, under the write's own changes,
//! with a note of all that it looked at.

use std::collections::BTreeSet;

use serde_json::Value;

use super::cell::{self, Changes};
use super::tables::BuiltIndex;
use super::view::StateAt;
use crate::Result;
use crate::budget::Budget;
use crate::sql::{self, Query, Span};
use crate::store::table::Readable;

/// What a write read, as prefixes of [`Probe`]s. A prefix covers absent keys as well.
pub(crate) type Reads = BTreeSet<Vec<u8>>;

/// Longer prefixes are cut, which only widens them, so that their lengths fit a 64-bit mask.
const READ_PREFIX_BYTES: usize = 63;

/// A cell or an index entry, spelled so that each read that could see it is a prefix of it.
pub(crate) struct Probe(pub Vec<u8>);

impl Probe {
    const CELL: u8 = b'c';
    const INDEX: u8 = b'i';

    /// The last byte keeps a read of the key `k1` from covering `k10`.
    pub(crate) fn cell(cell: &[u8]) -> Self {
        Self([&[Self::CELL], cell, &[0xff]].concat())
    }

    pub(crate) fn index_entry(entry: &[u8]) -> Self {
        Self([&[Self::INDEX], entry].concat())
    }
}

pub(crate) struct Workspace<'a, T> {
    state: StateAt<'a, T>,
    pub changes: Changes,
    /// Kept only for a tentative write, which may have to be run again.
    pub reads: Option<Reads>,
}

impl<'a, T: Readable> Workspace<'a, T> {
    pub(crate) fn new(state: StateAt<'a, T>) -> Self {
        Self { state, changes: Changes::new(), reads: None }
    }

    pub(crate) fn noting_reads(state: StateAt<'a, T>) -> Self {
        Self { reads: Some(Reads::new()), ..Self::new(state) }
    }

    pub(crate) fn get(&mut self, cell: &[u8]) -> Result<Option<Vec<u8>>> {
        if let Some(own) = self.changes.get(cell) {
            return Ok(own.clone());
        }
        self.note(|| Probe::cell(cell).0);
        Ok(self.state.get(cell)?.map(|value| value.to_vec()))
    }

    pub(crate) fn row(&mut self, table: &str, key: &str) -> Result<Option<String>> {
        self.get(&cell::row(table, key))?.map(|row| cell::text(&row).map(String::from)).transpose()
    }

    pub(crate) fn set(&mut self, cell: Vec<u8>, value: Option<&[u8]>) {
        self.changes.insert(cell, value.map(<[u8]>::to_vec));
    }

    pub(crate) fn count_tag(&mut self, tag: u8) -> Result<usize> {
        self.note(|| vec![Probe::CELL, tag]);
        let mut count = 0;
        self.state.scan_tag(tag, &mut |_, _| {
            count += 1;
            Ok(true)
        })?;
        Ok(count)
    }

    pub(crate) fn query(
        &mut self,
        query: &Query,
        params: &[Value],
        budget: &mut Budget,
        emit: &mut dyn FnMut(String) -> Result<()>,
    ) -> Result<()> {
        let table = query.table();
        let indexes = self.state.indexes().iter().filter(|index| index.table == table).collect();
        query.run(params, &mut TableSource { workspace: self, table, indexes }, budget, emit)
    }

    fn note(&mut self, prefix: impl FnOnce() -> Vec<u8>) {
        if let Some(reads) = &mut self.reads {
            let mut prefix = prefix();
            prefix.truncate(READ_PREFIX_BYTES);
            reads.insert(prefix);
        }
    }

    /// Every key in a span starts with what its two ends share.
    fn note_span(&mut self, start: &[&[u8]], span: &Span) {
        self.note(|| {
            let to = span.to.as_deref().unwrap_or_default();
            let shared = span.from.iter().zip(to).take_while(|(from, to)| from == to).count();
            [start.concat().as_slice(), &span.from[..shared]].concat()
        });
    }
}

struct TableSource<'w, 'a, T> {
    workspace: &'w mut Workspace<'a, T>,
    table: &'w str,
    indexes: Vec<&'a BuiltIndex>,
}

impl<T> TableSource<'_, '_, T> {
    fn visit(&self, cell: &[u8], row: &[u8], visit: sql::Visit) -> Result<bool> {
        visit(cell::text(&cell[self.table.len() + 1..])?, cell::text(row)?)
    }

    /// The rows that the write itself has put between two cells.
    fn own_rows(&self, from: Vec<u8>, to: Vec<u8>) -> impl Iterator<Item = (&[u8], &[u8])> {
        let own = self.workspace.changes.range(from..).take_while(move |(cell, _)| **cell < to);
        own.filter_map(|(cell, row)| Some((cell.as_slice(), row.as_deref()?)))
    }
}

impl<T: Readable> sql::Source for TableSource<'_, '_, T> {
    fn indexes(&self) -> Vec<Vec<String>> {
        self.indexes.iter().map(|index| index.columns.clone()).collect()
    }

    fn row(&mut self, key: &str) -> Result<Option<String>> {
        self.workspace.row(self.table, key)
    }

    fn scan_keys(&mut self, span: &Span, visit: sql::Visit) -> Result<()> {
        self.workspace.note_span(&[&[Probe::CELL], &cell::row(self.table, "")], span);
        let from = cell::row(self.table, &span.from);
        let to = span
            .to
            .as_ref()
            .map_or_else(|| cell::table_end(self.table), |to| cell::row(self.table, to));
        let mut own = self.own_rows(from.clone(), to.clone()).peekable();
        let mut going = true;
        self.workspace.state.scan(&from, Some(&to), &mut |cell, row| {
            while going && let Some((cell, row)) = own.next_if(|(own, _)| *own <= cell) {
                going = self.visit(cell, row, visit)?;
            }
            going = going
                && (self.workspace.changes.contains_key(cell) || self.visit(cell, row, visit)?);
            Ok(going)
        })?;
        while going && let Some((cell, row)) = own.next() {
            going = self.visit(cell, row, visit)?;
        }
        Ok(())
    }

    fn scan_index(&mut self, index: usize, span: &Span, visit: sql::Visit) -> Result<()> {
        let index = self.indexes[index];
        self.workspace.note_span(&[&[Probe::INDEX], &index.number.to_be_bytes()], span);
        for (cell, row) in self.own_rows(cell::row(self.table, ""), cell::table_end(self.table)) {
            let mut if_in_span = |key: &str, row: &str| {
                let values = sql::index_key(&index.columns, key, row);
                let inside = values >= span.from && span.to.as_ref().is_none_or(|to| values < *to);
                if inside { visit(key, row) } else { Ok(true) }
            };
            if !self.visit(cell, row, &mut if_in_span)? {
                return Ok(());
            }
        }
        self.workspace.state.scan_index(index, &span.from, span.to.as_deref(), &mut |cell, row| {
            Ok(self.workspace.changes.contains_key(cell) || self.visit(cell, row, visit)?)
        })
    }
}
