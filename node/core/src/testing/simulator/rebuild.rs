//! Rebuilds a store from a peer, as the node does, after perhaps damaging it.

use super::Simulation;
use crate::testing::{Files, Line};
use crate::{Result, Salvaged};

const PAGE_BYTES: usize = 4096;

impl Simulation {
    pub(super) fn rebuild(&mut self, node: usize) -> Result<()> {
        let (peer, old) = (self.other_node(node)?, self.world.replica(node));
        let (chain, old_base) = (old.certificate().clone(), old.moment().unwrap().chain.base());
        if self.random.bool() {
            self.world.disk(node).crash();
        }
        self.world.stop(node);
        let whole = std::mem::take(&mut self.world.nodes[node].disk);
        let (mut files, is_damaged) = (whole.files(), self.random.bool());
        let is_sound = !is_damaged && files[1].is_empty();
        if is_damaged {
            self.damage(&mut files);
        }
        self.world.recreate(node, chain);
        self.promises.rebuilt(node);
        self.promises.expiry.has_rebuilds = true;
        let outcome = self.fetch_before_salvage(node, peer).and_then(|()| {
            let has_gap = old_base.height > self.world.replica(node).last_commit().height;
            let may_refuse = is_damaged
                || has_gap
                || self.promises.is_disturbed
                || self.promises.has_revocations;
            let salvaged = self
                .salvage(node, peer, files)
                .inspect_err(|error| assert!(may_refuse, "node {node}: {error}"))?;
            self.trace(format_args!(
                "  from {peer}, damaged {is_damaged}, gap {has_gap}: {salvaged:?}"
            ));
            assert!(
                !is_sound
                    || has_gap
                    || self.promises.is_disturbed
                    || !salvaged.may_have_lost_writes,
                "node {node}: the rebuild of a sound store reports a loss"
            );
            if has_gap || salvaged.may_have_lost_writes {
                // The device may have signed blocks that it no longer knows of.
                (self.promises.is_disturbed, self.promises.has_twins) = (true, true);
            }
            if is_damaged && salvaged.may_have_lost_writes {
                self.promises.forget(node);
            }
            Ok(())
        });
        self.world.stop(node);
        if outcome.is_err() {
            self.world.nodes[node].disk = whole;
        }
        self.restart(node).and(outcome)
    }

    /// Flips a bit in either file, or wipes a page of the store. A journal whose end is wiped looks
    /// like a shorter one, as the manual says.
    fn damage(&mut self, files: &mut Files) {
        let (index, wipes) = [(0, true), (0, true), (0, false), (1, false)][self.random.usize(..4)];
        let file = &mut files[index];
        let used = Vec::from_iter((0..file.len()).step_by(61).filter(|at| file[*at] != 0));
        let Some(at) = self.random.choice(used) else { return };
        if wipes {
            file[at - at % PAGE_BYTES..].iter_mut().take(PAGE_BYTES).for_each(|byte| *byte = 0);
        } else {
            file[at] ^= 1 << self.random.u8(..8);
        }
    }

    /// The new store is not in use yet, so it owes nothing meanwhile.
    fn fetch_before_salvage(&mut self, node: usize, peer: usize) -> Result<()> {
        let wire = self.world.connect(node, peer, Line::LAN);
        let fetched = self.level(wire, |other| other != node);
        self.world.cut(wire);
        fetched
    }

    fn salvage(&mut self, node: usize, peer: usize, files: Files) -> Result<Salvaged> {
        let (old, peer) = (self.world.old_disk(files), self.world.device(peer));
        self.world.with_replica(node, |replica| replica.salvage(old, peer))
    }
}
