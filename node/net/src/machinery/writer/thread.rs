//! The one thread that owns the engine, and with it all writing.

use std::collections::{BTreeMap, HashMap};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use bayou_certs::{CollectionId, DeviceId};
use bayou_core::{
    Batch, ConnectionId, ConnectionInfo, Engine, Error, Event, Host, Output, Result, SyncId,
    SyncReport, Transmit, Written,
};
use tokio::sync::{OwnedSemaphorePermit, oneshot, watch};

use super::feeds::Feeds;
use super::log;
use super::outlet::Outlet;
use crate::machinery::lock::lock;

/// Inputs are taken for this long before writes are saved, and peers and timers get their turn.
const TURN: Duration = Duration::from_millis(5);
/// Timers wait this long for the queue to empty, since what they wait for may be in it.
const TIMERS_DEFERRED: Duration = Duration::from_secs(1);

/// Bounded by its senders: each caller awaits its reply, and each stream has a few permits.
pub(super) enum Input {
    Write(CollectionId, Batch, oneshot::Sender<Result<Written>>),
    Run(Box<dyn FnOnce(&mut Writer) + Send>),
    Received(ConnectionId, Vec<u8>, OwnedSemaphorePermit),
    /// A stream has room again.
    Wake,
    Stop,
}

#[derive(Clone)]
pub(crate) struct WriterHandle {
    inputs: mpsc::Sender<Input>,
    /// The device of each connection that has shown a valid certificate.
    members: Arc<Mutex<HashMap<ConnectionId, DeviceId>>>,
    backlog: watch::Receiver<Backlog>,
}

/// How the node's writes are getting on, over all collections.
#[derive(Clone, Copy, Default, PartialEq)]
pub(crate) struct Backlog {
    pub has_tentative_writes: bool,
    commits: u64,
}

/// Called when a replica learns that this device was revoked, before anyone is told.
pub(crate) type OnRevoked = Box<dyn Fn(&mut Engine, CollectionId) + Send>;

pub(super) struct Writer {
    engine: Engine,
    host: Arc<dyn Host>,
    handle: WriterHandle,
    feeds: Arc<Feeds>,
    on_revoked: OnRevoked,
    runtime: tokio::runtime::Handle,
    backlog: watch::Sender<Backlog>,
    outlets: BTreeMap<ConnectionId, Outlet>,
    syncs: HashMap<SyncId, oneshot::Sender<Result<SyncReport>>>,
}

impl WriterHandle {
    /// Starts the thread, which ends at [`stop`](Self::stop) after closing every store.
    pub(crate) fn spawn(
        engine: Engine,
        host: Arc<dyn Host>,
        (feeds, on_revoked): (Arc<Feeds>, OnRevoked),
        runtime: tokio::runtime::Handle,
    ) -> Result<(Self, std::thread::JoinHandle<()>)> {
        let (inputs, queue) = mpsc::channel();
        let (backlog, watched) = watch::channel(Backlog::default());
        let handle = Self { inputs, members: Arc::default(), backlog: watched };
        let writer = Writer {
            engine,
            host,
            handle: handle.clone(),
            feeds,
            on_revoked,
            runtime,
            backlog,
            outlets: BTreeMap::new(),
            syncs: HashMap::new(),
        };
        // Merge procedures need more stack than a phone gives a thread by default.
        let thread = std::thread::Builder::new().name("bayou-writer".into()).stack_size(4 << 20);
        Ok((handle, thread.spawn(move || writer.run(&queue))?))
    }

    pub(crate) fn stop(&self) {
        self.send(Input::Stop);
    }

    /// The connections whose peers have shown a valid certificate.
    pub(crate) fn members(&self) -> Vec<(ConnectionId, DeviceId)> {
        lock(&self.members).iter().map(|(connection, device)| (*connection, *device)).collect()
    }

    pub(crate) fn is_connected_member(&self, device: DeviceId) -> bool {
        lock(&self.members).values().any(|member| *member == device)
    }

