//! Reads and writes a store's pages together with their checks.
//!
//! redb never writes over a page of its last durable commit, and no check is written but those of the
//! pages that it writes. A header that leads to new pages is written only after they and their checks
//! are on disk. So a power cut can part a page from its check only where no commit needs either.

use std::collections::BTreeMap;
use std::io;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, PoisonError, RwLock, RwLockReadGuard, RwLockWriteGuard};

use redb::{BackendError, StorageBackend};

use super::PAGE_BYTES;
use super::guard::{Check, Guard, checksum};
use super::header::{Header, REDB_BYTES, SECTOR_BYTES, Sector, is_plain};
use crate::secrecy::{Keyring, SEAL_BYTES};
use crate::store::failure::storage_error;
use crate::{Error, Result};

const PAGE: usize = PAGE_BYTES as usize;
/// Checks wait in memory for the next sync, so that neighbours share a write, unless there are this many.
const MOST_UNSAVED: usize = 8192;
/// How much is copied or checked at a time.
const CHUNK_BYTES: u64 = 1 << 20;
/// Moving the table takes two syncs, so a file shrinks only by at least this, and a 32nd of itself.
const LEAST_SHRINK_BYTES: u64 = 128 << 10;

type File = Box<dyn StorageBackend>;

/// The number of a page that has failed its check, or 0. It outlasts an opening of the file.
pub(in crate::store) type Suspect = Arc<AtomicU64>;

#[derive(Debug)]
pub(in crate::store) enum Found {
    Checked(Box<Pages>),
    /// A file of redb's alone, as release 1 leaves it.
    Unchecked(File),
}

#[derive(Debug)]
pub(in crate::store) struct Pages {
    file: File,
    guard: Guard,
    suspect: Suspect,
    /// Held to write the table or the header, and through each sync. Taken before `now`.
    saved: Mutex<Saved>,
    /// Never held through a sync, so readers do not wait for one.
    now: RwLock<Now>,
}

#[derive(Debug)]
struct Saved {
    header: Header,
    /// Whether this opening has written both copies. An earlier one may have left them unsynced.
    is_own: bool,
    /// The length of the file. The header's copy is in its last page.
    end: u64,
}

#[derive(Debug)]
struct Now {
    header: Header,
    unsaved: BTreeMap<u64, Check>,
    has_unsynced_pages: bool,
}

impl Pages {
    /// Writes nothing. An empty file becomes a store with its first length, encrypted if there are `keys`.
    pub(in crate::store) fn open(
        file: File,
        keys: Option<&Keyring>,
        suspect: Suspect,
    ) -> Result<Found> {
        let end = file.len().map_err(storage_error)?;
        if end == 0 {
            let pages = Self::new(file, (Header::EMPTY, Guard::for_new_file(keys)), 0, suspect);
            return Ok(Found::Checked(pages));
        }
        if end < 2 * PAGE_BYTES {
            return Err(Error::damaged("it is cut short, or is no store"));
        }
        let first = sector_at(&file, 0)?;
        let mut found = Header::decode(&first, keys)?;
        if found.is_none() {
            let copy = sector_at(&file, last_page(end))?;
            found = Header::decode(&copy, keys)?.filter(|(copy, _)| copy.stands_for(&first));
        }
        let pages = match found {
            Some(found) => Self::new(file, found, end, suspect),
            None if is_plain(&first) => return Ok(Found::Unchecked(file)),
            None => return Err(Error::damaged("its header is unreadable, or it is no store")),
        };
        let header = pages.now().header.clone();
        if header.len > header.checks_at || header.checks_at > end || pages.end_for(&header) > end {
            return Err(Error::damaged("it is cut short"));
        }
        pages.recheck_suspect(&header);
        Ok(Found::Checked(pages))
    }

