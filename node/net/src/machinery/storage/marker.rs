//! The markers by which a store knows that it is no copy, and may continue its log.
//!
//! A marker is two files. One holds the log's head. The other, its seal, holds the time just after that
//! was written, and a hash of that time, the head, the boot, and the first file's file system and inode.
//! A copy has another inode. A file that is restored in place has a later time of last change, which no
//! program can set. So a marker that comes back with its data directory does not count.
//!
//! The seal takes the clock's time, since asking for the file's own would slow every flush to that disk.
//!
//! The mount's id is left out, because a service gets new mounts at every restart.

use std::collections::HashMap;
use std::fs::{self, File};
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::Mutex;
use std::time::{SystemTime, UNIX_EPOCH};

use bayou_certs::CollectionId;
use bayou_certs::files::{self, Readers};

use crate::machinery::lock::lock;

type Head = [u8; 32];

/// How much earlier than its seal a head's file may have changed. Some file systems round times down to 2 s.
const SEALING_NS: i128 = 3_000_000_000;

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
    /// The file system, device and inode of `head`.
    place: [u64; 3],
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
        // This tells a snapshot of btrfs or ZFS, which keeps inodes and times, from its original.
        let file_system = rustix::fs::fstatvfs(&head).map_or(0, |found| found.f_fsid);
        let found = head.metadata()?;
        Ok(Self { head, seal, place: [file_system, found.dev(), found.ino()] })
    }

    fn read(&self, boot: &[u8]) -> io::Result<Option<Head>> {
        let (mut head, mut time, mut hash) = ([0; 32], [0; 16], [0; 32]);
        self.head.read_exact_at(&mut head, 0)?;
        self.seal.read_exact_at(&mut time, 0)?;
        self.seal.read_exact_at(&mut hash, time.len() as u64)?;
        let found = self.head.metadata()?;
        let changed_ns = i128::from(found.ctime()) * 1_000_000_000 + i128::from(found.ctime_nsec());
        let is_untouched =
            (0..=SEALING_NS).contains(&i128::from_le_bytes(time).saturating_sub(changed_ns));
        Ok((is_untouched && self.hash_of(&head, &time, boot) == hash).then_some(head))
    }

    fn write(&self, head: &Head, boot: &[u8]) -> io::Result<()> {
        self.head.write_all_at(head, 0)?;
        let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
        let time = now.as_nanos().to_le_bytes();
        self.seal.write_all_at(&[&time[..], &self.hash_of(head, &time, boot)].concat(), 0)
    }

    fn hash_of(&self, head: &Head, time: &[u8; 16], boot: &[u8]) -> [u8; 32] {
        let place = self.place.map(u64::to_le_bytes);
        let mut hash = blake3::Hasher::new();
        hash.update(head).update(time).update(place.as_flattened()).update(boot);
        hash.finalize().into()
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
