//! All of a node's replicas and connections, as one state machine without I/O.

use std::collections::BTreeMap;
use std::sync::Arc;

use bayou_certs::{CollectionId, DeviceId};

use super::connection::{Connection, Surroundings};
use super::output::{Output, SyncId};
use super::pace::OtherExchanges;
use super::serve::FinishedJob;
use super::stream::{ConnectionId, ConnectionInfo, Standing, Transmit};
use super::syncing::Syncing;
use crate::panics::unpanicked;
use crate::transfer::Held;
use crate::{Cause, Error, Event, Host, Replica, Result, limits};

/// How often expiry and the age of blocks are looked at while nothing else happens.
const HOUSEKEEPING_MS: u64 = 60_000;
/// A pull waits for another exchange's for at most this many times its link's patience.
const HELD_BACK_PATIENCES: u64 = 15;
/// Or this many times that for a snapshot, since trying costs the start of a second one.
const SNAPSHOT_WAITS: u64 = 4;

/// The driver gives the engine everything that happens, and after each such call:
///
/// 1. takes [`transmit`](Self::transmit) from each connection that has room for bytes,
/// 2. takes [`outputs`](Self::outputs),
/// 3. waits for the next input, but no longer than [`next_tick_ms`](Self::next_tick_ms).
///
/// Whatever it sends or reports is already on disk.
pub struct Engine {
    device: DeviceId,
    host: Arc<dyn Host>,
    instance: u64,
    /// Peers know a collection by its index, so taking one out ends every connection.
    held: Vec<Held>,
    connections: BTreeMap<ConnectionId, Connection>,
    syncs: BTreeMap<SyncId, Syncing>,
    outputs: Vec<Output>,
    next_id: u64,
    housekeeping_ms: u64,
}

impl Engine {
    /// An engine with no collections.
    pub fn new(device: DeviceId, host: Arc<dyn Host>) -> Self {
        Self {
            device,
            instance: u64::from_le_bytes(host.nonce()),
            housekeeping_ms: host.elapsed_ms() + HOUSEKEEPING_MS,
            host,
            held: Vec::new(),
            connections: BTreeMap::new(),
            syncs: BTreeMap::new(),
            outputs: Vec::new(),
            next_id: 0,
        }
    }

    /// Starts to sync a collection, also over the connections that are already open.
    pub fn add(&mut self, mut replica: Replica) -> Result<()> {
        self.check_room()?;
        if let Err(error) = replica.resume_committing() {
            tracing::warn!(%error, "could not commit the writes that were waiting");
        }
        self.held.push(Held::new(replica));
        let (instance, device) = (self.instance, self.device);
        for id in self.connection_ids() {
            self.on(id, |connection, around| {
                connection.greet(instance, device, around);
                Ok(())
            });
        }
        Ok(())
    }

    /// Refuses if the collection would lose something with this node's replica.
    pub fn check_dispensable(&mut self, id: CollectionId) -> Result<()> {
        let index = self.index_of(id)?;
        for exchange in self.connections.values().filter_map(|open| open.exchange(index)) {
            exchange.note_shared(&mut self.held[index])?;
        }
        if let Some(warning) = self.held[index].held_back_warning() {
            return Err(Error::invalid(warning.message).because(Cause::OnlyHere));
        }
        self.held[index].replica.check_dispensable()
    }

    /// Closes a replica's store, if it is open. Peers connect again for the other collections.
    pub fn remove(&mut self, id: CollectionId) {
        let Ok(index) = self.index_of(id) else { return };
        self.connection_ids().into_iter().for_each(|connection| self.hang_up(connection));
        self.spread_news();
        self.held.remove(index);
        self.outputs.push(Output::Changed(id, None));
    }

    /// Has a replica take over the runs that this device signed while it was a client.
    pub fn inherit(&mut self, id: CollectionId, runs: Vec<Vec<u8>>) -> Result<()> {
        let index = self.index_of(id)?;
        self.held[index].inherit(runs)
    }

    /// Stops writing, says so in the log, and hands over to `heir` if this is the primary. Inherited
    /// writes that are still held back are listed first.
    ///
    /// Sync with `heir` afterwards, then call [`finish_retiring`](Self::finish_retiring).
    pub fn begin_retiring(&mut self, id: CollectionId, heir: DeviceId) -> Result<()> {
        let index = self.index_of(id)?;
        self.held[index].replica.check_can_take_charge(heir)?;
        self.held[index].list_inherited()?;
        self.with_replica(id, |replica| replica.begin_retiring(heir))
    }

