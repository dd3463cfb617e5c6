//! Whether the primary's clock can be trusted to say that a certificate has expired.
//!
//! A denial is final, and a clock can be years off. So when the clock has leapt ahead of the last
//! block, the primary looks to the clocks of its peers, and denies nothing for expiry while in doubt.

use bayou_certs::format_time;
use serde::{Deserialize, Serialize};

use crate::log::block::BlockHeader;
use crate::store::names::local;
use crate::store::table::{Readable, Table, Writable};
use crate::{Result, Warning, WarningKind};

const DAY_SECS: u64 = 24 * 3600;
/// Clocks that are closer than this agree.
const FAR_SECS: u64 = DAY_SECS;
/// Bundles show no clock. A leap of this much is doubted even if no peer has contradicted it,
const UNLIKELY_SECS: u64 = 90 * DAY_SECS;
/// but only for this long, or a collection that syncs by bundles alone would never deny again.
const UNWITNESSED_DOUBT_SECS: u64 = 30 * DAY_SECS;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct ClockWatch {
    /// The time of the last block, or of the last leap that a peer confirmed.
    last_secs: u64,
    /// The height of the last block when `last_secs` was set.
    height: u64,
    leap: Option<Leap>,
}

/// A step of the clock that no peer has confirmed. It is also what a long idle time looks like.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
struct Leap {
    from_secs: u64,
    to_secs: u64,
    is_contradicted: bool,
    has_spared_writes: bool,
}

impl Leap {
    fn is_doubted(&self, now_secs: u64) -> bool {
        self.is_contradicted
            || (self.to_secs - self.from_secs > UNLIKELY_SECS
                && now_secs < self.to_secs + UNWITNESSED_DOUBT_SECS)
    }
}

impl ClockWatch {
    fn leap_at(&self, now_secs: u64) -> Option<Leap> {
        // One that the clock has gone back on is mended.
        let earlier = self.leap.filter(|leap| now_secs + FAR_SECS > leap.to_secs);
        let fresh = (now_secs > self.last_secs.saturating_add(FAR_SECS)).then_some(Leap {
            from_secs: self.last_secs,
            to_secs: now_secs,
            is_contradicted: false,
            has_spared_writes: false,
        });
        earlier.filter(|leap| leap.is_doubted(now_secs)).or(fresh).or(earlier)
    }

    fn doubted_leap(&self, now_secs: u64) -> Option<Leap> {
        self.leap_at(now_secs).filter(|leap| leap.is_doubted(now_secs))
    }

    /// Takes in the time of a block, which needs no saving: the block has it.
    pub(crate) fn note_block(&mut self, block: &BlockHeader) {
        (self.last_secs, self.height) = (block.time_secs, block.height);
    }

    pub(crate) fn load(records: &Table<impl Readable>, last: Option<&BlockHeader>) -> Result<Self> {
        let mut clock: Self = records.record(local::CLOCK)?.unwrap_or_default();
        if let Some(block) = last.filter(|block| block.height != clock.height) {
            clock.note_block(block);
        }
        Ok(clock)
    }

    pub(crate) fn set(&mut self, records: &mut Table<Writable>, clock: Self) -> Result<()> {
        if std::mem::replace(self, clock) == clock {
            Ok(())
        } else {
            records.put_record(local::CLOCK, &clock)
        }
    }

    /// Call this before signing a block, whose time would otherwise hide the leap.
    pub(crate) fn keep_leap(&mut self, records: &mut Table<Writable>, now_secs: u64) -> Result<()> {
        let leap = self.leap_at(now_secs).filter(|_| self.height > 0);
        self.set(records, Self { leap, ..*self })
    }

    /// Whether to let a write pass whose certificate ended at `end_secs`, by this clock in the past.
    pub(crate) fn spares(
        &mut self,
        records: &mut Table<Writable>,
        now_secs: u64,
        end_secs: u64,
    ) -> Result<bool> {
        // With no peer's word against it, the clock is doubted only as far as the leap goes.
        let spares = |leap: &Leap| leap.is_contradicted || end_secs > leap.from_secs;
        let Some(leap) = self.doubted_leap(now_secs).filter(spares) else { return Ok(false) };
        let leap = Some(Leap { has_spared_writes: true, ..leap });
        self.set(records, Self { leap, ..*self }).map(|()| true)
    }

    pub(crate) fn warning(&self, now_secs: u64) -> Option<Warning> {
        let leap = self
            .doubted_leap(now_secs)
            .filter(|leap| leap.is_contradicted || leap.has_spared_writes)?;
        let message = format!(
            "this primary's clock leapt from {} to {}, and no peer agrees; it denies no write for expiry until \
             the clock is set right or a peer confirms it",
            format_time(leap.from_secs),
            format_time(leap.to_secs)
        );
        Some(Warning::new(WarningKind::ClockAhead, message))
    }

    /// What to believe once a member has said that it is `peer_secs`.
    pub(crate) fn after_meeting(self, now_secs: u64, peer_secs: u64) -> Self {
        match self.leap_at(now_secs) {
            Some(_) if peer_secs.saturating_add(FAR_SECS) > now_secs => {
                Self { last_secs: now_secs, leap: None, ..self }
            }
            // A clock that is behind the last block is itself wrong, as one that booted in 1970 is.
            Some(leap) if peer_secs.saturating_add(FAR_SECS) > leap.from_secs => {
                Self { leap: Some(Leap { is_contradicted: true, ..leap }), ..self }
            }
            _ => self,
        }
    }
}
