//! Opens a store's two files: migrates one of release 1, checks its version, and replays its journal.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use redb::{Database, Durability, ReadableDatabase, TableDefinition};

use super::backend::{FileHealth, Watched};
use super::failure::{disk_error, storage_error};
use super::journal::{Edit, Journal, Place};
use super::names::{self, local};
use super::pages::{FORMAT, Found, Pages, is_plain};
use super::patched::Patched;
use super::table::{self, Table, Writable};
use super::txn::{ReadTxn, Tables, WriteTxn};
use crate::{Disk, Error, ErrorKind, Result, codec};

/// A store's files, brought up to date.
pub(super) struct Opened {
    pub database: Database,
    pub journal: Option<Journal>,
}

/// `note_missed_journal` is called as soon as that is known, since opening makes a new journal.
pub(super) fn open(
    disk: &dyn Disk,
    cache_bytes: usize,
    health: &Arc<FileHealth>,
    note_missed_journal: impl FnOnce(),
) -> Result<Opened> {
    let pages: Arc<Pages> = match find(disk, health)? {
        Found::Checked(pages) => pages.into(),
        Found::Unchecked(file) => Pages::adopt(file, health.suspect.clone())?.into(),
    };
    health.file_bytes.store(pages.file_bytes(), Ordering::Relaxed);
    health.is_encrypted.store(pages.is_encrypted(), Ordering::Relaxed);
    if disk.lacks_journal() && pages.was_left_open() {
        note_missed_journal();
    }
    // Pages that have only just got their checks are held, this once, against redb's own checksums.
    let database = Database::builder()
        .set_cache_size(cache_bytes)
        .set_check_integrity_on_open(!pages.is_verified())
        .create_with_backend(Watched { file: pages.clone(), health: health.clone() })
        .map_err(storage_error)?;
    pages.note_verified();
    if format_of(&database)? != Some(FORMAT) {
        stamp_format(&database)?;
    }
    let cipher = disk.keys().filter(|_| pages.is_encrypted()).map(|keys| keys.for_journals());
    let file = disk.open_journal().map_err(disk_error)?;
    let journal = file.map(|file| Journal::open(file, cache_bytes, cipher)).transpose()?;
    journal.iter().try_for_each(|journal| replay(journal, &database))?;
    Ok(Opened { database, journal })
}

/// Opens the redb file alone, and migrates nothing, to read what can still be read.
pub(super) fn open_damaged(
    disk: &dyn Disk,
    cache_bytes: usize,
    health: &Arc<FileHealth>,
) -> Result<Opened> {
    let may_patch = Arc::new(AtomicBool::new(false));
    let file =
        Patched { file: find(disk, health)?, may_patch: may_patch.clone(), health: health.clone() };
    let database = Database::builder().set_cache_size(cache_bytes).create_with_backend(file);
    may_patch.store(true, Ordering::Release);
    Ok(Opened { database: database.map_err(storage_error)?, journal: None })
}

fn find(disk: &dyn Disk, health: &FileHealth) -> Result<Found> {
    Pages::open(disk.open().map_err(disk_error)?, disk.keys().as_ref(), health.suspect.clone())
}

/// Gives `None` for a new store, and refuses one that is too new.
fn format_of(database: &Database) -> Result<Option<u32>> {
    let txn = ReadTxn::new(database.begin_read().map_err(storage_error)?, Arc::default());
    if txn.is_blank()? {
        return Ok(None);
    }
    let version = txn.open(names::LOCAL)?.required(local::FORMAT, "the format version")?;
    let version = u32::from_be_bytes(version);
    codec::check_version("the store", version, FORMAT)
        .map_err(|error| Error::new(ErrorKind::Failed, error))?;
    Ok(Some(version))
}

/// This keeps release 1 from using the store. It leaves the journal's place, so the journal still applies.
fn stamp_format(database: &Database) -> Result<()> {
    let mut txn = begin_write(database)?;
    names::ALL.into_iter().try_for_each(|name| (&txn).open(name).map(drop))?;
    local_table(&txn)?.put_record(local::FORMAT, &FORMAT.to_be_bytes())?;
    txn.raw.set_quick_repair(true);
    txn.raw.commit().map_err(storage_error)
}

/// By table and key, each value in the order of the file. That has the latest round first, and an
/// earlier one may have another chain's block under the same key.
type Entries = BTreeMap<(String, Vec<u8>), Vec<Vec<u8>>>;

/// What a store's journal puts in its tables, read without the store, and whether it lacks a record.
pub(crate) fn journal_entries(disk: &dyn Disk) -> Result<(Entries, bool)> {
    let mut entries = Entries::new();
    let Some(file) = disk.open_journal().map_err(disk_error)? else { return Ok((entries, false)) };
    let mut start = [0; 16];
    // A store that is cut short is taken to be as its directory is.
    let _ = disk.open().map(|store| store.read(0, &mut start));
    let cipher = disk.keys().filter(|_| !is_plain(&start)).map(|keys| keys.for_journals());
    let (changes, has_gap) = Journal::open(file, 0, cipher)?.every_change()?;
    for change in changes.iter() {
        let Edit { table, key, value } = change?;
        if let Some(value) = value.and_then(|sealed| table::unsealed(key, sealed)) {
            entries.entry((table.into(), key.to_vec())).or_default().push(value.to_vec());
        }
    }
    Ok((entries, has_gap))
}

/// Brings the store up to the end of its journal. This needs no room on the disk.
fn replay(journal: &Journal, database: &Database) -> Result<()> {
    if journal.is_empty() {
        return Ok(());
    }
    let txn = begin_write(database)?;
    let place = local_table(&txn)?.record(local::JOURNAL)?;
    let Some(place) = place else { return Ok(()) };
    let (changes, end) = journal.backlog(place)?;
    for change in changes.iter() {
        let Edit { table, key, value } = change?;
        let mut table = txn
            .raw
            .open_table(TableDefinition::<&[u8], &[u8]>::new(table))
            .map_err(storage_error)?;
        match value {
            Some(value) => table.insert(&**key, &**value).map_err(storage_error)?,
            None => table.remove(&**key).map_err(storage_error)?,
        };
    }
    if end == place { Ok(()) } else { commit_in_memory(txn, end) }
}

pub(super) fn begin_write(database: &Database) -> Result<WriteTxn> {
    database.begin_write().map(WriteTxn::new).map_err(storage_error)
}

pub(super) fn commit_in_memory(mut txn: WriteTxn, next: Place) -> Result<()> {
    txn.raw.set_durability(Durability::None).map_err(storage_error)?;
    commit_at(txn, next)
}

/// `next` is the first record of the journal that the store will lack.
pub(super) fn commit_at(txn: WriteTxn, next: Place) -> Result<()> {
    local_table(&txn)?.put_record(local::JOURNAL, &next)?;
    txn.raw.commit().map_err(storage_error)
}

fn local_table(txn: &WriteTxn) -> Result<Table<Writable<'_>>> {
    txn.open(names::LOCAL)
}
