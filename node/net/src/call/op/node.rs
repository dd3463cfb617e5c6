//! Requests about the node itself, and the collections that it belongs to.

use std::path::PathBuf;

use bayou_certs::{CollectionId, DeviceId, DeviceKey, StoreKey};
use bayou_core::{Error, Result};
use serde::Serialize;

use crate::call::declare::{Handler, request};
use crate::call::results::Results;
use crate::call::text::{Text, read_if_given};
use crate::handles::founding::Founding;
use crate::handles::node::{Membership, Node};

request! {
    /// This device's id.
    Id {}
    on: Node,
    gives: One(Device),
    uses: OnlyTheNode,
    routes: [(Get, "/device", Neither)],
}

impl Handler for Id {
    async fn run(self, node: Node, mut results: Results<'_, Device>) -> Result<()> {
        results.give(Device { device: node.device() })
    }
}

request! {
    /// The collections that the node belongs to.
    Collections {}
    on: Node,
    gives: List(Membership),
    uses: OnlyTheNode,
    routes: [(Get, "/collections", Neither)],
}

impl Handler for Collections {
    async fn run(self, node: Node, mut results: Results<'_, Membership>) -> Result<()> {
        results.give_each(node.memberships()?)
    }
}

request! {
    /// Makes a collection, with this device as its primary.
    Create {
        /// Its name.
        name: String,
        /// The root key, in PEM form or as a recovery phrase, which is used and not kept.
        root_key: Option<Text<DeviceKey>>,
        /// The level to start at. The default is the newest.
        level: Option<u8>,
    }
    on: Node,
    gives: One(Joined),
    uses: OnlyTheNode,
    routes: [(Post, "/collections", Neither)],
}

impl Handler for Create {
    async fn run(self, node: Node, mut results: Results<'_, Joined>) -> Result<()> {
        let founding = self.level.into_iter().fold(Founding::new(), Founding::level);
        let founding = read_if_given(self.root_key)?.into_iter().fold(founding, Founding::root_key);
        let collection = node.create_with(&self.name, founding).await?.id();
        results.give(Joined::new(&node, Membership { collection, name: self.name, replica: true }))
    }
}

request! {
    /// Becomes a member by a `certificate` in PEM form, or by a `ticket`.
    Join {
        /// A certificate chain in PEM form.
        certificate: Option<String>,
        /// A ticket from an invitation.
        ticket: Option<String>,
    }
    on: Node,
    gives: One(Joined),
    uses: OnlyTheNode,
    routes: [(Post, "/join", Neither)],
}

impl Handler for Join {
    async fn run(self, node: Node, mut results: Results<'_, Joined>) -> Result<()> {
        let membership = match (self.certificate, self.ticket) {
            (Some(pem), None) => node.join(pem).await?,
            (None, Some(ticket)) => node.join_by_ticket(&ticket).await?,
            (Some(_), Some(_)) | (None, None) => {
                return Err(Error::invalid("give either `certificate` or `ticket`"));
            }
        };
        results.give(Joined::new(&node, membership))
    }
}

request! {
    /// Takes a backup as the store of a collection that the node lacks.
    Restore {
        /// The backup.
        file: PathBuf,
    }
    on: Node,
    gives: One(Joined),
    uses: FilesOrPorts,
    routes: [],
}

impl Handler for Restore {
    async fn run(self, node: Node, mut results: Results<'_, Joined>) -> Result<()> {
        results.give(Joined::new(&node, node.restore(self.file).await?))
    }
}

request! {
    /// Encrypts the data directory under a key, or changes its key.
    SetStoreKey {
        /// The text of a key file, or the key's 32 bytes in base64.
        key: Text<StoreKey>,
    }
    on: Node,
    gives: Nothing,
    uses: OnlyTheNode,
    routes: [],
}

impl Handler for SetStoreKey {
    async fn run(self, node: Node, _: Results<'_, ()>) -> Result<()> {
        node.set_store_key(self.key.read()?).await
    }
}

/// This device.
#[derive(Serialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct Device {
    /// Its id.
    device: DeviceId,
}

/// A collection that the node now belongs to.
#[derive(Serialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct Joined {
    /// The collection's id.
    collection: CollectionId,
    /// This device.
    device: DeviceId,
    /// The collection's name.
    name: String,
    /// False if this device is only a client.
    replica: bool,
}

impl Joined {
    pub(super) fn new(node: &Node, Membership { collection, name, replica }: Membership) -> Self {
        Self { collection, device: node.device(), name, replica }
    }
}
