//! Transactions, which open tables by name.

use std::cell::RefCell;
use std::sync::Arc;

use redb::{ReadTransaction, WriteTransaction};

use super::failure::storage_error;
use super::journal::Edits;
use super::names;
use super::table::{Definition, ReadOnly, Readable, Table, Writable};
use crate::panics::in_redb;
use crate::{Error, Result};

/// Rows copied by one append, and the most bytes.
const COPY_BATCH: usize = 256;
const COPY_BATCH_BYTES: usize = 8 << 20;

/// Lets one piece of code open its tables for a reader and for the writer.
pub(crate) trait Tables {
    type Access: Readable;

    fn open(&self, name: &'static str) -> Result<Table<Self::Access>>;
}

/// The store as one commit left it.
pub(crate) struct ReadTxn {
    raw: ReadTransaction,
    /// Keeps the file open, if another takes its place.
    _reader: Arc<()>,
}

/// Notes every change that its tables make, so nobody has to say whether there is anything to save.
pub(crate) struct WriteTxn {
    pub(super) raw: WriteTransaction,
    pub(super) changes: RefCell<Edits>,
}

impl Tables for ReadTxn {
    type Access = ReadOnly;

    fn open(&self, name: &'static str) -> Result<Table<ReadOnly>> {
        Ok(Table::new(
            name,
            in_redb(|| self.raw.open_table(Definition::new(name))).map_err(storage_error)?,
        ))
    }
}

impl<'txn> Tables for &'txn WriteTxn {
    type Access = Writable<'txn>;

    fn open(&self, name: &'static str) -> Result<Table<Writable<'txn>>> {
        let raw = in_redb(|| self.raw.open_table(Definition::new(name))).map_err(storage_error)?;
        Ok(Table::new(name, Writable::new(raw, &self.changes)))
    }
}

impl WriteTxn {
    pub(super) fn new(raw: WriteTransaction) -> Self {
        Self { raw, changes: RefCell::default() }
    }
}

impl ReadTxn {
    pub(super) fn new(raw: ReadTransaction, reader: Arc<()>) -> Self {
        Self { raw, _reader: reader }
    }

    pub(super) fn is_blank(&self) -> Result<bool> {
        Ok(self.raw.list_tables().map_err(storage_error)?.next().is_none())
    }

    /// Checks every entry's checksum, and that no table has lost one.
    pub(crate) fn verify(&self) -> Result<()> {
        for name in names::ALL {
            let table = self.open(name)?;
            if table.all()?.try_fold(0, |count, pair| pair.map(|_| count + 1))? != table.len()? {
                return Err(Error::damaged("a table has lost entries"));
            }
        }
        Ok(())
    }

    /// Copies every table, or all but one.
    pub(crate) fn copy_to(&self, copy: &WriteTxn, except: Option<&str>) -> Result<()> {
        for name in names::ALL.into_iter().filter(|name| Some(*name) != except) {
            let (from, mut to) = (self.open(name)?, copy.open(name)?);
            to.clear()?;
            let mut pairs = from.all()?.peekable();
            while pairs.peek().is_some() {
                let mut bytes = 0;
                let within = std::iter::from_fn(|| {
                    let pair = pairs.next_if(|_| bytes < COPY_BATCH_BYTES)?;
                    bytes += pair.as_ref().map_or(0, |pair| pair.value.len());
                    Some(pair)
                });
                let batch = within.take(COPY_BATCH).collect::<Result<Vec<_>>>()?;
                to.insert_sorted(batch.iter().map(|pair| (pair.key(), &*pair.value)))?;
            }
        }
        Ok(())
    }
}
