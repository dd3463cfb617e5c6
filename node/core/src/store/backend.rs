//! What lies between a store and its pages: it notes failures, and the file's size.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use redb::{BackendError, StorageBackend};

use super::pages::{Pages, Suspect};

#[derive(Debug, Default)]
pub(super) struct FileHealth {
    /// redb refuses all work after an I/O error, until it is opened again.
    pub broken: AtomicBool,
    /// A reader writes pages out to make room, and goes on if that fails. So a failed write breaks
    /// the store only once some work fails too.
    pub has_failed_write: AtomicBool,
    pub openings: AtomicU64,
    pub file_bytes: AtomicU64,
    pub is_encrypted: AtomicBool,
    pub suspect: Suspect,
    /// In a salvage, whether a page was patched up because it failed its check.
    pub has_patched: AtomicBool,
}

/// Notes failures and the file's size on their way to redb.
#[derive(Debug)]
pub(super) struct Watched {
    pub file: Arc<Pages>,
    pub health: Arc<FileHealth>,
}

impl Watched {
    fn note<R>(&self, result: Result<R, BackendError>) -> Result<R, BackendError> {
        result.inspect_err(|_| self.health.broken.store(true, Ordering::Release))
    }
}

impl StorageBackend for Watched {
    fn len(&self) -> Result<u64, BackendError> {
        self.note(self.file.len())
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Result<(), BackendError> {
        self.note(self.file.read(offset, out))
    }

    fn set_len(&self, len: u64) -> Result<(), BackendError> {
        self.note(self.file.set_len(len))?;
        self.health.file_bytes.store(self.file.file_bytes(), Ordering::Relaxed);
        Ok(())
    }

    fn sync_data(&self) -> Result<(), BackendError> {
        self.note(self.file.sync_data())
    }

    fn write(&self, offset: u64, data: &[u8]) -> Result<(), BackendError> {
        self.file
            .write(offset, data)
            .inspect_err(|_| self.health.has_failed_write.store(true, Ordering::Release))
    }

    fn close(&self) -> Result<(), BackendError> {
        self.file.close()
    }
}
