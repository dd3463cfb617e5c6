//! How a replica stands, and how its peers do.

use bayou_certs::{Certificate, CollectionId, DeviceId};
use serde::{Deserialize, Serialize};

use crate::{Error, Level, Warning, WarningKind};

/// How one replica stands.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[non_exhaustive]
pub struct Status {
    /// This device.
    pub device: DeviceId,
    /// The collection's id.
    pub collection: CollectionId,
    /// The collection's name.
    pub name: String,
    /// Whether this device holds a replica, and is not just a client.
    pub replica: bool,
    /// Whether this device is the primary.
    pub primary: bool,
    /// The primary, as far as this replica knows.
    pub primary_device: Option<DeviceId>,
    /// How many times the root key has appointed a primary.
    pub epoch: u32,
    /// The collection's level, which says what it may use.
    #[serde(default = "first_level")]
    pub level: u8,
    /// The number of committed writes.
    pub csn: u64,
    /// The number of tentative writes.
    pub tentative: u64,
    /// When a commit last arrived or was made, in seconds since 1970 by this device's clock.
    pub last_commit_at: Option<u64>,
    /// Whether this device has stopped writing for good.
    pub retired: bool,
    /// The size of the store's file.
    pub store_bytes: u64,
    /// Whether the collection's files are encrypted.
    #[serde(default)]
    pub encrypted: bool,
    /// Writes that peers have sent since the node started, counting each time.
    pub writes_received: u64,
    /// The replicas that this one is syncing with now.
    pub peers: Vec<Peer>,
    /// What needs attention.
    pub warnings: Vec<Warning>,
}

/// Release 1 gives no level.
fn first_level() -> u8 {
    Level::ONE.number()
}

/// An open sync with another replica.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[non_exhaustive]
pub struct Peer {
    /// The peer.
    pub device: DeviceId,
    /// The name in its certificate.
    pub name: Option<String>,
    /// `tcp`, `relay`, `bluetooth` or `link`.
    pub transport: String,
    /// Where the connection leads.
    pub address: String,
    /// Its number of committed writes.
    pub csn: u64,
    /// About how many of this replica's commits and tentative writes it lacks.
    pub behind: u64,
    /// How far its clock is ahead of this device's, in seconds.
    pub clock_offset_secs: i64,
    /// Bytes sent on this connection, for all collections.
    pub sent_bytes: u64,
    /// Bytes received on this connection, for all collections.
    pub received_bytes: u64,
}

impl Status {
    /// How a replica stands whose store would not open.
    #[doc(hidden)]
    pub fn of_unopened(
        device: DeviceId,
        collection: CollectionId,
        name: &str,
        why: &Error,
    ) -> Self {
        let message = format!("the store would not open: {why}");
        Self {
            replica: true,
            warnings: vec![Warning::new(WarningKind::StoreUnopened, message)],
            ..Self::blank(device, collection, name)
        }
    }

    pub(crate) fn of_client(own: &Certificate) -> Self {
        let blank = Self::blank(own.device(), own.root().collection(), own.root().name());
        Self { level: own.level(), ..blank }
    }

    fn blank(device: DeviceId, collection: CollectionId, name: &str) -> Self {
        Self {
            device,
            collection,
            name: name.into(),
            replica: false,
            primary: false,
            primary_device: None,
            epoch: 0,
            level: first_level(),
            csn: 0,
            tentative: 0,
            last_commit_at: None,
            retired: false,
            store_bytes: 0,
            encrypted: false,
            writes_received: 0,
            peers: Vec::new(),
            warnings: Vec::new(),
        }
    }
}
