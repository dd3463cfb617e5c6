//! Cutting a device off, and finding out where it still gets in.

use bayou_certs::{CollectionId, DeviceId, DeviceKey, Revocation};
use bayou_core::{Error, ErrorKind, MemberState, Result};
use serde::{Deserialize, Serialize};

use super::collection::Collection;
use super::node::Node;

/// A certificate with which a device can still reach one of this node's collections.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[non_exhaustive]
pub struct Access {
    /// The collection's id.
    pub collection: CollectionId,
    /// Its name.
    pub name: String,
    /// The device that issued the certificate, or `None` for the root key. It can revoke it.
    pub issuer: Option<DeviceId>,
}

impl Collection {
    /// Voids each certificate of `device` that this one may, and all that were issued under them.
    ///
    /// Its committed writes stay, and the rest are denied. The device may keep a certificate that
    /// somebody else issued: [`Node::access_of`] tells. The primary cannot revoke itself.
    pub async fn revoke(&self, device: DeviceId) -> Result<()> {
        self.revoke_with(device, None).await
    }

    /// As [`revoke`](Self::revoke), signed with a root key that the node does not keep.
    pub async fn revoke_with_root_key(&self, device: DeviceId, root_key: &DeviceKey) -> Result<()> {
        self.revoke_with(device, Some(root_key.clone())).await
    }

    pub(crate) async fn revoke_with(
        &self,
        device: DeviceId,
        root_key: Option<DeviceKey>,
    ) -> Result<()> {
        self.change(move |replica| replica.revoke(device, root_key)).await
    }

    /// Publishes a revocation that was made elsewhere, in PEM form.
    pub async fn publish_revocation(&self, revocation: impl AsRef<[u8]>) -> Result<()> {
        let revocation = Revocation::from_pem(self.root(), revocation.as_ref())?;
        self.change(move |replica| replica.publish_revocation(revocation)).await
    }

    async fn access_of(&self, device: DeviceId) -> Result<Vec<Access>> {
        let valid = self.members().await?.into_iter().filter(|member| {
            // Retiring voids no certificate.
            member.device == device
                && !matches!(member.state, MemberState::Revoked | MemberState::Expired)
        });
        let (collection, name) = (self.id(), self.name());
        Ok(valid
            .map(|member| Access { collection, name: name.into(), issuer: member.issuer })
            .collect())
    }
}

impl Node {
    /// The valid certificates of `device` that this node's replicas know of. Ask after a revocation.
    ///
    /// A store that would not open is left out.
    pub async fn access_of(&self, device: DeviceId) -> Result<Vec<Access>> {
        let mut access = Vec::new();
        for collection in self.replicas()?.into_iter().flatten() {
            access.extend(collection.access_of(device).await?);
        }
        Ok(access)
    }

    /// Revokes `device` in every collection where this node can, and gives the access that it keeps.
    pub async fn revoke_everywhere(&self, device: DeviceId) -> Result<Vec<Access>> {
        self.revoke_everywhere_with(device, None).await
    }

    /// `root_key` serves the collections that were founded with it.
    pub(crate) async fn revoke_everywhere_with(
        &self,
        device: DeviceId,
        root_key: Option<DeviceKey>,
    ) -> Result<Vec<Access>> {
        let mut results = Vec::new();
        for collection in self.replicas()? {
            let revoke = async {
                let collection = collection?;
                let key = root_key.clone().filter(|key| key.id() == collection.root().key());
                collection
                    .revoke_with(device, key)
                    .await
                    .map_err(|error| error.at(collection.name()))
            };
            results.push(revoke.await);
        }
        // Where the device is unknown there is nothing to do, and where it is out of reach the result says so.
        let errors = || results.iter().filter_map(|result| result.as_ref().err());
        let of_kind =
            |kinds: &[ErrorKind]| errors().find(|error| kinds.contains(&error.kind())).cloned();
        match of_kind(&[ErrorKind::Failed, ErrorKind::Invalid]) {
            Some(error) if results.contains(&Ok(())) => {
                Err(error.after_changes("It was revoked in other collections"))
            }
            Some(error) => Err(error),
            None if results.contains(&Ok(())) => self.access_of(device).await,
            None => Err(of_kind(&[ErrorKind::Unauthorized]).unwrap_or_else(|| {
                Error::not_found(format!(
                    "no replica on this node knows a certificate of {device}; sync first"
                ))
            })),
        }
    }

    fn replicas(&self) -> Result<Vec<Result<Collection>>> {
        let held = self.memberships()?.into_iter().filter(|held| held.replica);
        Ok(held.map(|held| self.collection_by_id(held.collection)).collect())
    }
}
