//! Raising a collection's level, and knowing which members can follow.
//!
//! An upgrade is a [mark](crate::log::marks) in the state, which a primary of any release commits.
//! One that can follow it signs that block, and all later ones, at the new level.

use std::collections::BTreeSet;

use bayou_certs::{DeviceId, Rights};

use super::{MemberState, Replica, Txn};
use crate::log::ids::{Position, WriteId};
use crate::log::marks;
use crate::log::op::Draft;
use crate::state::cell;
use crate::state::view::StateAt;
use crate::store::Snapshot;
use crate::store::table::Readable;
use crate::store::tables::{Meta, Retirement, local};
use crate::{Cause, Error, Level, Result, Warning, WarningKind, codec};

impl Replica {
    /// The collection's level, as far as this replica knows.
    pub fn level(&self) -> Level {
        known_level(&self.meta, self.memory.held_level, self.certificate().level())
    }

    /// Raises the level to the newest, on the primary. Members that cannot follow stop it, unless `force`.
    pub fn upgrade(&mut self, force: bool) -> Result<Level> {
        let level = self.device().host.reach();
        self.refresh()?;
        if self.meta.level() >= level {
            return Ok(self.meta.level());
        }
        if self.primary() != Some(self.certificate().device()) {
            let primary = self.primary().map(|primary| format!(", which is {primary}"));
            return Err(Error::unauthorized(format!(
                "only the primary{} can upgrade the collection",
                primary.unwrap_or_default()
            )));
        }
        let behind = if force { Vec::new() } else { self.members_below(level)? };
        if !behind.is_empty() {
            let names = Vec::from_iter(behind.into_iter().map(|(device, name)| match name {
                Some(name) => format!("{device} ({name})"),
                None => device.to_string(),
            }));
            return Err(Error::invalid(format!(
                "these members have not been seen on a build that can follow level {level}, and would stop \
                 getting commits: {}; upgrade Bayou on each and sync it, or force the upgrade",
                names.join(", ")
            )).because(Cause::MembersBehind));
        }
        self.transact(|txn| {
            txn.check_may_sign(Rights::SERVER)?;
            if !txn.is_committing() {
                return Err(Error::failed("this primary has stopped committing; see its warnings"));
            }
            txn.author_unbound(&[Draft::mark(marks::upgrade(level.number()))?])
        })?;
        Ok(self.meta.level())
    }

    /// The other active servers that have not said that they can follow `level`, with their names.
    fn members_below(&self, level: Level) -> Result<Vec<(DeviceId, Option<String>)>> {
        let (now, mut seen) =
            (self.store.snapshot()?, BTreeSet::from([self.certificate().device()]));
        let mut behind = Vec::new();
        for member in self.members()? {
            if member.state == MemberState::Active
                && member.rights.contains(Rights::SERVER)
                && seen.insert(member.device)
                && !self.store.guarded(|| reaches(&now, member.device, level))?
            {
                behind.push((member.device, member.name));
            }
        }
        Ok(behind)
    }

    /// Refuses a successor that could sign no further block.
    pub(super) fn check_can_follow(&self, device: DeviceId) -> Result<()> {
        let level = self.meta.level();
        if level == Level::ONE
            || self.members_below(level)?.iter().all(|(behind, _)| *behind != device)
        {
            return Ok(());
        }
        Err(Error::invalid(format!(
            "{device} has not been seen on a build that can follow level {level}; upgrade Bayou there, and sync \
             it first"
        )))
    }

    /// Says in the state which level this build can reach, unless that is said or on its way.
    ///
    /// This waits for a sync, so that merely opening a store writes nothing. The primary never does
    /// it, since one that was restored must not commit before it has caught up.
    pub(crate) fn declare_reach(&mut self) {
        let occasion = Some((self.meta.commit.term, self.meta.level(), self.certificate().id()));
        if self.context.awaits_salvage
            || std::mem::replace(&mut self.declared_for, occasion) == occasion
        {
            return;
        }
        if let Err(error) = self.declare_reach_if_unsaid() {
            tracing::warn!(%error, "could not say which level this build can reach");
        }
    }

    fn declare_reach_if_unsaid(&mut self) -> Result<()> {
        let (me, reach) = (self.certificate().device(), self.device().host.reach());
        if reach == Level::ONE
            || self.primary() == Some(me)
            || self.meta.retirement != Retirement::Active
        {
            return Ok(());
        }
        let now = self.store.snapshot()?;
        let is_said = || Ok(reaches(&now, me, reach)? || self.opening_will_say(&now, reach)?);
        if self.store.guarded(is_said)? {
            return Ok(());
        }
        self.transact(|txn| match txn.check_may_sign(Rights::SERVER) {
            Ok(()) => txn.author_unbound(&[Draft::mark(marks::reach(me, reach.number()))?]),
            Err(_) => Ok(()),
        })
    }

