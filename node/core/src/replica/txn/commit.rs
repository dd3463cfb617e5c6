//! The primary's work: committing runs into signed blocks, and passing the role on.

use std::sync::Arc;

use bayou_certs::{DeviceId, DeviceKey};

use super::admit::Readiness;
use super::blocks::Judge;
use super::clones::CloneWatch;
use super::{Replica, Txn};
use crate::limits::BLOCK_TARGET_BYTES;
use crate::log::block::{
    Block, BlockEntry, BlockHeader, BodyHasher, Carried, RoleChange, SignedHeader,
};
use crate::log::ids::{Hash, Term};
use crate::log::lineage::appoint;
use crate::log::run::Run;
use crate::state::digest::Digest;
use crate::state::execute::Standing;
use crate::state::failures::struck_in;
use crate::store::tables::local;
use crate::{Error, Level, Result, codec};

/// The runs committed since the last block, each with its encoded verdicts.
#[derive(Default)]
pub(super) struct OpenBlock {
    entries: Vec<(Vec<u8>, Vec<u8>)>,
    body: BodyHasher,
    bytes: usize,
    stamp: u64,
}

impl Replica {
    /// Makes another server the primary. It takes over once it has synced.
    pub fn hand_over(&mut self, successor: DeviceId) -> Result<()> {
        self.check_can_take_charge(successor)?;
        self.check_can_follow(successor)?;
        self.transact(|txn| txn.hand_over(successor))
    }

    /// Makes this device the primary, in place of one that is lost.
    pub fn take_over(&mut self, root_key: &DeviceKey) -> Result<()> {
        self.check_can_take_charge(self.certificate().device())?;
        self.transact(|txn| {
            let (meta, heard) = (&txn.layer.meta, txn.memory.heard_epoch);
            if meta.commit.height == 0 {
                return Err(Error::invalid(
                    "no commit has reached this replica, so taking over here would discard them all; sync with \
                     another member first",
                ));
            }
            txn.appoint_self(root_key, meta.commit.term.epoch.max(heard).saturating_add(1), None)
        })
    }

    /// Commits what waited while this device was catching up with blocks of its own.
    pub(crate) fn resume_committing(&mut self) -> Result<()> {
        if self.meta.tentative_writes == 0 || self.primary() != Some(self.certificate().device()) {
            return Ok(());
        }
        self.transact(|_| Ok(()))
    }

    /// Call this once a peer has nothing more to give, and so no further block of this device's own.
    pub(crate) fn finish_upgrade(&mut self) -> Result<()> {
        if self.meta.level() == self.device().host.reach()
            || self.primary() != Some(self.certificate().device())
        {
            return Ok(());
        }
        self.transact(|txn| txn.finish_upgrade())
    }
}

impl Txn<'_, '_> {
    pub(super) fn is_committing(&self) -> bool {
        self.memory.lineage.primary() == Some(self.me())
            && !self.catching_up
            && !self.context.awaits_salvage
            && !self.memory.clone_watch.has_tripped()
    }

    pub(super) fn commit_run(&mut self, run: &Run) -> Result<()> {
        self.load_digest()?;
        let chain = self.author_of(run)?.chain.clone();
        let rights = self.rights_at_commit(&chain)?;
        let standing =
            Standing { chain, rights, struck: struck_in(&self.layer.tables.state, run)? };
        let verdicts = codec::encode(&self.land(run, Judge::Afresh(&standing))?);
        self.renewals.note_commit(run);
        self.block.body.add(&run.head.hash, &verdicts);
        self.block.bytes += run.bytes().len() + verdicts.len();
        self.block.stamp = self.block.stamp.max(run.head.stamp);
        self.block.entries.push((run.bytes().to_vec(), verdicts));
        if self.block.bytes >= BLOCK_TARGET_BYTES { self.close_block() } else { Ok(()) }
    }

    /// Commits the tentative runs, as a device must when it has just become primary.
    pub(super) fn commit_waiting(&mut self) -> Result<()> {
        // A declaration late in the order can free an earlier run, so go round until nothing moves.
        while self.is_committing() && self.layer.meta.tentative_writes > 0 {
            let (csn_before, mut after) = (self.csn, None);
            while let Some((run, _)) = self.layer.tables.run_after(self.collection(), after)? {
                after = Some(run.head.run_key());
                if self.readiness(&run)? == Readiness::Committed {
                    self.commit_run(&run)?;
                }
            }
            if self.csn == csn_before {
                break;
            }
        }
        Ok(())
    }

