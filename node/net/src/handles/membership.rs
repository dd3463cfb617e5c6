//! Letting devices in, retiring, moving the primary role, and raising the level.

use std::time::Duration;

use bayou_certs::{DeviceId, DeviceKey, Rights, Terms, expiry_after};
use bayou_core::{Error, Member, Replica, Result, Ticket};

use super::collection::Collection;
use super::node::{Membership, Node};
use crate::machinery::advice;
use crate::machinery::network::address::Target;

/// More would only make the QR code harder to scan.
const TICKET_ADDRESSES: usize = 6;

/// What a new member may do. The default is every right, for good, with no passing on.
#[derive(Clone, Debug)]
#[must_use]
pub struct Grant {
    terms: Terms,
    lifetime: Option<Duration>,
    root_key: Option<DeviceKey>,
}

impl Default for Grant {
    fn default() -> Self {
        Self::new()
    }
}

impl Grant {
    /// The default.
    pub fn new() -> Self {
        Self { terms: Terms::default(), lifetime: None, root_key: None }
    }

    /// Gives only these rights. A device without [`Rights::SERVER`] is a client.
    pub fn rights(mut self, rights: Rights) -> Self {
        self.terms.rights = rights;
        self
    }

    /// Whether the device may let others in, with its own rights or fewer.
    pub fn delegate(mut self, delegate: bool) -> Self {
        self.terms.delegate = delegate;
        self
    }

    /// Ends the certificate this long from now.
    pub fn expires_in(self, lifetime: Duration) -> Self {
        Self { lifetime: Some(lifetime), ..self }
    }

    /// Names the device, for people.
    pub fn name(mut self, name: impl Into<String>) -> Self {
        self.terms.name = Some(name.into());
        self
    }

    /// Signs with a root key that the node does not keep. Not for [`Collection::invite`].
    pub fn root_key(self, key: DeviceKey) -> Self {
        Self { root_key: Some(key), ..self }
    }

    pub(super) fn terms(&self, now_secs: u64) -> Result<Terms> {
        let expires = self.lifetime.map(|lifetime| expiry_after(now_secs, lifetime)).transpose()?;
        Ok(Terms { expires, ..self.terms.clone() })
    }
}

impl Node {
    /// Becomes a member by a ticket from [`Collection::invite`], and syncs with the device that issued it.
    pub async fn join_by_ticket(&self, ticket: &str) -> Result<Membership> {
        let ticket: Ticket = ticket.parse()?;
        let target = Target::of_ticket(ticket.host, &ticket.addresses)?;
        let network = self.machine().network_to(&target)?;
        let (asking, host) = (network.clone(), target.clone());
        let chain = self
            .machine()
            .runtime()
            .run(async move {
                bayou_core::redeem(asking.pipe(&host).await?, ticket.secret, ticket.collection)
                    .await
            })
            .await?;
        let membership = Membership::new(self.machine().join(chain).await?);
        if membership.replica {
            network.remember(target.clone());
            let first_sync =
                self.machine().runtime().run(network.sync_once(target, ticket.collection));
            // The device is a member either way, and any later sync brings the data.
            if let Err(error) = first_sync.await {
                tracing::warn!(%error, advice = advice::on_error(&error), "joined, but the first sync did not finish");
            }
        }
        Ok(membership)
    }
}

impl Collection {
    /// Issues a certificate for `device`, in PEM form, for its [`Node::join`].
    ///
    /// It is a grant if the root key is at hand, and otherwise a delegation of this device's rights.
    pub async fn grant(&self, device: DeviceId, grant: Grant) -> Result<String> {
        let terms = grant.terms(self.machine().now_secs()?)?;
        self.change(move |replica| Ok(replica.grant(device, &terms, grant.root_key)?.to_pem()))
            .await
    }

