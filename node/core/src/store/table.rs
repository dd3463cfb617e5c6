//! One table of bytes. Each entry carries a checksum, by which a rebuild knows it on a damaged page.

use std::cell::RefCell;
use std::ops::{Bound, Deref};

use redb::{AccessGuard, ReadableTable, ReadableTableMetadata, TableDefinition};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::failure::storage_error;
use super::journal::Edits;
use crate::panics::in_redb;
use crate::{Error, Result, codec};

type Raw = &'static [u8];
pub(crate) type ReadOnly = redb::ReadOnlyTable<Raw, Raw>;

pub(crate) struct Writable<'txn> {
    raw: redb::Table<'txn, Raw, Raw>,
    /// What the transaction has done to all of its tables, for the journal.
    changes: &'txn RefCell<Edits>,
}

impl<'txn> Writable<'txn> {
    pub(super) fn new(raw: redb::Table<'txn, Raw, Raw>, changes: &'txn RefCell<Edits>) -> Self {
        Self { raw, changes }
    }
}

/// Lets reading code serve both a reader and the writer's transaction.
pub(crate) trait Readable {
    fn raw(&self) -> &impl ReadableTable<Raw, Raw>;
}

impl Readable for ReadOnly {
    fn raw(&self) -> &impl ReadableTable<Raw, Raw> {
        self
    }
}

impl Readable for Writable<'_> {
    fn raw(&self) -> &impl ReadableTable<Raw, Raw> {
        &self.raw
    }
}

const CHECKSUM_BYTES: usize = 4;

pub(super) type Definition = TableDefinition<'static, Raw, Raw>;

pub(crate) struct Table<T> {
    access: T,
    name: &'static str,
}

/// A value whose checksum holds.
pub(crate) struct Stored<'a>(AccessGuard<'a, Raw>);

impl<'a> Stored<'a> {
    fn checked(key: &[u8], guard: AccessGuard<'a, Raw>) -> Result<Self> {
        match unsealed(key, guard.value()) {
            Some(_) => Ok(Self(guard)),
            None => Err(Error::damaged("an entry fails its checksum")),
        }
    }
}

impl Deref for Stored<'_> {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        let value = self.0.value();
        &value[..value.len() - CHECKSUM_BYTES]
    }
}

/// A key and its value.
pub(crate) struct Pair<'a> {
    key: AccessGuard<'a, Raw>,
    pub value: Stored<'a>,
}

impl Pair<'_> {
    pub(crate) fn key(&self) -> &[u8] {
        self.key.value()
    }
}

/// A key and its value.
pub(crate) struct Pairs<'a>(redb::Range<'a, Raw, Raw>);

fn pair<'a>(found: redb::Result<(AccessGuard<'a, Raw>, AccessGuard<'a, Raw>)>) -> Result<Pair<'a>> {
    let (key, value) = found.map_err(storage_error)?;
    Ok(Pair { value: Stored::checked(key.value(), value)?, key })
}

impl<'a> Iterator for Pairs<'a> {
    type Item = Result<Pair<'a>>;

    fn next(&mut self) -> Option<Self::Item> {
        in_redb(|| self.0.next().map(pair))
    }
}

impl DoubleEndedIterator for Pairs<'_> {
    fn next_back(&mut self) -> Option<Self::Item> {
        in_redb(|| self.0.next_back().map(pair))
    }
}

impl<T: Readable> Table<T> {
    pub(super) fn new(name: &'static str, access: T) -> Self {
        Self { access, name }
    }

    pub(crate) fn name(&self) -> &'static str {
        self.name
    }

    pub(crate) fn get(&self, key: &[u8]) -> Result<Option<Stored<'_>>> {
        in_redb(|| checked(key, self.access.raw().get(key)))
    }

    pub(crate) fn record<R: DeserializeOwned>(&self, key: &[u8]) -> Result<Option<R>> {
        self.get(key)?.map(|bytes| codec::decode_stored(&bytes, "record")).transpose()
    }

    pub(crate) fn required<R: DeserializeOwned>(&self, key: &[u8], what: &str) -> Result<R> {
        self.record(key)?.ok_or_else(|| Error::damaged(format_args!("{what} is missing")))
    }

    /// The entries from `from`, up to but without `to`.
    pub(crate) fn range(&self, from: &[u8], to: Option<&[u8]>) -> Result<Pairs<'_>> {
        let to = to.map_or(Bound::Unbounded, |to| Bound::Excluded(to.max(from)));
        in_redb(|| self.access.raw().range((Bound::Included(from), to)))
            .map(Pairs)
            .map_err(storage_error)
    }

    pub(crate) fn prefixed(&self, prefix: &[u8]) -> Result<Pairs<'_>> {
        self.range(prefix, after_prefix(prefix).as_deref())
    }

    pub(crate) fn all(&self) -> Result<Pairs<'_>> {
        self.range(&[], None)
    }

    pub(crate) fn len(&self) -> Result<u64> {
        self.access.raw().len().map_err(storage_error)
    }

    /// False if that cannot be told.
    pub(crate) fn is_empty(&self) -> bool {
        self.len() == Ok(0)
    }
}

