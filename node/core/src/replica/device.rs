//! What a replica is given from outside.

use std::sync::Arc;

use bayou_certs::{Certificate, DeviceKey};

use crate::{Host, Retention};

/// What every replica of a node shares.
#[derive(Clone)]
pub struct Device {
    /// The device's secret key.
    pub key: DeviceKey,
    /// Time, randomness and the log marker.
    pub host: Arc<dyn Host>,
    /// The page cache of each store.
    pub cache_bytes: usize,
    /// How much of the committed log each store keeps.
    pub retention: Retention,
}

/// What a transaction reads and never changes.
pub(super) struct Context {
    pub device: Device,
    pub certificate: Certificate,
    /// Whether anyone wants an event for each write.
    pub is_listened_to: bool,
    /// Blocks above this height are kept for a peer that is receiving a snapshot.
    pub pinned_height: Option<u64>,
    /// An old store may yet supply blocks of this device's own, so it must sign no rival to them.
    pub awaits_salvage: bool,
    /// A page of the store that is known to fail its check.
    pub damaged_page: Option<u64>,
}

impl Context {
    pub(super) fn new(device: Device, certificate: Certificate) -> Self {
        Self {
            device,
            certificate,
            is_listened_to: false,
            pinned_height: None,
            awaits_salvage: false,
            damaged_page: None,
        }
    }
}
