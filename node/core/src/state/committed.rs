//! A table of committed cells, and what they say about logs.

use std::ops::Deref;

use super::cell::{self, Changes, LogRecord};
use crate::log::ids::{Head, LogId};
use crate::store::table::{Readable, Table, Writable};
use crate::{Result, codec};

/// The cells of the state, or of a snapshot that may replace it. Anyone may read them.
pub(crate) struct Committed<T>(pub(super) Table<T>);

impl<T> Deref for Committed<T> {
    type Target = Table<T>;

    fn deref(&self) -> &Table<T> {
        &self.0
    }
}

impl<T: Readable> Committed<T> {
    pub(crate) fn new(table: Table<T>) -> Self {
        Self(table)
    }

    pub(crate) fn log_record(&self, log: LogId) -> Result<Option<LogRecord>> {
        self.record(&cell::log(log))
    }

    /// The number of the log's last committed write, or 0.
    pub(crate) fn reach_of(&self, log: LogId) -> Result<u64> {
        Ok(self.log_record(log)?.map_or(0, |record| record.head.seq))
    }

    pub(crate) fn logs(&self) -> Result<impl Iterator<Item = Result<LogRecord>>> {
        Ok(self.prefixed(&[cell::LOG])?.map(|pair| codec::decode_stored(&pair?.value, "log")))
    }

    /// Whether this run's numbers are committed: by the run itself, unless its log forked.
    pub(crate) fn has_committed(&self, head: &Head) -> Result<bool> {
        Ok(self.log_record(head.log)?.is_some_and(|record| record.head.seq >= head.seq))
    }

    pub(crate) fn is_void(&self, head: &Head) -> Result<bool> {
        Ok(self.get(&cell::void(head))?.is_some())
    }

    /// Whether a run that names this one need not wait for it to commit.
    pub(crate) fn is_decided(&self, head: &Head) -> Result<bool> {
        Ok(self.has_committed(head)? || self.is_void(head)?)
    }
}

/// The state never lends its cells mutably, so these reach only a snapshot's, which no index follows.
impl Committed<Writable<'_>> {
    pub(crate) fn append<'c>(
        &mut self,
        sorted: impl Iterator<Item = (&'c [u8], &'c [u8])>,
    ) -> Result<()> {
        self.0.insert_sorted(sorted)
    }

    pub(crate) fn apply(&mut self, changes: &Changes) -> Result<()> {
        changes.iter().try_for_each(|(cell, value)| match value {
            Some(value) => self.0.put(cell, value).map(drop),
            None => self.0.remove(cell).map(drop),
        })
    }

    pub(crate) fn clear(&mut self) -> Result<()> {
        self.0.clear()
    }
}