    pub(crate) fn backlog(&self) -> watch::Receiver<Backlog> {
        self.backlog.clone()
    }

    /// Works on the engine, and does not wait.
    pub(crate) fn tell(&self, work: impl FnOnce(&mut Engine) + Send + 'static) {
        self.run(|writer| work(&mut writer.engine));
    }

    /// Works on the engine. The events that this causes are out before the answer is.
    pub(crate) async fn ask<R: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Engine) -> Result<R> + Send + 'static,
    ) -> Result<R> {
        self.ask_writer(|writer| {
            writer.listen_if_wanted();
            work(&mut writer.engine)
        })
        .await
    }

    pub(crate) fn hang_up(&self, connection: ConnectionId) {
        self.tell(move |engine| engine.hang_up(connection));
    }

    pub(crate) async fn write(&self, collection: CollectionId, batch: Batch) -> Result<Written> {
        let (reply, answer) = oneshot::channel();
        self.send(Input::Write(collection, batch, reply));
        answer.await.map_err(|_| Error::stopped())?
    }

    /// Waits until this replica and the one at the other end hold the same.
    pub(crate) async fn sync(
        &self,
        connection: ConnectionId,
        collection: CollectionId,
    ) -> Result<SyncReport> {
        let (reply, answer) = oneshot::channel();
        self.run(move |writer| match writer.engine.sync(connection, collection) {
            Ok(id) => drop(writer.syncs.insert(id, reply)),
            Err(error) => drop(reply.send(Err(error))),
        });
        answer.await.map_err(|_| Error::stopped())?
    }

    pub(super) async fn attach(
        &self,
        info: ConnectionInfo,
        outlet: Outlet,
    ) -> Result<ConnectionId> {
        self.ask_writer(move |writer| Ok(writer.attach(info, outlet))).await
    }

    pub(super) fn detach(&self, connection: ConnectionId, error: Option<Error>) {
        self.run(move |writer| writer.detach(connection, error));
    }

    pub(super) fn send(&self, input: Input) {
        // If the writer has stopped, dropping the input's reply channel says so.
        let _ = self.inputs.send(input);
    }

    fn run(&self, work: impl FnOnce(&mut Writer) + Send + 'static) {
        self.send(Input::Run(Box::new(work)));
    }

    async fn ask_writer<R: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Writer) -> Result<R> + Send + 'static,
    ) -> Result<R> {
        let (reply, answer) = oneshot::channel();
        self.run(|writer| {
            let result = work(writer);
            writer.publish();
            drop(reply.send(result));
        });
        answer.await.map_err(|_| Error::stopped())?
    }
}

type Waiting = (Vec<Batch>, Vec<oneshot::Sender<Result<Written>>>);

impl Writer {
    fn run(mut self, queue: &mpsc::Receiver<Input>) {
        let (mut going, mut busy_since) = (true, None);
        while going {
            self.note_backlog();
            let wait_ms = self.engine.next_tick_ms().saturating_sub(self.host.elapsed_ms());
            let first = match queue.recv_timeout(Duration::from_millis(wait_ms)) {
                Ok(input) => Some(input),
                Err(RecvTimeoutError::Timeout) => None,
                Err(RecvTimeoutError::Disconnected) => Some(Input::Stop),
            };
            // Writes that arrived while the disk was busy share its next sync.
            let mut writes: BTreeMap<CollectionId, Waiting> = BTreeMap::new();
            let end = Instant::now() + TURN;
            let more =
                std::iter::from_fn(|| (Instant::now() < end).then(|| queue.try_recv().ok())?);
            for input in first.into_iter().chain(more) {
                match input {
                    Input::Write(collection, batch, reply) => {
                        writes.entry(collection).or_default().extend([(batch, reply)])
                    }
                    Input::Run(work) => work(&mut self),
                    Input::Received(connection, bytes, _permit) => {
                        self.listen_if_wanted();
                        self.engine.receive(connection, &bytes);
                        self.publish();
                    }
                    Input::Wake => {}
                    Input::Stop => going = false,
                }
            }
            let now = Instant::now();
            let may_tick = now < end || now >= *busy_since.get_or_insert(now) + TIMERS_DEFERRED;
            busy_since = busy_since.filter(|_| !may_tick);
            writes.into_iter().for_each(|(collection, waiting)| self.save(collection, waiting));
            if may_tick && self.engine.next_tick_ms() <= self.host.elapsed_ms() {
                self.engine.tick();
            }
            self.transmit();
            self.publish();
        }
        for connection in self.engine.connection_ids() {
            self.detach(connection, None);
        }
        self.publish();
    }

