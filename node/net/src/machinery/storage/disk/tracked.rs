//! A file that notices when it is removed, replaced, or written by another program.
//!
//! Its path must still lead to the inode that was opened, and that must have the length, the first
//! bytes and the last write that this process left in it. Times are not used: `touch` and backup
//! programs change them without harm, and two writes within a tick share one.
//!
//! A file that another program wrote is neither read nor written again, so what was put there stays whole.

use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, Weak};
use std::time::{Duration, Instant};

use bayou_certs::files::{self, Readers};
use redb::{BackendError, StorageBackend};

use super::sighting::{Sighting, len_of};
use crate::machinery::lock::lock;

/// Covers the store's header, which each checkpoint changes, and the round of a journal's first record.
const HEAD_BYTES: usize = 512;
/// Covers the checksum that ends a record of the journal.
const TAIL_BYTES: usize = 64;
/// A burst of reads or writes looks at the file this often, rather than for every page.
const BURST: Duration = Duration::from_millis(1);

#[derive(Debug)]
pub(super) struct Tracked {
    pub path: PathBuf,
    /// The store, if this is its journal.
    store: Option<Arc<Tracked>>,
    /// Held while writing, so that a check never takes this process's own write for another's.
    state: Mutex<State>,
    is_overwritten: AtomicBool,
}

#[derive(Debug, Default)]
struct State {
    /// The file as it was first opened.
    identity: Option<Sighting>,
    file: Weak<File>,
    /// `None` after an I/O error, when there is no telling what the file holds.
    content: Option<Content>,
    /// When the content was last compared, unless a sync has ended that burst.
    compared_at: Option<Instant>,
}

/// Enough of a file to tell it from an earlier copy of itself.
#[derive(Debug)]
struct Content {
    len: u64,
    head: Sample,
    last_write: Sample,
}

#[derive(Debug, Default)]
struct Sample {
    offset: u64,
    bytes: Vec<u8>,
}

impl Tracked {
    pub(super) fn new(path: PathBuf, store: Option<Arc<Self>>) -> Arc<Self> {
        Arc::new(Self { path, store, state: Mutex::default(), is_overwritten: false.into() })
    }

    /// Only the first opening makes a file that is missing. A later one takes no other file.
    pub(super) fn open(self: &Arc<Self>) -> io::Result<Box<dyn StorageBackend>> {
        self.check()?;
        let mut state = lock(&self.state);
        let file = Arc::new(if state.identity.is_some() {
            files::open(&self.path, true).inspect(forget_cached_pages)?
        } else {
            files::open_or_create(&self.path, Readers::FoldersOwner)?
        });
        let found = Sighting::from(file.metadata()?);
        if found.len() == 0 {
            files::sync_parent(&self.path)?;
        }
        state.identity.get_or_insert(found);
        (state.file, state.content) = (Arc::downgrade(&file), Content::of(&file).ok());
        Ok(Box::new(Backend { file, tracked: self.clone() }))
    }

    /// Fails unless what is written to the file will be found at its path.
    pub(super) fn check(&self) -> io::Result<()> {
        let mut state = lock(&self.state);
        let Some(identity) = &state.identity else { return Ok(()) };
        let found = Sighting::at(&self.path).map_err(|error| match error.kind() {
            ErrorKind::NotFound | ErrorKind::NotADirectory => self.displaced("removed or moved"),
            _ => io::Error::new(error.kind(), format!("{}: {error}", self.path.display())),
        })?;
        if !identity.is_same_file(&found) {
            return Err(self.displaced("replaced"));
        }
        // redb would make a new store of an emptied one.
        if found.len() == 0 && identity.len() > 0 && self.store.is_none() {
            self.is_overwritten.store(true, Ordering::Release);
        }
        let file = state.file.upgrade();
        let file = file.map_or_else(|| files::open(&self.path, false).map(Arc::new), Ok)?;
        self.compare(&mut state, &file, found.len())
    }

    fn compare(&self, state: &mut State, file: &File, len: u64) -> io::Result<()> {
        if state.content.as_ref().is_some_and(|content| !content.is_in(file, len)) {
            self.is_overwritten.store(true, Ordering::Release);
        }
        self.refuse_overwritten()
    }

    fn compare_if_due(&self, state: &mut State, file: &File) -> io::Result<()> {
        if state.compared_at.is_some_and(|at| at.elapsed() < BURST) {
            return self.refuse_overwritten();
        }
        state.compared_at = Some(Instant::now());
        self.compare(state, file, len_of(file)?)
    }

