//! Requests that carry a root key off a device, or onto one. None has a route.

use bayou_certs::DeviceKey;
use bayou_core::Result;
use serde::Serialize;

use super::node::Joined;
use crate::call::declare::{Handler, request};
use crate::call::results::Results;
use crate::call::text::Text;
use crate::handles::collection::Collection;
use crate::handles::node::Node;

request! {
    /// Makes a root key for `create`, and keeps nothing.
    NewRootKey {}
    on: Node,
    gives: One(Phrase),
    uses: OnlyTheNode,
    routes: [],
}

impl Handler for NewRootKey {
    async fn run(self, _: Node, mut results: Results<'_, Phrase>) -> Result<()> {
        results.give(Phrase { phrase: DeviceKey::generate()?.to_phrase() })
    }
}

request! {
    /// The root key that the node keeps.
    ExportRootKey {}
    on: Collection,
    gives: One(Phrase),
    uses: OnlyTheNode,
    routes: [],
}

impl Handler for ExportRootKey {
    async fn run(self, collection: Collection, mut results: Results<'_, Phrase>) -> Result<()> {
        results.give(Phrase { phrase: collection.export_root_key()?.to_phrase() })
    }
}

request! {
    /// Keeps the collection's root key on this node.
    ImportRootKey {
        /// In PEM form, or as a recovery phrase.
        root_key: Text<DeviceKey>,
    }
    on: Collection,
    gives: Nothing,
    uses: OnlyTheNode,
    routes: [],
}

impl Handler for ImportRootKey {
    async fn run(self, collection: Collection, _: Results<'_, ()>) -> Result<()> {
        collection.import_root_key(&self.root_key.read()?)
    }
}

request! {
    /// Joins the collection that was made with this name and root key, and keeps the key.
    JoinByRootKey {
        /// The collection's name, exactly.
        name: String,
        /// In PEM form, or as a recovery phrase.
        root_key: Text<DeviceKey>,
    }
    on: Node,
    gives: One(Joined),
    uses: OnlyTheNode,
    routes: [],
}

impl Handler for JoinByRootKey {
    async fn run(self, node: Node, mut results: Results<'_, Joined>) -> Result<()> {
        let membership = node.join_by_root_key(&self.name, &self.root_key.read()?).await?;
        results.give(Joined::new(&node, membership))
    }
}

/// A root key.
#[derive(Serialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct Phrase {
    /// Its recovery phrase: 24 words.
    phrase: String,
}
