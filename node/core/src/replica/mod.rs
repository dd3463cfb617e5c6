//! One node's copy of one collection.
//!
//! Every change is one [`Txn`], on disk before its result is returned, so nothing is acknowledged
//! or sent that a crash could take back.

#[path = "txn/admit.rs"]
mod admit;
#[path = "txn/author.rs"]
mod author;
#[path = "../chain/committer.rs"]
mod blocks;
#[path = "../chain/clock.rs"]
mod clock;
#[path = "../chain/clones.rs"]
mod clones;
#[path = "txn/commit.rs"]
mod commit;
mod compact;
mod conflicts;
#[path = "../recovery/differences.rs"]
mod differences;
mod expiry;
mod health;
mod levels;
#[path = "../recovery/lost.rs"]
mod lost;
mod members;
mod reader;
#[path = "../recovery/replay.rs"]
mod replay;
#[path = "../revoked.rs"]
mod revoked;
mod salvage;
#[path = "../recovery/switch.rs"]
pub(crate) mod snapshot;
#[path = "../recovery/rivals.rs"]
pub(crate) mod standoff;
#[path = "../pending/runner.rs"]
mod tentative;
#[path = "txn/transaction.rs"]
mod txn;
mod verify;

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;

use bayou_certs::{CertId, Certificate, CollectionId, DeviceId, DeviceKey, Root};
use serde_bytes::Bytes;

pub(crate) use self::admit::Admission;
pub(crate) use self::author::next_stamp;
pub use self::author::{Batch, Written};
use self::clock::ClockWatch;
use self::clones::{CLONE_ALARM, CloneWatch};
pub use self::compact::Retention;
pub use self::conflicts::Redoing;
use self::health::Health;
pub use self::members::{Member, MemberState};
pub use self::reader::{Index, Procedure, Reader, Reading, View};
pub(crate) use self::revoked::Revoked;
pub use self::salvage::Salvaged;
use self::standoff::Standoff;
pub(crate) use self::txn::Txn;
pub use self::verify::Verified;
use crate::log::ids::{Commit, Hash, LogId, Term};
use crate::log::lineage::Lineage;
use crate::log::op::{Draft, Op};
use crate::session::is_off_chain;
use crate::store::tables::{Meta, Retirement, local};
use crate::store::{Snapshot, Store};
use crate::{Disk, Error, Event, Host, Level, Receipt, Result, Warning, WarningKind, WriteId};

/// What every replica of a node shares.
#[derive(Clone)]
pub struct Device {
    /// The device's secret key.
    pub key: DeviceKey,
    /// Time, randomness and the log marker.
    pub host: Arc<dyn Host>,
    /// The page cache of each store.
    pub cache_bytes: usize,
    /// How much of the committed log each store keeps.
    pub retention: Retention,
}

/// The writer of one collection's store. [`Reader`]s work beside it on any thread.
pub struct Replica {
    pub(crate) store: Arc<Store>,
    context: Context,
    memory: Memory,
    /// As of the last transaction.
    pub(crate) meta: Meta,
    /// The store's count of openings when `memory` was loaded.
    openings: u64,
    authors: HashMap<LogId, Arc<admit::Author>>,
    pub(crate) news: News,
    /// Grows whenever the summary may have changed.
    pub(crate) version: u64,
    health: Health,
    /// How things stood when it last looked whether to [declare its reach](Self::declare_reach).
    declared_for: Option<(Term, Level, CertId)>,
}

/// What a transaction reads and never changes.
struct Context {
    device: Device,
    chain: Certificate,
    /// Whether anyone wants an event for each write.
    listening: bool,
    /// Blocks above this height are kept for a peer that is receiving a snapshot.
    pinned_height: Option<u64>,
    /// An old store may yet supply blocks of this device's own, so it must sign no rival to them.
    awaits_salvage: bool,
}

/// What a transaction may change beside the store. It works on a copy, kept if it commits.
#[derive(Clone, Default)]
struct Memory {
    lineage: Arc<Lineage>,
    revoked: Arc<Revoked>,
    /// What this device's log has already named, so that its next run names only what is new.
    named_runs: BTreeSet<Hash>,
    named_commit: Commit,
    clone_watch: CloneWatch,
    split_alarm: bool,
    /// The highest level of any block or run that this replica has held.
    held_level: Level,
    /// The highest epoch that a peer has spoken of.
    heard_epoch: u32,
    clock: ClockWatch,
    standoff: Standoff,
}

impl Memory {
    fn load(Snapshot { tables, meta }: &Snapshot, root: &Root) -> Result<Self> {
        let clock: ClockWatch = tables.local.record(local::CLOCK)?.unwrap_or_default();
        let last = meta.head(root.collection())?.map(|head| head.header);
        Ok(Self {
            lineage: Arc::new(tables.lineage(root)?),
            revoked: Arc::new(tables.revocations(root)?.into_iter().collect()),
            held_level: tables.local.record(local::LEVEL)?.unwrap_or_default(),
            heard_epoch: tables.local.record(local::EPOCH)?.unwrap_or_default(),
            clock: clock.resumed(last.as_ref()),
            standoff: tables.local.record(local::STANDOFF)?.unwrap_or_default(),
            ..Self::default()
        })
    }
}