    /// Gives an unchecked file its checks, in place. It stays a file of redb's until the last write.
    pub(in crate::store) fn adopt(file: File, suspect: Suspect) -> Result<Box<Self>> {
        let header = unchecked_header(&file)?;
        let len = header.len;
        let pages = Self::new(file, (header, Guard::Plain), len, suspect);
        pages.check_all().map_err(storage_error).inspect_err(|_| {
            // Unless a header is out, the table is only free space that the next attempt would add to.
            if !pages.saved().is_own {
                let _ = pages.file.set_len(len);
            }
        })?;
        Ok(pages)
    }

    fn check_all(&self) -> Result<(), BackendError> {
        let (mut saved, header) = (self.saved(), self.now().header.clone());
        saved.end = self.end_for(&header);
        self.file.set_len(saved.end)?;
        for start in (0..header.len).step_by(CHUNK_BYTES as usize) {
            let mut chunk = vec![0; CHUNK_BYTES.min(header.len - start) as usize];
            self.file.read(start, &mut chunk)?;
            let numbered = (start / PAGE_BYTES..).zip(chunk.chunks(PAGE));
            self.now_mut().unsaved.extend(numbered.map(|(at, page)| (at, checksum(at, page))));
            self.save_checks(&saved)?;
        }
        self.file.sync_data()?;
        self.save_header(&mut saved, header)?;
        self.file.sync_data()
    }

    fn new(file: File, (header, guard): (Header, Guard), end: u64, suspect: Suspect) -> Box<Self> {
        let saved = Mutex::new(Saved { header: header.clone(), is_own: false, end });
        let now = RwLock::new(Now { header, unsaved: BTreeMap::new(), has_unsynced_pages: false });
        Box::new(Self { file, guard, suspect, saved, now })
    }

    /// A page is suspect only for as long as it fails: a card may misread once.
    fn recheck_suspect(&self, header: &Header) {
        let fails = |number: &u64| {
            (1..header.len / PAGE_BYTES).contains(number)
                && !matches!(self.read_pages(*number, &mut [0; PAGE]), Ok(None))
        };
        let known = [header.suspect, self.suspect.load(Ordering::Acquire)];
        let suspect = known.into_iter().find(fails).unwrap_or(0);
        self.suspect.store(suspect, Ordering::Release);
        self.now_mut().header.suspect = suspect;
    }

    pub(in crate::store) fn is_encrypted(&self) -> bool {
        self.guard.is_sealed()
    }

    /// Whether the file's last user ended without closing it. redb does not tell.
    pub(in crate::store) fn was_left_open(&self) -> bool {
        self.now().header.was_left_open()
    }

    /// If not, the pages may have been damaged before they got their checks.
    pub(in crate::store) fn is_verified(&self) -> bool {
        self.now().header.is_verified
    }

    pub(in crate::store) fn note_verified(&self) {
        self.now_mut().header.is_verified = true;
    }

    pub(in crate::store) fn file_bytes(&self) -> u64 {
        self.saved().end
    }

    pub(super) fn header(&self) -> Header {
        self.now().header.clone()
    }

    /// Makes a new file stand for the one that has this header.
    pub(super) fn take_after(&self, other: &Header) -> Result<(), BackendError> {
        self.set_len(other.len)?;
        let header = &mut self.now_mut().header;
        *header = Header { checks_at: header.checks_at, ..other.clone() };
        Ok(())
    }

    /// Reads whole pages from `first` on, and gives the number of one that fails its check.
    pub(in crate::store) fn read_pages(
        &self,
        first: u64,
        out: &mut [u8],
    ) -> Result<Option<u64>, BackendError> {
        let (width, count) = (self.guard.check_bytes(), out.len() / PAGE);
        let mut stored = vec![0; count * width];
        {
            let now = self.now();
            if first + count as u64 > now.header.len / PAGE_BYTES {
                return Err(io::Error::from(io::ErrorKind::UnexpectedEof).into());
            }
            self.file.read(now.header.checks_at + first * width as u64, &mut stored)?;
            for (number, check) in now.unsaved.range(first..first + count as u64) {
                stored[(number - first) as usize * width..][..width]
                    .copy_from_slice(&check[..width]);
            }
        }
        self.file.read(first * PAGE_BYTES, out)?;
        for ((number, page), stored) in
            (first..).zip(out.chunks_mut(PAGE)).zip(stored.chunks(width))
        {
            let mut check = [0; SEAL_BYTES];
            check[..width].copy_from_slice(stored);
            if !self.guard.admit(number, page, &check) {
                return Ok(Some(number));
            }
        }
        Ok(None)
    }

