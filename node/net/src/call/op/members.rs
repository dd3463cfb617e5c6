//! Requests that let devices in and cut them off.

use std::time::Duration;

use bayou_certs::{DeviceId, DeviceKey, Rights};
use bayou_core::{Error, Member, Result};
use serde::{Deserialize, Serialize};

use crate::call::declare::{Handler, request};
use crate::call::results::Results;
use crate::call::route::Form;
use crate::call::target::{Call, ReplicaOrClient};
use crate::call::text::{Text, read_if_given};
use crate::handles::collection::Collection;
use crate::handles::node::Node;
use crate::handles::{membership, revocation};

const TICKET_LIFETIME: Duration = Duration::from_secs(3600);

request! {
    /// The known certificates.
    Members {}
    on: Collection,
    gives: List(Member),
    uses: OnlyTheNode,
    routes: [(Get, "/members", Neither)],
}

impl Handler for Members {
    async fn run(self, collection: Collection, mut results: Results<'_, Member>) -> Result<()> {
        results.give_each(collection.members().await?)
    }
}

request! {
    /// Issues a certificate for a device.
    Grant {
        /// A device's id.
        device: Text<DeviceId>,
        /// What the new member may do.
        #[serde(default)]
        terms: Terms,
        /// The root key, in PEM form or as a recovery phrase, which is used and not kept.
        root_key: Option<Text<DeviceKey>>,
    }
    on: ReplicaOrClient,
    gives: One(Certificate),
    uses: OnlyTheNode,
    routes: [(Post, "/grants", Neither)],
}

impl Handler for Grant {
    async fn run(self, on: ReplicaOrClient, mut results: Results<'_, Certificate>) -> Result<()> {
        let certificate = match (on, self.root_key) {
            (ReplicaOrClient::Replica(collection), root_key) => {
                let grant = self.terms.read()?;
                let grant =
                    read_if_given(root_key)?.into_iter().fold(grant, membership::Grant::root_key);
                collection.grant(self.device.read()?, grant).await?
            }
            (ReplicaOrClient::Client(client), None) => {
                let grant = self.terms.read()?;
                client.delegate(self.device.read()?, grant).await?
            }
            (ReplicaOrClient::Client(client), Some(_)) => return Err(client.lacks_replica()),
        };
        results.give(Certificate { certificate })
    }
}

request! {
    /// Makes a ticket that lets one device join.
    Invite {
        /// What the new member may do.
        #[serde(default)]
        terms: Terms,
        /// How long the ticket lasts, such as `10m`. The default is an hour.
        valid_for: Option<Text<Duration>>,
    }
    on: Collection,
    gives: One(Ticket),
    uses: OnlyTheNode,
    routes: [(Post, "/invitations", Neither)],
}

impl Handler for Invite {
    async fn run(self, collection: Collection, mut results: Results<'_, Ticket>) -> Result<()> {
        let valid_for = read_if_given(self.valid_for)?.unwrap_or(TICKET_LIFETIME);
        results.give(Ticket { ticket: collection.invite(self.terms.read()?, valid_for).await? })
    }
}

request! {
    /// Revokes a `device`, or publishes a `revocation` in PEM form.
    Revoke {
        /// A device's id.
        device: Option<Text<DeviceId>>,
        /// A revocation that was made elsewhere, in PEM form.
        revocation: Option<String>,
        /// The root key, in PEM form or as a recovery phrase, which is used and not kept.
        root_key: Option<Text<DeviceKey>>,
        /// Revokes the device in every collection where this node can.
        #[serde(default)]
        all_collections: bool,
    }
    on: Call,
    gives: List(revocation::Access),
    uses: OnlyTheNode,
    routes: [(Post, "/revocations", Neither).form(Form::WithoutResults)],
}

impl Handler for Revoke {
    async fn run(self, call: Call, mut results: Results<'_, revocation::Access>) -> Result<()> {
        let Self { device, revocation, root_key, all_collections } = self;
        if all_collections {
            let (Some(device), None) = (device, revocation) else {
                return Err(Error::invalid(
                    "`all_collections` needs a `device`, and takes no `revocation`",
                ));
            };
            let kept = call.node().revoke_everywhere_with(device.read()?, read_if_given(root_key)?);
            return results.give_each(kept.await?);
        }
        match (call.replica_or_client(&call.own_membership()?).await?, device, revocation) {
            (ReplicaOrClient::Replica(collection), Some(device), None) => {
                let device = device.read()?;
                collection.revoke_with(device, read_if_given(root_key)?).await?;
                results.give_each(call.node().access_of(device).await?)
            }
            (ReplicaOrClient::Replica(collection), None, Some(pem)) if root_key.is_none() => {
                collection.publish_revocation(pem).await
            }
            (ReplicaOrClient::Replica(_), ..) => {
                Err(Error::invalid("give either `device` or `revocation`"))
            }
            (ReplicaOrClient::Client(client), None, Some(pem)) => client.learn(&pem).await,
            (ReplicaOrClient::Client(client), ..) => Err(client.lacks_replica()),
        }
    }
}

request! {
    /// The valid certificates of a device, over all of the node's replicas.
    Access {
        /// A device's id.
        device: Text<DeviceId>,
    }
    on: Node,
    gives: List(revocation::Access),
    uses: OnlyTheNode,
    routes: [(Get, "/access/{device}", Neither)],
}

impl Handler for Access {
    async fn run(self, node: Node, mut results: Results<'_, revocation::Access>) -> Result<()> {
        results.give_each(node.access_of(self.device.read()?).await?)
    }
}

/// What a new member may do.
#[derive(Clone, Default, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(default, deny_unknown_fields)]
pub struct Terms {
    /// From `read`, `write` and `server`, with commas. The default is all three.
    pub rights: Option<Text<Rights>>,
    /// Whether it may let others in.
    pub delegate: bool,
    /// How long the certificate lasts, such as `30d`. The default is for good.
    pub expires_in: Option<Text<Duration>>,
    /// A name for the device.
    pub name: Option<String>,
}

impl Terms {
    fn read(self) -> Result<membership::Grant> {
        use membership::Grant;
        let grant = self.name.into_iter().fold(Grant::new().delegate(self.delegate), Grant::name);
        let grant = read_if_given(self.rights)?.into_iter().fold(grant, Grant::rights);
        Ok(read_if_given(self.expires_in)?.into_iter().fold(grant, Grant::expires_in))
    }
}

/// What the new member joins with.
#[derive(Serialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct Certificate {
    /// A chain in PEM form.
    certificate: String,
}

/// What one new member joins with.
#[derive(Serialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct Ticket {
    /// A secret that works once.
    ticket: String,
}
