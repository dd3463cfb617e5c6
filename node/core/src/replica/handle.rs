//! The replica itself: opening it, running a transaction on it, and what it knows without reading.

use std::sync::Arc;

use bayou_certs::{CertId, Certificate, CollectionId, DeviceId, DeviceKey, Rights, Root, Terms};

use super::device::{Context, Device};
use super::health::Health;
use super::memory::Memory;
use super::reader::Reader;
use super::renewals::outlasts;
use super::txn::Txn;
use crate::chain::CloneWatch;
use crate::contents::{Contents, Meta, Moment, Retirement, own_certificate};
use crate::log::ids::{Commit, Term};
use crate::log::op::{Draft, Op};
use crate::news::News;
use crate::pending::{Authors, Backlog};
use crate::recovery::Losses;
use crate::revoked::Revoked;
use crate::store::{Store, Tables, names};
use crate::{Disk, Error, Host, Level, Result};

/// The writer of one collection's store. [`Reader`]s work beside it on any thread.
pub struct Replica {
    pub(super) store: Arc<Store<Moment>>,
    pub(super) context: Context,
    /// These two are as of the last transaction.
    pub(super) memory: Memory,
    pub(super) meta: Meta,
    pub(super) health: Health,
    /// How things stood when it last looked whether to [declare its reach](Self::declare_reach).
    pub(super) declared_for: Option<(Term, Level, CertId)>,
    /// The store's count of openings when `memory` was loaded.
    loaded_in: u64,
    authors: Authors,
    news: News,
    version: u64,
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
        let terms = Terms { delegate: true, level: level.number(), ..Terms::default() };
        let own = Root::create(root_key, name)?.grant_with_nonce(
            root_key,
            device.key.id(),
            &terms,
            device.host.nonce(),
        )?;
        let mut replica = Self::create(device, disk, own.clone())?;
        replica
            .transact(|txn| txn.appoint_self(root_key, level).and_then(|()| enrol(txn, &own)))?;
        Ok(replica)
    }

    /// Becomes a member, with nobody in reach.
    pub fn join(device: Device, disk: Arc<dyn Disk>, certificate: Certificate) -> Result<Self> {
        let mut replica = Self::create(device, disk, certificate.clone())?;
        replica.transact(|txn| enrol(txn, &certificate))?;
        Ok(replica)
    }

    fn create(device: Device, disk: Arc<dyn Disk>, certificate: Certificate) -> Result<Self> {
        check_may_serve(&device, &certificate, &Revoked::default())?;
        let (store, None) = open_store(&device, disk)? else {
            return Err(Error::invalid("this device already holds that collection"));
        };
        Self::load(device, store, certificate)
    }

    /// Makes an empty store for a device that is already a member.
    pub fn recreate(device: Device, disk: Arc<dyn Disk>, certificate: Certificate) -> Result<Self> {
        let (store, _) = open_store(&device, disk)?;
        let mut replica = Self::load(device, store, certificate.clone())?;
        replica.transact(|txn| txn.data().save_certificate(&certificate))?;
        Ok(replica)
    }

    /// Opens a store that [`found`](Self::found) or [`join`](Self::join) filled.
    pub fn open(device: Device, disk: Arc<dyn Disk>) -> Result<Self> {
        let (store, certificate) = open_store(&device, disk)?;
        let certificate = certificate.ok_or_else(|| Error::damaged("it holds no certificate"))?;
        if certificate.device() != device.key.id() {
            return Err(Error::unauthorized(format!(
                "wrong device: the store belongs to {}, but this key is {}",
                certificate.device(),
                device.key.id()
            )));
        }
        Self::load(device, store, certificate)
    }

    fn load(device: Device, store: Store<Moment>, certificate: Certificate) -> Result<Self> {
        let mut replica = Self {
            store: Arc::new(store),
            memory: Memory {
                clones: CloneWatch::since(device.host.elapsed_ms()),
                ..Memory::default()
            },
            context: Context::new(device, certificate),
            meta: Meta::default(),
            health: Health::default(),
            declared_for: None,
            loaded_in: 0,
            authors: Authors::default(),
            news: News::default(),
            version: 0,
        };
        replica.refresh()?;
        replica.note_missing_journal()?;
        Ok(replica)
    }

    /// Call this once the store is open. Opening has made a new journal, so this is the only chance.
    fn note_missing_journal(&mut self) -> Result<()> {
        if !self.store.missed_journal() {
            self.health = self.read(|now| Health::load(&now.local))?;
            return Ok(());
        }
        self.health = Health::without_journal(self.id(), self.host().wall_secs());
        let health = self.health.clone();
        let saved = self.transact(|txn| {
            txn.hold_commits();
            health.save(&mut txn.data().local)
        });
        saved.unwrap_or_else(
            |error| tracing::warn!(%error, "could not note that the journal was missing"),
        );
        Ok(())
    }

    /// Reloads what is kept in memory if the store was opened again, as a failed commit may have been saved.
    pub(crate) fn refresh(&mut self) -> Result<()> {
        self.store.recover().inspect_err(|error| self.health.note_failure(error))?;
        let openings = self.store.openings();
        if openings == self.loaded_in {
            return Ok(());
        }
        (self.memory, self.meta) =
            self.read(|now| Ok((Memory::load(now, self.memory.clones)?, now.meta()?)))?;
        self.news.all_tables = true;
        self.loaded_in = openings;
        self.version += 1;
        Ok(())
    }

    /// Runs `work`, and then all that [ends a transaction](Txn::finish). It is on disk when this gives `Ok`.
    pub(super) fn transact<R>(&mut self, work: impl FnOnce(&mut Txn) -> Result<R>) -> Result<R> {
        self.refresh()?;
        self.context.damaged_page = self.store.damaged_page();
        let (context, memory, authors) =
            (&self.context, self.memory.clone(), std::mem::take(&mut self.authors));
        let written = self.store.write(|tables| {
            let mut txn = Txn::new(
                Contents::open(&tables, context.certificate.root())?,
                context,
                memory,
                authors,
            );
            Ok((work(&mut txn)?, txn.finish()?))
        });
        let ((result, done), has_changed) = written.inspect_err(|error| {
            if self.store.is_broken() {
                self.health.note_failure(error);
            }
            drop(self.refresh());
        })?;
        if (done.meta.chain.last(), done.meta.backlog.writes())
            != (self.last_commit(), self.backlog().writes())
        {
            self.health.note_progress();
        }
        self.version += u64::from(has_changed);
        (self.meta, self.memory, self.authors) = (done.meta, done.memory, done.authors);
        self.news.absorb(done.news);
        Ok(result)
    }

    /// Takes a new certificate for this device, as after the old one expired. A retired device comes back.
    pub fn renew(&mut self, certificate: Certificate) -> Result<()> {
        self.refresh()?;
        check_may_serve(self.device(), &certificate, self.revoked())?;
        if certificate == *self.certificate() && self.meta.own.is_active() {
            return Ok(());
        }
        let old = std::mem::replace(&mut self.context.certificate, certificate.clone());
        let renewed = self.transact(|txn| {
            if !txn.data().pending.is_empty() && outlasts(&certificate, &old) {
                txn.record_renewal(&certificate)?;
            }
            enrol(txn, &certificate)
        });
        renewed.inspect_err(|_| self.context.certificate = old)
    }

    /// A handle for reading, which stays valid as the replica changes.
    pub fn reader(&self) -> Reader {
        Reader::new(self.store.clone(), self.root().clone())
    }

    /// The store as the last transaction left it.
    pub(crate) fn moment(&self) -> Result<Arc<Moment>> {
        Moment::latest(&self.store, self.root())
    }

    /// Reads that, and has the store opened afresh if reading breaks it.
    pub(super) fn read<R>(&self, read: impl FnOnce(&Moment) -> Result<R>) -> Result<R> {
        let now = self.moment()?;
        self.store.guarded(|| read(&now))
    }

    /// This device's certificate.
    pub fn certificate(&self) -> &Certificate {
        &self.context.certificate
    }

    /// This device's certificate, for use as a client, unless it has retired.
    pub fn credentials(&self) -> Result<Certificate> {
        self.meta.own.check_active().map(|()| self.certificate().clone())
    }

    /// The collection's id.
    pub fn id(&self) -> CollectionId {
        self.root().collection()
    }

    /// The primary, as far as this replica knows.
    pub fn primary(&self) -> Option<DeviceId> {
        self.memory.lineage.primary()
    }

    /// Whether this device knows that its certificate was revoked.
    pub fn is_revoked(&self) -> bool {
        self.revoked().set().check(self.certificate()).is_err()
    }

    /// Whether this device has left the collection for good.
    pub fn has_left(&self) -> bool {
        self.meta.own.retirement == Retirement::Left
    }

    pub(crate) fn me(&self) -> DeviceId {
        self.certificate().device()
    }

    pub(crate) fn is_primary(&self) -> bool {
        self.primary() == Some(self.me())
    }

    pub(crate) fn last_commit(&self) -> Commit {
        self.meta.chain.last()
    }

    /// The level of the last block.
    pub(crate) fn commit_level(&self) -> Level {
        self.meta.chain.level()
    }

    pub(crate) fn backlog(&self) -> &Backlog {
        &self.meta.backlog
    }

    /// Grows whenever the summary may have changed.
    pub(crate) fn version(&self) -> u64 {
        self.version
    }

    /// Changes whenever the store was opened again, which ends every [`Moment`] of it.
    pub(crate) fn openings(&self) -> u64 {
        self.store.openings()
    }

    pub(crate) fn has_events(&self) -> bool {
        !self.news.events.is_empty()
    }

    /// What transactions have done since the last call.
    pub(crate) fn take_news(&mut self) -> News {
        std::mem::take(&mut self.news)
    }

    /// Whether to gather an event for every write. They cost memory and time in a large sync.
    pub(crate) fn set_listening(&mut self, is_listened_to: bool) {
        self.context.is_listened_to = is_listened_to;
    }

    pub(crate) fn pin_blocks_above(&mut self, height: Option<u64>) {
        self.context.pinned_height = height;
    }

    pub(crate) fn root(&self) -> &Root {
        self.certificate().root()
    }

    pub(crate) fn device(&self) -> &Device {
        &self.context.device
    }

    pub(crate) fn host(&self) -> &(dyn Host + 'static) {
        &*self.context.device.host
    }

    pub(crate) fn revoked(&self) -> &Revoked {
        &self.memory.revoked
    }
}

