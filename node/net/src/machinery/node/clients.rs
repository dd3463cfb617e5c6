//! What this device keeps in order to read and write through a server.

use std::collections::HashMap;
use std::sync::Arc;

use bayou_certs::{Certificate, CollectionId};
use bayou_core::{Client, Device, Result};
use tokio::sync::Mutex;

use crate::machinery::storage::directory::{self, Directory};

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

    pub(super) fn name(&self, id: CollectionId) -> String {
        self.load(id, None)
            .map(|client| client.certificate().root().name().into())
            .unwrap_or_default()
    }

    fn load(&self, id: CollectionId, chain: Option<Certificate>) -> Result<Client> {
        let path = self.directory.file(id, directory::CLIENT);
        let stored = directory::read_if_there(&path)?;
        let save = Box::new(move |bytes: &[u8]| directory::replace_file(&path, bytes));
        Client::open(
            self.device.key.clone(),
            self.device.host.clone(),
            stored.as_deref(),
            chain,
            save,
        )
    }
}
