//! The real clocks, randomness and log marker.

use std::path::Path;
use std::sync::Arc;
use std::time::{Instant, SystemTime};

use bayou_certs::{CollectionId, DeviceKey};
use bayou_core::{Disk, Host, Result};

use super::directory::Directory;
use super::disk::FileDisk;
use super::marker::Markers;
use super::names::ROOT_KEY;
use super::plain::{at, draft};
use super::vault::random_bytes;

pub(crate) struct SystemHost {
    directory: Directory,
    started: Instant,
    markers: Markers,
}

impl SystemHost {
    pub(crate) fn new(directory: Directory, cache_dir: Option<&Path>) -> Self {
        let markers = Markers::new(directory.path(), cache_dir);
        Self { directory, started: Instant::now(), markers }
    }
}

impl Host for SystemHost {
    fn wall_us(&self) -> u64 {
        SystemTime::UNIX_EPOCH.elapsed().map_or(0, |since| since.as_micros() as u64)
    }

    fn elapsed_ms(&self) -> u64 {
        self.started.elapsed().as_millis() as u64
    }

    fn random(&self) -> [u8; 32] {
        random_bytes()
    }

    fn marker(&self, collection: CollectionId) -> Option<[u8; 32]> {
        self.markers.get(collection)
    }

    fn set_marker(&self, collection: CollectionId, head: [u8; 32]) {
        self.markers.set(collection, head);
    }

    fn root_key(&self, collection: CollectionId) -> Option<DeviceKey> {
        self.directory.load_key(&self.directory.file(collection, ROOT_KEY)).ok()
    }

    fn keep_backup(
        &self,
        collection: CollectionId,
        label: &str,
        fill: &dyn Fn(Arc<dyn Disk>) -> Result<()>,
    ) -> Result<String> {
        let path = self.directory.file(collection, label);
        let draft = draft(&path)?;
        fill(FileDisk::alone(draft.path(), self.directory.vault().keys()))?;
        draft.keep().map(|()| path.display().to_string()).map_err(at(&path))
    }
}
