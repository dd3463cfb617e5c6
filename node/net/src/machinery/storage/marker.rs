//! The markers by which a store knows that it is no copy, and may continue its log.
//!
//! A marker is two files. One holds the log's head. The other, its seal, is a hash of that head, the
//! boot, and what no copy of the first file keeps: its file system, its inode and the time of its last
//! change, which no program can set. So a marker that comes back with its data directory does not count.
//!
//! The mount's id is left out, because a service gets new mounts at every restart.

use std::collections::HashMap;
use std::fs::{self, File};
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::Mutex;

use bayou_certs::CollectionId;
use bayou_certs::files::{self, Readers};

use crate::machinery::lock::lock;

type Head = [u8; 32];

pub(crate) struct Markers {
    directory: PathBuf,
    /// Where markers outlive the process, if there is such a place.
    folder: Option<PathBuf>,
    boot: Vec<u8>,
    set: Mutex<HashMap<CollectionId, (Head, Option<Marker>)>>,
}

struct Marker {
    head: File,
    seal: File,
    /// Tells a snapshot of btrfs or ZFS, which keeps inodes and times, from its original.
    file_system: u64,
}

impl Markers {
    pub(crate) fn new(directory: &Path, cache_dir: Option<&Path>) -> Self {
        // A restored disk image brings back inodes and their times too, but never the boot.
        let boot = fs::read("/proc/sys/kernel/random/boot_id").unwrap_or_default();
        Self { directory: directory.into(), folder: folder(cache_dir), boot, set: Mutex::default() }
    }

    pub(crate) fn get(&self, collection: CollectionId) -> Option<Head> {
        if let Some((head, _)) = lock(&self.set).get(&collection) {
            return Some(*head);
        }
        Marker::open(&self.path(collection)?).and_then(|marker| marker.read(&self.boot)).ok()?
    }

    pub(crate) fn set(&self, collection: CollectionId, head: Head) {
        let mut set = lock(&self.set);
        let open = || Marker::open(&self.path(collection)?).ok();
        let (known, marker) = set.entry(collection).or_insert_with(|| (head, open()));
        *known = head;
        if marker.as_ref().is_none_or(|marker| marker.write(&head, &self.boot).is_err()) {
            *marker = None;
            self.path(collection).map(fs::remove_file);
        }
    }

    /// Named by the directory as well, so that a copy beside the original has a marker of its own.
    fn path(&self, collection: CollectionId) -> Option<PathBuf> {
        let mut name = blake3::Hasher::new();
        name.update(collection.as_bytes()).update(self.directory.as_os_str().as_bytes());
        Some(self.folder.as_ref()?.join(&name.finalize().to_hex()[..32]))
    }
}

impl Marker {
    /// Always to write: overlayfs then copies a file up from a layer that containers share, and the
    /// copy has a new time.
    fn open(path: &Path) -> io::Result<Self> {
        let head = files::open_or_create(path, Readers::Maker)?;
        let seal = files::open_or_create(&path.with_extension("seal"), Readers::Maker)?;
        let file_system = rustix::fs::fstatvfs(&head).map_or(0, |found| found.f_fsid);
        Ok(Self { head, seal, file_system })
    }

    fn read(&self, boot: &[u8]) -> io::Result<Option<Head>> {
        let (mut head, mut seal) = ([0; 32], [0; 32]);
        self.head.read_exact_at(&mut head, 0)?;
        self.seal.read_exact_at(&mut seal, 0)?;
        Ok((self.seal_of(&head, boot)? == seal).then_some(head))
    }

    fn write(&self, head: &Head, boot: &[u8]) -> io::Result<()> {
        self.head.write_all_at(head, 0)?;
        self.seal.write_all_at(&self.seal_of(head, boot)?, 0)
    }

    fn seal_of(&self, head: &Head, boot: &[u8]) -> io::Result<[u8; 32]> {
        let found = self.head.metadata()?;
        let place = [self.file_system, found.dev(), found.ino()].map(u64::to_le_bytes);
        let changed = [found.ctime(), found.ctime_nsec()].map(i64::to_le_bytes);
        let mut seal = blake3::Hasher::new();
        seal.update(head).update(place.as_flattened()).update(changed.as_flattened()).update(boot);
        Ok(seal.finalize().into())
    }
}

/// A directory that backups leave out and that no other user can write to.
fn folder(cache_dir: Option<&Path>) -> Option<PathBuf> {
    let user = rustix::process::geteuid().as_raw();
    let from_env =
        |name| std::env::var_os(name).map(PathBuf::from).filter(|path| path.is_absolute());
    let base = cache_dir
        .map(PathBuf::from)
        .or_else(|| from_env("XDG_RUNTIME_DIR"))
        .unwrap_or_else(std::env::temp_dir);
    let path = base.join(format!("bayou-markers-{user}"));
    files::create_folders(&path).ok()?;
    let found = fs::symlink_metadata(&path).ok()?;
    (found.is_dir() && found.uid() == user && found.mode() & 0o022 == 0).then_some(path)
}
