//! One collection's redb file and its journal: one writer, readers that never wait for it, and
//! recovery from errors.

mod backend;
mod journal;
pub(crate) mod leaves;
pub(crate) mod lookup;
pub(crate) mod table;
pub(crate) mod tables;

use std::collections::BTreeMap;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use redb::{
    Database, Durability, ReadableDatabase, StorageBackend, TableDefinition, WriteTransaction,
};

use self::backend::{Health, Watched, disk_error, storage_error};
use self::journal::{Change, Changes, Journal, Place};
use self::table::{ReadOnly, Table, Writable};
use self::tables::{Meta, Tables, local};
use crate::{Device, Disk, Error, ErrorKind, Result, codec};

/// A store keeps the first version, which release 1 can open, until it holds something of level 2.
const FIRST_FORMAT: u32 = 1;
const NEWEST_FORMAT: u32 = 2;
/// A file up to this size has every page checked when it is opened, which takes milliseconds.
const CHECK_ON_OPEN_BYTES: u64 = 16 << 20;

pub(crate) struct Store {
    disk: Arc<dyn Disk>,
    cache_bytes: usize,
    /// Whether to read what can still be read of the redb file alone, rather than refuse damage.
    is_salvaging: bool,
    /// Held to write, to reopen and to close. Taken before `open`.
    writer: Mutex<Writer>,
    open: Mutex<Open>,
    health: Arc<Health>,
    /// Whether it was found not closed cleanly, and without its journal.
    missed_journal: AtomicBool,
}

struct Writer {
    journal: Option<Journal>,
    /// The id of the last round begun here. They count up from a random number.
    round: u128,
}

#[derive(Default)]
struct Open {
    database: Option<Database>,
    /// Shared by readers until the next commit, which saves each the opening of every table.
    snapshot: Option<Arc<Snapshot>>,
    closed: bool,
}

/// The store as one commit left it.
pub(crate) struct Snapshot {
    pub tables: Tables<ReadOnly>,
    pub meta: Meta,
}

impl Store {
    pub(crate) fn open(disk: Arc<dyn Disk>, device: &Device) -> Result<Self> {
        Self::open_with(disk, device.cache_bytes, device.host.nonce(), false)
    }

    /// Opens a file whose pages may not pass a check, to read what can still be read.
    pub(crate) fn open_damaged(disk: Arc<dyn Disk>, device: &Device) -> Result<Self> {
        Self::open_with(disk, device.cache_bytes, device.host.nonce(), true)
    }

    /// Opens a new file for one transaction. That is a checkpoint, so its round stays empty.
    pub(crate) fn open_for_copy(disk: Arc<dyn Disk>, cache_bytes: usize) -> Result<Self> {
        Self::open_with(disk, cache_bytes, [0; 16], false)
    }

    fn open_with(
        disk: Arc<dyn Disk>,
        cache_bytes: usize,
        nonce: [u8; 16],
        is_salvaging: bool,
    ) -> Result<Self> {
        let writer = Mutex::new(Writer { journal: None, round: u128::from_be_bytes(nonce) });
        let (open, health, missed_journal) = Default::default();
        let store = Self { disk, cache_bytes, is_salvaging, writer, open, health, missed_journal };
        store.guarded(|| store.reopen(&mut lock(&store.writer), &mut lock(&store.open)))?;
        Ok(store)
    }

    /// Changes whenever the file was opened again, after which it may hold a commit that failed.
    pub(crate) fn openings(&self) -> u64 {
        self.health.openings.load(Ordering::Acquire)
    }

    pub(crate) fn is_closed(&self) -> bool {
        lock(&self.open).closed
    }

    pub(crate) fn file_bytes(&self) -> u64 {
        self.health.file_bytes.load(Ordering::Relaxed)
    }

    pub(crate) fn disk(&self) -> &dyn Disk {
        &*self.disk
    }

    /// Whether an error has left the store unusable until it is opened again.
    pub(crate) fn is_broken(&self) -> bool {
        self.health.broken.load(Ordering::Acquire)
    }

    /// Whether writes may be gone, since the store was not closed cleanly and its journal was missing.
    pub(crate) fn missed_journal(&self) -> bool {
        self.missed_journal.load(Ordering::Relaxed)
    }

    /// Opens the file again if an error left it unusable.
    pub(crate) fn recover(&self) -> Result<()> {
        if !self.is_broken() {
            return Ok(());
        }
        let (mut writer, mut open) = (lock(&self.writer), lock(&self.open));
        if open.closed || !self.is_broken() {
            return Ok(());
        }
        self.guarded(|| self.reopen(&mut writer, &mut open))
    }