/// What only tests and the simulator may see or do.
#[cfg(any(test, feature = "testing"))]
impl Replica {
    pub(crate) fn store(&self) -> &Store<Moment> {
        &self.store
    }

    pub(crate) fn admit(
        &mut self,
        run: &crate::log::run::Run,
    ) -> Result<super::readiness::Admission> {
        self.transact(|txn| txn.admit(run))
    }

    /// Signs and runs writes in a transaction that then fails with `error`.
    pub(crate) fn rehearse(&mut self, drafts: &[Draft], error: Error) -> Result<()> {
        self.transact(|txn| txn.author(drafts).and(Err(error)))
    }

    /// Commits a write with a digest that counts one cell too many, as release 1 did after damage.
    pub(crate) fn sign_wrong_digest(&mut self) -> Result<()> {
        self.check_can_take_charge(self.me())?;
        self.transact(|txn| {
            if !txn.is_committing() {
                return Err(Error::invalid("this replica does not commit"));
            }
            let data = txn.data();
            data.chain.load_digest(&mut data.state, &data.local)?;
            let mut digest = data.state.digest().cloned().unwrap_or_default();
            digest.insert(b"t\x1fhidden", b"{}");
            data.state.keep_digest(digest);
            let csn = data.chain.csn();
            txn.author(&[Draft::new(&Op::Join)?])?;
            let has_committed = txn.data().chain.csn() > csn;
            has_committed.then_some(()).ok_or_else(|| Error::invalid("the write has to wait"))
        })
    }

