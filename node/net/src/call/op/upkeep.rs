//! Requests that look after a store.

use std::path::PathBuf;

use bayou_core::{Cause, Result, Verified};

use crate::call::declare::{Handler, request};
use crate::call::results::Results;
use crate::call::target::{Call, ReplicaOrClient};
use crate::handles::collection::Collection;
use crate::handles::rebuild::Rebuilt;

request! {
    /// How the replica stands.
    Status {}
    on: Call,
    gives: One(bayou_core::Status),
    uses: OnlyTheNode,
    routes: [(Get, "/status", Neither)],
}

impl Handler for Status {
    async fn run(self, call: Call, mut results: Results<'_, bayou_core::Status>) -> Result<()> {
        let held = call.own_membership()?;
        results.give(match call.replica_or_client(&held).await {
            Ok(ReplicaOrClient::Replica(collection)) => collection.status().await?,
            Ok(ReplicaOrClient::Client(client)) => client.status().await?,
            Err(error) if error.known_cause() == Some(Cause::Stopped) => return Err(error),
            Err(why) => {
                let (node, id) = (call.node(), held.collection);
                let mut status =
                    bayou_core::Status::of_unopened(node.device(), id, &held.name, &why);
                status.encrypted = node.is_encrypted();
                status
            }
        })
    }
}

request! {
    /// Drops committed writes from the log.
    Compact {
        /// Keeps this many of the last.
        #[serde(default)]
        keep: u64,
    }
    on: Collection,
    gives: Nothing,
    uses: OnlyTheNode,
    routes: [],
}

impl Handler for Compact {
    async fn run(self, collection: Collection, _: Results<'_, ()>) -> Result<()> {
        collection.compact(self.keep).await
    }
}

request! {
    /// Checks the store.
    Verify {}
    on: Collection,
    gives: One(Verified),
    uses: OnlyTheNode,
    routes: [],
}

impl Handler for Verify {
    async fn run(self, collection: Collection, mut results: Results<'_, Verified>) -> Result<()> {
        results.give(collection.verify().await?)
    }
}

request! {
    /// Copies the store to a file.
    Backup {
        /// Where to write the copy.
        file: PathBuf,
    }
    on: Collection,
    gives: Nothing,
    uses: FilesOrPorts,
    routes: [],
}

impl Handler for Backup {
    async fn run(self, collection: Collection, _: Results<'_, ()>) -> Result<()> {
        collection.backup(self.file).await
    }
}

request! {
    /// Replaces a damaged store with the data of the node at an address.
    Rebuild {
        /// The other node, as host:port or a multiaddr.
        address: String,
    }
    on: Call,
    gives: One(Rebuilt),
    uses: OnlyTheNode,
    routes: [],
}

impl Handler for Rebuild {
    async fn run(self, call: Call, mut results: Results<'_, Rebuilt>) -> Result<()> {
        let collection = call.own_membership()?.collection.to_string();
        results.give(call.node().rebuild(&collection, &self.address).await?)
    }
}

request! {
    /// Erases the collection from this node.
    Forget {
        /// Goes on even if this node is the primary, keeps the root key, or has writes that no other has.
        #[serde(default)]
        force: bool,
    }
    on: Call,
    gives: Nothing,
    uses: OnlyTheNode,
    routes: [(Post, "/forget", Neither)],
}

impl Handler for Forget {
    async fn run(self, call: Call, _: Results<'_, ()>) -> Result<()> {
        let (node, collection) = (call.node(), call.own_membership()?.collection.to_string());
        if self.force {
            node.force_forget(&collection).await
        } else {
            node.forget(&collection).await
        }
    }
}
