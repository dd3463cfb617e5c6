//! Requests that move the primary role, or raise the level.
//!
//! Those that move the primary have no route. Giving way is among them: it is the other answer
//! to a standoff, beside taking over.

use bayou_certs::{DeviceId, DeviceKey};
use bayou_core::Result;
use serde::Serialize;

use crate::call::declare::{Handler, request};
use crate::call::results::Results;
use crate::call::text::{Text, read_if_given};
use crate::handles::collection::Collection;

request! {
    /// Leaves for good through the node at an address.
    Retire {
        /// The other node, as host:port or a multiaddr.
        address: String,
    }
    on: Collection,
    gives: Nothing,
    uses: OnlyTheNode,
    routes: [],
}

impl Handler for Retire {
    async fn run(self, collection: Collection, _: Results<'_, ()>) -> Result<()> {
        collection.retire(&self.address).await
    }
}

request! {
    /// Makes another device the primary.
    HandOver {
        /// A device's id.
        device: Text<DeviceId>,
    }
    on: Collection,
    gives: Nothing,
    uses: OnlyTheNode,
    routes: [],
}

impl Handler for HandOver {
    async fn run(self, collection: Collection, _: Results<'_, ()>) -> Result<()> {
        collection.hand_over(self.device.read()?).await
    }
}

request! {
    /// Makes this device the primary, in place of a lost one.
    TakeOver {
        /// The root key, in PEM form or as a recovery phrase, which is used and not kept.
        root_key: Option<Text<DeviceKey>>,
    }
    on: Collection,
    gives: Nothing,
    uses: OnlyTheNode,
    routes: [],
}

impl Handler for TakeOver {
    async fn run(self, collection: Collection, _: Results<'_, ()>) -> Result<()> {
        match read_if_given(self.root_key)? {
            Some(key) => collection.take_over_with_root_key(&key).await,
            None => collection.take_over().await,
        }
    }
}

request! {
    /// Lets the replica give up its commits for the rival chain that it holds out against.
    GiveWay {}
    on: Collection,
    gives: Nothing,
    uses: OnlyTheNode,
    routes: [],
}

impl Handler for GiveWay {
    async fn run(self, collection: Collection, _: Results<'_, ()>) -> Result<()> {
        collection.give_way().await
    }
}

request! {
    /// Raises the collection's level, on the primary.
    Upgrade {
        /// Goes on even if members have not been seen on a build that can follow.
        #[serde(default)]
        force: bool,
    }
    on: Collection,
    gives: One(Level),
    uses: OnlyTheNode,
    routes: [(Post, "/upgrade", Neither)],
}

impl Handler for Upgrade {
    async fn run(self, collection: Collection, mut results: Results<'_, Level>) -> Result<()> {
        let level = if self.force {
            collection.force_upgrade().await?
        } else {
            collection.upgrade().await?
        };
        results.give(Level { level })
    }
}

/// What an upgrade reached.
#[derive(Serialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct Level {
    /// The collection's level.
    level: u8,
}
