//! Which level a collection is at, and which its members can follow.
//!
//! An upgrade is a [mark](crate::log::marks) in the state, which a primary of any release commits.
//! One that can follow it signs that block, and all later ones, at the new level.

use bayou_certs::DeviceId;

use crate::chain::ChainRecord;
use crate::contents::Contents;
use crate::log::ids::{Position, WriteId};
use crate::log::marks;
use crate::log::op::Draft;
use crate::state::cell;
use crate::store::names::local;
use crate::store::table::{Readable, Table, Writable};
use crate::{Level, Result, Warning, WarningKind, codec};

/// The highest level of any block or run that a replica has held.
#[derive(Clone, Copy, Default)]
pub(crate) struct HeldLevel(Level);

impl HeldLevel {
    pub(crate) fn load(records: &Table<impl Readable>) -> Result<Self> {
        Ok(Self(records.record(local::LEVEL)?.unwrap_or_default()))
    }

    /// Call this for each block and run that is stored. `reach` is the build's.
    pub(crate) fn raise(
        &mut self,
        records: &mut Table<Writable>,
        level: Level,
        reach: Level,
    ) -> Result<()> {
        if level <= self.0 {
            return Ok(());
        }
        codec::check_version("a record", level.number().into(), reach.number().into())?;
        self.set(records, level)
    }

    /// The level of a second `init` says nothing of the collection's.
    pub(crate) fn forget(&mut self, records: &mut Table<Writable>) -> Result<()> {
        self.set(records, Level::ONE)
    }

    fn set(&mut self, records: &mut Table<Writable>, level: Level) -> Result<()> {
        self.0 = level;
        records.put_record(local::LEVEL, &level)
    }

    /// The collection's level. Before the first commit, only the device's certificate can tell.
    pub(crate) fn known(self, chain: &ChainRecord, certified: u8) -> Level {
        self.0.max(if chain.last().height > 0 { chain.level() } else { Level::at_most(certified) })
    }

    /// The level that was held, if the commits have gone back to a lower one.
    pub(crate) fn lost(self, chain: &ChainRecord) -> Option<Level> {
        (chain.last().height > 0 && self.0 > chain.level()).then_some(self.0)
    }

    pub(crate) fn warning(self, chain: &ChainRecord) -> Option<Warning> {
        let message = format!(
            "this replica has seen the collection at level {}, but its commits are now at level {}; until \
             that is mended it serves no client's reads, and writes that need the higher level wait. Upgrade \
             Bayou on the primary and sync with it; if that is done, upgrade the collection there",
            self.lost(chain)?,
            chain.level()
        );
        Some(Warning::new(WarningKind::LevelLost, message))
    }
}

pub(crate) fn upgrade_to(level: Level) -> Result<Draft> {
    Draft::mark(marks::upgrade(level.number()))
}

impl<T: Readable> Contents<T> {
    /// Whether the full view has asked for an upgrade to this level.
    pub(crate) fn awaits_level(&self, level: Level) -> Result<bool> {
        self.state.has(&cell::void(&marks::upgrade(level.number())))
    }

    /// The level of the next block, if a build of this `reach` signs it.
    pub(crate) fn signing_level(&self, reach: Level) -> Result<Level> {
        let (last, committed) = (self.chain.level(), self.state.at(Position::COMMITTED));
        let is_raised =
            last < reach && committed.get(&cell::void(&marks::upgrade(reach.number())))?.is_some();
        Ok(if is_raised { reach } else { last })
    }

    /// Whether a device has said that its build can follow this level.
    pub(crate) fn has_reach(&self, device: DeviceId, level: Level) -> Result<bool> {
        self.state.has(&cell::void(&marks::reach(device, level.number())))
    }

    /// Whether this device's log is still to commit, and shows this reach in its nonce.
    pub(crate) fn opens_with_reach(&self, reach: Level) -> Result<bool> {
        let Some((own, _)) = self.own.log else { return Ok(false) };
        let first = self.pending.first_from(WriteId { log: own.log, seq: 0 })?;
        Ok(first.is_some_and(|run| {
            run.opening().is_some_and(|opening| opening.reach() >= Some(reach.number()))
        }))
    }
}