    fn save(&mut self, collection: CollectionId, (batches, replies): Waiting) {
        self.listen_if_wanted();
        let results = self.engine.with_replica(collection, |replica| Ok(replica.write(batches)));
        self.transmit();
        self.publish();
        let results =
            results.unwrap_or_else(|error| replies.iter().map(|_| Err(error.clone())).collect());
        replies.into_iter().zip(results).for_each(|(reply, result)| drop(reply.send(result)));
    }

    fn listen_if_wanted(&mut self) {
        self.engine.set_listening(|collection| self.feeds.wants_every_write(collection));
    }

    fn attach(&mut self, info: ConnectionInfo, outlet: Outlet) -> ConnectionId {
        let connection = self.engine.connect(info);
        self.outlets.insert(connection, outlet);
        connection
    }

    fn detach(&mut self, connection: ConnectionId, error: Option<Error>) {
        let error = self.engine.disconnect(connection, error);
        self.close_outlet(connection, error);
    }

    fn close_outlet(&mut self, connection: ConnectionId, error: Option<Error>) {
        lock(&self.handle.members).remove(&connection);
        if let Some(outlet) = self.outlets.remove(&connection) {
            outlet.close(error);
        }
    }

    fn transmit(&mut self) {
        let mut closed = Vec::new();
        for (&connection, outlet) in &self.outlets {
            // Before the bytes that tell the peer so, since it may ask for a relay at once.
            if let Some(standing) = self.engine.standing(connection)
                && outlet.set_standing(standing)
                && standing.is_member
            {
                lock(&self.handle.members).insert(connection, outlet.device());
            }
            while outlet.has_room() || self.engine.is_ending(connection) {
                match self.engine.transmit(connection) {
                    Transmit::Idle => break,
                    Transmit::Bytes(chunk) => outlet.send(chunk),
                    Transmit::Close(error) => {
                        closed.push((connection, error));
                        break;
                    }
                }
            }
        }
        for (connection, error) in closed {
            self.close_outlet(connection, error);
            // What the closed connection held back, another may now ask for.
            self.handle.send(Input::Wake);
        }
    }

    fn publish(&mut self) {
        let mut outputs = self.engine.outputs();
        for output in &outputs {
            if let Output::Event(collection, Event::Revoked { .. }) = output {
                (self.on_revoked)(&mut self.engine, *collection);
            }
        }
        outputs.extend(self.engine.outputs());
        for output in outputs {
            match output {
                Output::Event(collection, event) => {
                    log::event(&self.engine, collection, &event);
                    self.feeds.tell(collection, event);
                }
                Output::Changed(collection, tables) => self.feeds.changed(collection, tables),
                Output::Synced(id, result) => {
                    drop(self.syncs.remove(&id).map(|reply| reply.send(result)))
                }
                Output::Job(job) => {
                    let handle = self.handle.clone();
                    self.runtime.spawn_blocking(move || {
                        let finished = job.run();
                        handle.tell(|engine| engine.finish_job(finished));
                    });
                }
            }
        }
    }

    fn note_backlog(&self) {
        let (has_tentative_writes, commits) = self.engine.backlog();
        let now = Backlog { has_tentative_writes, commits };
        // The count of commits matters only while writes wait, and waking the mesh has a cost.
        self.backlog.send_if_modified(|last| {
            let before = std::mem::replace(last, now);
            before != now && (before.has_tentative_writes || now.has_tentative_writes)
        });
    }
}
