//! What a member without a replica can do with no server in reach.

use std::sync::Arc;

use bayou_certs::{CollectionId, DeviceId, Revocation};
use bayou_core::{Result, Status};

use super::membership::Grant;
use super::node::Node;
use crate::machinery::node::machine::Machine;

/// This device as a client of one collection. Only requests use it.
pub struct LocalClient {
    machine: Arc<Machine>,
    collection: CollectionId,
}

impl LocalClient {
    pub(crate) fn of(node: &Node, collection: CollectionId) -> Self {
        Self { machine: node.machine().clone(), collection }
    }

    pub(crate) fn collection(&self) -> CollectionId {
        self.collection
    }

    pub(crate) async fn status(&self) -> Result<Status> {
        Ok(self.machine.client(self.collection).await?.lock().await.status())
    }

    /// Passes this device's rights on, and gives the certificate in PEM form.
    pub(crate) async fn delegate(&self, device: DeviceId, grant: Grant) -> Result<String> {
        let terms = grant.terms(self.machine.now_secs()?)?;
        let client = self.machine.client(self.collection).await?;
        Ok(client.lock().await.delegate(device, &terms)?.to_pem())
    }

    /// Learns of a revocation in PEM form, and so stops trusting the servers that it cuts off.
    pub(crate) async fn learn(&self, revocation: &str) -> Result<()> {
        let client = self.machine.client(self.collection).await?;
        let mut client = client.lock().await;
        let revocation = Revocation::from_pem(client.certificate().root(), revocation.as_bytes())?;
        client.learn(&[revocation.bytes()])
    }
}
