//! The simulated nodes of one collection, and what tests do to them.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use bayou_certs::{Certificate, CollectionId, DeviceId, DeviceKey, Root, StoreKey, Terms};

use super::host::SimulatedHost;
use super::wires::{Ends, Happening, Wire};
use super::{Files, MemoryDisk};
use crate::chain::StoredBlock;
use crate::replica::Admission;
use crate::wire::message::Want;
use crate::wire::summary::Summary;
use crate::{
    Batch, Client, Device, Draft, Engine, Event, Host, Keyring, Level, Reading, Receipt, Replica,
    Result, Retention, Row, Status, SyncId, SyncReport, View, Write, WriteId,
};

const CACHE_BYTES: usize = 16 << 20;

pub(crate) struct Node {
    pub key: DeviceKey,
    pub host: Arc<SimulatedHost>,
    pub disk: MemoryDisk,
    /// What it saved while it was a client.
    pub(super) client_file: Option<Vec<u8>>,
    /// `None` while it is down.
    pub engine: Option<Engine>,
    pub events: Vec<Event>,
    pub(super) wires: BTreeSet<Wire>,
    pub(super) synced: BTreeMap<SyncId, Result<SyncReport>>,
    pub(super) wake_us: u64,
}

/// The same for the same seed, nonces and all.
pub(crate) fn seeded_keys(seed: u64) -> Keyring {
    let random = Mutex::new(fastrand::Rng::with_seed(seed));
    let draw = move || std::array::from_fn(|_| random.lock().unwrap().u8(..));
    Keyring::new(&StoreKey::from_bytes([7; 32]), Arc::new(draw))
}

pub struct World {
    pub root: Root,
    pub root_key: DeviceKey,
    /// The level that the collection was founded at, which offline grants name.
    level: Level,
    retention: Retention,
    cache_bytes: usize,
    /// What new stores are encrypted under. All nodes share it, so that their files can be swapped about.
    pub keys: Option<Keyring>,
    /// Whether nodes keep an event for each write.
    pub listening: bool,
    /// All bytes put on wires.
    pub sent_bytes: u64,
    /// Those of them that came out at the other end.
    pub arrived_bytes: u64,
    pub(crate) nodes: Vec<Node>,
    pub(crate) random: fastrand::Rng,
    /// What the dialer of each wire sent, if this is set.
    pub(crate) recording: Option<Vec<u8>>,
    pub(super) wires: BTreeMap<Wire, Ends>,
    pub(super) agenda: BTreeMap<(u64, usize), Happening>,
    pub(super) clock_us: Arc<AtomicU64>,
    pub(super) last_arrival_us: u64,
    pub(super) next_id: usize,
}

impl World {
    /// Node 0 founds the collection, and the others join with grants. Nobody has synced yet.
    pub fn new(seed: u64, nodes: usize) -> Self {
        Self::with_retention(seed, nodes, Retention::default())
    }

    pub fn with_retention(seed: u64, nodes: usize, retention: Retention) -> Self {
        Self::with(seed, nodes, retention, CACHE_BYTES, Level::NEWEST, false)
    }

    /// A small cache makes for short rounds of the journal, and for pages written between checkpoints.
    pub fn with_cache(seed: u64, nodes: usize, cache_bytes: usize) -> Self {
        Self::with(seed, nodes, Retention::default(), cache_bytes, Level::NEWEST, false)
    }

    /// As [`with_cache`](Self::with_cache), and every store is encrypted if so asked.
    pub fn of_kind(seed: u64, nodes: usize, cache_bytes: usize, is_encrypted: bool) -> Self {
        Self::with(seed, nodes, Retention::default(), cache_bytes, Level::NEWEST, is_encrypted)
    }

    pub fn at_level(seed: u64, nodes: usize, level: Level) -> Self {
        Self::with(seed, nodes, Retention::default(), CACHE_BYTES, level, false)
    }

