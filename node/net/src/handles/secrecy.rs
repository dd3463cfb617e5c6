//! Keeping data from whoever gets hold of the device: encrypting it, and erasing it.

use bayou_certs::StoreKey;
use bayou_core::Result;

use super::node::Node;

impl Node {
    /// Encrypts the data directory under this key, or changes its key. Open it with that from now on.
    ///
    /// Changing a key is quick. Encrypting copies each store, and suspends the node meanwhile. If that
    /// is cut short, nothing is lost, and it goes on when the node is next opened.
    pub async fn set_store_key(&self, key: StoreKey) -> Result<()> {
        self.machine().set_store_key(key).await
    }

    pub(crate) fn is_encrypted(&self) -> bool {
        let vault = self.machine().directory().vault();
        vault.keys().is_some() && !vault.is_encrypting()
    }

    /// Erases the collection with this name or id from this node, and tells no other device.
    ///
    /// It refuses while this node is the primary, keeps the root key, or has writes that no other
    /// device is known to have.
    pub async fn forget(&self, collection: &str) -> Result<()> {
        self.machine().running()?.forget(self.find(Some(collection))?.collection, false).await
    }

    /// As [`forget`](Self::forget), whatever is lost with it.
    pub async fn force_forget(&self, collection: &str) -> Result<()> {
        self.machine().running()?.forget(self.find(Some(collection))?.collection, true).await
    }
}
