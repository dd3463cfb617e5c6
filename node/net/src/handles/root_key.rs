//! Taking a collection's root key off a device, and putting it on another.

use bayou_certs::{DeviceKey, Root, Terms};
use bayou_core::{Error, Result};

use super::collection::Collection;
use super::node::{Membership, Node};
use crate::machinery::storage::names::ROOT_KEY;

impl Collection {
    /// The root key that this node keeps. [`DeviceKey::to_phrase`] gives it in a form to write down.
    ///
    /// Whoever has it can admit and revoke any device, and replace the primary.
    pub fn export_root_key(&self) -> Result<DeviceKey> {
        self.machine().running()?;
        let directory = self.machine().directory();
        let path = directory.file(self.id(), ROOT_KEY);
        if !path.exists() {
            return Err(Error::not_found("the collection's root key is not on this device"));
        }
        directory.load_key(&path)
    }

    /// Keeps the collection's root key on this node, so that it can admit, revoke and take over.
    pub fn import_root_key(&self, root_key: &DeviceKey) -> Result<()> {
        if root_key.id() != self.root().key() {
            return Err(Error::unauthorized("that is not the root key of this collection"));
        }
        if self.export_root_key().is_ok_and(|kept| kept.id() == root_key.id()) {
            return Ok(());
        }
        self.machine().running()?;
        let directory = self.machine().directory();
        Ok(directory.save_key(&directory.file(self.id(), ROOT_KEY), root_key)?)
    }
}

impl Node {
    /// Joins the collection that was made with this name and root key, with nobody in reach, and keeps the key.
    ///
    /// The replica is empty until it has synced with another. With any other spelling of the name, it never can.
    pub async fn join_by_root_key(&self, name: &str, root_key: &DeviceKey) -> Result<Membership> {
        let terms = Terms { delegate: true, ..Terms::default() };
        let certificate = Root::create(root_key, name)?.grant(root_key, self.device(), &terms)?;
        let membership = self.join(certificate.to_pem()).await?;
        self.collection_by_id(membership.collection)?.import_root_key(root_key)?;
        Ok(membership)
    }
}
