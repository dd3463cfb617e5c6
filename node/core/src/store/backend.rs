//! What lies between a store and its files: it notes failures, and puts them into words.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use redb::{BackendError, StorageBackend};

use crate::Error;

#[derive(Debug, Default)]
pub(super) struct FileHealth {
    /// redb refuses all work after an I/O error, until it is opened again.
    pub broken: AtomicBool,
    /// A reader writes pages out to make room, and goes on if that fails. So a failed write breaks
    /// the store only once some work fails too.
    pub has_failed_write: AtomicBool,
    pub openings: AtomicU64,
    pub file_bytes: AtomicU64,
}

/// Notes failures and the file's size on their way to redb.
#[derive(Debug)]
pub(super) struct Watched {
    pub file: Box<dyn StorageBackend>,
    pub health: Arc<FileHealth>,
}

/// The flag in redb's header that is set from opening a file until closing it cleanly.
const OPEN_FLAG_OFFSET: u64 = 9;
const OPEN_FLAG: u8 = 2;

impl Watched {
    /// Whether the file's last user ended without closing it. redb does not tell.
    pub(super) fn was_left_open(&self) -> Result<bool, Error> {
        let mut flags = [0];
        if self.len().map_err(storage_error)? > OPEN_FLAG_OFFSET {
            self.read(OPEN_FLAG_OFFSET, &mut flags).map_err(storage_error)?;
        }
        Ok(flags[0] & OPEN_FLAG != 0)
    }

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
        self.health.file_bytes.store(len, Ordering::Relaxed);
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

pub(super) fn disk_error(error: std::io::Error) -> Error {
    storage_error(redb::StorageError::Io(error))
}

pub(super) fn storage_error(error: impl Into<redb::Error>) -> Error {
    use std::io::ErrorKind::{InvalidData, QuotaExceeded, StorageFull, UnexpectedEof};
    match error.into() {
        redb::Error::Io(error) if matches!(error.kind(), StorageFull | QuotaExceeded) => {
            Error::failed("the disk is full; free some space and try again")
        }
        redb::Error::Io(error) if matches!(error.kind(), InvalidData | UnexpectedEof) => {
            Error::damaged(error)
        }
        redb::Error::Io(error) => Error::failed(format!("the disk failed: {error}")),
        redb::Error::PreviousIo | redb::Error::DatabaseClosed => {
            Error::failed("the store was closed, or reopened after a disk error; try again")
        }
        other => Error::damaged(other),
    }
}