    /// Keeps the first failure in the header, so that the next process knows of it too.
    fn note_damage(&self, number: u64) -> BackendError {
        if self.suspect.compare_exchange(0, number, Ordering::AcqRel, Ordering::Acquire).is_ok() {
            let mut saved = self.saved();
            self.now_mut().header.suspect = number;
            let header = Header { suspect: number, ..saved.header.clone() };
            // If this fails, the next read of the page finds it again.
            let _ = self.save_header(&mut saved, header);
        }
        io::Error::new(io::ErrorKind::InvalidData, format!("page {number} fails its check")).into()
    }

    fn save_checks(&self, saved: &Saved) -> Result<(), BackendError> {
        let (width, unsaved) = (self.guard.check_bytes(), self.now().unsaved.clone());
        let unsaved = Vec::from_iter(unsaved);
        for run in unsaved.chunk_by(|one, next| one.0 + 1 == next.0) {
            let bytes = Vec::from_iter(run.iter().map(|(_, check)| &check[..width])).concat();
            self.file.write(saved.header.checks_at + run[0].0 * width as u64, &bytes)?;
        }
        let is_saved = |number: &u64, check: &Check| {
            unsaved
                .binary_search_by_key(number, |(at, _)| *at)
                .is_ok_and(|at| unsaved[at].1 == *check)
        };
        self.now_mut().unsaved.retain(|number, check| !is_saved(number, check));
        Ok(())
    }

    fn save_header(&self, saved: &mut Saved, header: Header) -> Result<(), BackendError> {
        let sector = header.encode(&self.guard);
        saved.is_own = true;
        self.file.write(0, &sector)?;
        self.file.write(last_page(saved.end), &sector)?;
        saved.header = header;
        Ok(())
    }

    /// Gives the file a new length, with the table at `checks_at`. Until the header that names it is on
    /// disk, the old table is whole and in use.
    fn move_table(&self, saved: &mut Saved, len: u64, checks_at: u64) -> Result<(), BackendError> {
        self.save_checks(saved)?;
        let (old, old_end) = (self.header(), saved.end);
        let header = Header { len, checks_at, ..old.clone() };
        let end = self.end_for(&header);
        if end > old_end {
            self.file.set_len(end)?;
            saved.end = end;
        }
        let bytes = old.len.min(len) / PAGE_BYTES * self.guard.check_bytes() as u64;
        for start in (0..bytes).step_by(CHUNK_BYTES as usize) {
            let mut chunk = vec![0; CHUNK_BYTES.min(bytes - start) as usize];
            self.file.read(old.checks_at + start, &mut chunk)?;
            self.file.write(checks_at + start, &chunk)?;
        }
        if bytes > 0 {
            self.file.sync_data()?;
        }
        saved.end = end;
        self.save_header(saved, header)?;
        self.file.sync_data()?;
        {
            let header = &mut self.now_mut().header;
            (header.len, header.checks_at) = (len, checks_at);
        }
        if end < old_end { self.file.set_len(end) } else { Ok(()) }
    }

    /// The least length of a file with this header.
    fn end_for(&self, header: &Header) -> u64 {
        let table_bytes = header.len / PAGE_BYTES * self.guard.check_bytes() as u64;
        header.checks_at + table_bytes.next_multiple_of(PAGE_BYTES) + PAGE_BYTES
    }

    fn saved(&self) -> std::sync::MutexGuard<'_, Saved> {
        self.saved.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn now(&self) -> RwLockReadGuard<'_, Now> {
        self.now.read().unwrap_or_else(PoisonError::into_inner)
    }

    fn now_mut(&self) -> RwLockWriteGuard<'_, Now> {
        self.now.write().unwrap_or_else(PoisonError::into_inner)
    }
}

