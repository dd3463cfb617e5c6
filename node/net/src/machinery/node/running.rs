//! The parts of a node that a suspension takes away.

use std::sync::{Arc, Once};
use std::thread::JoinHandle;

use bayou_certs::{Certificate, CollectionId, DeviceKey};
use bayou_core::{Cause, Client, Device, Disk, Engine, Error, Reader, Replica, Result};
use tokio::sync::{Mutex, watch};

use super::audits;
use super::clients::Clients;
use super::runtime::Runtime;
use super::settings::Settings;
use super::stores::{StoreSlot, Stores};
use crate::machinery::network::driver;
use crate::machinery::network::handle::NetworkHandle;
use crate::machinery::storage::directory::{Directory, Lock};
use crate::machinery::storage::disk::FileDisk;
use crate::machinery::storage::host::SystemHost;
use crate::machinery::storage::names;
use crate::machinery::storage::plain::{at, draft};
use crate::machinery::writer::feeds::Feeds;
use crate::machinery::writer::thread::WriterHandle;

/// The stores, the writer and the network, from an opening or a resuming until the next stop.
pub(crate) struct Running {
    device: Device,
    directory: Directory,
    writer: WriterHandle,
    network: NetworkHandle,
    clients: Clients,
    stores: Arc<Stores>,
    audits: Once,
    /// Marked when the node stops.
    stopping: watch::Sender<()>,
}

/// What must end, in this order, before the directory is free.
pub(super) struct Threads {
    network_ended: std::sync::mpsc::Receiver<()>,
    writer: JoinHandle<()>,
    lock: Lock,
}

/// What outlasts a suspension, and is all that is needed to run again.
pub(super) struct Lasting {
    pub settings: Settings,
    pub directory: Directory,
    pub key: DeviceKey,
    pub feeds: Arc<Feeds>,
    pub runtime: Runtime,
}

/// A collection that the node belongs to.
pub(crate) struct Belonging {
    pub id: CollectionId,
    pub name: String,
    pub has_replica: bool,
}

impl Running {
    pub(super) fn start(lasting: &Lasting, locked: Lock) -> Result<(Self, Threads)> {
        let Lasting { settings, directory, key, feeds, runtime } = lasting;
        let host = Arc::new(SystemHost::new(directory.clone(), settings.cache_dir.as_deref()));
        let Settings { cache_bytes, retention, .. } = *settings;
        let device = Device { key: key.clone(), host: host.clone(), cache_bytes, retention };
        let mut engine = Engine::new(key.id(), host.clone());
        let stores =
            Arc::new(Stores::find(device.clone(), directory.clone(), &mut engine, settings)?);
        let watched = stores.clone();
        let on_revoked =
            Box::new(move |engine: &mut Engine, id| watched.erase_if_revoked(engine, id));
        let (writer, thread) = WriterHandle::spawn(
            engine,
            host,
            (feeds.clone(), on_revoked),
            runtime.handle().clone(),
        )?;
        let (network, network_ended) =
            driver::spawn(runtime.handle(), key, writer.clone(), directory);
        let running = Self {
            clients: Clients::new(device.clone(), directory.clone()),
            device,
            directory: directory.clone(),
            writer,
            network,
            stores,
            audits: Once::new(),
            stopping: watch::Sender::default(),
        };
        Ok((running, Threads { network_ended, writer: thread, lock: locked }))
    }

    /// Returns once every socket and store is closed.
    pub(super) fn stop(&self, threads: Threads) -> Lock {
        self.stopping.send_replace(());
        self.network.stop();
        self.writer.stop();
        // Each of these fails only if what it waits for has already ended.
        let _ = threads.network_ended.recv();
        let _ = threads.writer.join();
        threads.lock
    }

    pub(super) fn stopping(&self) -> watch::Receiver<()> {
        self.stopping.subscribe()
    }

    pub(crate) fn device(&self) -> &Device {
        &self.device
    }

    pub(crate) fn writer(&self) -> WriterHandle {
        self.writer.clone()
    }

    pub(crate) fn network(&self) -> NetworkHandle {
        self.network.clone()
    }

    /// Replicas first.
    pub(crate) fn collections(&self) -> Result<Vec<Belonging>> {
        let replicas = self.stores.names();
        let mut clients = self.directory.list(names::CLIENT)?;
        clients.retain(|id| !replicas.contains_key(id));
        let replica = |(id, name)| Belonging { id, name, has_replica: true };
        let client = |id| Belonging { id, name: self.clients.name(id), has_replica: false };
        Ok(replicas.into_iter().map(replica).chain(clients.into_iter().map(client)).collect())
    }

    pub(super) fn reader(self: &Arc<Self>, id: CollectionId) -> Result<Reader> {
        match self.store(id)? {
            Some(StoreSlot::Open { reader, .. }) => Ok(reader),
            Some(StoreSlot::Failed(error)) => Err(error),
            None if !self.directory.file(id, names::CLIENT).exists() => {
                Err(Error::not_found(format!("this node has no collection {id}")))
            }
            Some(StoreSlot::Unneeded { .. }) | None => Err(no_replica()),
        }
    }

