//! A store's two files in memory. They can fail, and know which of their bytes a power cut would take.

use std::io;
use std::sync::{Arc, Mutex, MutexGuard};

use redb::{BackendError, StorageBackend};

use crate::{Disk, Keyring, Result};

#[derive(Clone, Debug, Default)]
pub struct MemoryDisk(Arc<Mutex<Platter>>);

/// The redb file, and the journal.
pub type Files = [Vec<u8>; 2];

#[derive(Debug, Default)]
struct File {
    bytes: Vec<u8>,
    /// Each change since the last sync, oldest first, with what it replaced.
    unsynced: Vec<Change>,
}

#[derive(Debug, Default)]
struct Platter {
    files: [File; 2],
    /// Handles from before a crash must not reach the file, not even to close it cleanly.
    generation: u64,
    /// Changes and syncs left before the failures start, and how many fail then.
    failure: Option<(u32, u32)>,
    keys: Option<Keyring>,
}

#[derive(Debug)]
enum Change {
    Write { offset: usize, old: Vec<u8>, new: Vec<u8> },
    Resize { old: usize, new: usize, cut_off: Vec<u8> },
}

impl MemoryDisk {
    pub fn holding(files: Files) -> Self {
        let files = files.map(|bytes| File { bytes, unsynced: Vec::new() });
        Self(Arc::new(Mutex::new(Platter { files, ..Platter::default() })))
    }

    /// The same disk, in a directory that has these keys.
    #[must_use]
    pub fn under(self, keys: Option<Keyring>) -> Self {
        self.platter().keys = keys;
        self
    }

    /// Changes the store's file behind its user's back, as a failing card does.
    pub fn damage(&self, harm: impl FnOnce(&mut Vec<u8>)) {
        harm(&mut self.platter().files[0].bytes);
    }

    /// What a copy of the files would hold now.
    pub fn files(&self) -> Files {
        self.platter().files.each_ref().map(|file| file.bytes.clone())
    }

    pub fn size(&self) -> usize {
        self.platter().files.iter().map(|file| file.bytes.len()).sum()
    }

    /// After `successes` more changes and syncs, fails the next `failures`.
    pub fn fail_after(&self, successes: u32, failures: u32) {
        self.platter().failure = Some((successes, failures));
    }

    pub fn is_failing(&self) -> bool {
        self.platter().failure.is_some()
    }

    pub fn mend(&self) {
        self.platter().failure = None;
    }

    /// The process dies. What it wrote stays in the system's cache.
    pub fn crash(&self) {
        self.platter().generation += 1;
    }

    /// The power fails. Each change that was not synced is lost, kept, or kept in part.
    pub fn lose_power(&self, random: &mut fastrand::Rng) {
        let mut platter = self.platter();
        platter.generation += 1;
        platter.files.iter_mut().for_each(|file| file.lose_power(random));
    }

    fn handle(&self, file: usize) -> Box<dyn StorageBackend> {
        Box::new(Handle { disk: self.clone(), file, generation: self.platter().generation })
    }

    fn platter(&self) -> MutexGuard<'_, Platter> {
        self.0.lock().unwrap_or_else(std::sync::PoisonError::into_inner)
    }
}

impl File {
    fn lose_power(&mut self, random: &mut fastrand::Rng) {
        let Self { bytes, unsynced } = self;
        for change in unsynced.iter().rev() {
            match change {
                Change::Write { offset, old, .. } => {
                    bytes[*offset..][..old.len()].copy_from_slice(old)
                }
                Change::Resize { old, cut_off, .. } => {
                    bytes.truncate(*old);
                    bytes.extend(cut_off);
                }
            }
        }
        let survival = random.f32();
        unsynced.retain(|_| random.f32() < survival);
        for change in unsynced.drain(..) {
            match change {
                Change::Write { offset, new, .. } => {
                    // It may be torn at the end of its first sector.
                    let kept = if random.u8(..4) == 0 { 512 - offset % 512 } else { new.len() };
                    let kept = kept.min(new.len());
                    bytes
                        .get_mut(offset..offset + kept)
                        .into_iter()
                        .for_each(|place| place.copy_from_slice(&new[..kept]));
                }
                Change::Resize { new, .. } => bytes.resize(new, 0),
            }
        }
    }
}

