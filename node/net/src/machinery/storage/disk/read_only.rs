//! A store's file that is only to be copied, such as a backup.

use std::fmt::Debug;
use std::io::{self, Read, Seek, SeekFrom};
use std::sync::Mutex;

use redb::{BackendError, StorageBackend};

use crate::machinery::lock::lock;

#[derive(Debug)]
pub(crate) struct ReadOnly<F>(Mutex<F>);

impl<F: Read + Seek + Debug + Send + 'static> ReadOnly<F> {
    pub(crate) fn boxed(file: F) -> Box<dyn StorageBackend> {
        Box::new(Self(Mutex::new(file)))
    }
}

impl<F: Read + Seek + Debug + Send + 'static> StorageBackend for ReadOnly<F> {
    fn len(&self) -> Result<u64, BackendError> {
        Ok(lock(&self.0).seek(SeekFrom::End(0))?)
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Result<(), BackendError> {
        let mut file = lock(&self.0);
        file.seek(SeekFrom::Start(offset))?;
        Ok(file.read_exact(out)?)
    }

    fn set_len(&self, _: u64) -> Result<(), BackendError> {
        Err(refusal())
    }

    fn sync_data(&self) -> Result<(), BackendError> {
        Err(refusal())
    }

    fn write(&self, _: u64, _: &[u8]) -> Result<(), BackendError> {
        Err(refusal())
    }
}

fn refusal() -> BackendError {
    io::Error::from(io::ErrorKind::ReadOnlyFilesystem).into()
}
