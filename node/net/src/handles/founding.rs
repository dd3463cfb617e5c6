//! Making a collection.

use bayou_certs::{DeviceKey, Root};
use bayou_core::{Error, Level, Replica, Result};

use super::collection::Collection;
use super::node::Node;
use crate::machinery::storage::names;

/// How to make a collection. The default is the newest level, and a new root key that the node keeps.
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct Founding {
    level: Option<u8>,
    root_key: Option<DeviceKey>,
}

impl Founding {
    /// The default.
    pub fn new() -> Self {
        Self::default()
    }

    /// Starts at this level. At level 1, devices that run release 1 can hold replicas.
    pub fn level(self, level: u8) -> Self {
        Self { level: Some(level), ..self }
    }

    /// Uses this root key, which the node does not keep.
    pub fn root_key(self, key: DeviceKey) -> Self {
        Self { root_key: Some(key), ..self }
    }
}

impl Node {
    /// Makes a collection, with this device as its primary. Its root key is kept in the directory.
    pub async fn create(&self, name: &str) -> Result<Collection> {
        self.create_with(name, Founding::new()).await
    }

    /// Makes a collection under a root key that the node does not keep.
    pub async fn create_with_root_key(
        &self,
        name: &str,
        root_key: &DeviceKey,
    ) -> Result<Collection> {
        self.create_with(name, Founding::new().root_key(root_key.clone())).await
    }

    /// Makes a collection, with this device as its primary.
    pub async fn create_with(&self, name: &str, founding: Founding) -> Result<Collection> {
        let level = founding.level.map_or(Ok(Level::NEWEST), Level::new)?;
        if let Some(root_key) = founding.root_key {
            return self.found(name, root_key, level).await;
        }
        let root_key = DeviceKey::generate()?;
        let path = self
            .machine()
            .directory()
            .file(Root::create(&root_key, name)?.collection(), names::ROOT_KEY);
        self.machine().directory().save_key(&path, &root_key)?;
        self.found(name, root_key, level).await.inspect_err(|_| drop(std::fs::remove_file(&path)))
    }

    async fn found(&self, name: &str, root_key: DeviceKey, level: Level) -> Result<Collection> {
        let (id, name) = (Root::create(&root_key, name)?.collection(), name.to_owned());
        if self.memberships()?.iter().any(|held| held.name == name) {
            return Err(Error::invalid(format!(
                "this node already has a collection named {name:?}"
            )));
        }
        self.machine()
            .running()?
            .add_replica(id, move |device, disk| {
                Replica::found(device, disk, &root_key, &name, level).map(drop)
            })
            .await?;
        self.collection_by_id(id)
    }
}
