//! How a node is opened, and how it reaches others.

use std::path::PathBuf;
use std::time::Duration;

use bayou_certs::{DeviceKey, StoreKey};
use bayou_core::Retention;

use crate::machinery::network::serving::Serving;
use crate::machinery::node::settings::Settings;
use crate::machinery::storage::vault::Secret;

/// How to open a [`Node`](crate::Node).
#[derive(Clone, Debug)]
#[must_use]
pub struct Options(Settings);

impl Options {
    /// The defaults, for a node in this directory.
    pub fn new(dir: impl Into<PathBuf>) -> Self {
        Self(Settings {
            dir: dir.into(),
            create: true,
            device_key: None,
            secret: Secret::None,
            erase_when_revoked: false,
            cache_dir: None,
            cache_bytes: 32 << 20,
            retention: Retention::default(),
            on_demand: false,
        })
    }

    /// Whether to make the node if the directory holds none. The default is to make it.
    pub fn create(self, create: bool) -> Self {
        Self(Settings { create, ..self.0 })
    }

    /// Uses this key, as from a keychain, and keeps none in the directory.
    pub fn device_key(self, key: DeviceKey) -> Self {
        Self(Settings { device_key: Some(key), ..self.0 })
    }

    /// Encrypts the data directory under this key, as from a keychain.
    ///
    /// Opening a directory that is not encrypted yet encrypts it. Opening an encrypted one with no key,
    /// or with another, fails with [`ErrorKind::Unauthorized`](crate::ErrorKind) and changes nothing.
    pub fn store_key(self, key: StoreKey) -> Self {
        Self(Settings { secret: Secret::StoreKey(key), ..self.0 })
    }

    /// Whether to erase a collection as soon as this device learns that it was revoked there.
    ///
    /// All goes that [`Node::force_forget`](crate::Node::force_forget) removes. The default is to keep it.
    pub fn erase_when_revoked(self, erase_when_revoked: bool) -> Self {
        Self(Settings { erase_when_revoked, ..self.0 })
    }

    /// A directory that backups leave out, for the marker by which a restored store is noticed.
    ///
    /// The default is `$XDG_RUNTIME_DIR`, or else the temporary directory.
    pub fn cache_dir(self, dir: impl Into<PathBuf>) -> Self {
        Self(Settings { cache_dir: Some(dir.into()), ..self.0 })
    }

    /// The most memory that each collection uses for pages of its file. The default is 32 MiB.
    pub fn cache_bytes(self, cache_bytes: usize) -> Self {
        Self(Settings { cache_bytes, ..self.0 })
    }

    /// Drops the oldest committed writes from a log larger than this. The default is 32 MiB.
    pub fn keep_log_bytes(mut self, bytes: u64) -> Self {
        self.0.retention.bytes = bytes;
        self
    }

    /// Drops committed writes from the log after this long. The default is 30 days.
    pub fn keep_log_for(mut self, age: Duration) -> Self {
        self.0.retention.age = age;
        self
    }

    /// Opens each store only when it is first used, or when the node begins to serve.
    #[doc(hidden)]
    pub fn on_demand(self) -> Self {
        Self(Settings { on_demand: true, ..self.0 })
    }

    pub(super) fn into_settings(self) -> Settings {
        self.0
    }
}

/// How a node finds and reaches others. See [`Node::serve`](crate::Node::serve).
///
/// An address is `host:port` or a multiaddr, which may end in `/p2p/DEVICE` to pin who answers.
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct Network(Serving);

impl Network {
    /// Listens nowhere, and looks for nobody.
    pub fn new() -> Self {
        Self::default()
    }

    /// Listens on every interface, on port 4754 if it is free, and finds others by mDNS.
    pub fn lan() -> Self {
        Self::new().listen_anywhere(true).mdns(true)
    }

    /// Listens at this address, instead of on every interface. Port 0 picks a free one.
    pub fn listen(mut self, address: impl Into<String>) -> Self {
        self.0.listen.push(address.into());
        Self(Serving { listen_anywhere: false, ..self.0 })
    }

    /// Stays connected to the node at this address.
    pub fn peer(mut self, address: impl Into<String>) -> Self {
        self.0.peers.push(address.into());
        self
    }

    /// Stays connected to this relay, and can be reached through it from behind a NAT.
    pub fn relay(mut self, address: impl Into<String>) -> Self {
        self.0.relays.push(address.into());
        self
    }

    /// Whether to announce this node, and look for others, by mDNS.
    pub fn mdns(self, mdns: bool) -> Self {
        Self(Serving { mdns, ..self.0 })
    }

    /// Whether to answer only, and never dial of its own accord.
    pub fn passive(self, passive: bool) -> Self {
        Self(Serving { passive, ..self.0 })
    }

    /// Whether to relay connections between members of this node's collections.
    pub fn relay_server(self, relay_server: bool) -> Self {
        Self(Serving { relay_server, ..self.0 })
    }

    /// Whether to listen on every interface, as [`lan`](Self::lan) does.
    pub(crate) fn listen_anywhere(self, listen_anywhere: bool) -> Self {
        Self(Serving { listen_anywhere, ..self.0 })
    }

    pub(super) fn into_serving(self) -> Serving {
        self.0
    }
}