    /// Fails if the files of an open store were removed or replaced.
    pub(crate) fn check_in_place(self: &Arc<Self>, id: CollectionId) -> Result<()> {
        match self.store(id)? {
            Some(StoreSlot::Open { disk, .. }) => disk.check_in_place(),
            _ => Ok(()),
        }
    }

    pub(super) fn keep_auditing(&self, runtime: &Runtime) {
        let auditing = || audits::keep_auditing(self.writer(), self.stopping());
        self.audits.call_once(|| drop(runtime.handle().spawn(auditing())));
    }

    /// Checks a replica's state against its digest now, and keeps what that finds for its status.
    pub(crate) async fn audit(self: Arc<Self>, id: CollectionId, reader: Reader) -> Result<()> {
        audits::audit(&self.writer, (id, reader), self.stopping()).await
    }

    /// Erases a collection. Unless `is_forced`, it refuses if something would be lost with it.
    pub(crate) async fn forget(self: &Arc<Self>, id: CollectionId, is_forced: bool) -> Result<()> {
        let store = self.store(id)?;
        if !is_forced {
            self.check_rest_dispensable(id, store.as_ref()).await?;
        }
        let (stores, is_open) =
            (self.stores.clone(), matches!(store, Some(StoreSlot::Open { .. })));
        let erase = move |engine: &mut Engine| {
            if is_open && !is_forced {
                engine.check_dispensable(id)?;
            }
            stores.erase(engine, id)
        };
        self.writer.ask(erase).await?;
        self.clients.close(id).await;
        Ok(())
    }

    /// All but an open store, which only the writer can answer for.
    async fn check_rest_dispensable(
        &self,
        id: CollectionId,
        store: Option<&StoreSlot>,
    ) -> Result<()> {
        let root_key = self.directory.file(id, names::ROOT_KEY);
        let why = match store {
            _ if root_key.exists() => format!(
                "this node keeps the collection's root key; move {} to a safe place first",
                root_key.display()
            ),
            Some(StoreSlot::Failed(error)) => {
                format!("the store would not open, and may have writes that no other has: {error}")
            }
            Some(_) => return Ok(()),
            None => return self.clients.open(id, None).await?.lock().await.check_dispensable(),
        };
        Err(Error::invalid(why).because(Cause::OnlyHere))
    }

    /// For work that concerns every collection, on a node that opens stores on demand.
    pub(crate) fn open_all_stores(self: &Arc<Self>) -> Result<()> {
        self.stores.names().into_keys().try_for_each(|id| self.store(id).map(drop))
    }

    /// Has `fill` make a store, and only then gives the file its name, so a crash leaves no half of one.
    pub(crate) async fn add_replica(
        self: &Arc<Self>,
        id: CollectionId,
        fill: impl FnOnce(Device, Arc<FileDisk>) -> Result<()> + Send + 'static,
    ) -> Result<()> {
        let (shared, path) = (self.clone(), self.directory.file(id, names::STORE));
        let add = move |engine: &mut Engine| {
            // One that was removed while it was open is still held.
            if path.exists() || matches!(shared.stores.get(id), Some(StoreSlot::Open { .. })) {
                return Err(Error::invalid(format!(
                    "this node already has a store of collection {id}"
                )));
            }
            shared.stores.check_room()?;
            let draft = draft(&path)?;
            fill(
                shared.device.clone(),
                FileDisk::alone(draft.path(), shared.directory.vault().keys()),
            )?;
            draft.keep().map_err(at(&path))?;
            shared.stores.open(engine, id)
        };
        self.writer.ask(add).await?;
        self.network.collections_changed();
        Ok(())
    }

    /// This device's client of a collection, which knows all that its replica does, if it has one.
    pub(super) async fn client(self: &Arc<Self>, id: CollectionId) -> Result<Arc<Mutex<Client>>> {
        if self.reader(id).is_err() {
            return self.clients.open(id, None).await;
        }
        let known = |replica: &mut Replica| Ok((replica.credentials()?, replica.revocations()));
        let (chain, revocations) =
            self.writer.ask(move |engine| engine.with_replica(id, known)).await?;
        let client = self.clients.open(id, Some(chain)).await?;
        client.lock().await.learn(&revocations)?;
        Ok(client)
    }

    pub(super) async fn become_client(&self, chain: Certificate) -> Result<()> {
        self.clients.open(chain.root().collection(), Some(chain)).await.map(drop)
    }

    /// A store, which is opened if this is its first use. Never call this on the writer's thread.
    fn store(self: &Arc<Self>, id: CollectionId) -> Result<Option<StoreSlot>> {
        match self.stores.get(id) {
            Some(StoreSlot::Unneeded { .. }) => {}
            found => return Ok(found),
        }
        let (running, (opened, wait)) = (self.clone(), std::sync::mpsc::channel());
        self.writer.tell(move |engine| {
            running.stores.need(engine, id);
            let _ = opened.send(());
        });
        wait.recv().map(|()| self.stores.get(id)).map_err(|_| Error::stopped())
    }
}

/// What a client gets that asks for something which needs a replica.
pub(crate) fn no_replica() -> Error {
    Error::invalid(
        "this device is a client of the collection and holds no replica, so it can only read and write rows through a server, which it must name",
    )
}
