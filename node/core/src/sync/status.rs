//! How a replica stands, and how its peers do.

use bayou_certs::{Certificate, CollectionId, DeviceId};
use serde::{Deserialize, Serialize};

use super::connection::Connection;
use super::engine::Engine;
use crate::store::tables::Retirement;
use crate::warning::{Warning, warnings};
use crate::{Error, Level, Replica, Result, WarningKind};

/// How one replica stands.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[non_exhaustive]
pub struct Status {
    /// This device.
    pub device: DeviceId,
    /// The collection's id.
    pub collection: CollectionId,
    /// The collection's name.
    pub name: String,
    /// Whether this device holds a replica, and is not just a client.
    pub replica: bool,
    /// Whether this device is the primary.
    pub primary: bool,
    /// The primary, as far as this replica knows.
    pub primary_device: Option<DeviceId>,
    /// How many times the root key has appointed a primary.
    pub epoch: u32,
    /// The collection's level, which says what it may use.
    #[serde(default = "first_level")]
    pub level: u8,
    /// The number of committed writes.
    pub csn: u64,
    /// The number of tentative writes.
    pub tentative: u64,
    /// When a commit last arrived or was made, in seconds since 1970 by this device's clock.
    pub last_commit_at: Option<u64>,
    /// Whether this device has stopped writing for good.
    pub retired: bool,
    /// The size of the store's file.
    pub store_bytes: u64,
    /// Writes that peers have sent since the node started, counting each time.
    pub writes_received: u64,
    /// The replicas that this one is syncing with now.
    pub peers: Vec<Peer>,
    /// What needs attention.
    pub warnings: Vec<Warning>,
}

/// Release 1 gives no level.
fn first_level() -> u8 {
    Level::ONE.number()
}

/// An open session with another replica.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[non_exhaustive]
pub struct Peer {
    /// The peer.
    pub device: DeviceId,
    /// The name in its certificate.
    pub name: Option<String>,
    /// `tcp`, `relay`, `bluetooth` or `link`.
    pub transport: String,
    /// Where the connection leads.
    pub address: String,
    /// Its number of committed writes.
    pub csn: u64,
    /// About how many of this replica's commits and tentative writes it lacks.
    pub behind: u64,
    /// How far its clock is ahead of this device's, in seconds.
    pub clock_offset_secs: i64,
    /// Bytes sent on this connection, for all collections.
    pub sent_bytes: u64,
    /// Bytes received on this connection, for all collections.
    pub received_bytes: u64,
}

impl Status {
    /// How a replica stands whose store would not open.
    #[doc(hidden)]
    pub fn of_unopened(
        device: DeviceId,
        collection: CollectionId,
        name: &str,
        why: &Error,
    ) -> Self {
        let message = format!("the store would not open: {why}");
        Self {
            replica: true,
            warnings: vec![Warning::new(WarningKind::StoreUnopened, message)],
            ..Self::blank(device, collection, name)
        }
    }

    pub(super) fn of_client(chain: &Certificate) -> Self {
        let blank = Self::blank(chain.device(), chain.root().collection(), chain.root().name());
        Self { level: chain.level(), ..blank }
    }

    fn blank(device: DeviceId, collection: CollectionId, name: &str) -> Self {
        Self {
            device,
            collection,
            name: name.into(),
            replica: false,
            primary: false,
            primary_device: None,
            epoch: 0,
            level: first_level(),
            csn: 0,
            tentative: 0,
            last_commit_at: None,
            retired: false,
            store_bytes: 0,
            writes_received: 0,
            peers: Vec::new(),
            warnings: Vec::new(),
        }
    }
}

impl Engine {
    /// How a replica stands.
    pub fn status(&self, id: CollectionId) -> Result<Status> {
        let index = self.index_of(id)?;
        let replica = &self.held[index].replica;
        // A store that cannot be read must not hide the warning that says why.
        let peers = self
            .connections
            .values()
            .filter_map(|connection| peer(replica, connection, index).ok()?);
        let (peers, meta) = (Vec::from_iter(peers), &replica.meta);
        let mut warnings = warnings(replica, &peers);
        warnings.extend(self.held[index].held_back_warning());
        Ok(Status {
            replica: true,
            primary: replica.primary() == Some(replica.certificate().device()),
            primary_device: replica.primary(),
            epoch: meta.commit.term.epoch,
            level: replica.level().number(),
            csn: meta.commit.csn,
            tentative: meta.tentative_writes,
            last_commit_at: (meta.commit.height > 0).then_some(meta.last_commit_secs),
            retired: meta.retirement != Retirement::Active,
            store_bytes: replica.store.file_bytes(),
            writes_received: self.held[index].writes_received,
            warnings,
            peers,
            ..Status::of_client(replica.certificate())
        })
    }
}

fn peer(replica: &Replica, connection: &Connection, index: usize) -> Result<Option<Peer>> {
    let Some(summary) = connection.session(index).and_then(|session| session.peer.as_ref()) else {
        return Ok(None);
    };
    let (now, reach) = (replica.store.snapshot()?, summary.reach());
    let mut behind = replica.meta.commit.csn.saturating_sub(summary.commit.csn);
    for tip in &replica.meta.tips {
        let committed = now.tables.log_record(tip.log)?.map_or(0, |log| log.head.seq);
        behind += tip.seq.saturating_sub(committed.max(reach.get(&tip.log).copied().unwrap_or(0)));
    }
    Ok(Some(Peer {
        device: connection.link.peer,
        name: connection.channels[&index]
            .state
            .certificate()
            .and_then(|chain| chain.name())
            .map(String::from),
        transport: connection.link.transport.into(),
        address: connection.link.address.clone(),
        csn: summary.commit.csn,
        behind: if summary.commit.outranks(&replica.meta.commit) { 0 } else { behind },
        clock_offset_secs: connection
            .greeting
            .as_ref()
            .map_or(0, |greeting| greeting.clock_offset_secs),
        sent_bytes: connection.sent_bytes,
        received_bytes: connection.received_bytes,
    }))
}
