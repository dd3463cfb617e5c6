//! What all handles on one node share.

use std::sync::{Arc, Mutex, PoisonError, RwLock};

use bayou_certs::{Certificate, CollectionId, DeviceId};
use bayou_core::{Client, Error, Reader, Result};
use tokio::io::{AsyncRead, AsyncWrite};

use super::joining;
use super::life::{Life, Served};
use super::running::{Belonging, Lasting, Running};
use super::runtime::Runtime;
use super::settings::Settings;
use crate::machinery::lock::lock;
use crate::machinery::network::address::Target;
use crate::machinery::network::handle::NetworkHandle;
use crate::machinery::network::link::{self, LinkEnd};
use crate::machinery::network::serving::Serving;
use crate::machinery::storage::directory::{Directory, Lock, in_use};
use crate::machinery::writer::feeds::Feeds;
use crate::machinery::writer::thread::WriterHandle;

/// One node, from its opening until the last handle on it is dropped.
///
/// What needs the stores, the writer or the network fails with [`Error::stopped`] unless it is awake.
pub(crate) struct Machine {
    /// Set exactly while `life` is awake. It has a lock of its own, so that no call waits for a stop.
    running: RwLock<Option<Arc<Running>>>,
    /// Held to suspend, resume and close.
    life: Mutex<Life>,
    lasting: Lasting,
}

impl Machine {
    /// Gives `None` if the node is open elsewhere.
    pub(crate) fn start(settings: Settings) -> Result<Option<Self>> {
        let directory = Directory::open(&settings.dir, settings.create)?;
        let Some(locked) = directory.try_lock()? else { return Ok(None) };
        directory.clear_drafts();
        let key = settings.device_key.clone().map_or_else(|| directory.device_key(), Ok)?;
        let runtime = Runtime::start()?;
        let machine = Self {
            running: RwLock::default(),
            life: Mutex::new(Life::Suspended(None)),
            lasting: Lasting { settings, directory, key, feeds: Arc::default(), runtime },
        };
        machine.wake(&mut lock(&machine.life), locked)?;
        Ok(Some(machine))
    }

    pub(crate) fn device_id(&self) -> DeviceId {
        self.lasting.key.id()
    }

    pub(crate) fn settings(&self) -> &Settings {
        &self.lasting.settings
    }

    pub(crate) fn directory(&self) -> &Directory {
        &self.lasting.directory
    }

    pub(crate) fn feeds(&self) -> &Feeds {
        &self.lasting.feeds
    }

    pub(crate) fn runtime(&self) -> &Runtime {
        &self.lasting.runtime
    }

    pub(crate) fn running(&self) -> Result<Arc<Running>> {
        let running = self.running.read().unwrap_or_else(PoisonError::into_inner);
        running.clone().ok_or_else(Error::stopped)
    }

    pub(crate) fn check_running(&self) -> Result<()> {
        self.running().map(drop)
    }

    pub(crate) fn writer(&self) -> Result<WriterHandle> {
        Ok(self.running()?.writer())
    }

    pub(crate) fn network(&self) -> Result<NetworkHandle> {
        Ok(self.running()?.network())
    }

    /// For dialing `target`. A relay lets in a member of any of its collections, so it must be shown them all.
    pub(crate) fn network_to(&self, target: &Target) -> Result<NetworkHandle> {
        if target.is_relayed() {
            self.running()?.open_all_stores()?;
        }
        self.network()
    }

    pub(crate) fn now_secs(&self) -> Result<u64> {
        Ok(self.running()?.device().host.wall_us() / 1_000_000)
    }

    pub(crate) fn reader(&self, id: CollectionId) -> Result<Reader> {
        self.running()?.reader(id)
    }

    pub(crate) async fn client(&self, id: CollectionId) -> Result<Arc<tokio::sync::Mutex<Client>>> {
        self.running()?.client(id).await
    }

    pub(crate) async fn join(&self, chain: Certificate) -> Result<Belonging> {
        joining::join(&self.running()?, self.directory(), chain).await
    }

    /// Syncs over a byte stream, until it ends or the node stops.
    pub(crate) async fn link(
        &self,
        stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
        end: LinkEnd,
    ) -> Result<()> {
        let (writer, mut stopping) =
            self.running().map(|running| (running.writer(), running.stopping()))?;
        let syncing = link::run(self.lasting.key.clone(), writer, stream, end);
        let until_stopped = async move {
            tokio::select! {
                ended = syncing => ended,
                _ = stopping.changed() => Ok(()),
            }
        };
        self.runtime().run(until_stopped).await
    }

    pub(crate) async fn serve(&self, serving: Serving) -> Result<Vec<String>> {
        self.serve_as(serving.clone(), serving).await
    }

    pub(crate) fn suspend(&self) {
        self.stop(&mut lock(&self.life));
    }

    pub(crate) async fn resume(&self) -> Result<()> {
        let due = self.wake_if_suspended()?;
        for collection in self.running()?.collections()? {
            self.feeds().changed(collection.id, None);
        }
        let Some(Served { asked, addresses }) = due else { return Ok(()) };
        // Peers and tickets know this node by the ports that it had.
        if self.serve_as(asked.on_ports_of(&addresses), asked.clone()).await.is_err() {
            self.serve(asked).await?;
        }
        Ok(())
    }

    pub(crate) fn close(&self) {
        let mut life = lock(&self.life);
        self.stop(&mut life);
        *life = Life::Closed;
        self.feeds().close();
    }

    /// Serves `now`, and keeps `asked` for the next resuming.
    async fn serve_as(&self, now: Serving, asked: Serving) -> Result<Vec<String>> {
        self.running()?.open_all_stores()?;
        let addresses = self.network()?.serve(now).await?;
        lock(&self.life).note_serving(Served { asked, addresses: addresses.clone() });
        Ok(addresses)
    }

    /// Gives what is to be served again.
    fn wake_if_suspended(&self) -> Result<Option<Served>> {
        let mut life = lock(&self.life);
        match *life {
            Life::Awake(..) => {}
            Life::Suspended(_) => {
                let locked = self.directory().try_lock()?;
                self.wake(&mut life, locked.ok_or_else(|| in_use(self.directory().path()))?)?;
            }
            Life::Closed => return Err(Error::stopped()),
        }
        Ok(life.due_to_serve())
    }

    fn wake(&self, life: &mut Life, locked: Lock) -> Result<()> {
        let (running, threads) = Running::start(&self.lasting, locked)?;
        *self.running.write().unwrap_or_else(PoisonError::into_inner) = Some(Arc::new(running));
        life.wake(threads);
        Ok(())
    }

    fn stop(&self, life: &mut Life) {
        let running = self.running.write().unwrap_or_else(PoisonError::into_inner).take();
        if let (Some(running), Some(threads)) = (running, life.suspend()) {
            running.stop(threads);
        }
    }
}

impl Drop for Machine {
    fn drop(&mut self) {
        self.close();
    }
}
