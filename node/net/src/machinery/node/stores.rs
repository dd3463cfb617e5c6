//! The stores of a running node: those that are open, those that would not open, and those that
//! nobody has needed yet. Only the owner of the engine opens one.

use std::collections::BTreeMap;
use std::sync::{Arc, PoisonError, RwLock, RwLockReadGuard};

use bayou_certs::CollectionId;
use bayou_core::{Client, Device, Engine, Error, ErrorKind, Reader, Replica, Result, limits};

use super::settings::Settings;
use crate::machinery::advice;
use crate::machinery::storage::directory::Directory;
use crate::machinery::storage::disk::FileDisk;
use crate::machinery::storage::names;

pub(crate) struct Stores {
    device: Device,
    directory: Directory,
    erases_when_revoked: bool,
    all: RwLock<BTreeMap<CollectionId, StoreSlot>>,
}

#[derive(Clone)]
pub(crate) enum StoreSlot {
    Unneeded { name: String },
    Open { reader: Reader, disk: Arc<FileDisk> },
    Failed(Error),
}

impl Stores {
    /// Finds the stores, and opens them unless that is to happen on demand.
    pub(crate) fn find(
        device: Device,
        directory: Directory,
        engine: &mut Engine,
        settings: &Settings,
    ) -> Result<Self> {
        let Settings { on_demand, erase_when_revoked: erases_when_revoked, .. } = *settings;
        let stores = Self { device, directory, erases_when_revoked, all: RwLock::default() };
        for id in stores.directory.list(names::STORE)? {
            if let Some(name) = on_demand.then(|| stores.name_beside(id)).flatten() {
                stores.set(id, StoreSlot::Unneeded { name });
            // One damaged store must not keep the others from opening.
            } else if let Err(error) = stores.open(engine, id)
                && error.kind() == ErrorKind::Unauthorized
            {
                return Err(error);
            }
        }
        Ok(stores)
    }

    pub(crate) fn get(&self, id: CollectionId) -> Option<StoreSlot> {
        self.all().get(&id).cloned()
    }

    /// Each collection with its name, which is empty if its files are too damaged to tell.
    pub(crate) fn names(&self) -> BTreeMap<CollectionId, String> {
        let name = |id, store: &StoreSlot| match store {
            StoreSlot::Unneeded { name } => name.clone(),
            StoreSlot::Open { reader, .. } => reader.root().name().into(),
            StoreSlot::Failed(_) => self.name_beside(id).unwrap_or_default(),
        };
        self.all().iter().map(|(id, store)| (*id, name(*id, store))).collect()
    }

    /// As [`Engine::check_room`], which knows only of the stores that are open.
    pub(crate) fn check_room(&self) -> Result<()> {
        let held =
            self.all().values().filter(|store| !matches!(store, StoreSlot::Failed(_))).count();
        if held >= limits::COLLECTIONS {
            let most = limits::COLLECTIONS;
            return Err(Error::invalid(format!("a node holds at most {most} collections")));
        }
        Ok(())
    }

    /// Opens a store, unless that was tried before.
    pub(crate) fn need(&self, engine: &mut Engine, id: CollectionId) {
        if matches!(self.get(id), Some(StoreSlot::Unneeded { .. })) {
            // `get` has the error.
            let _ = self.open(engine, id);
        }
    }

    /// Opens a store, and notes its reader or why there is none.
    pub(crate) fn open(&self, engine: &mut Engine, id: CollectionId) -> Result<()> {
        let opened = self.load(engine, id).inspect_err(|error| {
            tracing::error!(%error, advice = advice::on_error(error), "a store would not open");
        });
        self.set(id, opened.clone().unwrap_or_else(StoreSlot::Failed));
        self.erase_if_revoked(engine, id);
        opened.map(drop)
    }

    /// Closes a store, and removes every file of its collection.
    pub(crate) fn erase(&self, engine: &mut Engine, id: CollectionId) -> Result<()> {
        engine.remove(id);
        self.all.write().unwrap_or_else(PoisonError::into_inner).remove(&id);
        self.directory.erase(id)
    }

    /// Does so only if the node was opened with that option.
    pub(crate) fn erase_if_revoked(&self, engine: &mut Engine, id: CollectionId) {
        let is_revoked = |replica: &Replica| replica.id() == id && replica.is_revoked();
        if !self.erases_when_revoked || !engine.replicas().any(is_revoked) {
            return;
        }
        match self.erase(engine, id) {
            Ok(()) => tracing::warn!(collection = %id, "erased, since this device was revoked"),
            Err(error) => tracing::error!(collection = %id, %error, "could not erase it"),
        }
    }

    fn load(&self, engine: &mut Engine, id: CollectionId) -> Result<StoreSlot> {
        let path = self.directory.file(id, names::STORE);
        let disk = FileDisk::journalled(&path, self.directory.vault().keys());
        // Opening would make an empty store in the place of one that has gone.
        disk.path().metadata().map_err(|error| Error::failed(error).at(disk.path().display()))?;
        let mut replica = Replica::open(self.device.clone(), disk.clone())
            .map_err(|error| error.at(disk.path().display()))?;
        let (id, reader) = (replica.id(), replica.reader());
        self.directory.settle_certificate(&mut replica);
        engine.add(replica)?;
        if let Err(error) = self.inherit_from_client(engine, id) {
            tracing::warn!(%error, advice = advice::on_error(&error), "could not take over the writes that this device made as a client");
        }
        Ok(StoreSlot::Open { reader, disk })
    }

    fn inherit_from_client(&self, engine: &mut Engine, id: CollectionId) -> Result<()> {
        let file = self.directory.file(id, names::CLIENT);
        let Some(stored) = self.directory.read(&file)? else { return Ok(()) };
        engine.inherit(id, Client::runs_left_behind(&stored)?)
    }

    /// The name in a certificate beside the store, if that is for this collection and this device.
    fn name_beside(&self, id: CollectionId) -> Option<String> {
        let kept = self.directory.kept_certificate(id).ok();
        let chain = kept.or_else(|| self.directory.renewal(id, &self.device))?;
        let fits = chain.root().collection() == id && chain.device() == self.device.key.id();
        fits.then(|| chain.root().name().into())
    }

    fn all(&self) -> RwLockReadGuard<'_, BTreeMap<CollectionId, StoreSlot>> {
        self.all.read().unwrap_or_else(PoisonError::into_inner)
    }

    fn set(&self, id: CollectionId, store: StoreSlot) {
        self.all.write().unwrap_or_else(PoisonError::into_inner).insert(id, store);
    }
}