    /// Whether this replica waits for a person to choose between its chain and a rival.
    pub(crate) fn holds_out(&self) -> bool {
        self.memory.rivals.open_hold(&self.last_commit()).is_some()
    }
}

/// Readers outlive the replica, and must not keep its file open.
impl Drop for Replica {
    fn drop(&mut self) {
        self.store.close();
    }
}

/// Gives the certificate that the store holds too, unless it was never filled.
fn open_store(
    device: &Device,
    disk: Arc<dyn Disk>,
) -> Result<(Store<Moment>, Option<Certificate>)> {
    let store = Store::open(disk, device.cache_bytes, device.host.nonce())?;
    let certificate = store.read(|txn| own_certificate(&txn.open(names::LOCAL)?))?;
    Ok((store, certificate))
}

/// Stores this device's certificate, and joins with it.
fn enrol(txn: &mut Txn, certificate: &Certificate) -> Result<()> {
    txn.data().save_certificate(certificate)?;
    // What was declared under an expired certificate is denied, and all later writes would wait for it.
    let declarations = Losses::default().into_drafts(txn.data(), &[])?;
    txn.author_unbound(&declarations)?;
    txn.author(&[Draft::new(&Op::Join)?]).map(drop)
}

fn check_may_serve(device: &Device, certificate: &Certificate, revoked: &Revoked) -> Result<()> {
    Ok(certificate.authorize(
        device.key.id(),
        Rights::SERVER,
        device.host.wall_secs(),
        revoked.set(),
    )?)
}
