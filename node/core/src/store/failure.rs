//! Puts a failure of the disk or of redb into words.

use crate::{Cause, Error};

pub(super) fn disk_error(error: std::io::Error) -> Error {
    storage_error(redb::StorageError::Io(error))
}

pub(super) fn storage_error(error: impl Into<redb::Error>) -> Error {
    use std::io::ErrorKind::{InvalidData, QuotaExceeded, StorageFull, UnexpectedEof};
    match error.into() {
        redb::Error::Io(error) if matches!(error.kind(), StorageFull | QuotaExceeded) => {
            Error::failed("the disk is full; free some space and try again")
                .because(Cause::DiskFull)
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
