//! Commits runs: as the primary, into blocks that it signs, and otherwise as the primary's blocks say.

use std::sync::Arc;

use bayou_certs::{DeviceId, DeviceKey};

use super::transaction::Txn;
use crate::chain::{CloneWatch, Committer, Judge, Sealing, check_body, check_headers, runs_of};
use crate::log::block::{Block, BlockEntry, Carried, RoleChange, SignedHeader, Verdicts};
use crate::log::ids::{Commit, Term};
use crate::log::lineage::{Lineage, appoint};
use crate::log::run::Run;
use crate::pending::Runner;
use crate::replica::readiness::Readiness;
use crate::replica::soundness::Finding;
use crate::state::digest::{Digest, MISMATCH};
use crate::state::execute::Authority;
use crate::state::failures::struck_in;
use crate::{Cause, Error, Level, Result, codec};

const RESIGNED: &str = "the data here did not match the digest that the old primary signed; it now \
    counts as right, and a replica that differs from it will ask to be rebuilt";

/// What became of a batch of blocks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::replica) enum Received {
    /// As many as continue this chain were applied.
    AllUsable,
    /// A commit notice named a run that is not held.
    UpToANotice,
}

impl Txn<'_, '_> {
    pub(in crate::replica) fn is_committing(&self) -> bool {
        self.is_primary()
            && !self.is_catching_up
            && !self.context.awaits_salvage
            && !self.memory.clones.has_tripped()
            && self.check_sound().is_ok()
    }

    /// Every replica would have to live with what a damaged store signs.
    fn check_sound(&self) -> Result<()> {
        self.check_pages()?;
        let is_sound = !self.memory.finding.has_mismatch_in(self.data.chain.last().term.epoch);
        is_sound.then_some(()).ok_or_else(|| Error::failed(MISMATCH).because(Cause::WrongDigest))
    }

    fn check_pages(&self) -> Result<()> {
        let error = |page| Err(Error::damaged(format_args!("page {page} fails its check")));
        self.context.damaged_page.map_or(Ok(()), error)
    }

    fn is_primary(&self) -> bool {
        self.memory.lineage.primary() == Some(self.me())
    }

    /// Keeps a primary from committing in this transaction, since peers may have blocks of its own.
    pub(in crate::replica) fn hold_commits(&mut self) {
        self.is_catching_up = true;
    }

    /// Commits the tentative runs, as a device must when it has just become primary.
    pub(in crate::replica) fn commit_waiting(&mut self) -> Result<()> {
        // A declaration late in the order can free an earlier run, so go round until nothing moves.
        while self.is_committing() && !self.data.pending.is_empty() {
            let (csn_before, mut cursor) = (self.data.chain.csn(), None);
            while let Some((run, _)) = self.data.pending.next_run(&mut cursor)? {
                if Readiness::of(&run, &self.data, self.host().reach())? == Readiness::Committed {
                    self.commit_afresh(&run)?;
                }
            }
            if self.data.chain.csn() == csn_before {
                break;
            }
        }
        Ok(())
    }

    /// The primary judges a run, and adds it to the open block.
    pub(super) fn commit_afresh(&mut self, run: &Run) -> Result<()> {
        self.data.chain.load_digest(&mut self.data.state, &self.data.local)?;
        let (certificate, now_secs) =
            (self.author_of(run)?.certificate().clone(), self.host().wall_secs());
        let judges = (&*self.runs.revoked, &mut self.memory.clock);
        let rights =
            self.renewals.rights_at_commit(&certificate, &mut self.data, judges, now_secs)?;
        let struck = struck_in(self.data.state.committed(), run)?;
        let twins = self.data.chain.twins_in(&self.data.local, run)?;
        let authority = Authority { certificate, rights, struck, twins };
        let verdicts = self.commit_run(run, Judge::Afresh(&authority))?;
        self.renewals.note_commit(run);
        self.block.add(run, &verdicts);
        if self.block.is_full() { self.close_block() } else { Ok(()) }
    }

    fn commit_run(&mut self, run: &Run, judge: Judge) -> Result<Verdicts> {
        let data = &mut self.data;
        let runner =
            Runner { state: &mut data.state, pending: &mut data.pending, context: &mut self.runs };
        let done = Committer::new(runner, &mut data.chain, run, judge).commit()?;
        self.forked.extend(done.may_have_forked.then_some(run.head.log));
        // A replica that moves to this chain opens a log, to say what it has lost.
        if run.opening().is_some() {
            self.memory.rivals.forget_holdout(&mut data.local, done.author)?;
        }
        for header in done.abandoned {
            if let Ok(left) = self.data.chain.parse(&header)
                && self.memory.clones.is_rival(&left.commit(), &self.data.chain.last())
                && self.memory.lineage.check_head(&left).is_ok()
            {
                self.watch_for_clone(&left);
            }
        }
        Ok(done.verdicts)
    }

    pub(super) fn close_block(&mut self) -> Result<()> {
        if self.block.is_empty() {
            return Ok(());
        }
        self.sign_block(
            self.data.chain.last().term,
            self.data.signing_level(self.host().reach())?,
            None,
        )
    }

