//! What the core takes from its surroundings, so that a simulator can stand in for them.

use std::sync::Arc;

use bayou_certs::{CollectionId, DeviceKey};

use crate::{Keyring, Level, Result};

/// Time, randomness, the log marker and the root key.
pub trait Host: Send + Sync {
    /// The wall clock, in microseconds since 1970. It may be wrong, and may jump.
    fn wall_us(&self) -> u64;

    /// A clock that never goes back, in milliseconds from any start.
    fn elapsed_ms(&self) -> u64;

    /// Bytes that nobody can predict.
    fn random(&self) -> [u8; 32];

    /// The hash of the last run that this store signed, kept where no backup reaches.
    ///
    /// A store continues its log only if this matches, so `None` is always safe.
    fn marker(&self, collection: CollectionId) -> Option<[u8; 32]>;

    /// Replaces the marker. On failure it must not leave the old one readable.
    fn set_marker(&self, collection: CollectionId, head: [u8; 32]);

    /// The collection's root key, if it is on this device just now.
    fn root_key(&self, collection: CollectionId) -> Option<DeviceKey>;

    /// The highest level that this build can follow. Only the simulator plays an older one.
    fn reach(&self) -> Level {
        Level::NEWEST
    }

    /// The room in a parcel on the slowest link. Only the simulator sets less, to make small data long.
    fn least_parcel_bytes(&self) -> usize {
        crate::limits::LEAST_PARCEL_BYTES
    }

    /// Has `fill` write a backup into a new file whose name ends in `label`, and says where that is.
    ///
    /// The file is whole and on disk when this returns `Ok`.
    fn keep_backup(
        &self,
        collection: CollectionId,
        label: &str,
        fill: &dyn Fn(Arc<dyn Disk>) -> Result<()>,
    ) -> Result<String>;
}

impl dyn Host {
    pub(crate) fn wall_secs(&self) -> u64 {
        self.wall_us() / 1_000_000
    }

    pub(crate) fn nonce<const N: usize>(&self) -> [u8; N] {
        *self.random().first_chunk().expect("a nonce has at most 32 bytes")
    }
}

/// Where one collection is stored.
pub trait Disk: Send + Sync {
    /// Opens the file, empty if it is new. Called again to recover from an I/O error.
    ///
    /// The caller makes sure that no other process has the file open.
    fn open(&self) -> std::io::Result<Box<dyn redb::StorageBackend>>;

    /// Opens the journal that goes with the file, likewise. Without one, small commits are slower.
    fn open_journal(&self) -> std::io::Result<Option<Box<dyn redb::StorageBackend>>>;

    /// The keys under which a new file is encrypted, and an encrypted one is read.
    fn keys(&self) -> Option<Keyring>;

    /// Has `fill` make another file, which then takes this one's place, whole and on disk.
    ///
    /// A file that is already open stays readable. The journal stays as it is.
    fn replace(&self, fill: &dyn Fn(Arc<dyn Disk>) -> Result<()>) -> Result<()>;

    /// Whether there should be a journal beside the file, and there is none.
    fn lacks_journal(&self) -> bool {
        false
    }

    /// The room that is left for the files to grow into, if that is known.
    fn free_bytes(&self) -> Option<u64> {
        None
    }

    /// Fails if the open files have been removed or replaced, so that nothing written to them would last.
    ///
    /// The store asks before and after each commit.
    fn check_in_place(&self) -> Result<()> {
        Ok(())
    }
}
