//! The real clocks, randomness and log marker.

use std::collections::HashMap;
use std::fs::{self, DirBuilder, File};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{DirBuilderExt, FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::time::{Instant, SystemTime};

use bayou_certs::{CollectionId, DeviceKey};
use bayou_core::{Disk, Host, Result};

use crate::directory::{Directory, FileDisk, NewFile, ROOT_KEY, private};
use crate::lock;

pub(crate) struct SystemHost {
    directory: Directory,
    started: Instant,
    /// Where markers outlive the process, if there is such a place.
    marker_dir: Option<PathBuf>,
    boot: Vec<u8>,
    markers: Mutex<HashMap<CollectionId, Marker>>,
}

struct Marker {
    head: [u8; 32],
    file: Option<File>,
}

impl SystemHost {
    pub(crate) fn new(directory: Directory, cache_dir: Option<&Path>) -> Self {
        // A restored disk image brings back a cache directory too, but never the boot.
        let boot = fs::read("/proc/sys/kernel/random/boot_id").unwrap_or_default();
        let marker_dir = marker_dir(cache_dir);
        Self { directory, started: Instant::now(), marker_dir, boot, markers: Mutex::default() }
    }

    /// Named by the directory as well, so that a copy beside the original has a marker of its own.
    fn marker_path(&self, collection: CollectionId) -> Option<PathBuf> {
        let mut name = blake3::Hasher::new();
        name.update(collection.as_bytes()).update(self.directory.path().as_os_str().as_bytes());
        Some(self.marker_dir.as_ref()?.join(&name.finalize().to_hex()[..32]))
    }

    fn marker_content(&self, head: &[u8; 32]) -> Vec<u8> {
        [head.as_slice(), blake3::hash(&self.boot).as_bytes()].concat()
    }
}

/// A directory that backups leave out and that no other user can write to.
fn marker_dir(cache_dir: Option<&Path>) -> Option<PathBuf> {
    let user = rustix::process::geteuid().as_raw();
    let from_env =
        |name| std::env::var_os(name).map(PathBuf::from).filter(|path| path.is_absolute());
    let base = cache_dir
        .map(PathBuf::from)
        .or_else(|| from_env("XDG_RUNTIME_DIR"))
        .unwrap_or_else(std::env::temp_dir);
    let path = base.join(format!("bayou-markers-{user}"));
    DirBuilder::new().recursive(true).mode(0o700).create(&path).ok()?;
    let found = fs::symlink_metadata(&path).ok()?;
    (found.is_dir() && found.uid() == user && found.mode() & 0o022 == 0).then_some(path)
}

impl Host for SystemHost {
    fn wall_us(&self) -> u64 {
        SystemTime::UNIX_EPOCH.elapsed().map_or(0, |since| since.as_micros() as u64)
    }

    fn elapsed_ms(&self) -> u64 {
        self.started.elapsed().as_millis() as u64
    }

    fn random(&self) -> [u8; 32] {
        let mut bytes = [0; 32];
        getrandom::fill(&mut bytes).expect("the system has a source of randomness");
        bytes
    }

    fn marker(&self, collection: CollectionId) -> Option<[u8; 32]> {
        if let Some(marker) = lock(&self.markers).get(&collection) {
            return Some(marker.head);
        }
        let content = fs::read(self.marker_path(collection)?).ok()?;
        content.first_chunk().copied().filter(|head| self.marker_content(head) == content)
    }

    fn set_marker(&self, collection: CollectionId, head: [u8; 32]) {
        let mut markers = lock(&self.markers);
        let open = || private().open(self.marker_path(collection)?).ok();
        let marker = markers.entry(collection).or_insert_with(|| Marker { head, file: open() });
        marker.head = head;
        if marker
            .file
            .as_ref()
            .is_none_or(|file| file.write_all_at(&self.marker_content(&head), 0).is_err())
        {
            marker.file = None;
            self.marker_path(collection).map(fs::remove_file);
        }
    }

    fn root_key(&self, collection: CollectionId) -> Option<DeviceKey> {
        DeviceKey::load(&self.directory.file(collection, ROOT_KEY)).ok()
    }

    fn keep_backup(
        &self,
        collection: CollectionId,
        label: &str,
        fill: &dyn Fn(Arc<dyn Disk>) -> Result<()>,
    ) -> Result<String> {
        let path = self.directory.file(collection, label);
        let file = NewFile::at(&path);
        fill(FileDisk::alone(&file.draft))?;
        file.keep().map(|()| path.display().to_string())
    }
}