impl Table<Writable<'_>> {
    /// Gives the value that was there.
    pub(crate) fn put(&mut self, key: &[u8], value: &[u8]) -> Result<Option<Stored<'_>>> {
        let sealed = [value, &checksum(key, value)].concat();
        self.access.changes.borrow_mut().note(self.name, key, Some(&sealed));
        let raw = &mut self.access.raw;
        in_redb(|| checked(key, raw.insert(key, sealed.as_slice())))
    }

    pub(crate) fn put_record(&mut self, key: &[u8], record: &impl Serialize) -> Result<()> {
        self.put(key, &codec::encode(record)).map(drop)
    }

    /// As [`put_record`](Self::put_record), and it changes nothing if the record is there already.
    pub(crate) fn update_record(&mut self, key: &[u8], record: &impl Serialize) -> Result<()> {
        let bytes = codec::encode(record);
        if self.get(key)?.as_deref() != Some(&bytes) {
            self.put(key, &bytes)?;
        }
        Ok(())
    }

    pub(crate) fn remove(&mut self, key: &[u8]) -> Result<Option<Stored<'_>>> {
        let Writable { raw, changes } = &mut self.access;
        let old = in_redb(|| checked(key, raw.remove(key)))?;
        if old.is_some() {
            changes.borrow_mut().note(self.name, key, None);
        }
        Ok(old)
    }

    pub(crate) fn remove_prefixed(&mut self, prefix: &[u8]) -> Result<()> {
        if self.prefixed(prefix)?.next().is_none() {
            return Ok(());
        }
        let end = after_prefix(prefix);
        let range =
            (Bound::Included(prefix), end.as_deref().map_or(Bound::Unbounded, Bound::Excluded));
        self.bypass_journal();
        in_redb(|| self.access.raw.retain_in(range, |_, _| false)).map_err(storage_error)
    }

    /// Has the whole transaction saved as a checkpoint.
    pub(crate) fn bypass_journal(&mut self) {
        self.access.changes.replace(Edits::bulk());
    }

    pub(crate) fn clear(&mut self) -> Result<()> {
        self.remove_prefixed(&[])
    }

    /// Adds entries in ascending order, with no key yet between them. This fills each page, and is fast.
    pub(crate) fn insert_sorted<'e>(
        &mut self,
        entries: impl Iterator<Item = (&'e [u8], &'e [u8])>,
    ) -> Result<()> {
        let mut entries = entries.peekable();
        let Some((first, _)) = entries.peek() else { return Ok(()) };
        let Writable { raw, changes } = &mut self.access;
        let mut cursor =
            in_redb(|| raw.lower_bound_mut(Bound::Included(*first))).map_err(storage_error)?;
        let mut sealed = Vec::new();
        for (key, value) in entries {
            sealed.clear();
            sealed.extend_from_slice(value);
            sealed.extend(checksum(key, value));
            changes.borrow_mut().note(self.name, key, Some(&sealed));
            in_redb(|| cursor.insert_before(key, sealed.as_slice())).map_err(storage_error)?;
        }
        in_redb(|| cursor.close()).map_err(storage_error)
    }
}

fn checked<'a>(
    key: &[u8],
    found: redb::Result<Option<AccessGuard<'a, Raw>>>,
) -> Result<Option<Stored<'a>>> {
    found.map_err(storage_error)?.map(|guard| Stored::checked(key, guard)).transpose()
}

/// A stored value without its checksum, if that holds.
pub(super) fn unsealed<'v>(key: &[u8], sealed: &'v [u8]) -> Option<&'v [u8]> {
    let (value, sum) = sealed.split_last_chunk()?;
    (*sum == checksum(key, value)).then_some(value)
}

fn checksum(key: &[u8], value: &[u8]) -> [u8; CHECKSUM_BYTES] {
    let mut hasher = crc32fast::Hasher::new();
    hasher.update(key);
    hasher.update(value);
    hasher.finalize().to_le_bytes()
}

/// The first key after all that start with `prefix`, if there is one.
pub(crate) fn after_prefix(prefix: &[u8]) -> Option<Vec<u8>> {
    let mut end = prefix[..=prefix.iter().rposition(|&byte| byte != 0xff)?].to_vec();
    *end.last_mut()? += 1;
    Some(end)
}

/// The first key after `key`.
pub(crate) fn after_key(key: &[u8]) -> Vec<u8> {
    [key, &[0]].concat()
}