    pub(super) fn with(
        seed: u64,
        nodes: usize,
        retention: Retention,
        cache_bytes: usize,
        level: Level,
        is_encrypted: bool,
    ) -> Self {
        let mut random = fastrand::Rng::with_seed(seed);
        let root_key = random_key(&mut random);
        let mut world = Self {
            root: Root::create(&root_key, "test").unwrap(),
            root_key,
            level,
            retention,
            cache_bytes,
            keys: is_encrypted.then(|| seeded_keys(seed)),
            listening: true,
            sent_bytes: 0,
            arrived_bytes: 0,
            nodes: Vec::new(),
            random,
            recording: None,
            wires: BTreeMap::new(),
            agenda: BTreeMap::new(),
            clock_us: Arc::default(),
            last_arrival_us: 0,
            next_id: 0,
        };
        world.add_founder(level);
        (1..nodes).for_each(|_| _ = world.add_granted(&Terms::default()));
        world
    }

    /// Runs `init` with the collection's root key and name on a new device.
    pub fn add_founder(&mut self, level: Level) -> usize {
        let (key, root_key) = (self.new_key(), self.root_key.clone());
        let node = self.add_machine(key, MemoryDisk::default());
        self.start_with(node, |device, disk| {
            Replica::found(device, disk, &root_key, "test", level)
        })
        .unwrap();
        node
    }

    /// Adds a member whose build stops at level 1, as release 1 does.
    pub fn add_old_build(&mut self) -> usize {
        let key = self.new_key();
        let chain = self.grant(key.id(), &Terms::default());
        let node = self.add_machine(key, MemoryDisk::default());
        self.set_build(node, Level::ONE);
        self.start_with(node, |device, disk| Replica::join(device, disk, chain)).unwrap();
        node
    }

    /// Start the node afterwards.
    pub fn set_build(&mut self, node: usize, reach: Level) {
        *self.nodes[node].host.reach.lock().unwrap() = reach;
    }

    /// Small parcels make a little data take as many steps as much would. Connect afterwards.
    pub fn set_least_parcel(&mut self, node: usize, bytes: usize) {
        self.nodes[node].host.least_parcel_bytes.store(bytes, Relaxed);
    }

    pub fn new_key(&mut self) -> DeviceKey {
        random_key(&mut self.random)
    }

    /// Signs a grant with the root key, offline.
    pub fn grant(&mut self, device: DeviceId, terms: &Terms) -> Certificate {
        let terms = &Terms { level: self.level.number(), ..terms.clone() };
        self.root
            .grant_with_nonce(&self.root_key, device, terms, self.random.u64(..).to_le_bytes())
            .unwrap()
    }

    pub fn add_granted(&mut self, terms: &Terms) -> usize {
        let key = self.new_key();
        let chain = self.grant(key.id(), terms);
        self.add_member(key, chain)
    }

    pub fn add_member(&mut self, key: DeviceKey, chain: Certificate) -> usize {
        let node = self.add_machine(key, MemoryDisk::default());
        self.start_with(node, |device, disk| Replica::join(device, disk, chain)).unwrap();
        node
    }

    pub(super) fn new_host(&mut self) -> Arc<SimulatedHost> {
        Arc::new(SimulatedHost::new(self.clock_us.clone(), self.random.fork()))
    }

    /// A node that is still down.
    pub fn add_machine(&mut self, key: DeviceKey, disk: MemoryDisk) -> usize {
        let host = self.new_host();
        self.nodes.push(Node {
            key,
            host,
            disk,
            client_file: None,
            engine: None,
            events: Vec::new(),
            wires: BTreeSet::new(),
            synced: BTreeMap::new(),
            wake_us: u64::MAX,
        });
        self.nodes.len() - 1
    }

