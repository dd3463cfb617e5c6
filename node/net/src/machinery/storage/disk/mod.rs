//! A store's two files.

mod sighting;
mod tracked;

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::{fs, io};

use bayou_certs::files::sync_parent;
use bayou_core::{Disk, Error, Result};
use redb::StorageBackend;

use self::tracked::Tracked;
use crate::machinery::storage::directory::{at, read_if_there, replace_file};

/// A store in a file.
pub(crate) struct FileDisk {
    store: Arc<Tracked>,
    journal: Option<Arc<Tracked>>,
}

impl FileDisk {
    /// A store that is in use, with its journal beside it.
    pub(crate) fn journalled(path: &Path) -> Arc<Self> {
        let store = Tracked::new(path.into(), None);
        let journal = Some(Tracked::new(journal_of(path), Some(store.clone())));
        Arc::new(Self { store, journal })
    }

    /// A store that must be whole in its one file, as a draft or a backup is.
    pub(crate) fn alone(path: &Path) -> Arc<Self> {
        Arc::new(Self { store: Tracked::new(path.into(), None), journal: None })
    }

    pub(crate) fn path(&self) -> &Path {
        &self.store.path
    }
}

impl Disk for FileDisk {
    fn open(&self) -> io::Result<Box<dyn StorageBackend>> {
        // Opening writes to the store, so it must not begin unless it can end.
        self.journal.iter().try_for_each(|journal| journal.check())?;
        self.store.open()
    }

    fn open_journal(&self) -> io::Result<Option<Box<dyn StorageBackend>>> {
        self.journal.as_ref().map(Tracked::open).transpose()
    }

    fn lacks_journal(&self) -> bool {
        self.journal.as_ref().is_some_and(|journal| !journal.path.exists())
    }

    fn free_bytes(&self) -> Option<u64> {
        let found = rustix::fs::statvfs(self.path()).ok().filter(|found| found.f_blocks > 0)?;
        // The rest is kept for root.
        let blocks =
            if rustix::process::geteuid().is_root() { found.f_bfree } else { found.f_bavail };
        Some(blocks.saturating_mul(found.f_frsize))
    }

    fn check_in_place(&self) -> Result<()> {
        let mut files = std::iter::once(&self.store).chain(&self.journal);
        files.try_for_each(|file| file.check()).map_err(Error::failed)
    }
}

fn journal_of(store: &Path) -> PathBuf {
    store.with_added_extension("journal")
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
