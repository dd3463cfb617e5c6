//! Opens, commits to and closes the two files: one writer, readers that never wait for it, and
//! recovery from errors.

use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use redb::{CompactionMode, Database, ReadableDatabase};

use super::backend::FileHealth;
use super::failure::storage_error;
use super::journal::{Edits, Journal, Place};
use super::opening::{self, Opened, begin_write, commit_at, commit_in_memory};
use super::txn::{ReadTxn, WriteTxn};
use crate::panics::{in_redb, outside_redb, unpanicked};
use crate::{Disk, Error, ErrorKind, Result};

const COPY_CACHE_BYTES: usize = 8 << 20;

/// `M` is what readers make of one commit.
pub(crate) struct Store<M> {
    disk: Arc<dyn Disk>,
    cache_bytes: usize,
    purpose: Purpose,
    /// Held to write, to reopen and to close. Taken before `open`.
    writer: Mutex<Writer<M>>,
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

struct Writer<M> {
    journal: Option<Journal>,
    /// Files that a rewrite has replaced, while readers are still at work in them.
    replaced: Vec<Open<M>>,
    /// The id of the last round begun here. They count up from a random number.
    round: u128,
}

struct Open<M> {
    database: Option<Database>,
    /// Shared by readers until the next commit, which saves each the opening of every table.
    moment: Option<Arc<M>>,
    /// Each read transaction holds one count.
    readers: Arc<()>,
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

    /// Makes a new store of one transaction. That is a checkpoint, so its round stays empty.
    pub(crate) fn make(
        disk: Arc<dyn Disk>,
        fill: impl FnOnce(&WriteTxn) -> Result<()>,
    ) -> Result<()> {
        let store = Self::open(disk, COPY_CACHE_BYTES, [0; 16])?;
        let made = store.write(fill).and_then(|_| store.pack());
        store.close();
        made
    }

    fn open_for(
        purpose: Purpose,
        disk: Arc<dyn Disk>,
        cache_bytes: usize,
        nonce: [u8; 16],
    ) -> Result<Self> {
        let writer = Mutex::new(Writer {
            journal: None,
            replaced: Vec::new(),
            round: u128::from_be_bytes(nonce),
        });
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

    pub(crate) fn is_encrypted(&self) -> bool {
        self.health.is_encrypted.load(Ordering::Relaxed)
    }

    /// A page that has failed its check, in this process or an earlier one, and still does.
    pub(crate) fn damaged_page(&self) -> Option<u64> {
        Some(self.health.suspect.load(Ordering::Acquire)).filter(|page| *page != 0)
    }

    /// Whether a store that was [opened damaged](Self::open_damaged) may have hidden entries so far.
    pub(crate) fn has_patched(&self) -> bool {
        self.health.has_patched.load(Ordering::Acquire)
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

    fn reopen(&self, writer: &mut Writer<M>, open: &mut Open<M>) -> Result<()> {
        writer.journal = None;
        std::mem::take(open).abandon();
        let (disk, missed) = (&*self.disk, || self.missed_journal.store(true, Ordering::Relaxed));
        let Opened { database, journal } = match self.purpose {
            Purpose::Use => opening::open(disk, self.cache_bytes, &self.health, missed)?,
            Purpose::Salvage => opening::open_damaged(disk, self.cache_bytes, &self.health)?,
        };
        (open.database, writer.journal) = (Some(database), journal);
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
        writer.drop_replaced(Open::is_unread);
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
    fn commit(&self, writer: &mut Writer<M>, mut txn: WriteTxn) -> Result<()> {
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
    fn empty_journal(&self, writer: &mut Writer<M>) -> Result<()> {
        if writer.journal.as_ref().is_none_or(Journal::is_empty) {
            return Ok(());
        }
        let txn = begin_write(lock(&self.open).database()?)?;
        txn.changes.replace(Edits::bulk());
        self.commit(writer, txn)?;
        writer.journal.as_mut().map_or(Ok(()), Journal::truncate)
    }

    /// Copies the tables into a new file, which takes the old one's place. Readers go on meanwhile.
    ///
    /// Only this is sure to drop what was removed: redb leaves it in free pages, in the unused ends of
    /// pages, and as the keys that divide them.
    pub(crate) fn rewrite(&self) -> Result<()> {
        self.disk.check_in_place()?;
        self.recover()?;
        let mut writer = lock(&self.writer);
        self.guard_redb(|| {
            self.empty_journal(&mut writer)?;
            let source = lock(&self.open).begin_read()?;
            self.disk.replace(&|disk| Self::make(disk, |copy| source.copy_to(copy, None)))?;
            drop(source);
            let mut open = lock(&self.open);
            writer.replaced.push(Open { moment: None, ..std::mem::take(&mut *open) });
            writer.drop_replaced(Open::is_unread);
            self.health.broken.store(true, Ordering::Release);
            self.reopen(&mut writer, &mut open)
        })
    }

    /// Moves the pages together and gives the rest of the file back, unless a reader is in the way.
    pub(crate) fn pack(&self) -> Result<()> {
        self.recover()?;
        let mut writer = lock(&self.writer);
        self.guard_redb(|| {
            self.empty_journal(&mut writer)?;
            let mut open = lock(&self.open);
            open.moment = None;
            match open.database()?.compact(CompactionMode::Balanced) {
                Ok(_) | Err(redb::CompactionError::TransactionInProgress) => Ok(()),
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
        writer.drop_replaced(|_| true);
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

/// Migrates a store and empties its journal, so that it is whole in its one file.
pub fn settle_store(disk: Arc<dyn Disk>, nonce: [u8; 16]) -> Result<()> {
    let store = Store::<()>::open(disk, COPY_CACHE_BYTES, nonce)?;
    let settled = store.guard_redb(|| store.empty_journal(&mut lock(&store.writer)));
    store.close();
    settled
}

impl<M> Writer<M> {
    fn drop_replaced(&mut self, is_done: impl Fn(&Open<M>) -> bool) {
        self.replaced.extract_if(.., |open| is_done(open)).for_each(Open::abandon);
    }
}

impl<M> Default for Open<M> {
    fn default() -> Self {
        Self { database: None, moment: None, readers: Arc::default(), closed: false }
    }
}

impl<M> Open<M> {
    /// Lets go as a crash would. redb otherwise commits as it closes, which on a damaged file of
    /// release 1 can abort the process. It writes nothing if it is dropped during an unwind, and this
    /// one prints nothing.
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
        let raw = in_redb(|| database.begin_read()).map_err(storage_error)?;
        Ok(ReadTxn::new(raw, self.readers.clone()))
    }

    fn is_unread(&self) -> bool {
        Arc::strong_count(&self.readers) == 1
    }

    fn database(&mut self) -> Result<&mut Database> {
        self.database.as_mut().ok_or_else(Error::stopped)
    }
}

/// A panic while a lock was held has already marked the store for reopening.
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
