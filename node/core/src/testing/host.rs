//! One simulated machine's clocks, randomness and log markers.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicI64, AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use bayou_certs::{CollectionId, DeviceKey};

use super::MemoryDisk;
use crate::{Disk, Host, Level, Result};

/// Early 2027, since certificates are not issued by a clock that is plainly unset.
const START_US: u64 = 1_800_000_000_000_000;

pub(crate) struct SimulatedHost {
    clock_us: Arc<AtomicU64>,
    offset_us: AtomicI64,
    pub markers: Mutex<BTreeMap<CollectionId, [u8; 32]>>,
    pub backups: Mutex<Vec<MemoryDisk>>,
    /// Set this before a start, to play an older build.
    pub reach: Mutex<Level>,
    pub least_parcel_bytes: AtomicUsize,
    random: Mutex<fastrand::Rng>,
}

impl SimulatedHost {
    pub(super) fn new(clock_us: Arc<AtomicU64>, random: fastrand::Rng) -> Self {
        Self {
            clock_us,
            offset_us: AtomicI64::new(0),
            markers: Mutex::default(),
            backups: Mutex::default(),
            reach: Mutex::new(Level::NEWEST),
            least_parcel_bytes: crate::limits::LEAST_PARCEL_BYTES.into(),
            random: Mutex::new(random),
        }
    }

    pub(super) fn set_wall_clock(&self, secs: u64) {
        let true_us = START_US + self.clock_us.load(Relaxed);
        self.offset_us.store((secs * 1_000_000) as i64 - true_us as i64, Relaxed);
    }
}

impl Host for SimulatedHost {
    fn wall_us(&self) -> u64 {
        (START_US + self.clock_us.load(Relaxed)).saturating_add_signed(self.offset_us.load(Relaxed))
    }

    fn elapsed_ms(&self) -> u64 {
        self.clock_us.load(Relaxed) / 1000
    }

    fn random(&self) -> [u8; 32] {
        let mut bytes = [0; 32];
        self.random.lock().unwrap().fill(&mut bytes);
        bytes
    }

    fn marker(&self, collection: CollectionId) -> Option<[u8; 32]> {
        self.markers.lock().unwrap().get(&collection).copied()
    }

    fn set_marker(&self, collection: CollectionId, head: [u8; 32]) {
        self.markers.lock().unwrap().insert(collection, head);
    }

    fn root_key(&self, _: CollectionId) -> Option<DeviceKey> {
        None
    }

    fn reach(&self) -> Level {
        *self.reach.lock().unwrap()
    }

    fn least_parcel_bytes(&self) -> usize {
        self.least_parcel_bytes.load(Relaxed)
    }

    fn keep_backup(
        &self,
        _: CollectionId,
        label: &str,
        fill: &dyn Fn(Arc<dyn Disk>) -> Result<()>,
    ) -> Result<String> {
        let disk = MemoryDisk::default();
        fill(Arc::new(disk.clone()))?;
        self.backups.lock().unwrap().push(disk);
        Ok(label.into())
    }
}