    /// Refuses if no further collection can be added.
    pub fn check_room(&self) -> Result<()> {
        if self.held.len() == limits::COLLECTIONS {
            return Err(Error::invalid(format!(
                "a node holds at most {} collections",
                limits::COLLECTIONS
            )));
        }
        Ok(())
    }

    /// The replicas, in the order in which they were added.
    pub fn replicas(&self) -> impl Iterator<Item = &Replica> {
        self.held.iter().map(|held| &held.replica)
    }

    /// Says of each replica whether anyone wants an event for every write.
    pub fn set_listening(&mut self, wanted: impl Fn(CollectionId) -> bool) {
        self.held.iter_mut().for_each(|held| held.replica.set_listening(wanted(held.replica.id())));
    }

    /// Whether any replica has tentative writes, and the number of commits over all.
    pub fn backlog(&self) -> (bool, u64) {
        let waits = self.replicas().any(|replica| replica.backlog().writes() > 0);
        (waits, self.replicas().fold(0, |sum, replica| replica.last_commit().csn.wrapping_add(sum)))
    }

    /// Works on a replica, and tells peers and the app whatever came of it.
    pub fn with_replica<R>(
        &mut self,
        id: CollectionId,
        work: impl FnOnce(&mut Replica) -> Result<R>,
    ) -> Result<R> {
        let index = self.index_of(id)?;
        let result = work(&mut self.held[index].replica);
        self.spread_news();
        result
    }

    /// Drops committed writes but the last `keep` from the log, and lets go of snapshots kept for peers.
    pub fn compact(&mut self, id: CollectionId, keep: u64) -> Result<()> {
        let index = self.index_of(id)?;
        self.held[index].unpin(|_, _| true);
        self.with_replica(id, |replica| replica.compact(keep))
    }

    /// Leaves a collection for good, once `heir` holds everything, and ends its exchanges.
    pub fn finish_retiring(&mut self, id: CollectionId, heir: DeviceId) -> Result<()> {
        self.with_replica(id, |replica| replica.finish_retiring(heir))?;
        self.recheck_certificates();
        Ok(())
    }

    /// Hangs up on the peers whose exchange of this collection was refused, so that it is tried afresh.
    pub fn retry_refused(&mut self, id: CollectionId) -> Result<()> {
        let index = self.index_of(id)?;
        for connection in self.connections.values_mut() {
            if connection.has_refused(index) {
                connection.end(Ok(()));
            }
        }
        Ok(())
    }

    fn recheck_certificates(&mut self) {
        for id in self.connection_ids() {
            self.on(id, |connection, around| {
                connection.recheck_certificates(around);
                Ok(())
            });
        }
    }

    pub(crate) fn held(&self, id: CollectionId) -> Result<&Held> {
        Ok(&self.held[self.index_of(id)?])
    }

    /// Call [`spread_news`](Self::spread_news) after changing the replica.
    pub(crate) fn held_mut(&mut self, id: CollectionId) -> Result<&mut Held> {
        self.index_of(id).map(|index| &mut self.held[index])
    }

    pub(super) fn connections(&self) -> impl Iterator<Item = &Connection> {
        self.connections.values()
    }

    pub(super) fn index_of(&self, id: CollectionId) -> Result<usize> {
        let index = self.held.iter().position(|held| held.replica.id() == id);
        index.ok_or_else(|| {
            Error::not_found(format!("this node holds no replica of collection {id}"))
        })
    }

    /// Starts the handshake on a new stream.
    pub fn connect(&mut self, info: ConnectionInfo) -> ConnectionId {
        let id = ConnectionId(self.fresh_id());
        self.connections.insert(id, Connection::new(info, &*self.host));
        let (instance, device) = (self.instance, self.device);
        self.on(id, |connection, around| {
            connection.greet(instance, device, around);
            Ok(())
        });
        id
    }

    /// Takes the next bytes of a stream, cut anywhere.
    pub fn receive(&mut self, id: ConnectionId, bytes: &[u8]) {
        let now_ms = self.host.elapsed_ms();
        self.connections.entry(id).and_modify(|connection| connection.push(bytes, now_ms));
        // One frame at a time, so that a revocation ends its exchanges before they say more.
        while self.on(id, Connection::step) == Some(true) {
            self.spread_news();
        }
        self.spread_news();
        self.shed_buffers();
    }

