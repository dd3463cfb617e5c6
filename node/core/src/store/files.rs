//! Opens, commits to and closes the two files: one writer, readers that never wait for it, and
//! recovery from errors.

use std::collections::BTreeMap;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use redb::{Database, Durability, ReadableDatabase, StorageBackend, TableDefinition};

use super::backend::{FileHealth, Watched, disk_error, storage_error};
use super::journal::{Edit, Edits, Journal, Place};
use super::names::{self, local};
use super::table::{self, Table, Writable};
use super::txn::{ReadTxn, Tables, WriteTxn};
use crate::panics::{in_redb, outside_redb, unpanicked};
use crate::{Disk, Error, ErrorKind, Level, Result, codec};

/// A store keeps the first version, which release 1 can open, until it holds something of level 2.
const FIRST_FORMAT: u32 = 1;
const NEWEST_FORMAT: u32 = 2;
/// A file up to this size has every page checked when it is opened, which takes milliseconds.
const CHECK_ON_OPEN_BYTES: u64 = 16 << 20;

/// `M` is what readers make of one commit.
pub(crate) struct Store<M> {
    disk: Arc<dyn Disk>,
    cache_bytes: usize,
    purpose: Purpose,
    /// Held to write, to reopen and to close. Taken before `open`.
    writer: Mutex<Writer>,
    open: Mutex<Open<M>>,
    health: Arc<FileHealth>,
    /// Whether it was found not closed cleanly, and without its journal.
    missed_journal: AtomicBool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Purpose {
    Use,
    /// Read what can still be read of the redb file alone, rather than refuse damage.
    Salvage,
}

struct Writer {
    journal: Option<Journal>,
    /// The id of the last round begun here. They count up from a random number.
    round: u128,
}

struct Open<M> {
    database: Option<Database>,
    /// Shared by readers until the next commit, which saves each the opening of every table.
    moment: Option<Arc<M>>,
    closed: bool,
}

impl<M> Store<M> {
    /// `nonce` is random.
    pub(crate) fn open(disk: Arc<dyn Disk>, cache_bytes: usize, nonce: [u8; 16]) -> Result<Self> {
        Self::open_for(Purpose::Use, disk, cache_bytes, nonce)
    }

    /// Opens a file whose pages may not pass a check, to read what can still be read.
    pub(crate) fn open_damaged(disk: Arc<dyn Disk>, cache_bytes: usize) -> Result<Self> {
        Self::open_for(Purpose::Salvage, disk, cache_bytes, [0; 16])
    }

    /// Opens a new file for one transaction. That is a checkpoint, so its round stays empty.
    pub(crate) fn open_for_copy(disk: Arc<dyn Disk>, cache_bytes: usize) -> Result<Self> {
        Self::open_for(Purpose::Use, disk, cache_bytes, [0; 16])
    }

    fn open_for(
        purpose: Purpose,
        disk: Arc<dyn Disk>,
        cache_bytes: usize,
        nonce: [u8; 16],
    ) -> Result<Self> {
        let writer = Mutex::new(Writer { journal: None, round: u128::from_be_bytes(nonce) });
        let (open, health, missed_journal) = Default::default();
        let store = Self { disk, cache_bytes, purpose, writer, open, health, missed_journal };
        store.guard_redb(|| store.reopen(&mut lock(&store.writer), &mut lock(&store.open)))?;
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
        self.guard_redb(|| self.reopen(&mut writer, &mut open))
    }

