//! How a node is opened, and how it reaches others.

use std::path::PathBuf;
use std::time::Duration;

use bayou_certs::DeviceKey;
use bayou_core::{Error, Result, Retention};

use crate::Node;

/// How to open a [`Node`].
#[derive(Clone, Debug)]
#[must_use]
pub struct Options {
    pub(crate) dir: PathBuf,
    pub(crate) create: bool,
    pub(crate) device_key: Option<DeviceKey>,
    pub(crate) cache_dir: Option<PathBuf>,
    pub(crate) cache_bytes: usize,
    pub(crate) retention: Retention,
    pub(crate) on_demand: bool,
}

impl Options {
    /// The defaults, for a node in this directory.
    pub fn new(dir: impl Into<PathBuf>) -> Self {
        Self {
            dir: dir.into(),
            create: true,
            device_key: None,
            cache_dir: None,
            cache_bytes: 32 << 20,
            retention: Retention::default(),
            on_demand: false,
        }
    }

    /// Whether to make the node if the directory holds none. The default is to make it.
    pub fn create(self, create: bool) -> Self {
        Self { create, ..self }
    }

    /// Uses this key, as from a keychain, and keeps none in the directory.
    pub fn device_key(self, key: DeviceKey) -> Self {
        Self { device_key: Some(key), ..self }
    }

    /// A directory that backups leave out, for the marker by which a restored store is noticed.
    ///
    /// The default is `$XDG_RUNTIME_DIR`, or else the temporary directory.
    pub fn cache_dir(self, dir: impl Into<PathBuf>) -> Self {
        Self { cache_dir: Some(dir.into()), ..self }
    }

    /// The most memory that each collection uses for pages of its file. The default is 32 MiB.
    pub fn cache_bytes(self, cache_bytes: usize) -> Self {
        Self { cache_bytes, ..self }
    }

    /// Drops the oldest committed writes from a log larger than this. The default is 32 MiB.
    pub fn keep_log_bytes(mut self, bytes: u64) -> Self {
        self.retention.bytes = bytes;
        self
    }

    /// Drops committed writes from the log after this long. The default is 30 days.
    pub fn keep_log_for(mut self, age: Duration) -> Self {
        self.retention.age = age;
        self
    }

    /// Opens each store only when it is first used, or when the node begins to serve.
    #[doc(hidden)]
    pub fn on_demand(self) -> Self {
        Self { on_demand: true, ..self }
    }

    /// Opens the node. It uses no network until it is told to.
    pub fn open(self) -> Result<Node> {
        let dir = self.dir.clone();
        self.try_open()?.ok_or_else(|| in_use(&dir))
    }

    /// As [`open`](Self::open), but gives `None` if the node is open elsewhere.
    pub fn try_open(self) -> Result<Option<Node>> {
        Node::start(self)
    }
}

pub(crate) fn in_use(dir: &std::path::Path) -> Error {
    Error::failed(format!(
        "the node in {} is already open, in this process or another",
        dir.display()
    ))
}

/// How a node finds and reaches others. See [`Node::serve`].
///
/// An address is `host:port` or a multiaddr, which may end in `/p2p/DEVICE` to pin who answers.
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct Network {
    pub(crate) listen: Vec<String>,
    pub(crate) listen_anywhere: bool,
    pub(crate) peers: Vec<String>,
    pub(crate) relays: Vec<String>,
    pub(crate) mdns: bool,
    pub(crate) passive: bool,
    pub(crate) relay_server: bool,
}

impl Network {
    /// Listens nowhere, and looks for nobody.
    pub fn new() -> Self {
        Self::default()
    }

    /// Listens on every interface, on port 4754 if it is free, and finds others by mDNS.
    pub fn lan() -> Self {
        Self { listen_anywhere: true, mdns: true, ..Self::default() }
    }

    /// Listens at this address, instead of on every interface. Port 0 picks a free one.
    pub fn listen(mut self, address: impl Into<String>) -> Self {
        self.listen.push(address.into());
        Self { listen_anywhere: false, ..self }
    }

    /// Stays connected to the node at this address.
    pub fn peer(mut self, address: impl Into<String>) -> Self {
        self.peers.push(address.into());
        self
    }

    /// Stays connected to this relay, and can be reached through it from behind a NAT.
    pub fn relay(mut self, address: impl Into<String>) -> Self {
        self.relays.push(address.into());
        self
    }

    /// Whether to announce this node, and look for others, by mDNS.
    pub fn mdns(self, mdns: bool) -> Self {
        Self { mdns, ..self }
    }

    /// Whether to answer only, and never dial of its own accord.
    pub fn passive(self, passive: bool) -> Self {
        Self { passive, ..self }
    }

    /// Whether to relay connections between members of this node's collections.
    pub fn relay_server(self, relay_server: bool) -> Self {
        Self { relay_server, ..self }
    }

    /// Replaces each port 0 with the port that it got among `addresses`, which are in the same order.
    pub(crate) fn on_ports_of(&self, addresses: &[String]) -> Self {
        let direct = addresses.iter().filter(|address| !address.contains("/p2p-circuit"));
        let mut ports: Vec<&str> = direct.filter_map(|address| address.split('/').nth(4)).collect();
        // A wildcard gives one address for each interface.
        ports.dedup();
        let mut network = self.clone();
        if ports.len() == network.listen.len() {
            for (address, port) in network.listen.iter_mut().zip(ports) {
                if address.ends_with(":0") || address.ends_with("/tcp/0") {
                    address.replace_range(address.len() - 1.., port);
                }
            }
        }
        network
    }
}
