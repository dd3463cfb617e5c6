//! A node: one device, its data directory, and the collections in it.

use std::fmt;
use std::path::Path;
use std::sync::{Arc, Mutex, PoisonError, RwLock};
use std::thread::JoinHandle;
use std::time::Duration;

use bayou_certs::{Certificate, CollectionId, DeviceId, DeviceKey, Rights};
use bayou_core::{Device, Disk, Engine, Error, ErrorKind, Reader, Replica, Result};
use serde::{Deserialize, Serialize};
use tokio::sync::watch;

use crate::handles::live::Feeds;
use crate::handles::remote::Clients;
use crate::machinery::network::NetworkHandle;
use crate::machinery::node::runtime::Runtime;
use crate::machinery::node::stores::{Store, Stores};
use crate::machinery::storage::directory::{self, Directory, Lock, at};
use crate::machinery::storage::disk::FileDisk;
use crate::machinery::storage::host::SystemHost;
use crate::machinery::writer::thread::{Input, Writer, WriterHandle};
use crate::{Collection, Network, Options, lock};

/// One device's copy of its collections.
///
/// Clones share one node, which closes when the last of them and of its [`Collection`]s is dropped.
/// It runs on threads of its own, so its futures work on any executor.
#[derive(Clone)]
pub struct Node(pub(crate) Arc<Inner>);

pub(crate) struct Inner {
    pub options: Options,
    pub directory: Directory,
    key: DeviceKey,
    pub feeds: Arc<Feeds>,
    /// `None` while suspended, and once closed.
    running: RwLock<Option<Arc<Running>>>,
    /// Held to suspend, resume and close.
    life: Mutex<Life>,
    pub runtime: Runtime,
}

#[derive(Default)]
struct Life {
    owned: Option<Owned>,
    /// What to serve again on resuming, and the addresses that it last had.
    network: Option<(Network, Vec<String>)>,
    is_serving: bool,
    is_closed: bool,
}

/// What must end, in this order, before the directory is free.
struct Owned {
    network_ended: std::sync::mpsc::Receiver<()>,
    writer: JoinHandle<()>,
    _lock: Lock,
}

/// The parts of a node that a suspension takes away.
pub(crate) struct Running {
    pub device: Device,
    pub writer: WriterHandle,
    pub network: NetworkHandle,
    pub clients: Clients,
    stores: Stores,
    /// Marked when the node stops.
    pub stopping: watch::Sender<()>,
}

/// A collection that a node belongs to.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Membership {
    /// The collection's id.
    pub collection: CollectionId,
    /// Its name; empty if its files are too damaged to tell.
    pub name: String,
    /// Whether the node holds a replica. Otherwise it is a client, and needs [`Node::remote`].
    pub replica: bool,
}

impl Node {
    /// Opens the node in a directory, making it if need be. [`Options`] has the other settings.
    pub fn open(dir: impl AsRef<Path>) -> Result<Self> {
        Options::new(dir.as_ref()).open()
    }

    pub(crate) fn start(options: Options) -> Result<Option<Self>> {
        let directory = Directory::open(&options.dir, options.create)?;
        let Some(locked) = directory.try_lock()? else { return Ok(None) };
        directory.clear_drafts();
        let key = options.device_key.clone().map_or_else(|| directory.device_key(), Ok)?;
        let runtime = Runtime::start()?;
        let inner = Inner {
            options,
            directory,
            key,
            feeds: Arc::default(),
            running: RwLock::default(),
            life: Mutex::default(),
            runtime,
        };
        inner.run(&mut lock(&inner.life), locked)?;
        Ok(Some(Self(Arc::new(inner))))
    }

    /// This device's id, which is its public key and its libp2p peer id.
    pub fn device(&self) -> DeviceId {
        self.0.key.id()
    }

    /// Becomes a member by a certificate in PEM form, with nobody in reach.
    ///
    /// Joining again with a new certificate replaces the old one, and keeps the data. If the store
    /// is too damaged to take it, the certificate is kept for [`rebuild`](Self::rebuild).
    pub async fn join(&self, certificate: impl AsRef<[u8]>) -> Result<Membership> {
        self.join_with(Certificate::from_pem(certificate.as_ref())?).await
    }

    pub(crate) async fn join_with(&self, chain: Certificate) -> Result<Membership> {
        let (running, root) = (self.running()?, chain.root().clone());
        let (id, replica) = (root.collection(), chain.rights().contains(Rights::SERVER));
        if self.reader(id).is_ok() || (replica && self.has_store(id)) {
            self.renew(chain).await?;
        } else if replica {
            self.add_replica(id, |device, disk| Replica::join(device, disk, chain).map(drop))
                .await?;
        } else {
            running.clients.open(id, Some(chain)).await?;
        }
        Ok(Membership { collection: id, name: root.name().into(), replica })
    }

    fn has_store(&self, id: CollectionId) -> bool {
        self.0.directory.file(id, directory::STORE).exists()
    }

