//! What this device keeps in order to read and write through a server.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use bayou_certs::{Certificate, CollectionId};
use bayou_core::{Client, Device, Error, Result};
use tokio::sync::Mutex;

use crate::machinery::storage::directory::Directory;
use crate::machinery::storage::names;

/// This device's own log and known revocations for each collection, loaded on first use.
pub(super) struct Clients {
    device: Device,
    directory: Directory,
    open: Mutex<HashMap<CollectionId, Arc<Mutex<Client>>>>,
}

impl Clients {
    pub(super) fn new(device: Device, directory: Directory) -> Self {
        Self { device, directory, open: Mutex::default() }
    }

    /// With `chain`, that becomes the certificate.
    pub(super) async fn open(
        &self,
        id: CollectionId,
        chain: Option<Certificate>,
    ) -> Result<Arc<Mutex<Client>>> {
        let mut open = self.open.lock().await;
        let Some(shared) = open.get(&id).cloned() else {
            let client = Arc::new(Mutex::new(self.load(id, chain)?));
            return Ok(open.entry(id).or_insert(client).clone());
        };
        if let Some(chain) = chain {
            let mut client = shared.lock().await;
            if *client.certificate() != chain {
                *client = self.load(id, Some(chain))?;
            }
        }
        Ok(shared)
    }

    /// Call this as its file is erased.
    pub(super) async fn close(&self, id: CollectionId) {
        self.open.lock().await.remove(&id);
    }

    pub(super) fn name(&self, id: CollectionId) -> String {
        self.load(id, None)
            .map(|client| client.certificate().root().name().into())
            .unwrap_or_default()
    }

    fn load(&self, id: CollectionId, chain: Option<Certificate>) -> Result<Client> {
        let path = self.directory.file(id, names::CLIENT);
        let (stored, directory) = (self.directory.read(&path)?, self.directory.clone());
        let has_file = AtomicBool::new(stored.is_some());
        let save = Box::new(move |bytes: &[u8]| {
            // A call that was under way must not bring back the file of a collection that is forgotten.
            if has_file.load(Ordering::Relaxed) && !path.exists() {
                return Err(Error::not_found("this node no longer has that collection"));
            }
            directory.write(&path, bytes).map(|()| has_file.store(true, Ordering::Relaxed))
        });
        Client::open(
            self.device.key.clone(),
            self.device.host.clone(),
            stored.as_deref(),
            chain,
            save,
        )
    }
}
