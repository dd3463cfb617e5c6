//! A caller's wait until two replicas hold the same.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::connection::{ChannelState, Connection};
use super::engine::ConnectionId;
use super::message::no_shared_collection;
use crate::{Error, Result};

/// Names a call of [`Engine::sync`](crate::Engine::sync).
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct SyncId(pub(super) u64);

/// What a finished sync took.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[non_exhaustive]
pub struct SyncReport {
    /// Bytes sent, before encryption.
    pub sent_bytes: u64,
    /// Bytes received, after decryption.
    pub received_bytes: u64,
    /// Whether a snapshot went either way.
    pub snapshot: bool,
}

pub(super) struct Syncing {
    pub connection: ConnectionId,
    index: usize,
    /// The session's count of snapshots when it was asked to level, once it has been.
    snapshots_before: Option<u64>,
    bytes_before: (u64, u64),
}

impl Syncing {
    pub(super) fn new(connection: ConnectionId, open: Option<&Connection>, index: usize) -> Self {
        let bytes_before = open.map_or((0, 0), |open| (open.sent_bytes, open.received_bytes));
        Self { connection, index, snapshots_before: None, bytes_before }
    }

    /// The result, once there is one. `levelled` shares a session's among all who wait on it.
    pub(super) fn advance(
        &mut self,
        connection: Option<&mut Connection>,
        levelled: &mut BTreeMap<(ConnectionId, usize), Option<Result<()>>>,
    ) -> Option<Result<SyncReport>> {
        let closed = || Error::failed("the connection was closed before the sync ended");
        let Some(connection) = connection else { return Some(Err(closed())) };
        let (sent_bytes, received_bytes) = (
            connection.sent_bytes - self.bytes_before.0,
            connection.received_bytes - self.bytes_before.1,
        );
        let session =
            match connection.channels.get_mut(&self.index).map(|channel| &mut channel.state) {
                Some(ChannelState::Replica(_, session)) => session,
                Some(ChannelState::Refused(error)) => return Some(Err(error.clone())),
                None if connection.greeting.is_some() => return Some(Err(no_shared_collection())),
                _ => {
                    return connection
                        .ending
                        .clone()
                        .map(|ending| Err(ending.err().unwrap_or_else(closed)));
                }
            };
        let result = levelled
            .entry((self.connection, self.index))
            .or_insert_with(|| session.levelled.take())
            .clone();
        let Some(before) = self.snapshots_before else {
            self.snapshots_before = Some(session.snapshots);
            session.level();
            return None;
        };
        Some(result?.map(|()| SyncReport {
            sent_bytes,
            received_bytes,
            snapshot: session.snapshots > before,
        }))
    }
}