/// What transactions have done since the engine last asked.
#[derive(Default)]
pub(crate) struct News {
    pub receipts: BTreeMap<WriteId, Receipt>,
    pub events: Vec<Event>,
    pub tables: BTreeSet<String>,
    pub all_tables: bool,
    /// What this device itself just signed, which no peer can have yet.
    pub own_runs: Vec<crate::log::ids::RunKey>,
    pub own_blocks: Vec<u64>,
}

impl Replica {
    /// Makes a collection, with this device as its primary and holder of every right.
    pub fn found(
        device: Device,
        disk: Arc<dyn Disk>,
        root_key: &DeviceKey,
        name: &str,
        level: Level,
    ) -> Result<Self> {
        let terms =
            bayou_certs::Terms { delegate: true, level: level.number(), ..Default::default() };
        let chain = Root::create(root_key, name)?.grant_with_nonce(
            root_key,
            device.key.id(),
            &terms,
            device.host.nonce(),
        )?;
        Self::create(device, disk, chain, Some(root_key))
    }

    /// Becomes a member, with nobody in reach.
    pub fn join(device: Device, disk: Arc<dyn Disk>, chain: Certificate) -> Result<Self> {
        Self::create(device, disk, chain, None)
    }

    fn create(
        device: Device,
        disk: Arc<dyn Disk>,
        chain: Certificate,
        root_key: Option<&DeviceKey>,
    ) -> Result<Self> {
        check_may_serve(&device, &chain, &Revoked::default())?;
        let store = Store::open(disk, &device)?;
        if store.snapshot()?.tables.own_chain()?.is_some() {
            return Err(Error::invalid("this device already holds that collection"));
        }
        let mut replica = Self::load(device, store, chain)?;
        replica.transact(|txn| {
            let level = Level::at_most(txn.context.chain.level());
            root_key.map_or(Ok(()), |root_key| txn.appoint_self(root_key, 1, Some(level)))?;
            txn.enrol()
        })?;
        Ok(replica)
    }

    /// Opens a store that [`found`](Self::found) or [`join`](Self::join) filled.
    pub fn open(device: Device, disk: Arc<dyn Disk>) -> Result<Self> {
        let store = Store::open(disk, &device)?;
        let chain = store.guarded(|| store.snapshot()?.tables.own_chain())?;
        let chain = chain.ok_or_else(|| Error::damaged("it holds no certificate"))?;
        if chain.device() != device.key.id() {
            return Err(Error::unauthorized(format!(
                "wrong device: the store belongs to {}, but this key is {}",
                chain.device(),
                device.key.id()
            )));
        }
        Self::load(device, store, chain)
    }

    fn load(device: Device, store: Store, chain: Certificate) -> Result<Self> {
        let clone_watch = CloneWatch::since(device.host.elapsed_ms());
        let mut replica = Self {
            store: Arc::new(store),
            context: Context {
                device,
                chain,
                listening: false,
                pinned_height: None,
                awaits_salvage: false,
            },
            memory: Memory { clone_watch, ..Memory::default() },
            meta: Meta::default(),
            openings: 0,
            authors: HashMap::new(),
            news: News::default(),
            version: 0,
            health: Health::default(),
            declared_for: None,
        };
        replica.refresh()?;
        replica.note_missing_journal()?;
        Ok(replica)
    }

    /// Reloads what is kept in memory if the store was opened again, as a failed commit may have landed.
    pub(crate) fn refresh(&mut self) -> Result<()> {
        self.store.recover().inspect_err(|error| self.health.note_failure(error))?;
        let openings = self.store.openings();
        if openings == self.openings {
            return Ok(());
        }
        let snapshot = self.store.snapshot()?;
        self.memory = Memory {
            clone_watch: self.memory.clone_watch.past(&snapshot.meta.commit),
            ..self.store.guarded(|| Memory::load(&snapshot, self.root()))?
        };
        self.meta = snapshot.meta.clone();
        self.news.all_tables = true;
        self.openings = openings;
        self.version += 1;
        Ok(())
    }

    pub(crate) fn transact<R>(&mut self, work: impl FnOnce(&mut Txn) -> Result<R>) -> Result<R> {
        self.refresh()?;
        let (context, memory, authors) = (&self.context, self.memory.clone(), &mut self.authors);
        let written = self.store.write(|tables, meta| {
            let mut txn = Txn::new(tables, meta, context, memory, authors);
            let result = work(&mut txn)?;
            let done = txn.finish()?;
            Ok((done.changed.then(|| done.meta.clone()), (result, done)))
        });
        let (result, done) = written.inspect_err(|error| {
            if self.store.is_broken() {
                self.health.note_failure(error);
            }
            drop(self.refresh());
        })?;
        if (done.meta.commit, done.meta.tentative_writes)
            != (self.meta.commit, self.meta.tentative_writes)
        {
            self.health.note_progress();
        }
        self.version += u64::from(done.changed);
        self.meta = done.meta;
        self.memory = done.memory;
        self.news.absorb(done.news);
        Ok(result)
    }

