//! Damage to a store that is in use, and a digest that a primary of release 1 signed after such damage.

use super::Simulation;
use crate::testing::{Line, MemoryDisk};
use crate::{Cause, Engine, Error, Result, View, WarningKind};

impl Simulation {
    /// Starts a node on a store with one wrong bit, reads it, and has a peer sync with it. Then the card
    /// reads well again. The peer is checked throughout, so it must take nothing wrong.
    pub(super) fn misread_page(&mut self, node: usize) -> Result<()> {
        let peer = self.other_node(node)?;
        self.check_undisturbed_disk(node)?;
        self.world.stop(node);
        let whole = self.world.disk(node).files();
        let used = Vec::from_iter((0..whole[0].len()).step_by(61).filter(|at| whole[0][*at] != 0));
        let (at, bit) = (used[self.random.usize(..used.len())], 1 << self.random.u8(..8));
        let mut files = whole;
        files[0][at] ^= bit;
        let sound = std::mem::replace(&mut self.world.nodes[node].disk, MemoryDisk::holding(files));
        let verified = self.world.start(node).and_then(|()| {
            self.world.replica(node).reader().read(View::Full, |reading| reading.verify())
        });
        let cause = verified.as_ref().err().map(Error::known_cause);
        let is_damaged = cause == Some(Some(Cause::Damaged));
        assert!(
            is_damaged || cause.is_none_or(|cause| cause == Some(Cause::WrongDigest)),
            "{verified:?}"
        );
        if is_damaged && self.world.nodes[node].engine.as_ref().is_some_and(has_replica) {
            self.sync_while_damaged(node, peer);
        }
        self.world.stop(node);
        self.world.nodes[node].disk = sound;
        self.restart(node)
    }

    /// It can sign nothing, so its store can be put back without undoing a commit.
    fn sync_while_damaged(&mut self, node: usize, peer: usize) {
        let wire = self.world.connect(peer, node, Line::LAN);
        let _ = self.level(wire, |other| other != node);
        let warnings = self.world.status(node).warnings;
        assert!(
            warnings.iter().any(|warning| warning.kind == WarningKind::Damaged),
            "{warnings:?}"
        );
    }

    /// The primary signs a digest that fits nobody's state. Every check says so, until a take-over.
    pub(super) fn sign_wrong_digest(&mut self, node: usize) -> Result<()> {
        let primary = self.any_primary().ok_or_else(|| Error::not_found("there is no primary"))?;
        self.check_undisturbed_disk(primary)?;
        self.check_undisturbed_disk(node)?;
        self.world.with_replica(primary, |replica| replica.sign_wrong_digest())?;
        self.promises.has_wrong_digest = true;
        self.check_all();
        assert!(self.audit(primary), "node {primary} does not notice its wrong digest");
        if self.world.device(node) != self.world.device(primary) {
            let wire = self.world.connect(node, primary, Line::LAN);
            let _ = self.level(wire, |_| true);
            self.world.cut(wire);
        }
        let heir = if self.audit(node) { node } else { primary };
        self.take_over(heir)?;
        assert!(!self.audit(heir), "node {heir} took over with a wrong digest");
        Ok(())
    }

    /// Runs the background check, and says whether the node then warns.
    pub(super) fn audit(&mut self, node: usize) -> bool {
        if let Some(found) =
            self.world.read(node, View::Committed, |reading| reading.audit(|| true))
        {
            self.world.with_replica(node, |replica| replica.note_audit(found)).unwrap();
        }
        self.check_all();
        let warns =
            self.world.status(node).warnings.iter().any(|it| it.kind == WarningKind::WrongDigest);
        assert!(!warns || self.promises.has_wrong_digest, "node {node} differs from its digest");
        warns
    }

    fn check_undisturbed_disk(&mut self, node: usize) -> Result<()> {
        let is_calm = !self.world.disk(node).is_failing();
        let is_calm = is_calm && !self.world.replica(node).store().is_broken();
        is_calm.then_some(()).ok_or_else(|| Error::invalid("the disk is failing already"))
    }
}

fn has_replica(engine: &Engine) -> bool {
    engine.replicas().next().is_some()
}