    fn reopen(&self, writer: &mut Writer, open: &mut Open) -> Result<()> {
        writer.journal = None;
        std::mem::take(open).abandon();
        let backend =
            Watched { file: self.disk.open().map_err(disk_error)?, health: self.health.clone() };
        let size = backend.len().map_err(storage_error)?;
        self.health.file_bytes.store(size, Ordering::Relaxed);
        if self.disk.lacks_journal() && backend.was_left_open()? {
            self.missed_journal.store(true, Ordering::Relaxed);
        }
        let database = Database::builder()
            .set_cache_size(self.cache_bytes)
            .set_check_integrity_on_open(size <= CHECK_ON_OPEN_BYTES && !self.is_salvaging)
            .create_with_backend(backend)
            .map_err(storage_error)?;
        check_format(&database)?;
        if !self.is_salvaging
            && let Some(file) = self.disk.open_journal().map_err(disk_error)?
        {
            replay(writer.journal.insert(Journal::open(file, self.cache_bytes)?), &database)?;
        }
        open.database = Some(database);
        self.health.openings.fetch_add(1, Ordering::AcqRel);
        self.health.has_failed_write.store(false, Ordering::Release);
        self.health.broken.store(false, Ordering::Release);
        Ok(())
    }

    pub(crate) fn snapshot(&self) -> Result<Arc<Snapshot>> {
        self.recover()?;
        let mut open = lock(&self.open);
        if let Some(snapshot) = &open.snapshot {
            return Ok(snapshot.clone());
        }
        let (tables, meta) = self.guarded(|| {
            let txn = open.database()?.begin_read().map_err(storage_error)?;
            Tables::open(|table| txn.open_table(table).map_err(storage_error))
        })?;
        Ok(open.snapshot.insert(Arc::new(Snapshot { tables, meta })).clone())
    }

    /// Runs `work` in a transaction, which is on disk when this returns `Ok`.
    ///
    /// `work` gives back the bookkeeping to store, or `None` if it changed nothing.
    pub(crate) fn write<R>(
        &self,
        work: impl for<'txn> FnOnce(&mut Tables<Writable<'txn>>, Meta) -> Result<(Option<Meta>, R)>,
    ) -> Result<R> {
        self.disk.check_in_place()?;
        self.recover()?;
        let mut writer = lock(&self.writer);
        self.guarded(|| {
            let txn = lock(&self.open).database()?.begin_write().map_err(storage_error)?;
            let (mut tables, meta) =
                Tables::open(|table| txn.open_table(table).map_err(storage_error))?;
            let (meta, result) = work(&mut tables, meta)?;
            let Some(meta) = meta else { return Ok(result) };
            tables.local.put_record(local::META, &meta)?;
            let changes = tables.into_changes();
            self.commit(&mut writer, txn, &changes)?;
            self.disk.check_in_place()?;
            Ok(result)
        })
    }

    /// Readers see a transaction only once it is on disk, by the journal or as a checkpoint.
    fn commit(
        &self,
        writer: &mut Writer,
        mut txn: WriteTransaction,
        changes: &Changes,
    ) -> Result<()> {
        let committed = if let Some(journal) = &mut writer.journal
            && let Some(place) = journal.place_for(changes)
        {
            journal.append(changes).and_then(|()| commit_in_memory(txn, place.next()))
        } else {
            writer.round = writer.round.wrapping_add(1);
            let first = Place { round: writer.round.to_be_bytes(), number: 0 };
            // This commits in two phases. Otherwise redb would take damage found after a crash for a
            // torn commit, and go back a whole round without a word.
            txn.set_quick_repair(true);
            commit_at(txn, first)
                .map(|()| writer.journal.iter_mut().for_each(|journal| journal.begin_round(first)))
        };
        lock(&self.open).snapshot = None;
        // It may have landed all the same, which only opening the files again will show.
        committed.inspect_err(|_| self.health.broken.store(true, Ordering::Release))
    }

    /// Leaves all in the redb file, and nothing in the journal.
    fn empty_journal(&self, writer: &mut Writer) -> Result<()> {
        if writer.journal.as_ref().is_none_or(Journal::is_empty) {
            return Ok(());
        }
        let txn = lock(&self.open).database()?.begin_write().map_err(storage_error)?;
        self.commit(writer, txn, &Changes::bulk())?;
        writer.journal.as_mut().map_or(Ok(()), Journal::truncate)
    }

    /// Gives free space back to the file system. Returns false if a reader is in the way.
    pub(crate) fn shrink(&self) -> Result<bool> {
        self.recover()?;
        let mut writer = lock(&self.writer);
        self.guarded(|| {
            self.empty_journal(&mut writer)?;
            let mut open = lock(&self.open);
            open.snapshot = None;
            match open.database()?.compact(redb::CompactionMode::Maximum) {
                Ok(_) => Ok(true),
                Err(redb::CompactionError::TransactionInProgress) => Ok(false),
                Err(error) => Err(storage_error(error)),
            }
        })
    }

    /// Lets go of the files. Readers that remain get errors.
    pub(crate) fn close(&self) {
        let mut writer = lock(&self.writer);
        // A failure here loses nothing: every commit is already on disk.
        let is_sound = !self.is_salvaging
            && !self.is_broken()
            && self.guarded(|| self.empty_journal(&mut writer)).is_ok();
        writer.journal = None;
        let mut open = lock(&self.open);
        let last = std::mem::replace(&mut *open, Open { closed: true, ..Open::default() });
        let _ = self.guarded(|| {
            if is_sound {
                drop(last)
            } else {
                last.abandon()
            }
            Ok(())
        });
    }

    /// As [`unpanicked`], and the store is opened afresh after a panic or a failure of the disk.
    pub(crate) fn guarded<R>(&self, work: impl FnOnce() -> Result<R>) -> Result<R> {
        let (result, is_fatal) = match unpanicked(|| Ok(work())) {
            Ok(result) => (result, self.health.has_failed_write.load(Ordering::Acquire)),
            Err(error) => (Err(error), true),
        };
        if is_fatal && result.as_ref().is_err_and(|error| error.kind() == ErrorKind::Failed) {
            self.health.broken.store(true, Ordering::Release);
        }
        result
    }
}

