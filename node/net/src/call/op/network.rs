//! Requests that reach other nodes.

use bayou_core::{Result, SyncReport};
use serde::Serialize;

use crate::call::declare::{Handler, request};
use crate::call::results::Results;
use crate::call::target::ReplicaOrClient;
use crate::call::text::Millis;
use crate::handles::node::Node;
use crate::handles::options::Network;

request! {
    /// Starts to listen and dial.
    Serve {
        /// Where to listen. The default is every interface.
        listen: Option<Vec<String>>,
        /// Nodes to stay connected to.
        #[serde(default)]
        peers: Vec<String>,
        /// Relays through which to be reached.
        #[serde(default)]
        relays: Vec<String>,
        /// Announces this node, and looks for others, by mDNS.
        #[serde(default)]
        mdns: bool,
        /// Answers, but never dials.
        #[serde(default)]
        passive: bool,
    }
    on: Node,
    gives: One(Listening),
    uses: FilesOrPorts,
    routes: [],
}

impl Handler for Serve {
    async fn run(self, node: Node, mut results: Results<'_, Listening>) -> Result<()> {
        let Self { listen, peers, relays, mdns, passive } = self;
        let network = Network::new().listen_anywhere(listen.is_none()).mdns(mdns).passive(passive);
        let network = listen.into_iter().flatten().fold(network, Network::listen);
        let network = peers.into_iter().fold(network, Network::peer);
        let network = relays.into_iter().fold(network, Network::relay);
        results.give(Listening { listen: node.serve(network).await? })
    }
}

request! {
    /// The addresses at which this node is reached.
    Addresses {}
    on: Node,
    gives: One(Listening),
    uses: OnlyTheNode,
    routes: [],
}

impl Handler for Addresses {
    async fn run(self, node: Node, mut results: Results<'_, Listening>) -> Result<()> {
        results.give(Listening { listen: node.addresses().await? })
    }
}

request! {
    /// Tells the node where another may be.
    AddAddress {
        /// The other node, as host:port or a multiaddr.
        address: String,
    }
    on: Node,
    gives: Nothing,
    uses: OnlyTheNode,
    routes: [],
}

impl Handler for AddAddress {
    async fn run(self, node: Node, _: Results<'_, ()>) -> Result<()> {
        node.add_address(&self.address)
    }
}

request! {
    /// Syncs both ways with the node at an address.
    Sync {
        /// The other node, as host:port or a multiaddr.
        address: String,
    }
    on: ReplicaOrClient,
    gives: One(SyncReport),
    uses: OnlyTheNode,
    routes: [(Post, "/sync", Neither)],
}

impl Handler for Sync {
    async fn run(self, on: ReplicaOrClient, mut results: Results<'_, SyncReport>) -> Result<()> {
        results.give(match on {
            ReplicaOrClient::Replica(collection) => collection.sync(&self.address).await?,
            ReplicaOrClient::Client(client) => {
                client.hand_in(&self.address).await?;
                SyncReport::default()
            }
        })
    }
}

request! {
    /// Syncs with every node in reach.
    SyncNow {
        /// For at most this long.
        limit_ms: Millis,
    }
    on: Node,
    gives: One(Synced),
    uses: OnlyTheNode,
    routes: [],
}

impl Handler for SyncNow {
    async fn run(self, node: Node, mut results: Results<'_, Synced>) -> Result<()> {
        results.give(Synced { peers: node.sync_now(self.limit_ms.duration()).await? })
    }
}

/// Where this node is reached.
#[derive(Serialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct Listening {
    /// Each address, with the device id.
    listen: Vec<String>,
}

/// How far a sync with all in reach got.
#[derive(Serialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct Synced {
    /// The number of nodes that were fully synced with.
    peers: usize,
}