    /// Makes a ticket that lets one device join within `valid_for`. The node must be serving.
    pub async fn invite(&self, grant: Grant, valid_for: Duration) -> Result<String> {
        if grant.root_key.is_some() {
            return Err(Error::invalid(
                "a ticket is redeemed later, so it cannot use a root key that the node does not keep",
            ));
        }
        let mut addresses = self.machine().network()?.bare_addresses().await?;
        if addresses.is_empty() {
            return Err(Error::invalid(
                "this node is not listening, so nobody could redeem a ticket; serve first",
            ));
        }
        addresses.truncate(TICKET_ADDRESSES);
        let now_secs = self.machine().now_secs()?;
        let terms = grant.terms(now_secs)?;
        let secret = self
            .change(move |replica| {
                replica.invite(&terms, now_secs.saturating_add(valid_for.as_secs()))
            })
            .await?;
        let addresses = addresses.iter().map(|address| address.to_vec()).collect();
        Ok(Ticket { collection: self.id(), host: self.machine().device_id(), secret, addresses }
            .to_string())
    }

    /// Every certificate that this replica knows of, with who issued it and where it stands.
    pub async fn members(&self) -> Result<Vec<Member>> {
        self.change(|replica| replica.members()).await
    }

    /// Leaves for good through the node at `address`, which becomes primary if this one was.
    ///
    /// When this returns, that node has all of this one's writes on disk. The data stays readable.
    pub async fn retire(&self, address: &str) -> Result<()> {
        let (id, heir) = (self.id(), Target::parse(address)?);
        let (network, writer) = (self.machine().network_to(&heir)?, self.machine().writer()?);
        self.machine()
            .runtime()
            .run(async move {
                let visit = network.visit(&heir).await?;
                let heir = visit.device();
                visit.sync(id).await?;
                writer.ask(move |engine| engine.begin_retiring(id, heir)).await?;
                visit.sync(id).await?;
                writer.ask(move |engine| engine.finish_retiring(id, heir)).await?;
                visit.leave().await;
                Ok(())
            })
            .await
    }

    /// Makes another server the primary. It starts to commit once it has synced.
    pub async fn hand_over(&self, successor: DeviceId) -> Result<()> {
        self.change(move |replica| replica.hand_over(successor)).await
    }

    /// Makes this device the primary in place of a lost one, with the root key that the node keeps.
    ///
    /// Commits that this replica has not seen lose, and their writes are committed again. So sync first:
    /// [`Status::last_commit_at`](crate::Status::last_commit_at) says how old this replica's last commit
    /// is. A replica with no commit refuses.
    pub async fn take_over(&self) -> Result<()> {
        let root_key = self.machine().running()?.device().host.root_key(self.id()).ok_or_else(|| {
            Error::unauthorized("right not held: taking over needs the collection's root key, which is not on this device")
        })?;
        self.take_over_with_root_key(&root_key).await
    }

    /// As [`take_over`](Self::take_over), with a root key that the node does not keep.
    pub async fn take_over_with_root_key(&self, root_key: &DeviceKey) -> Result<()> {
        let root_key = root_key.clone();
        self.settle_chains(move |replica| replica.take_over(&root_key)).await
    }

    /// Lets this replica give up its commits for the rival chain that it holds out against.
    ///
    /// This answers a warning of kind [`Standoff`](crate::WarningKind::Standoff). The replica moves at
    /// its next sync, and keeps a backup of its old data in the node's directory.
    pub async fn give_way(&self) -> Result<()> {
        self.settle_chains(Replica::give_way).await
    }

    async fn settle_chains(
        &self,
        choose: impl FnOnce(&mut Replica) -> Result<()> + Send + 'static,
    ) -> Result<()> {
        self.change(choose).await?;
        let (id, writer) = (self.id(), self.machine().writer()?);
        writer.ask(move |engine| engine.retry_refused(id)).await
    }

    /// Raises the collection to the newest level, and gives that. Call it on the primary.
    ///
    /// It refuses, and names them, while active servers have not been seen on a build that can follow.
    pub async fn upgrade(&self) -> Result<u8> {
        self.change(|replica| Ok(replica.upgrade(false)?.number())).await
    }

    /// As [`upgrade`](Self::upgrade), whoever is behind. They get no commits until their build is replaced.
    pub async fn force_upgrade(&self) -> Result<u8> {
        self.change(|replica| Ok(replica.upgrade(true)?.number())).await
    }
}