impl Disk for MemoryDisk {
    fn open(&self) -> io::Result<Box<dyn StorageBackend>> {
        Ok(self.handle(0))
    }

    fn open_journal(&self) -> io::Result<Option<Box<dyn StorageBackend>>> {
        Ok(Some(self.handle(1)))
    }

    fn keys(&self) -> Option<Keyring> {
        self.platter().keys.clone()
    }

    /// Unlike a real disk's, the old file does not stay readable.
    fn replace(&self, fill: &dyn Fn(Arc<dyn Disk>) -> Result<()>) -> Result<()> {
        let draft = Self::default().under(self.keys());
        draft.platter().failure = self.platter().failure;
        let filled = fill(Arc::new(draft.clone()));
        let (mut platter, mut draft) = (self.platter(), draft.platter());
        platter.failure = draft.failure;
        filled?;
        platter.files[0] = std::mem::take(&mut draft.files[0]);
        platter.generation += 1;
        Ok(())
    }
}

#[derive(Debug)]
struct Handle {
    disk: MemoryDisk,
    file: usize,
    generation: u64,
}

impl Handle {
    fn platter(&self) -> io::Result<MutexGuard<'_, Platter>> {
        Some(self.disk.platter())
            .filter(|platter| platter.generation == self.generation)
            .ok_or_else(|| io::Error::other("the process is dead"))
    }

    fn platter_to_change(&self) -> io::Result<MutexGuard<'_, Platter>> {
        let mut platter = self.platter()?;
        match platter.failure {
            Some((0, failures)) => {
                platter.failure = (failures > 1).then_some((0, failures - 1));
                return Err(io::ErrorKind::StorageFull.into());
            }
            Some((successes, failures)) => platter.failure = Some((successes - 1, failures)),
            None => {}
        }
        Ok(platter)
    }
}

impl StorageBackend for Handle {
    fn len(&self) -> Result<u64, BackendError> {
        Ok(self.platter()?.files[self.file].bytes.len() as u64)
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Result<(), BackendError> {
        let platter = self.platter()?;
        let found = platter.files[self.file]
            .bytes
            .get(offset as usize..)
            .and_then(|rest| rest.get(..out.len()));
        out.copy_from_slice(found.ok_or(io::Error::from(io::ErrorKind::UnexpectedEof))?);
        Ok(())
    }

    fn set_len(&self, len: u64) -> Result<(), BackendError> {
        let File { bytes, unsynced } = &mut self.platter_to_change()?.files[self.file];
        let (old, new) = (bytes.len(), len as usize);
        unsynced.push(Change::Resize {
            old,
            new,
            cut_off: bytes.get(new..).unwrap_or_default().to_vec(),
        });
        // Unoptimised, this is far faster than filling byte by byte.
        bytes.append(&mut vec![0; new.saturating_sub(old)]);
        bytes.truncate(new);
        Ok(())
    }

    fn sync_data(&self) -> Result<(), BackendError> {
        self.platter_to_change()?.files[self.file].unsynced.clear();
        Ok(())
    }

    fn write(&self, offset: u64, data: &[u8]) -> Result<(), BackendError> {
        let File { bytes, unsynced } = &mut self.platter_to_change()?.files[self.file];
        let place = bytes.get_mut(offset as usize..).and_then(|rest| rest.get_mut(..data.len()));
        let place = place.ok_or(io::Error::from(io::ErrorKind::UnexpectedEof))?;
        unsynced.push(Change::Write {
            offset: offset as usize,
            old: place.to_vec(),
            new: data.to_vec(),
        });
        place.copy_from_slice(data);
        Ok(())
    }
}
