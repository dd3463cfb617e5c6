//! A caller's wait until two replicas hold the same.

use std::collections::BTreeMap;

use super::connection::Connection;
use super::output::SyncReport;
use super::stream::ConnectionId;
use crate::Result;

pub(super) struct Syncing {
    pub connection: ConnectionId,
    index: usize,
    /// The exchange's count of snapshots when it was asked to converge, once it has been.
    snapshots_before: Option<u64>,
    bytes_before: (u64, u64),
}

impl Syncing {
    pub(super) fn new(connection: ConnectionId, open: Option<&Connection>, index: usize) -> Self {
        Self {
            connection,
            index,
            snapshots_before: None,
            bytes_before: open.map_or((0, 0), |open| open.line().bytes_moved()),
        }
    }

    /// The result, once there is one. `converged` shares an exchange's among all who wait on it.
    pub(super) fn advance(
        &mut self,
        connection: Option<&mut Connection>,
        converged: &mut BTreeMap<(ConnectionId, usize), Option<Result<()>>>,
    ) -> Option<Result<SyncReport>> {
        let Some(connection) = connection else { return Some(Err(Connection::closed_early())) };
        let (sent, received) = connection.line().bytes_moved();
        let (sent_bytes, received_bytes) =
            (sent - self.bytes_before.0, received - self.bytes_before.1);
        if connection.exchange(self.index).is_none() {
            return connection.why_no_exchange(self.index).map(Err);
        }
        let exchange = connection.exchange_mut(self.index)?;
        let result = converged
            .entry((self.connection, self.index))
            .or_insert_with(|| exchange.convergence().take_result())
            .clone();
        let Some(before) = self.snapshots_before else {
            self.snapshots_before = Some(exchange.snapshots());
            exchange.convergence().begin();
            return None;
        };
        Some(result?.map(|()| SyncReport {
            sent_bytes,
            received_bytes,
            snapshot: exchange.snapshots() > before,
        }))
    }
}
