//! What a member without a replica can do, beside reading and writing rows through a server.

use bayou_certs::{CollectionId, DeviceId, Revocation};
use bayou_core::{Error, Result, Status};

use super::membership::Grant;
use super::node::Node;
use crate::machinery::node::running::no_replica;

/// This device as a client of one collection. Only requests use it.
pub(crate) struct LocalClient {
    node: Node,
    collection: CollectionId,
}

impl LocalClient {
    pub(crate) fn of(node: &Node, collection: CollectionId) -> Self {
        Self { node: node.clone(), collection }
    }

    /// The answer to whatever else is asked.
    pub(crate) fn lacks_replica(&self) -> Error {
        no_replica()
    }

    /// Hands the server at `address` this device's uncommitted writes.
    pub(crate) async fn hand_in(&self, address: &str) -> Result<()> {
        self.node.remote(&self.collection.to_string(), address)?.write_all(&[]).await.map(drop)
    }

    pub(crate) async fn status(&self) -> Result<Status> {
        let mut status = self.node.machine().client(self.collection).await?.lock().await.status();
        status.encrypted = self.node.is_encrypted();
        Ok(status)
    }

    /// Passes this device's rights on, and gives the certificate in PEM form.
    pub(crate) async fn delegate(&self, device: DeviceId, grant: Grant) -> Result<String> {
        let terms = grant.terms(self.node.machine().now_secs()?)?;
        let client = self.node.machine().client(self.collection).await?;
        Ok(client.lock().await.delegate(device, &terms)?.to_pem())
    }

    /// Learns of a revocation in PEM form, and so stops trusting the servers that it cuts off.
    pub(crate) async fn learn(&self, revocation: &str) -> Result<()> {
        let client = self.node.machine().client(self.collection).await?;
        let mut client = client.lock().await;
        let revocation = Revocation::from_pem(client.certificate().root(), revocation.as_bytes())?;
        client.learn(&[revocation.bytes()])?;
        drop(client);
        self.node.machine().erase_client_if_revoked(self.collection).await
    }
}