    /// What to send on a stream that has room.
    pub fn transmit(&mut self, id: ConnectionId) -> Transmit {
        let bytes = self.on(id, Connection::transmit).or_else(|| self.on(id, Connection::transmit));
        // An exchange may have had its replica declare its reach.
        self.spread_news();
        match (bytes, self.connections.get(&id).map(Connection::ending)) {
            (Some(bytes), _) if !bytes.is_empty() => Transmit::Bytes(bytes),
            (_, Some(None)) => Transmit::Idle,
            (_, ending) => {
                let error = ending.flatten().cloned().and_then(Result::err);
                self.disconnect(id, None);
                Transmit::Close(error)
            }
        }
    }

    /// Whether the engine is done with a connection, even if not all has been sent.
    pub fn is_ending(&self, id: ConnectionId) -> bool {
        self.connections.get(&id).is_none_or(|connection| connection.ending().is_some())
    }

    /// Ends a connection once what is queued has been sent.
    pub fn hang_up(&mut self, id: ConnectionId) {
        self.on(id, |connection, _| {
            connection.end(Ok(()));
            Ok(())
        });
    }

    /// Forgets a connection whose stream has ended, and gives the reason if there was a fault.
    pub fn disconnect(&mut self, id: ConnectionId, error: Option<Error>) -> Option<Error> {
        self.on(id, |connection, _| {
            connection.end(error.map_or(Ok(()), Err));
            Ok(())
        });
        self.spread_news();
        self.connections.remove(&id)?.ending()?.clone().err()
    }

    /// Waits until this replica and the peer's hold the same. [`Output::Synced`] tells the end.
    pub fn sync(&mut self, connection: ConnectionId, collection: CollectionId) -> Result<SyncId> {
        let index = self.index_of(collection)?;
        if self.held[index].replica.has_left() {
            return Err(Error::unauthorized(
                "this device has retired from the collection, and no longer syncs it",
            ));
        }
        let id = SyncId(self.fresh_id());
        self.syncs.insert(id, Syncing::new(connection, self.connections.get(&connection), index));
        self.advance_syncs();
        Ok(id)
    }

    /// Sends a client the result of its read.
    pub fn finish_job(&mut self, FinishedJob(id, index, answer): FinishedJob) {
        let Some(connection) = self.connections.get_mut(&id) else { return };
        connection.answer(index, answer);
        self.shed_buffers();
    }

    /// Where a connection stands, if it is still known.
    pub fn standing(&self, id: ConnectionId) -> Option<Standing> {
        self.connections.get(&id).map(Connection::standing)
    }

    /// What has come about since the last call.
    pub fn outputs(&mut self) -> Vec<Output> {
        std::mem::take(&mut self.outputs)
    }

    /// The [`Host::elapsed_ms`] by which [`tick`](Self::tick) must be called.
    pub fn next_tick_ms(&self) -> u64 {
        let now_ms = self.host.elapsed_ms();
        let held_back_pulls = self.connections.iter().flat_map(|(id, connection)| {
            let due = connection.exchanges().filter(|(_, exchange)| exchange.puller().is_waiting());
            // One that is overdue waits for room on its stream, not for time.
            due.filter_map(|(index, exchange)| {
                exchange.puller().next_pull_ms(self.other_exchanges(*id, index))
            })
            .filter(|&due_ms| due_ms >= now_ms)
        });
        let timers = self
            .connections
            .values()
            .map(Connection::next_tick_ms)
            .chain(self.held.iter().filter_map(Held::next_unpin_ms));
        timers.chain(held_back_pulls).fold(self.housekeeping_ms, u64::min)
    }

    /// Does whatever time alone has made due.
    pub fn tick(&mut self) {
        let now_ms = self.host.elapsed_ms();
        let housekeeping = now_ms >= self.housekeeping_ms;
        for held in &mut self.held {
            held.unpin(|_, until_ms| until_ms <= now_ms);
            if housekeeping && let Err(error) = held.replica.expire_blocks() {
                tracing::warn!(%error, "could not drop old blocks");
            }
        }
        if housekeeping {
            self.housekeeping_ms = now_ms + HOUSEKEEPING_MS;
            self.recheck_certificates();
        }
        for id in self.connection_ids() {
            self.on(id, Connection::tick);
        }
        self.spread_news();
    }

