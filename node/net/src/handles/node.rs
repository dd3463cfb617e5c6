//! A node: one device, its data directory, and the collections in it.

use std::fmt;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use bayou_certs::{Certificate, CollectionId, DeviceId};
use bayou_core::{Cause, Error, Result};
use serde::{Deserialize, Serialize};

use super::collection::Collection;
use super::options::{Network, Options};
use crate::machinery::node::machine::Machine;
use crate::machinery::node::running::Belonging;
use crate::machinery::node::settings::Settings;
use crate::machinery::storage::directory::in_use;

/// One device's copy of its collections.
///
/// Clones share one node, which closes when the last of them and of its [`Collection`]s is dropped.
/// It runs on threads of its own, so its futures work on any executor.
#[derive(Clone)]
pub struct Node(Arc<Machine>);

/// A collection that a node belongs to.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[non_exhaustive]
pub struct Membership {
    /// The collection's id.
    pub collection: CollectionId,
    /// Its name; empty if its files are too damaged to tell.
    pub name: String,
    /// Whether the node holds a replica. Otherwise it is a client, and needs [`Node::remote`].
    pub replica: bool,
}

impl Membership {
    pub(super) fn new(Belonging { id, name, has_replica }: Belonging) -> Self {
        Self { collection: id, name, replica: has_replica }
    }
}

impl Options {
    /// Opens the node. It uses no network until it is told to.
    pub fn open(self) -> Result<Node> {
        Node::open_with(self.into_settings())
    }

    /// As [`open`](Self::open), but gives `None` if the node is open elsewhere.
    pub fn try_open(self) -> Result<Option<Node>> {
        Node::try_open_with(self.into_settings())
    }
}

impl Node {
    /// Opens the node in a directory, making it if need be. [`Options`] has the other settings.
    pub fn open(dir: impl AsRef<Path>) -> Result<Self> {
        Options::new(dir.as_ref()).open()
    }

    pub(super) fn open_with(settings: Settings) -> Result<Self> {
        let dir = settings.dir.clone();
        Self::try_open_with(settings)?.ok_or_else(|| in_use(&dir))
    }

    fn try_open_with(settings: Settings) -> Result<Option<Self>> {
        Ok(Machine::start(settings)?.map(|machine| Self(Arc::new(machine))))
    }

    /// This device's id, which is its public key and its libp2p peer id.
    pub fn device(&self) -> DeviceId {
        self.0.device_id()
    }

    /// Becomes a member by a certificate in PEM form, with nobody in reach.
    ///
    /// Joining again with a new certificate replaces the old one, and keeps the data. If the store
    /// is too damaged to take it, the certificate is kept for [`rebuild`](Self::rebuild).
    pub async fn join(&self, certificate: impl AsRef<[u8]>) -> Result<Membership> {
        self.0.join(Certificate::from_pem(certificate.as_ref())?).await.map(Membership::new)
    }

    /// The collections that this node belongs to.
    pub fn memberships(&self) -> Result<Vec<Membership>> {
        Ok(self.0.running()?.collections()?.into_iter().map(Membership::new).collect())
    }

    /// Finds a collection by name or id, or with `None` the only one.
    pub(crate) fn find(&self, name: Option<&str>) -> Result<Membership> {
        let all = self.memberships()?;
        let names = || {
            all.iter()
                .map(|held| format!("{} ({})", held.name, held.collection))
                .collect::<Vec<_>>()
                .join(", ")
        };
        let is_meant = |held: &&Membership| {
            name.is_none_or(|name| held.name == name || name.parse().ok() == Some(held.collection))
        };
        match (&all.iter().filter(is_meant).collect::<Vec<_>>()[..], name) {
            ([only], _) => Ok((*only).clone()),
            ([], _) if all.is_empty() => {
                Err(Error::not_found("this node has no collection yet; make one, or join one")
                    .because(Cause::NoCollection))
            }
            ([], name) => Err(Error::not_found(format!(
                "this node has no collection {:?}; it has {}",
                name.unwrap_or_default(),
                names()
            ))),
            _ => Err(Error::invalid(format!("say which collection, by name or id: {}", names()))),
        }
    }

    /// The replica of the collection with this name or id.
    pub fn collection(&self, name: &str) -> Result<Collection> {
        self.collection_by_id(self.find(Some(name))?.collection)
    }

    pub(crate) fn collection_by_id(&self, id: CollectionId) -> Result<Collection> {
        Collection::open(self.0.clone(), id)
    }

    /// Starts to listen, discover and dial, and gives the addresses at which this node is reached.
    ///
    /// Connected nodes pass on every write at once, and connect again by themselves.
    pub async fn serve(&self, network: Network) -> Result<Vec<String>> {
        self.0.serve(network.into_serving()).await
    }

    /// The addresses at which this node is reached now, each with its device id.
    pub async fn addresses(&self) -> Result<Vec<String>> {
        self.0.network()?.addresses().await
    }

    /// Tells the node where another may be, as found by the system's own discovery.
    pub fn add_address(&self, address: &str) -> Result<()> {
        self.0.network()?.add_address(address)
    }

    /// Syncs with every node in reach, for at most `limit`, and gives the number fully synced with.
    ///
    /// This is for a phone's background time. Progress made before the limit is kept. A node that serves
    /// also waits for discovery: for a moment after it starts or resumes, and for up to ten seconds
    /// while it has reached nobody.
    pub async fn sync_now(&self, limit: Duration) -> Result<usize> {
        self.0.running()?.open_all_stores()?;
        let replicas = self
            .memberships()?
            .into_iter()
            .filter(|held| held.replica)
            .map(|held| held.collection)
            .collect();
        let network = self.0.network()?;
        self.0.runtime().run(async move { network.sync_with_all(replicas, limit).await }).await
    }

    /// Closes every socket and file and releases the directory's lock, as a phone app must before it sleeps.
    ///
    /// Until [`resume`](Self::resume), calls fail and live queries wait.
    pub fn suspend(&self) {
        self.0.suspend();
    }

    /// Opens the stores again, and serves as before, on the same ports if they are still free.
    ///
    /// After a failure it can be called again. It does nothing to a node that was not suspended.
    pub async fn resume(&self) -> Result<()> {
        self.0.resume().await
    }

    /// Closes the node now, whatever clones remain. Their calls fail, and their live queries end.
    pub fn close(&self) {
        self.0.close();
    }

    /// Works on any executor, and ends early if the node is dropped.
    pub(crate) async fn sleep(&self, time: Duration) {
        self.0.runtime().sleep(time).await;
    }

    pub(super) fn machine(&self) -> &Arc<Machine> {
        &self.0
    }
}

impl fmt::Debug for Node {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.debug_struct("Node")
            .field("device", &self.device())
            .field("dir", &self.0.directory().path())
            .finish_non_exhaustive()
    }
}
