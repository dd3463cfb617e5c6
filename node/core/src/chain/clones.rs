//! Notices that another running copy of this primary signs blocks too, and then stops this one.
//!
//! Only a header under this device's own key counts, so no peer can forge the evidence.

use crate::log::block::SignedHeader;
use crate::log::ids::{Commit, Term};
use crate::{Host, Warning, WarningKind};

const ALARM: &str = "another running copy of this primary is committing, so this one has stopped; \
    shut one of the two down and restart the other";
/// A restored primary meets its own old blocks too, but not new ones time after time.
const FRESH_STRIKES: u8 = 3;
/// Where the two clocks disagree, only persistence tells a live copy from old blocks.
const STRIKES: u8 = 12;
const CLOCK_SLACK_SECS: u64 = 3600;
const REMEMBERED_BLOCKS: usize = 32;

#[derive(Clone, Copy, Default)]
pub(crate) struct CloneWatch {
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
    pub(crate) fn since(since_ms: u64) -> Self {
        Self { since_ms, ..Self::default() }
    }

    /// Takes no block up to this one as a sign of anything.
    pub(crate) fn past(self, commit: &Commit) -> Self {
        Self { furthest: self.furthest.max((commit.term, commit.csn)), ..self }
    }

    pub(crate) fn has_tripped(&self) -> bool {
        self.fresh_strikes >= FRESH_STRIKES || self.strikes >= STRIKES
    }

    pub(crate) fn note_signed(&mut self, block: &Commit) {
        self.signed[slot(block)].copy_from_slice(&block.hash[..4]);
        self.has_signed_since_strike = true;
    }

    pub(crate) fn warning(&self) -> Option<Warning> {
        self.has_tripped().then(|| Warning::new(WarningKind::ClonedPrimary, ALARM))
    }

    /// Takes in a genuine block that this process did not sign, before the replica moves to it.
    ///
    /// `own_term` is the replica's, if it is the primary. Gives the alarm, if this block raises it.
    pub(crate) fn note_foreign(
        &mut self,
        block: &SignedHeader,
        own_term: Option<Term>,
        host: &(dyn Host + 'static),
    ) -> Option<Warning> {
        let header = &block.header;
        if (header.term, header.csn) <= self.furthest {
            return None;
        }
        self.furthest = (header.term, header.csn);
        if own_term != Some(header.term)
            || self.has_tripped()
            || !std::mem::take(&mut self.has_signed_since_strike)
        {
            return None;
        }
        let (now_secs, age_secs) =
            (host.wall_secs(), host.elapsed_ms().saturating_sub(self.since_ms).div_ceil(1000));
        let fresh = now_secs.saturating_sub(age_secs)..=now_secs.saturating_add(CLOCK_SLACK_SECS);
        self.strikes += 1;
        self.fresh_strikes += u8::from(fresh.contains(&header.time_secs));
        self.warning()
    }

    /// Whether a block that some replica has left is a rival of the chain that ends at `own`.
    ///
    /// A replica lists what it loses when it changes chains, and the primary commits that. Between two
    /// copies of a primary, each would draw ahead in turn for ever, and neither be sent the other's
    /// blocks. So the listing names the block that was left.
    pub(crate) fn is_rival(&self, block: &Commit, own: &Commit) -> bool {
        // An older one is left to the copy whose chain has fewer blocks.
        let differs = own.height.checked_sub(block.height).is_none_or(|age| {
            age < REMEMBERED_BLOCKS as u64 && !block.hash.starts_with(&self.signed[slot(block)])
        });
        differs && block.term == own.term
    }
}

fn slot(block: &Commit) -> usize {
    (block.height % REMEMBERED_BLOCKS as u64) as usize
}