    /// Runs `work` on a connection, which ends if that fails.
    fn on<R>(
        &mut self,
        id: ConnectionId,
        work: impl FnOnce(&mut Connection, &mut Surroundings) -> Result<R>,
    ) -> Option<R> {
        self.connections.get(&id)?;
        let others = (0..self.held.len()).map(|index| self.other_exchanges(id, index)).collect();
        let (now_ms, wall_secs) = (self.host.elapsed_ms(), self.host.wall_secs());
        let mut around = Surroundings {
            id,
            held: &mut self.held,
            outputs: &mut self.outputs,
            others,
            now_ms,
            wall_secs,
        };
        let connection = self.connections.get_mut(&id)?;
        let result = unpanicked(|| work(connection, &mut around));
        let result = result.inspect_err(|error| connection.fail(error.clone())).ok();
        if connection.ending().is_some() {
            connection.wind_up(&mut self.held, &mut self.outputs);
        }
        result
    }

    fn other_exchanges(&self, id: ConnectionId, index: usize) -> OtherExchanges {
        let mut others = OtherExchanges::default();
        let Some(own) = self.connections.get(&id) else { return others };
        others.longest_wait_ms = HELD_BACK_PATIENCES * own.line().patience_ms();
        for (_, other) in self.connections.iter().filter(|(other, _)| **other != id) {
            let Some(exchange) = other.exchange(index).filter(|_| !other.line().is_suspect())
            else {
                continue;
            };
            let is_slow = other.brings_slowly(index);
            let lively_until_ms = exchange
                .puller()
                .lively_until_ms(is_slow)
                .filter(|_| own.brings_slowly(index) || !is_slow);
            others.pull_from_ms = others.pull_from_ms.max(lively_until_ms.unwrap_or(0));
            others.snapshot_taken |= exchange.puller().receives_snapshot()
                && lively_until_ms > Some(self.host.elapsed_ms());
            others.has_faster_twin |=
                own.info().is_slow && !other.info().is_slow && other.info().peer == own.info().peer;
        }
        if others.snapshot_taken {
            others.longest_wait_ms *= SNAPSHOT_WAITS;
        }
        others
    }

    /// Passes on what the replicas' transactions did: to the app, and to the exchanges.
    pub(crate) fn spread_news(&mut self) {
        for index in 0..self.held.len() {
            let Some(report) = self.held[index].take_report() else { continue };
            let (id, news) = (self.held[index].replica.id(), report.news);
            if report.has_new_revocations {
                self.recheck_certificates();
            }
            for connection in self.connection_ids() {
                self.on(connection, |connection, around| {
                    if let Some(exchange) = connection
                        .exchange_mut(index)
                        .filter(|_| !around.others[index].has_faster_twin)
                    {
                        exchange.push(&news);
                    }
                    Ok(())
                });
            }
            let events =
                news.events.into_iter().chain(news.receipts.into_values().map(Event::Write));
            self.outputs.extend(events.map(|event| Output::Event(id, event)));
            self.outputs.push(Output::Changed(id, (!news.all_tables).then_some(news.tables)));
        }
        self.advance_syncs();
    }

    fn advance_syncs(&mut self) {
        let mut converged = BTreeMap::new();
        self.syncs.retain(|id, sync| {
            let Some(result) =
                sync.advance(self.connections.get_mut(&sync.connection), &mut converged)
            else {
                return true;
            };
            self.outputs.push(Output::Synced(*id, result));
            false
        });
    }

    /// Drops the connections that hold the most memory, until all together are within the limit.
    fn shed_buffers(&mut self) {
        while self.connections.values().map(Connection::buffered_bytes).sum::<usize>()
            > limits::BUFFERED_BYTES
        {
            let largest =
                self.connections.iter().max_by_key(|(_, connection)| connection.buffered_bytes());
            let Some((&id, _)) = largest else { return };
            self.on(id, |connection, _| {
                connection.abandon(Error::failed(format!(
                    "the node buffers at most {} bytes",
                    limits::BUFFERED_BYTES
                )));
                Ok(())
            });
        }
    }

    /// Every open connection.
    pub fn connection_ids(&self) -> Vec<ConnectionId> {
        self.connections.keys().copied().collect()
    }

    fn fresh_id(&mut self) -> u64 {
        self.next_id += 1;
        self.next_id
    }
}
