//! Replaces a damaged store with a peer's data, and whatever can be saved of its own.

use std::path::PathBuf;

use bayou_certs::files;
use bayou_core::{Replica, Result, Salvaged};
use serde::{Deserialize, Serialize};

use super::node::Node;
use crate::machinery::advice;
use crate::machinery::network::address::Target;
use crate::machinery::node::settings::Settings;
use crate::machinery::storage::directory::in_use;
use crate::machinery::storage::disk::{FileDisk, move_store};
use crate::machinery::storage::names;
use crate::machinery::storage::plain::at;
use crate::machinery::storage::vault::Secret;

/// What [`Node::rebuild`] did.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[non_exhaustive]
pub struct Rebuilt {
    /// The tentative writes that were read out of the old store.
    pub kept_writes: u64,
    /// Rows and other things that commits which the peer lacked had changed. They are listed as conflicts.
    pub listed_changes: u64,
    /// Some of the old store could not be read, and may have held writes that no other replica has.
    pub may_have_lost_writes: bool,
    /// This device was the primary, and the peer had not heard so. Sync with one that has, or take over.
    pub lost_primary_role: bool,
    /// Where the old store is now.
    pub old_store: PathBuf,
}

/// A second node of the same device, in which the new store is made. Dropping it removes it.
struct Workshop(Node);

impl Drop for Workshop {
    fn drop(&mut self) {
        self.0.close();
        // What is left of it only takes up room.
        let _ = std::fs::remove_dir_all(self.0.machine().directory().path());
    }
}

impl Node {
    /// Replaces the damaged store of a collection, given by name or id, with the data of the node at
    /// `address`.
    ///
    /// Tentative writes that can still be read are kept, and the old file is put aside, not removed.
    /// Unless this is the primary, it refuses a peer that lacks commits which the old log cannot supply.
    /// The old store stays in use until the new one is whole; then the node is suspended for a moment.
    pub async fn rebuild(&self, collection: &str, address: &str) -> Result<Rebuilt> {
        let id = self.find(Some(collection))?.collection;
        let (device, directory) =
            (self.machine().running()?.device().clone(), self.machine().directory());
        let (renewal, now_us) = (directory.renewal(id, &device), device.host.wall_us());
        let is_renewed = renewal.is_some();
        let chain = renewal.map_or_else(|| directory.kept_certificate(id), Ok)?;
        // The others have yet to hear of a renewed certificate, and joining tells them.
        let create = if is_renewed { Replica::join } else { Replica::recreate };
        let dir = files::draft_of(&directory.path().join(names::REBUILDING));
        files::create_folder(&dir).map_err(at(&dir))?;
        let settings = Settings {
            dir,
            create: true,
            device_key: Some(device.key),
            secret: directory.vault().keys().map_or(Secret::None, Secret::Borrowed),
            erase_when_revoked: false,
            ..self.machine().settings().clone()
        };
        let workshop = Workshop(Node::open_with(settings)?);
        let machine = workshop.0.machine();
        machine
            .running()?
            .add_replica(id, move |device, disk| create(device, disk, chain).map(drop))
            .await?;
        let fresh = workshop.0.collection_by_id(id)?;
        fresh
            .change(|replica| {
                replica.await_salvage();
                Ok(())
            })
            .await?;
        let (network, target) = (machine.network()?, Target::parse(address)?);
        let (peer, _) = machine.runtime().run(network.sync_once(target, id)).await?;

        let path = directory.file(id, names::STORE);
        let old_store = path.with_added_extension(format!("damaged-{now_us}"));
        self.suspend();
        let swap = async {
            let _locked = directory.try_lock()?.ok_or_else(|| in_use(directory.path()))?;
            let old = FileDisk::journalled(&path, directory.vault().keys());
            let salvaged = fresh.change(move |replica| replica.salvage(old, peer)).await?;
            workshop.0.close();
            move_store(&path, &old_store)?;
            move_store(&machine.directory().file(id, names::STORE), &path)
                .inspect_err(|_| drop(move_store(&old_store, &path)))
                .map(|()| salvaged)
        };
        let swapped = swap.await;
        let Salvaged { kept_writes, listed_changes, may_have_lost_writes, lost_primary_role } =
            self.resume().await.and(swapped)?;
        // The store is rebuilt either way, and any later sync passes on what it kept.
        if let Err(error) = self.collection_by_id(id)?.sync(address).await {
            tracing::warn!(%error, advice = advice::on_error(&error), "rebuilt, but the sync after it did not finish");
        }
        Ok(Rebuilt {
            kept_writes,
            listed_changes,
            may_have_lost_writes,
            lost_primary_role,
            old_store,
        })
    }
}
