//! What all handles on one node share.

use std::sync::{Arc, Mutex, PoisonError, RwLock};

use bayou_certs::{Certificate, CollectionId, DeviceId, StoreKey};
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

const NEW_KEY_COUNTS: &str = "The directory needs the new key from now on, and nothing is lost; \
    set it again to finish";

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
        let directory = Directory::open(&settings.dir, settings.create, settings.secret.clone())?;
        let Some(locked) = directory.try_lock()? else { return Ok(None) };
        directory.clear_drafts();
        directory.finish_erasing()?;
        directory.unlock()?;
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

    /// Does so only if the node was opened with that option, and has no replica to go by.
    pub(crate) async fn erase_client_if_revoked(&self, id: CollectionId) -> Result<()> {
        let is_due = self.settings().erase_when_revoked
            && self.reader(id).is_err()
            && self.client(id).await?.lock().await.is_revoked();
        if is_due { self.running()?.forget(id, true).await } else { Ok(()) }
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

    /// Encrypts the directory under `key`, for which the node is suspended, or changes its key.
    pub(crate) async fn set_store_key(&self, key: StoreKey) -> Result<()> {
        let (directory, vault) = (self.directory().clone(), self.directory().vault());
        self.check_running()?;
        if vault.keys().is_some() && !vault.is_encrypting() {
            let _life = lock(&self.life);
            self.check_running()?;
            vault.set_key(directory.path(), key)?;
            return directory
                .wrap_private_keys()
                .map_err(|error| error.after_changes(NEW_KEY_COUNTS));
        }
        let locked = self.suspend_locked()?;
        let encrypt = move || {
            let _locked = locked;
            directory.vault().set_key(directory.path(), key)?;
            directory.finish_encrypting().map_err(|error| error.after_changes(NEW_KEY_COUNTS))
        };
        let encrypted = self.runtime().run_blocking(encrypt).await;
        self.resume().await.and(encrypted)
    }

    /// Suspends the node, but keeps other processes out.
    fn suspend_locked(&self) -> Result<Lock> {
        self.stop(&mut lock(&self.life)).ok_or_else(Error::stopped)
    }

    fn lock_directory(&self) -> Result<Lock> {
        self.directory().try_lock()?.ok_or_else(|| in_use(self.directory().path()))
    }

    /// Serves `now`, and keeps `asked` for the next resuming.
    async fn serve_as(&self, now: Serving, asked: Serving) -> Result<Vec<String>> {
        self.running()?.open_all_stores()?;
        let addresses = self.network()?.serve(now).await?;
        self.running()?.keep_auditing(self.runtime());
        lock(&self.life).note_serving(Served { asked, addresses: addresses.clone() });
        Ok(addresses)
    }

    /// Gives what is to be served again.
    fn wake_if_suspended(&self) -> Result<Option<Served>> {
        let mut life = lock(&self.life);
        match *life {
            Life::Awake(..) => {}
            Life::Suspended(_) => {
                let locked = self.lock_directory()?;
                self.directory().finish_erasing()?;
                self.directory().unlock()?;
                self.wake(&mut life, locked)?;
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

    /// Gives the directory's lock, if the node was awake.
    fn stop(&self, life: &mut Life) -> Option<Lock> {
        let running = self.running.write().unwrap_or_else(PoisonError::into_inner).take();
        running.zip(life.suspend()).map(|(running, threads)| running.stop(threads))
    }
}

impl Drop for Machine {
    fn drop(&mut self) {
        self.close();
    }
}
