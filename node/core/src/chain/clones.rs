//! Notices that another running copy of this primary signs blocks too, and then stops this one.
//!
//! Only a header under this device's own key counts, so no peer can forge the evidence.

use super::Txn;
use crate::Event;
use crate::log::block::SignedHeader;
use crate::log::ids::{Commit, Term};

pub(super) const CLONE_ALARM: &str = "another running copy of this primary is committing, so this one has stopped; \
    shut one of the two down and restart the other";
/// A restored primary meets its own old blocks too, but not new ones time after time.
const FRESH_STRIKES: u8 = 3;
/// Where the two clocks disagree, only persistence tells a live copy from old blocks.
const STRIKES: u8 = 12;
const CLOCK_SLACK_SECS: u64 = 3600;
const REMEMBERED_BLOCKS: usize = 32;

#[derive(Clone, Copy, Default)]
pub(super) struct CloneWatch {
    /// By the clock that never jumps, since the other may be set after the start.
    since_ms: u64,
    /// The furthest block that this process has seen and did not sign.
    furthest: (Term, u64),
    /// How the hashes of its own last blocks start, by height.
    signed: [[u8; 4]; REMEMBERED_BLOCKS],
    has_signed_since_strike: bool,
    strikes: u8,
    fresh_strikes: u8,
}

impl CloneWatch {
    pub(super) fn since(since_ms: u64) -> Self {
        Self { since_ms, ..Self::default() }
    }

    /// Takes no block up to this one as a sign of anything.
    pub(super) fn past(self, commit: &Commit) -> Self {
        Self { furthest: self.furthest.max((commit.term, commit.csn)), ..self }
    }

    pub(super) fn has_tripped(&self) -> bool {
        self.fresh_strikes >= FRESH_STRIKES || self.strikes >= STRIKES
    }

    pub(super) fn note_signed(&mut self, block: &Commit) {
        self.signed[slot(block)].copy_from_slice(&block.hash[..4]);
        self.has_signed_since_strike = true;
    }
}

fn slot(block: &Commit) -> usize {
    (block.height % REMEMBERED_BLOCKS as u64) as usize
}

impl Txn<'_, '_> {
    /// Called with a genuine block that this process did not sign, before the replica moves to it.
    pub(super) fn watch_for_clone(&mut self, block: &SignedHeader) {
        let (header, host) = (&block.header, self.host());
        let is_mine = self.memory.lineage.primary() == Some(self.me())
            && header.term == self.layer.meta.commit.term;
        let watch = &mut self.memory.clone_watch;
        if (header.term, header.csn) <= watch.furthest {
            return;
        }
        watch.furthest = (header.term, header.csn);
        if is_mine && !watch.has_tripped() && std::mem::take(&mut watch.has_signed_since_strike) {
            let (now_secs, age_secs) =
                (host.wall_secs(), host.elapsed_ms().saturating_sub(watch.since_ms).div_ceil(1000));
            let fresh =
                now_secs.saturating_sub(age_secs)..=now_secs.saturating_add(CLOCK_SLACK_SECS);
            watch.strikes += 1;
            watch.fresh_strikes += u8::from(fresh.contains(&header.time_secs));
            if watch.has_tripped() {
                self.news.events.push(Event::Alarm { message: CLONE_ALARM.into() });
            }
        }
    }

    /// Called on the primary with the head of a chain that some replica has left.
    ///
    /// Such a replica lists what it lost, and copies that each commit those listings can overtake one
    /// another for ever, without any being sent another's blocks.
    pub(super) fn watch_abandoned(&mut self, header: &[u8]) {
        let Ok(head) = SignedHeader::parse(self.collection(), header) else { return };
        let (block, own) = (head.commit(), self.layer.meta.commit);
        // An older one is left to the copy whose chain has fewer blocks.
        let is_rival = own.height.checked_sub(block.height).is_none_or(|age| {
            age < REMEMBERED_BLOCKS as u64
                && !block.hash.starts_with(&self.memory.clone_watch.signed[slot(&block)])
        });
        if is_rival && block.term == own.term && self.memory.lineage.check_head(&head).is_ok() {
            self.watch_for_clone(&head);
        }
    }
}