    pub(super) fn close_block(&mut self) -> Result<()> {
        if self.block.entries.is_empty() {
            Ok(())
        } else {
            self.sign_block(self.layer.meta.commit.term, self.signing_level()?, None)
        }
    }

    pub(super) fn hand_over(&mut self, successor: DeviceId) -> Result<()> {
        if !self.is_committing() {
            return Err(Error::unauthorized(
                "this device is not the primary, so it cannot hand the role over",
            ));
        }
        if successor == self.me() {
            return Ok(());
        }
        self.close_block()?;
        let term = self.layer.meta.commit.term;
        self.sign_block(
            Term { hand_overs: term.hand_overs + 1, ..term },
            self.layer.meta.level(),
            Some(RoleChange::HandOver(successor)),
        )
    }

    /// A founder chooses the `level`.
    pub(super) fn appoint_self(
        &mut self,
        root_key: &DeviceKey,
        epoch: u32,
        level: Option<Level>,
    ) -> Result<()> {
        let (term, change) = appoint(
            self.context.chain.root(),
            root_key,
            epoch,
            self.me(),
            self.layer.meta.commit.hash,
        )?;
        self.memory.clone_watch = CloneWatch::since(self.host().elapsed_ms());
        self.memory.split_alarm = false;
        self.sign_block(term, level.map_or_else(|| self.signing_level(), Ok)?, Some(change))
    }

    fn sign_block(&mut self, term: Term, level: Level, change: Option<RoleChange>) -> Result<()> {
        let time_secs = self.host().wall_secs();
        self.keep_leap(time_secs)?;
        let (digest, state_bytes) =
            self.load_digest().map(|digest| (digest.hash(), digest.bytes))?;
        let (open, last) = (std::mem::take(&mut self.block), self.last_header()?);
        let header = BlockHeader {
            term,
            height: self.layer.meta.commit.height + 1,
            csn: self.csn,
            previous: self.layer.meta.commit.hash,
            body: open.body.finish(),
            digest,
            state_bytes,
            log_bytes: last.as_ref().map_or(0, |last| last.log_bytes) + open.bytes as u64,
            stamp: last.map_or(0, |last| last.stamp).max(open.stamp),
            time_secs,
            change,
        };
        let signed =
            SignedHeader::sign(self.collection(), &self.context.device.key, level, &header)?;
        if header.change.is_some() {
            Arc::make_mut(&mut self.memory.lineage).change(self.context.chain.root(), &signed)?;
        }
        let entries = open
            .entries
            .iter()
            .map(|(run, verdicts)| BlockEntry { run: Carried::Whole(run), verdicts });
        self.store_block(&signed, Block { header: &signed.bytes, entries: entries.collect() })?;
        self.memory.clone_watch.note_signed(&self.layer.meta.commit);
        self.news.own_blocks.push(header.height);
        Ok(())
    }

    fn last_header(&self) -> Result<Option<BlockHeader>> {
        Ok(self.layer.meta.head(self.collection())?.map(|head| head.header))
    }

    /// Only the primary keeps the digest current, so a new one works it out from the state.
    fn load_digest(&mut self) -> Result<&Digest> {
        if self.layer.digest.is_none() {
            let saved: Option<(Hash, Digest)> = self.layer.tables.local.record(local::DIGEST)?;
            let digest = match saved {
                Some((block, digest)) if block == self.layer.meta.commit.hash => digest,
                _ => {
                    let digest = Digest::of(&self.layer.tables.state)?;
                    if self.last_header()?.is_some_and(|last| !digest.matches(&last)) {
                        return Err(Error::damaged(
                            "the committed state does not match its digest",
                        ));
                    }
                    digest
                }
            };
            self.layer.digest = Some(digest);
        }
        Ok(self.layer.digest.get_or_insert_default())
    }

    pub(super) fn save_digest(&mut self) -> Result<()> {
        let Some(digest) = &self.layer.digest else { return Ok(()) };
        self.layer.tables.local.put_record(local::DIGEST, &(self.layer.meta.commit.hash, digest))
    }
}