    /// Starts a copy of a running node. With `markers` it is a cloned machine, and else a copied directory.
    pub fn copy_node(&mut self, of: usize, markers: bool) -> usize {
        let copy = self.add_machine(
            self.nodes[of].key.clone(),
            MemoryDisk::holding(self.nodes[of].disk.files()),
        );
        self.set_build(copy, self.nodes[of].host.reach());
        if markers {
            self.nodes[copy]
                .host
                .markers
                .lock()
                .unwrap()
                .clone_from(&self.nodes[of].host.markers.lock().unwrap());
        }
        self.start(copy).unwrap();
        copy
    }

    pub fn start(&mut self, node: usize) -> Result<()> {
        self.start_with(node, |device, disk| Replica::open(device, disk))?;
        let Some(file) = &self.nodes[node].client_file else { return Ok(()) };
        let runs = Client::runs_left_behind(file)?;
        self.with_engine(node, |engine, id| engine.inherit(id, runs))
    }

    /// Starts a node on the empty store with which a rebuild begins.
    pub(crate) fn recreate(&mut self, node: usize, chain: Certificate) {
        self.start_with(node, |device, disk| {
            let mut replica = Replica::recreate(device, disk, chain)?;
            replica.await_salvage();
            Ok(replica)
        })
        .unwrap();
    }

    fn start_with(
        &mut self,
        node: usize,
        open: impl FnOnce(Device, Arc<MemoryDisk>) -> Result<Replica>,
    ) -> Result<()> {
        let Node { key, host, disk, engine, synced, .. } = &mut self.nodes[node];
        synced.clear();
        let device = Device {
            key: key.clone(),
            host: host.clone(),
            cache_bytes: self.cache_bytes,
            retention: self.retention,
        };
        let replica = open(device, Arc::new(disk.clone().under(self.keys.clone())))?;
        engine.insert(Engine::new(key.id(), host.clone())).add(replica)
    }

    /// Stops a node cleanly, unless its disk was told of a crash first.
    pub fn stop(&mut self, node: usize) {
        self.nodes[node].wires.clone().into_iter().for_each(|wire| self.cut(wire));
        self.nodes[node].engine = None;
    }

    /// Makes a node fall silent, without its peers being told.
    pub fn freeze(&mut self, node: usize) {
        self.nodes[node].engine = None;
    }

    /// Replaces a node's files with an earlier copy, and starts it again.
    pub fn restore(&mut self, node: usize, backup: Files) {
        self.stop(node);
        self.nodes[node].disk = MemoryDisk::holding(backup);
        self.start(node).unwrap();
    }

    /// Files that are not in use, as a rebuild reads them.
    pub fn old_disk(&self, files: Files) -> Arc<MemoryDisk> {
        Arc::new(MemoryDisk::holding(files).under(self.keys.clone()))
    }

    pub fn disk(&self, node: usize) -> &MemoryDisk {
        &self.nodes[node].disk
    }

    pub fn device(&self, node: usize) -> DeviceId {
        self.nodes[node].key.id()
    }

    pub fn set_wall_clock(&mut self, node: usize, secs: u64) {
        self.nodes[node].host.set_wall_clock(secs);
    }

    pub fn now_us(&self) -> u64 {
        self.clock_us.load(Relaxed)
    }

    pub fn replica(&self, node: usize) -> &Replica {
        self.nodes[node]
            .engine
            .as_ref()
            .and_then(|engine| engine.replicas().next())
            .expect("the node is up")
    }

    pub fn status(&self, node: usize) -> Status {
        self.nodes[node]
            .engine
            .as_ref()
            .expect("the node is up")
            .status(self.root.collection())
            .unwrap()
    }

    pub fn csn(&self, node: usize) -> u64 {
        self.replica(node).last_commit().csn
    }

    pub fn take_events(&mut self, node: usize) -> Vec<Event> {
        std::mem::take(&mut self.nodes[node].events)
    }

    /// Works on a node's engine, and then sends whatever it has to send.
    pub fn with_engine<R>(
        &mut self,
        node: usize,
        work: impl FnOnce(&mut Engine, CollectionId) -> R,
    ) -> R {
        let (engine, listening) =
            (self.nodes[node].engine.as_mut().expect("the node is up"), self.listening);
        engine.set_listening(|_| listening);
        let result = work(engine, self.root.collection());
        self.flush(node);
        result
    }