    fn refuse_overwritten(&self) -> io::Result<()> {
        if self.is_overwritten.load(Ordering::Acquire) {
            return Err(self.displaced("overwritten"));
        }
        Ok(())
    }

    fn displaced(&self, how: &str) -> io::Error {
        io::Error::other(format!(
            "{} was {how} while the node had it open, so no write can last; stop the node and \
             start it again",
            self.path.display()
        ))
    }
}

impl Content {
    fn of(file: &File) -> io::Result<Self> {
        let len = len_of(file)?;
        let mut bytes = vec![0; len.min(HEAD_BYTES as u64) as usize];
        file.read_exact_at(&mut bytes, 0)?;
        Ok(Self { len, head: Sample { offset: 0, bytes }, last_write: Sample::default() })
    }

    fn is_in(&self, file: &File, len: u64) -> bool {
        self.len == len && self.head.is_in(file) && self.last_write.is_in(file)
    }

    fn note_len(&mut self, len: u64) {
        self.len = len;
        self.head.bytes.resize(len.min(HEAD_BYTES as u64) as usize, 0);
        self.last_write.bytes.truncate(len.saturating_sub(self.last_write.offset) as usize);
    }

    fn note_write(&mut self, offset: u64, data: &[u8]) {
        let end = offset + data.len() as u64;
        self.note_len(self.len.max(end));
        if offset < HEAD_BYTES as u64 {
            let head = &mut self.head.bytes[offset as usize..];
            let shared = head.len().min(data.len());
            head[..shared].copy_from_slice(&data[..shared]);
        }
        let tail = &data[data.len().saturating_sub(TAIL_BYTES)..];
        self.last_write.offset = end - tail.len() as u64;
        tail.clone_into(&mut self.last_write.bytes);
    }
}

impl Sample {
    /// A read that fails is the disk's fault, and the store will meet it by itself.
    fn is_in(&self, file: &File) -> bool {
        let found = &mut [0; HEAD_BYTES][..self.bytes.len()];
        match file.read_exact_at(found, self.offset) {
            Ok(()) => *found == *self.bytes,
            Err(error) => error.kind() != ErrorKind::UnexpectedEof,
        }
    }
}

#[derive(Debug)]
struct Backend {
    file: Arc<File>,
    tracked: Arc<Tracked>,
}

impl Backend {
    fn change(
        &self,
        change: impl FnOnce(&File) -> io::Result<()>,
        note: impl FnOnce(&mut Content),
    ) -> Result<(), BackendError> {
        let mut state = lock(&self.tracked.state);
        self.tracked.compare_if_due(&mut state, &self.file)?;
        change(&self.file).inspect_err(|_| state.content = None)?;
        state.content.as_mut().map(note);
        Ok(())
    }
}

impl StorageBackend for Backend {
    fn len(&self) -> Result<u64, BackendError> {
        Ok(len_of(&self.file)?)
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Result<(), BackendError> {
        // Readers never wait, and whoever has the lock is comparing anyway.
        match self.tracked.state.try_lock() {
            Ok(mut state) => self.tracked.compare_if_due(&mut state, &self.file)?,
            Err(_) => self.tracked.refuse_overwritten()?,
        }
        Ok(self.file.read_exact_at(out, offset)?)
    }

    fn set_len(&self, len: u64) -> Result<(), BackendError> {
        // The checkpoint before this went to a store that is gone. The one in its place may need these records.
        self.tracked.store.iter().try_for_each(|store| store.check())?;
        self.change(|file| file.set_len(len), |content| content.note_len(len))
    }

    fn sync_data(&self) -> Result<(), BackendError> {
        let synced = files::sync_data(&self.file);
        let mut state = lock(&self.tracked.state);
        let known = state.content.take();
        state.compared_at = None;
        synced?;
        state.content = known.or_else(|| Content::of(&self.file).ok());
        Ok(())
    }

    fn write(&self, offset: u64, data: &[u8]) -> Result<(), BackendError> {
        self.change(
            |file| file.write_all_at(data, offset),
            |content| content.note_write(offset, data),
        )
    }
}

/// After a sync that failed, Linux may go on showing pages that it will never write.
fn forget_cached_pages(_file: &File) {
    #[cfg(any(target_os = "linux", target_os = "android"))]
    let _ = rustix::fs::fadvise(_file, 0, None, rustix::fs::Advice::DontNeed);
}