/// By table and key, each value in the order of the file. That has the latest round first, and an
/// earlier one may have another chain's block under the same key.
type Entries = BTreeMap<(String, Vec<u8>), Vec<Vec<u8>>>;

/// What a store's journal puts in its tables, read without the store, and whether it lacks a record.
pub(crate) fn journal_entries(disk: &dyn Disk) -> Result<(Entries, bool)> {
    let mut entries = Entries::new();
    let Some(file) = disk.open_journal().map_err(disk_error)? else { return Ok((entries, false)) };
    let (changes, has_gap) = Journal::open(file, 0)?.every_change()?;
    for change in changes.iter() {
        let Change { table, key, value } = change?;
        if let Some(value) = value.and_then(|sealed| table::unsealed(key, sealed)) {
            entries.entry((table.into(), key.to_vec())).or_default().push(value.to_vec());
        }
    }
    Ok((entries, has_gap))
}

/// redb may panic on a damaged page; that must reach the app as an error.
pub(crate) fn unpanicked<R>(work: impl FnOnce() -> Result<R>) -> Result<R> {
    catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(|panic| {
        #[cfg(any(test, feature = "testing"))]
        crate::testing::note_panic();
        let text = panic.downcast_ref::<String>().map(String::as_str);
        Err(Error::damaged(
            text.or(panic.downcast_ref::<&str>().copied()).unwrap_or("a page is unreadable"),
        ))
    })
}

impl Open {
    /// Lets go as a crash would. redb otherwise commits as it closes, and on a damaged file that can
    /// panic again while it unwinds, which aborts the process. It writes nothing if it is dropped
    /// during an unwind, and this one prints nothing.
    fn abandon(self) {
        if cfg!(panic = "unwind") && self.database.is_some() {
            let _ = catch_unwind(AssertUnwindSafe(move || {
                let _dropped = self;
                resume_unwind(Box::new(()))
            }));
        }
    }

    fn database(&mut self) -> Result<&mut Database> {
        self.database.as_mut().ok_or_else(Error::stopped)
    }
}

/// Stamps a new store with a format version, and refuses a store with one that is too new.
fn check_format(database: &Database) -> Result<()> {
    let txn = database.begin_read().map_err(storage_error)?;
    if txn.list_tables().map_err(storage_error)?.next().is_some() {
        let table =
            Table::new(tables::LOCAL, |table| txn.open_table(table).map_err(storage_error))?;
        let version = u32::from_be_bytes(table.required(local::FORMAT, "the format version")?);
        return codec::check_version("the store", version, NEWEST_FORMAT)
            .map_err(|error| Error::new(ErrorKind::Failed, error));
    }
    let txn = database.begin_write().map_err(storage_error)?;
    let (mut tables, _) = Tables::open(|table| txn.open_table(table).map_err(storage_error))?;
    tables.local.put_record(local::FORMAT, &FIRST_FORMAT.to_be_bytes())?;
    drop(tables);
    txn.commit().map_err(storage_error)
}

/// Brings the store up to the end of its journal. This needs no room on the disk.
fn replay(journal: &Journal, database: &Database) -> Result<()> {
    if journal.is_empty() {
        return Ok(());
    }
    let txn = database.begin_write().map_err(storage_error)?;
    let place = local_table(&txn)?.record(local::JOURNAL)?;
    let Some(place) = place else { return Ok(()) };
    let (changes, end) = journal.backlog(place)?;
    for change in changes.iter() {
        let Change { table, key, value } = change?;
        let mut table =
            txn.open_table(TableDefinition::<&[u8], &[u8]>::new(table)).map_err(storage_error)?;
        match value {
            Some(value) => table.insert(&**key, &**value).map_err(storage_error)?,
            None => table.remove(&**key).map_err(storage_error)?,
        };
    }
    if end == place { Ok(()) } else { commit_in_memory(txn, end) }
}

fn commit_in_memory(mut txn: WriteTransaction, next: Place) -> Result<()> {
    txn.set_durability(Durability::None).map_err(storage_error)?;
    commit_at(txn, next)
}

/// `next` is the first record of the journal that the store will lack.
fn commit_at(txn: WriteTransaction, next: Place) -> Result<()> {
    local_table(&txn)?.put_record(local::JOURNAL, &next)?;
    txn.commit().map_err(storage_error)
}

fn local_table(txn: &WriteTransaction) -> Result<Table<Writable<'_>>> {
    Table::new(tables::LOCAL, |table| txn.open_table(table).map_err(storage_error))
}

/// A panic while a lock was held has already marked the store for reopening.
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
