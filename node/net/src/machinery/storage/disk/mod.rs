//! A store's two files.

mod read_only;
mod sighting;
mod tracked;

use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::{fs, io};

use bayou_certs::files::{destination, sync_parent};
use bayou_core::{Disk, Error, Keyring, Result};
use redb::StorageBackend;

pub(crate) use self::read_only::ReadOnly;
use self::tracked::Tracked;
use super::names::JOURNAL;
use super::plain::{at, draft, read_if_there, replace_file};
use crate::machinery::lock::lock;

/// A store in a file.
pub(crate) struct FileDisk {
    path: PathBuf,
    keys: Option<Keyring>,
    files: Mutex<Files>,
}

#[derive(Clone)]
struct Files {
    store: Arc<Tracked>,
    journal: Option<Arc<Tracked>>,
}

impl Files {
    fn at(path: &Path, has_journal: bool) -> Self {
        let store = Tracked::new(path.into(), None);
        let journal = has_journal.then(|| Tracked::new(journal_of(path), Some(store.clone())));
        Self { store, journal }
    }
}

impl FileDisk {
    /// A store that is in use, with its journal beside it.
    pub(crate) fn journalled(path: &Path, keys: Option<Keyring>) -> Arc<Self> {
        Arc::new(Self { path: path.into(), keys, files: Mutex::new(Files::at(path, true)) })
    }

    /// A store that must be whole in its one file, as a draft or a backup is.
    pub(crate) fn alone(path: &Path, keys: Option<Keyring>) -> Arc<Self> {
        Arc::new(Self { path: path.into(), keys, files: Mutex::new(Files::at(path, false)) })
    }

    pub(crate) fn path(&self) -> &Path {
        &self.path
    }

    fn files(&self) -> Files {
        lock(&self.files).clone()
    }
}

impl Disk for FileDisk {
    fn open(&self) -> io::Result<Box<dyn StorageBackend>> {
        let Files { store, journal } = self.files();
        // Opening writes to the store, so it must not begin unless it can end.
        journal.iter().try_for_each(|journal| journal.check())?;
        store.open()
    }

    fn open_journal(&self) -> io::Result<Option<Box<dyn StorageBackend>>> {
        self.files().journal.as_ref().map(Tracked::open).transpose()
    }

    fn keys(&self) -> Option<Keyring> {
        self.keys.clone()
    }

    /// If the new name cannot be synced, the store counts as replaced, and takes no more writes.
    fn replace(&self, fill: &dyn Fn(Arc<dyn Disk>) -> Result<()>) -> Result<()> {
        let path = destination(&self.path).map_err(at(&self.path))?;
        let draft = draft(&path)?;
        fill(Self::alone(draft.path(), self.keys()))?;
        self.check_in_place()?;
        let mut files = lock(&self.files);
        draft.keep().map_err(at(&path))?;
        *files = Files::at(&self.path, files.journal.is_some());
        Ok(())
    }

    fn lacks_journal(&self) -> bool {
        self.files().journal.is_some_and(|journal| !journal.path.exists())
    }

    fn free_bytes(&self) -> Option<u64> {
        let found = rustix::fs::statvfs(self.path()).ok().filter(|found| found.f_blocks > 0)?;
        // The rest is kept for root.
        let blocks =
            if rustix::process::geteuid().is_root() { found.f_bfree } else { found.f_bavail };
        Some(blocks.saturating_mul(found.f_frsize))
    }

    fn check_in_place(&self) -> Result<()> {
        let files = lock(&self.files);
        let mut files = std::iter::once(&files.store).chain(&files.journal);
        files.try_for_each(|file| file.check()).map_err(Error::failed)
    }
}

pub(super) fn journal_of(store: &Path) -> PathBuf {
    store.with_added_extension(JOURNAL)
}

/// Renames a store that is closed. At every moment it has its journal beside it.
pub(crate) fn move_store(from: &Path, to: &Path) -> Result<()> {
    let journal = journal_of(from);
    replace_file(&journal_of(to), &read_if_there(&journal)?.unwrap_or_default())?;
    fs::rename(from, to).and_then(|()| sync_parent(to)).map_err(at(from))?;
    // One that is left behind does no harm: its records fit no other store.
    let _ = fs::remove_file(journal);
    Ok(())
}