    pub(in crate::replica) fn hand_over(&mut self, successor: DeviceId) -> Result<()> {
        if self.is_primary() {
            self.check_sound()?;
        }
        if !self.is_committing() {
            return Err(Error::unauthorized(
                "this device is not the primary, so it cannot hand the role over",
            ));
        }
        if successor == self.me() {
            return Ok(());
        }
        self.close_block()?;
        let (term, level) = (self.data.chain.last().term, self.data.chain.level());
        self.sign_block(
            Term { hand_overs: term.hand_overs + 1, ..term },
            level,
            Some(RoleChange::HandOver(successor)),
        )
    }

    /// Opens an epoch above every one that this replica knows of, with this device as its primary.
    ///
    /// It signs the digest of the cells as they are here. That is the way back from a wrong one.
    pub(in crate::replica) fn appoint_self(
        &mut self,
        root_key: &DeviceKey,
        level: Level,
    ) -> Result<()> {
        self.check_pages()?;
        let digest = Digest::of(self.data.state.committed())?;
        if self.data.chain.last_header()?.is_some_and(|last| !digest.matches(&last.header)) {
            tracing::warn!("{RESIGNED}");
        }
        self.data.state.keep_digest(digest);
        let last = self.data.chain.last();
        let epoch = self.memory.rivals.next_epoch(&last);
        let (term, change) = appoint(self.data.root(), root_key, epoch, self.me(), last.hash)?;
        self.memory.clones = CloneWatch::since(self.host().elapsed_ms());
        self.memory.rivals.end_split();
        let finding = Finding::new(epoch, self.host().wall_secs(), true);
        self.memory.finding.replace(&mut self.data.local, finding)?;
        self.sign_block(term, level, Some(change))
    }

    fn sign_block(&mut self, term: Term, level: Level, change: Option<RoleChange>) -> Result<()> {
        let (time_secs, key, data) =
            (self.host().wall_secs(), &self.context.device.key, &mut self.data);
        self.memory.clock.keep_leap(&mut data.local, time_secs)?;
        data.chain.load_digest(&mut data.state, &data.local)?;
        let sealing =
            Sealing { collection: data.root().collection(), key, term, level, change, time_secs };
        let (open, digest) =
            (std::mem::take(&mut self.block), data.state.digest().expect("it was just loaded"));
        let signed = open.sign(sealing, &data.chain, digest)?;
        self.append_block(&signed, open.under(&signed))?;
        self.memory.clones.note_signed(&signed.commit());
        self.runs.news.own_blocks.push(signed.header.height);
        Ok(())
    }

    /// Applies the blocks that extend this chain. `peer` is the sender's last commit.
    pub(in crate::replica) fn receive_blocks(
        &mut self,
        blocks: &[Block],
        peer: &Commit,
    ) -> Result<Received> {
        let (own, mut headers, mut fresh) = (self.data.chain.last(), Vec::new(), Vec::new());
        for block in blocks {
            let signed = self.data.chain.parse(block.header)?;
            if signed.header.height > own.height {
                headers.push(signed);
                fresh.push(block);
            }
        }
        let extends = headers.first().is_some_and(|first| first.header.previous == own.hash);
        let Some(last) = headers.last().filter(|_| extends) else { return Ok(Received::AllUsable) };
        check_headers(self.data.root(), Lineage::clone(&self.memory.lineage), own, &headers)?;
        self.watch_for_clone(last);
        let mut received = Received::AllUsable;
        for (signed, block) in headers.iter().zip(fresh) {
            let Some(runs) = runs_of(block, &self.data.pending)? else {
                received = Received::UpToANotice;
                break;
            };
            self.apply_block(signed, block, &runs)?;
        }
        self.is_catching_up = peer.outranks(&self.data.chain.last());
        Ok(received)
    }

    fn apply_block(&mut self, signed: &SignedHeader, block: &Block, runs: &[Run]) -> Result<()> {
        check_body(signed, block, runs, self.data.chain.csn())?;
        let mut entries = Vec::with_capacity(runs.len());
        for (run, entry) in runs.iter().zip(&block.entries) {
            self.commit_run(run, Judge::Recorded(&codec::decode(entry.verdicts, "verdicts")?))?;
            entries.push(BlockEntry { run: Carried::Whole(run.bytes()), verdicts: entry.verdicts });
        }
        self.append_block(signed, Block { header: block.header, entries })
    }

    fn append_block(&mut self, signed: &SignedHeader, block: Block) -> Result<()> {
        self.data.chain.append(signed, block, self.host().wall_secs())?;
        if signed.header.change.is_some() {
            Arc::make_mut(&mut self.memory.lineage).change(self.data.root(), signed)?;
            self.data.chain.save_lineage(&mut self.data.local, &self.memory.lineage)?;
        }
        self.note_last_block(signed)
    }

    /// Tells the other parts where the chain ends now.
    pub(super) fn note_last_block(&mut self, signed: &SignedHeader) -> Result<()> {
        self.memory.clock.note_block(&signed.header);
        self.data.pending.note_stamp(signed.header.stamp);
        self.data.own.last_commit_secs = self.host().wall_secs();
        self.hold_level(signed.level())
    }

    /// Call this with a genuine block that this process did not sign, before the replica moves to it.
    pub(super) fn watch_for_clone(&mut self, block: &SignedHeader) {
        let (own_term, host) =
            (self.is_primary().then(|| self.data.chain.last().term), self.host());
        if let Some(alarm) = self.memory.clones.note_foreign(block, own_term, host) {
            self.runs.news.alarm(alarm.message);
        }
    }
}