    fn reopen(&self, writer: &mut Writer, open: &mut Open<M>) -> Result<()> {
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
            .set_check_integrity_on_open(
                size <= CHECK_ON_OPEN_BYTES && self.purpose == Purpose::Use,
            )
            .create_with_backend(backend)
            .map_err(storage_error)?;
        check_format(&database)?;
        if self.purpose == Purpose::Use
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

    /// The last commit, as `read` makes it.
    pub(crate) fn moment(&self, read: impl FnOnce(ReadTxn) -> Result<M>) -> Result<Arc<M>> {
        self.recover()?;
        let mut open = lock(&self.open);
        if let Some(moment) = &open.moment {
            return Ok(moment.clone());
        }
        let moment = self.guarded(|| read(open.begin_read()?))?;
        Ok(open.moment.insert(Arc::new(moment)).clone())
    }

    /// Reads the last commit, for a caller that cannot make an `M` of it yet.
    pub(crate) fn read<R>(&self, read: impl FnOnce(ReadTxn) -> Result<R>) -> Result<R> {
        self.guarded(|| read(lock(&self.open).begin_read()?))
    }

    /// Runs `work` in a transaction, which is on disk when this returns `Ok`. Says whether it changed anything.
    pub(crate) fn write<R>(&self, work: impl FnOnce(&WriteTxn) -> Result<R>) -> Result<(R, bool)> {
        self.disk.check_in_place()?;
        self.recover()?;
        let mut writer = lock(&self.writer);
        self.guard_redb(|| {
            let txn = begin_write(lock(&self.open).database()?)?;
            let result = outside_redb(|| work(&txn))?;
            if txn.changes.borrow().is_empty() {
                return Ok((result, false));
            }
            self.commit(&mut writer, txn)?;
            self.disk.check_in_place().map(|()| (result, true))
        })
    }

    /// Readers see a transaction only once it is on disk, by the journal or as a checkpoint.
    fn commit(&self, writer: &mut Writer, mut txn: WriteTxn) -> Result<()> {
        let changes = &txn.changes.take();
        let committed = if let Some(journal) = &mut writer.journal
            && let Some(place) = journal.place_for(changes)
        {
            journal.append(changes).and_then(|()| commit_in_memory(txn, place.next()))
        } else {
            writer.round = writer.round.wrapping_add(1);
            let first = Place { round: writer.round.to_be_bytes(), number: 0 };
            // This commits in two phases. Otherwise redb would take damage found after a crash for a
            // torn commit, and go back a whole round without a word.
            txn.raw.set_quick_repair(true);
            commit_at(txn, first)
                .map(|()| writer.journal.iter_mut().for_each(|journal| journal.begin_round(first)))
        };
        lock(&self.open).moment = None;
        // It may have landed all the same, which only opening the files again will show.
        committed.inspect_err(|_| self.health.broken.store(true, Ordering::Release))
    }

    /// Leaves all in the redb file, and nothing in the journal.
    fn empty_journal(&self, writer: &mut Writer) -> Result<()> {
        if writer.journal.as_ref().is_none_or(Journal::is_empty) {
            return Ok(());
        }
        let txn = begin_write(lock(&self.open).database()?)?;
        txn.changes.replace(Edits::bulk());
        self.commit(writer, txn)?;
        writer.journal.as_mut().map_or(Ok(()), Journal::truncate)
    }

    /// Gives free space back to the file system. Returns false if a reader is in the way.
    pub(crate) fn shrink(&self) -> Result<bool> {
        self.recover()?;
        let mut writer = lock(&self.writer);
        self.guard_redb(|| {
            self.empty_journal(&mut writer)?;
            let mut open = lock(&self.open);
            open.moment = None;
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
        let is_sound = self.purpose == Purpose::Use
            && !self.is_broken()
            && self.guard_redb(|| self.empty_journal(&mut writer)).is_ok();
        writer.journal = None;
        let mut open = lock(&self.open);
        let last = std::mem::replace(&mut *open, Open { closed: true, ..Open::default() });
        let _ = self.guard_redb(|| {
            if is_sound {
                drop(last)
            } else {
                last.abandon()
            }
            Ok(())
        });
    }

    fn guard_redb<R>(&self, work: impl FnOnce() -> Result<R>) -> Result<R> {
        self.guarded(|| in_redb(work))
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
        let Edit { table, key, value } = change?;
        if let Some(value) = value.and_then(|sealed| table::unsealed(key, sealed)) {
            entries.entry((table.into(), key.to_vec())).or_default().push(value.to_vec());
        }
    }
    Ok((entries, has_gap))
}

impl<M> Default for Open<M> {
    fn default() -> Self {
        Self { database: None, moment: None, closed: false }
    }
}

impl<M> Open<M> {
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

    fn begin_read(&mut self) -> Result<ReadTxn> {
        let database = self.database()?;
        in_redb(|| database.begin_read()).map(ReadTxn).map_err(storage_error)
    }

    fn database(&mut self) -> Result<&mut Database> {
        self.database.as_mut().ok_or_else(Error::stopped)
    }
}

/// Stamps a new store with a format version, and refuses a store with one that is too new.
fn check_format(database: &Database) -> Result<()> {
    let txn = ReadTxn(database.begin_read().map_err(storage_error)?);
    if txn.0.list_tables().map_err(storage_error)?.next().is_some() {
        let version = txn.open(names::LOCAL)?.required(local::FORMAT, "the format version")?;
        return codec::check_version("the store", u32::from_be_bytes(version), NEWEST_FORMAT)
            .map_err(|error| Error::new(ErrorKind::Failed, error));
    }
    let txn = begin_write(database)?;
    names::ALL.into_iter().try_for_each(|name| (&txn).open(name).map(drop))?;
    local_table(&txn)?.put_record(local::FORMAT, &FIRST_FORMAT.to_be_bytes())?;
    txn.raw.commit().map_err(storage_error)
}

impl Table<Writable<'_>> {
    /// On the local table: keeps a build that cannot follow `level` from opening the store.
    pub(crate) fn require_level(&mut self, level: Level) -> Result<()> {
        let version = u32::from(level.number());
        if u32::from_be_bytes(self.required(local::FORMAT, "the format version")?) < version {
            self.put_record(local::FORMAT, &version.to_be_bytes())?;
            // The version is read before the journal is.
            self.bypass_journal();
        }
        Ok(())
    }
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

fn begin_write(database: &Database) -> Result<WriteTxn> {
    database.begin_write().map(WriteTxn::new).map_err(storage_error)
}

fn commit_in_memory(mut txn: WriteTxn, next: Place) -> Result<()> {
    txn.raw.set_durability(Durability::None).map_err(storage_error)?;
    commit_at(txn, next)
}

/// `next` is the first record of the journal that the store will lack.
fn commit_at(txn: WriteTxn, next: Place) -> Result<()> {
    local_table(&txn)?.put_record(local::JOURNAL, &next)?;
    txn.raw.commit().map_err(storage_error)
}

fn local_table(txn: &WriteTxn) -> Result<Table<Writable<'_>>> {
    txn.open(names::LOCAL)
}

/// A panic while a lock was held has already marked the store for reopening.
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