    pub fn with_replica<R>(
        &mut self,
        node: usize,
        work: impl FnOnce(&mut Replica) -> Result<R>,
    ) -> Result<R> {
        self.with_engine(node, |engine, id| engine.with_replica(id, work))
    }

    pub fn save(&mut self, node: usize, drafts: Vec<Draft>) -> Result<Vec<Receipt>> {
        self.with_replica(node, |replica| {
            Ok(replica.write(vec![Batch { drafts, ..Batch::default() }]).remove(0)?.receipts)
        })
    }

    pub fn write_all(&mut self, node: usize, writes: &[Write]) -> Result<Vec<Receipt>> {
        self.save(node, self.replica(node).reader().draft(writes)?)
    }

    pub fn write(&mut self, node: usize, write: Write) -> Receipt {
        self.write_all(node, &[write]).unwrap()[0]
    }

    pub fn compact(&mut self, node: usize, keep: u64) -> Result<()> {
        self.with_engine(node, |engine, id| engine.compact(id, keep))
    }

    pub fn read<R>(&self, node: usize, view: View, read: impl FnOnce(&Reading) -> Result<R>) -> R {
        self.replica(node).reader().read(view, read).unwrap()
    }

    pub fn query(&self, node: usize, view: View, sql: &str) -> Vec<Row> {
        let mut rows = Vec::new();
        self.read(node, view, |reading| {
            reading.query(sql, &[], &mut |row| {
                rows.push(row);
                Ok(())
            })
        });
        rows
    }

    /// Hands a node the first tentative run of another's that it lacks, with no session. Says if there was one.
    pub fn hand_run(&mut self, from: usize, to: usize) -> bool {
        let wants =
            Summary::of(self.replica(from)).wanted_by(self.replica(to), &BTreeSet::new()).unwrap();
        let now = self.replica(from).moment().unwrap();
        let next = |want: &Want| {
            now.pending
                .runs_from(WriteId { log: want.log, seq: want.after + 1 })
                .unwrap()
                .next()
                .unwrap()
                .unwrap()
                .1
        };
        let Some(key) = wants.iter().map(next).min() else { return false };
        let (run, _) = now.pending.run(key).unwrap().unwrap();
        assert_eq!(self.with_replica(to, |replica| replica.admit(&run)), Ok(Admission::Taken));
        true
    }

    /// Hands a node its next block, with no session.
    pub fn hand_block(&mut self, from: usize, to: usize) {
        let (now, height) =
            (self.replica(from).moment().unwrap(), self.replica(to).last_commit().height + 1);
        let stored = now.chain.block(height).unwrap().unwrap();
        let blocks = vec![StoredBlock::decode(&stored).unwrap()];
        self.with_replica(to, |replica| replica.receive_blocks(&blocks, &now.chain.last()))
            .unwrap();
    }

    /// Carries a bundle, and gives its parts in order.
    pub fn bundle(
        &mut self,
        from: usize,
        to: usize,
        since: Option<&str>,
        part_bytes: usize,
    ) -> Result<Vec<Vec<u8>>> {
        let reader = self.device(to);
        self.with_engine(from, |engine, id| {
            let mut bundler = engine.begin_bundle(id, since, &[reader], part_bytes)?;
            std::iter::from_fn(|| engine.next_part(&mut bundler).transpose()).collect()
        })
    }

    pub fn apply_part(&mut self, node: usize, mut file: &[u8]) -> Result<()> {
        let part = crate::read_part(&mut file)?.unwrap_or_default();
        self.with_engine(node, |engine, id| engine.apply_part(id, engine.open_part(id, &part)?))
    }
}

fn random_key(random: &mut fastrand::Rng) -> DeviceKey {
    DeviceKey::from_seed(std::array::from_fn(|_| random.u8(..)))
}