    /// From level 2 on, the commit of a log's first run records the reach that its nonce shows.
    fn opening_will_say(&self, now: &Snapshot, reach: Level) -> Result<bool> {
        let has_level = self.level() > Level::ONE && !self.has_lost_level();
        let Some((own, _)) = self.meta.own_log.filter(|_| has_level) else { return Ok(false) };
        let Some((_, first)) =
            now.tables.runs_from(WriteId { log: own.log, seq: 0 })?.next().transpose()?
        else {
            return Ok(false);
        };
        let run = now.tables.run(self.id(), first)?;
        Ok(run.is_some_and(|(run, _)| {
            run.opening().is_some_and(|first| first.reach() >= Some(reach.number()))
        }))
    }

    /// Whether the commits have gone back to a lower level than this replica has seen.
    pub(crate) fn has_lost_level(&self) -> bool {
        self.meta.commit.height > 0 && self.memory.held_level > self.meta.level()
    }

    pub(crate) fn level_warning(&self) -> Option<Warning> {
        let message = || {
            format!(
                "this replica has seen the collection at level {}, but its commits are now at level {}; until \
                 that is mended it serves no client's reads, and writes that need the higher level wait. Upgrade \
                 Bayou on the primary and sync with it; if that is done, upgrade the collection there",
                self.memory.held_level,
                self.meta.level()
            )
        };
        self.has_lost_level().then(|| Warning::new(WarningKind::LevelLost, message()))
    }
}

/// Before the first commit, only the certificate can tell.
fn known_level(meta: &Meta, held: Level, certified: u8) -> Level {
    held.max(if meta.commit.height > 0 { meta.level() } else { Level::at_most(certified) })
}

fn reaches(now: &Snapshot, device: DeviceId, level: Level) -> Result<bool> {
    let state = StateAt::new(&now.tables, &now.meta, Position::END);
    Ok(state.get(&cell::void(&marks::reach(device, level.number())))?.is_some())
}

fn is_marked(state: &StateAt<impl Readable>, level: Level) -> Result<bool> {
    Ok(state.get(&cell::void(&marks::upgrade(level.number())))?.is_some())
}

impl Txn<'_, '_> {
    pub(super) fn check_level_of(&self, drafts: &[Draft]) -> Result<()> {
        let known = self.known_level();
        match drafts.iter().map(|draft| draft.level).max().filter(|needed| *needed > known) {
            None => Ok(()),
            Some(needed) => Err(Error::invalid(format!(
                "this needs level {needed}, and the collection is at level {known}; it needs an `upgrade` on the primary"
            )).because(Cause::LevelTooLow)),
        }
    }

    fn known_level(&self) -> Level {
        known_level(&self.layer.meta, self.memory.held_level, self.context.chain.level())
    }

    /// Whether to take a run of this level. Before an upgrade it could hold up all that follows it.
    pub(super) fn expects_level(&self, level: Level) -> Result<bool> {
        Ok(level <= self.known_level() || is_marked(&self.layer.at(Position::END), level)?)
    }

    /// The level of the next block that this device would sign.
    pub(super) fn signing_level(&self) -> Result<Level> {
        let (last, reach) = (self.layer.meta.level(), self.host().reach());
        let is_raised = last < reach && is_marked(&self.layer.at(Position::COMMITTED), reach)?;
        Ok(if is_raised { reach } else { last })
    }

    /// Has the primary sign a block, if one of an older release has committed an upgrade in vain.
    pub(super) fn finish_upgrade(&mut self) -> Result<()> {
        let level = self.signing_level()?;
        if level > self.layer.meta.level() && self.is_committing() {
            self.author_unbound(&[Draft::mark(marks::upgrade(level.number()))?])?;
        }
        Ok(())
    }

    /// Called for each block and run that is stored.
    pub(super) fn hold_level(&mut self, level: Level) -> Result<()> {
        if level <= self.memory.held_level {
            return Ok(());
        }
        codec::check_version(
            "a record",
            level.number().into(),
            self.host().reach().number().into(),
        )?;
        self.layer.tables.require_level(level)?;
        self.set_held_level(level)
    }

    pub(super) fn set_held_level(&mut self, level: Level) -> Result<()> {
        self.memory.held_level = level;
        self.layer.tables.local.put_record(local::LEVEL, &level)
    }

    /// Asks for the upgrade again, if it went with a chain of commits that has just lost.
    pub(super) fn renew_upgrade(&mut self) -> Result<()> {
        let level = self.memory.held_level;
        if level <= self.layer.meta.level() {
            return Ok(());
        }
        self.redo_stale()?;
        if is_marked(&self.layer.at(Position::END), level)? {
            return Ok(());
        }
        self.author_first(&[Draft::mark(marks::upgrade(level.number()))?])
    }
}