    /// Takes a new certificate for this device, as after the old one expired. A retired device comes back.
    pub fn renew(&mut self, chain: Certificate) -> Result<()> {
        self.refresh()?;
        check_may_serve(&self.context.device, &chain, &self.memory.revoked)?;
        if chain.id() == self.context.chain.id() && self.meta.retirement == Retirement::Active {
            return Ok(());
        }
        let old = std::mem::replace(&mut self.context.chain, chain);
        let renewed = self.transact(|txn| {
            let chain = &txn.context.chain;
            if txn.layer.meta.tentative_writes > 0 && expiry::outlasts(chain, &old) {
                txn.record_first(chain)?;
            }
            txn.enrol()
        });
        renewed.inspect_err(|_| self.context.chain = old)
    }

    /// A handle for reading, which stays valid as the replica changes.
    pub fn reader(&self) -> Reader {
        Reader::new(self.store.clone(), self.root().clone())
    }

    /// This device's certificate.
    pub fn certificate(&self) -> &Certificate {
        &self.context.chain
    }

    /// This device's certificate, for use as a client, unless it has retired.
    pub fn credentials(&self) -> Result<Certificate> {
        author::check_active(&self.meta).map(|()| self.certificate().clone())
    }

    /// The collection's id.
    pub fn id(&self) -> CollectionId {
        self.root().collection()
    }

    /// The primary, as far as this replica knows.
    pub fn primary(&self) -> Option<DeviceId> {
        self.memory.lineage.primary()
    }

    /// Whether this device has left the collection for good.
    pub fn has_left(&self) -> bool {
        self.meta.retirement == Retirement::Left
    }

    /// Whether a peer at this commit is visibly on a chain that has lost to this replica's.
    pub(crate) fn has_beaten(&self, commit: &Commit) -> Result<bool> {
        if !self.meta.commit.outranks(commit) {
            return Ok(false);
        }
        let now = self.store.snapshot()?;
        self.store.guarded(|| is_off_chain(commit, &now.tables, &now.meta, self.root()))
    }

    /// Whether to gather an event for every write. They cost memory and time in a large sync.
    pub(crate) fn set_listening(&mut self, listening: bool) {
        self.context.listening = listening;
    }

    pub(crate) fn pin_blocks_above(&mut self, height: Option<u64>) {
        self.context.pinned_height = height;
    }

    pub(crate) fn root(&self) -> &Root {
        self.context.chain.root()
    }

    pub(crate) fn device(&self) -> &Device {
        &self.context.device
    }

    pub(crate) fn revoked(&self) -> &Revoked {
        &self.memory.revoked
    }

    /// What is wrong with the commit chain and needs the operator.
    pub(crate) fn alarms(&self) -> impl Iterator<Item = Warning> {
        let clone =
            (self.memory.clone_watch.has_tripped(), WarningKind::ClonedPrimary, CLONE_ALARM);
        let split = (self.memory.split_alarm, WarningKind::TwoPrimaries, snapshot::SPLIT_ALARM);
        [clone, split]
            .into_iter()
            .filter(|(is_on, ..)| *is_on)
            .map(|(_, kind, text)| Warning::new(kind, text))
    }
}

/// Readers outlive the replica, and must not keep its file open.
impl Drop for Replica {
    fn drop(&mut self) {
        self.store.close();
    }
}

impl Txn<'_, '_> {
    /// Stores this device's certificate, and joins with it.
    fn enrol(&mut self) -> Result<()> {
        self.save_certificate()?;
        // What was declared under an expired certificate is denied, and all later writes would wait for it.
        self.declare_void(BTreeSet::new(), &[], Vec::new())?;
        self.author(&[Draft::new(&Op::Join)?]).map(drop)
    }

    fn save_certificate(&mut self) -> Result<()> {
        let chain = &self.context.chain;
        let certificates = (Bytes::new(chain.root().der()), Bytes::new(chain.bytes()));
        self.layer.tables.local.put_record(local::CERTIFICATES, &certificates)?;
        self.layer.meta.retirement = Retirement::Active;
        self.changed = true;
        Ok(())
    }
}

fn check_may_serve(device: &Device, chain: &Certificate, revoked: &Revoked) -> Result<()> {
    Ok(chain.authorize(
        device.key.id(),
        bayou_certs::Rights::SERVER,
        device.host.wall_secs(),
        revoked.set(),
    )?)
}

impl News {
    fn absorb(&mut self, mut later: Self) {
        self.receipts.append(&mut later.receipts);
        self.events.append(&mut later.events);
        self.tables.append(&mut later.tables);
        self.all_tables |= later.all_tables;
        self.own_runs.append(&mut later.own_runs);
        self.own_blocks.append(&mut later.own_blocks);
    }
}