    async fn renew(&self, chain: Certificate) -> Result<()> {
        let (running, id) = (self.running()?, chain.root().collection());
        let (directory, new) = (self.0.directory.clone(), chain.clone());
        let renew = move |writer: &mut Writer| {
            writer.engine.with_replica(id, |replica| directory.renew(replica, new))?;
            // Peers know this device by its old certificate until it connects again.
            for connection in writer.engine.connection_ids() {
                writer.engine.hang_up(connection);
            }
            Ok(())
        };
        let renewed = async { self.reader(id).map(|_| running.writer.ask(renew))?.await };
        match renewed.await {
            Err(error) if error.kind() == ErrorKind::Failed && error != Error::stopped() => {
                self.0.directory.keep_renewal(&chain, &running.device)?;
                tracing::warn!(%error, "the certificate is kept until the store can take it");
                Ok(())
            }
            renewed => renewed,
        }
    }

    /// Has `fill` make a store, and only then gives the file its name, so a crash leaves no half of one.
    pub(crate) async fn add_replica(
        &self,
        id: CollectionId,
        fill: impl FnOnce(Device, Arc<FileDisk>) -> Result<()> + Send + 'static,
    ) -> Result<()> {
        let (running, path) = (self.running()?, self.0.directory.file(id, directory::STORE));
        let shared = running.clone();
        running
            .writer
            .ask(move |writer| {
                // One that was removed while it was open is still held.
                if path.exists() || matches!(shared.stores.get(id), Some(Store::Open { .. })) {
                    return Err(Error::invalid(format!(
                        "this node already has a store of collection {id}"
                    )));
                }
                shared.stores.check_room()?;
                let draft = directory::draft(&path)?;
                fill(shared.device.clone(), FileDisk::alone(draft.path()))?;
                draft.keep().map_err(at(&path))?;
                shared.stores.open(&mut writer.engine, id)
            })
            .await?;
        running.network.collections_changed();
        Ok(())
    }

    /// The collections that this node belongs to.
    pub fn memberships(&self) -> Result<Vec<Membership>> {
        let running = self.running()?;
        let replicas = running.stores.names();
        let mut clients = self.0.directory.list(directory::CLIENT)?;
        clients.retain(|id| !replicas.contains_key(id));
        let replicas = replicas.into_iter().map(|(id, name)| (id, name, true));
        let clients = clients.into_iter().map(|id| (id, running.clients.name(id), false));
        let membership = |(collection, name, replica)| Membership { collection, name, replica };
        Ok(replicas.chain(clients).map(membership).collect())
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
            ([], _) if all.is_empty() => Err(Error::not_found(
                "this node has no collection yet; make one with `init`, or `join` one",
            )),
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
        Ok(Collection::new(self.clone(), self.reader(id)?.root().clone()))
    }

    /// Starts to listen, discover and dial, and gives the addresses at which this node is reached.
    ///
    /// Connected nodes pass on every write at once, and connect again by themselves.
    pub async fn serve(&self, network: Network) -> Result<Vec<String>> {
        self.serve_as(network.clone(), network).await
    }

    /// Serves `now`, and keeps `asked` for the next resuming.
    async fn serve_as(&self, now: Network, asked: Network) -> Result<Vec<String>> {
        self.open_all_stores()?;
        let addresses = self.running()?.network.serve(now).await?;
        let mut life = lock(&self.0.life);
        (life.network, life.is_serving) = (Some((asked, addresses.clone())), life.owned.is_some());
        Ok(addresses)
    }

    /// The addresses at which this node is reached now, each with its device id.
    pub async fn addresses(&self) -> Result<Vec<String>> {
        self.running()?.network.addresses().await
    }

    /// Tells the node where another may be, as found by the system's own discovery.
    pub fn add_address(&self, address: &str) -> Result<()> {
        self.running()?.network.add_address(address)
    }

    /// Syncs with every node in reach, for at most `limit`, and gives the number fully synced with.
    ///
    /// This is for a phone's background time. Progress made before the limit is kept.
    pub async fn sync_now(&self, limit: Duration) -> Result<usize> {
        self.open_all_stores()?;
        let running = self.running()?;
        let replicas = self
            .memberships()?
            .into_iter()
            .filter(|held| held.replica)
            .map(|held| held.collection)
            .collect();
        let network = running.network.clone();
        self.on_runtime(async move { network.sync_with_all(replicas, limit).await }).await
    }

    /// Closes every socket and file and releases the directory's lock, as a phone app must before it sleeps.
    ///
    /// Until [`resume`](Self::resume), calls fail and live queries wait.
    pub fn suspend(&self) {
        self.0.stop(&mut lock(&self.0.life));
    }