/// redb reads and writes either its header or whole pages.
impl StorageBackend for Pages {
    fn len(&self) -> Result<u64, BackendError> {
        Ok(self.now().header.len)
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Result<(), BackendError> {
        if offset == 0 && out.len() <= REDB_BYTES {
            out.copy_from_slice(&self.now().header.redb[..out.len()]);
            return Ok(());
        }
        let failed = self.read_pages(first_page(offset, out.len())?, out)?;
        failed.map_or(Ok(()), |number| Err(self.note_damage(number)))
    }

    fn write(&self, offset: u64, data: &[u8]) -> Result<(), BackendError> {
        if offset == 0 && data.len() <= REDB_BYTES {
            self.now_mut().header.redb[..data.len()].copy_from_slice(data);
            return Ok(());
        }
        let first = first_page(offset, data.len())?;
        if offset + data.len() as u64 > self.now().header.len {
            return Err(io::Error::from(io::ErrorKind::UnexpectedEof).into());
        }
        let checks = self.guard.write(first, data, |stored| self.file.write(offset, stored))?;
        let mut now = self.now_mut();
        now.unsaved.extend((first..).zip(checks));
        now.has_unsynced_pages = true;
        let is_full = now.unsaved.len() > MOST_UNSAVED;
        drop(now);
        // A reader may be writing pages out, and must not wait for a sync.
        match is_full.then(|| self.saved.try_lock()) {
            Some(Ok(saved)) => self.save_checks(&saved),
            _ => Ok(()),
        }
    }

    fn set_len(&self, len: u64) -> Result<(), BackendError> {
        let (mut saved, old) = (self.saved(), self.header());
        let in_place = Header { len, ..old.clone() };
        if len > old.checks_at || self.end_for(&in_place) > saved.end {
            let checks_at = len.max(saved.end);
            return self.move_table(&mut saved, len, checks_at);
        }
        self.now_mut().unsaved.split_off(&(len / PAGE_BYTES));
        let end = self.end_for(&Header { checks_at: len, ..in_place });
        if len < old.len && end + LEAST_SHRINK_BYTES.max(len / 32) <= old.checks_at {
            return self.move_table(&mut saved, len, len);
        }
        self.now_mut().header.len = len;
        Ok(())
    }

    fn sync_data(&self) -> Result<(), BackendError> {
        let mut saved = self.saved();
        let (header, has_pages) = {
            let mut now = self.now_mut();
            (now.header.clone(), std::mem::take(&mut now.has_unsynced_pages))
        };
        self.save_checks(&saved)?;
        if header != saved.header || !saved.is_own {
            if has_pages && !header.keeps_commit_of(&saved.header) {
                self.file.sync_data()?;
            }
            self.save_header(&mut saved, header)?;
        }
        self.file.sync_data()
    }

    fn close(&self) -> Result<(), BackendError> {
        self.file.close()
    }
}

/// How a file of release 1 stands, with its table still to come at its end.
pub(super) fn unchecked_header(file: &File) -> Result<Header> {
    let len = file.len().map_err(storage_error)?;
    if !len.is_multiple_of(PAGE_BYTES) {
        return Err(Error::damaged("it is cut short"));
    }
    let redb = *sector_at(file, 0)?.first_chunk().expect("320 of 512 bytes");
    Ok(Header { redb, len, checks_at: len, suspect: 0, is_verified: false })
}

fn first_page(offset: u64, bytes: usize) -> io::Result<u64> {
    let is_whole = offset > 0 && offset.is_multiple_of(PAGE_BYTES) && bytes.is_multiple_of(PAGE);
    let error = || io::Error::new(io::ErrorKind::InvalidData, "a page is out of its place");
    is_whole.then_some(offset / PAGE_BYTES).ok_or_else(error)
}

fn last_page(end: u64) -> u64 {
    (end / PAGE_BYTES - 1) * PAGE_BYTES
}

fn sector_at(file: &File, offset: u64) -> Result<Sector> {
    let mut sector = [0; SECTOR_BYTES];
    file.read(offset, &mut sector).map(|()| sector).map_err(storage_error)
}