    /// Opens the stores again, and serves as before, on the same ports if they are still free.
    ///
    /// After a failure it can be called again. It does nothing to a node that was not suspended.
    pub async fn resume(&self) -> Result<()> {
        let network = {
            let mut life = lock(&self.0.life);
            if life.is_closed {
                return Err(Error::stopped());
            }
            if life.owned.is_none() {
                let locked = self.0.directory.try_lock()?;
                let in_use = || crate::handles::options::in_use(self.0.directory.path());
                self.0.run(&mut life, locked.ok_or_else(in_use)?)?;
            }
            life.network.clone().filter(|_| !life.is_serving)
        };
        self.memberships()?.iter().for_each(|held| self.0.feeds.changed(held.collection, None));
        let Some((network, addresses)) = network else { return Ok(()) };
        // Peers and tickets know this node by the ports that it had.
        if self.serve_as(network.on_ports_of(&addresses), network.clone()).await.is_err() {
            self.serve(network).await?;
        }
        Ok(())
    }

    /// Closes the node now, whatever clones remain. Their calls fail, and their live queries end.
    pub fn close(&self) {
        self.0.close();
    }

    pub(crate) fn running(&self) -> Result<Arc<Running>> {
        self.0
            .running
            .read()
            .unwrap_or_else(PoisonError::into_inner)
            .clone()
            .ok_or_else(Error::stopped)
    }

    pub(crate) fn now_secs(&self) -> Result<u64> {
        Ok(self.running()?.device.host.wall_us() / 1_000_000)
    }

    pub(crate) fn reader(&self, id: CollectionId) -> Result<Reader> {
        match self.running()?.store(id)? {
            Some(Store::Open { reader, .. }) => Ok(reader),
            Some(Store::Failed(error)) => Err(error),
            _ => Err(Error::invalid(
                "this device is a client of the collection and holds no replica, so it can only read and write rows through a server, which it must name",
            )),
        }
    }

    /// Fails if the files of an open store were removed or replaced.
    pub(crate) fn check_in_place(&self, id: CollectionId) -> Result<()> {
        match self.running()?.store(id)? {
            Some(Store::Open { disk, .. }) => disk.check_in_place(),
            _ => Ok(()),
        }
    }

    /// For work that concerns every collection, on a node that opens stores on demand.
    pub(crate) fn open_all_stores(&self) -> Result<()> {
        let running = self.running()?;
        running.stores.names().into_keys().try_for_each(|id| running.store(id).map(drop))
    }

    /// Runs a future on the node's own runtime, and stops it if the caller stops waiting.
    pub(crate) async fn on_runtime<R: Send + 'static>(
        &self,
        work: impl Future<Output = Result<R>> + Send + 'static,
    ) -> Result<R> {
        self.0.runtime.run(work).await
    }
}

impl fmt::Debug for Node {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.debug_struct("Node")
            .field("device", &self.device())
            .field("dir", &self.0.directory.path())
            .finish_non_exhaustive()
    }
}

impl Running {
    /// A store, which is opened if this is its first use. Never call this on the writer's thread.
    fn store(self: &Arc<Self>, id: CollectionId) -> Result<Option<Store>> {
        match self.stores.get(id) {
            Some(Store::Unneeded { .. }) => {}
            found => return Ok(found),
        }
        let (running, (opened, wait)) = (self.clone(), std::sync::mpsc::channel());
        self.writer.tell(move |writer| {
            running.stores.need(&mut writer.engine, id);
            let _ = opened.send(());
        });
        wait.recv().map(|()| self.stores.get(id)).map_err(|_| Error::stopped())
    }
}

impl Inner {
    fn run(&self, life: &mut Life, locked: Lock) -> Result<()> {
        let host =
            Arc::new(SystemHost::new(self.directory.clone(), self.options.cache_dir.as_deref()));
        let Options { cache_bytes, retention, on_demand, .. } = self.options;
        let device = Device { key: self.key.clone(), host: host.clone(), cache_bytes, retention };
        let mut engine = Engine::new(device.key.id(), host.clone());
        let stores = Stores::find(device.clone(), self.directory.clone(), &mut engine, on_demand)?;
        let (writer, thread) =
            WriterHandle::spawn(engine, host, self.feeds.clone(), self.runtime.handle().clone())?;
        let (network, network_ended) = NetworkHandle::spawn(
            self.runtime.handle(),
            &device.key,
            writer.clone(),
            &self.directory,
        );
        let clients = Clients::new(device.clone(), self.directory.clone());
        let running = Running {
            device,
            writer,
            network,
            clients,
            stores,
            stopping: watch::Sender::default(),
        };
        *self.running.write().unwrap_or_else(PoisonError::into_inner) = Some(Arc::new(running));
        life.owned = Some(Owned { network_ended, writer: thread, _lock: locked });
        Ok(())
    }

    fn stop(&self, life: &mut Life) {
        let running = self.running.write().unwrap_or_else(PoisonError::into_inner).take();
        let (Some(running), Some(owned)) = (running, life.owned.take()) else { return };
        life.is_serving = false;
        running.stopping.send_replace(());
        running.network.stop();
        running.writer.send(Input::Stop);
        // Each of these fails only if what it waits for has already ended.
        let _ = owned.network_ended.recv();
        let _ = owned.writer.join();
    }

    fn close(&self) {
        let mut life = lock(&self.life);
        life.is_closed = true;
        self.stop(&mut life);
        self.feeds.close();
    }
}

impl Drop for Inner {
    fn drop(&mut self) {
        self.close();
    }
}
