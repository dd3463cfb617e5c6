//! Raising the collection's level, and saying which level this build can follow.

use std::collections::BTreeSet;

use bayou_certs::{DeviceId, Rights};

use super::handle::Replica;
use super::members::MemberState;
use crate::levels::upgrade_to;
use crate::log::marks;
use crate::log::op::Draft;
use crate::{Cause, Error, Level, Result};

impl Replica {
    /// The collection's level, as far as this replica knows.
    pub fn level(&self) -> Level {
        self.memory.level.known(&self.meta.chain, self.certificate().level())
    }

    /// Whether the commits have gone back to a lower level than this replica has seen.
    pub(crate) fn has_lost_level(&self) -> bool {
        self.memory.level.lost(&self.meta.chain).is_some()
    }

    /// Raises the level to the newest, on the primary. Members that cannot follow stop it, unless `force`.
    pub fn upgrade(&mut self, force: bool) -> Result<Level> {
        let level = self.host().reach();
        self.refresh()?;
        if self.commit_level() >= level {
            return Ok(self.commit_level());
        }
        if !self.is_primary() {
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
            txn.author_unbound(&[upgrade_to(level)?])
        })?;
        Ok(self.commit_level())
    }

    /// The other active servers that have not said that they can follow `level`, with their names.
    fn members_below(&self, level: Level) -> Result<Vec<(DeviceId, Option<String>)>> {
        let mut seen = BTreeSet::from([self.me()]);
        let mut behind = Vec::new();
        for member in self.members()? {
            if member.state == MemberState::Active
                && member.rights.contains(Rights::SERVER)
                && seen.insert(member.device)
                && !self.read(|now| now.has_reach(member.device, level))?
            {
                behind.push((member.device, member.name));
            }
        }
        Ok(behind)
    }

    /// Refuses a successor that could sign no further block.
    pub(super) fn check_can_follow(&self, device: DeviceId) -> Result<()> {
        let level = self.commit_level();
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
        let occasion =
            Some((self.last_commit().term, self.commit_level(), self.certificate().id()));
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
        let (me, reach) = (self.me(), self.host().reach());
        if reach == Level::ONE || self.is_primary() || !self.meta.own.is_active() {
            return Ok(());
        }
        // From level 2 on, the commit of a log's first run records the reach that its nonce shows.
        let is_recorded = self.level() > Level::ONE && !self.has_lost_level();
        if self.read(|now| {
            Ok(now.has_reach(me, reach)? || (is_recorded && now.opens_with_reach(reach)?))
        })? {
            return Ok(());
        }
        self.transact(|txn| match txn.check_may_sign(Rights::SERVER) {
            Ok(()) => txn.author_unbound(&[Draft::mark(marks::reach(me, reach.number()))?]),
            Err(_) => Ok(()),
        })
    }

    /// Has the primary sign a block, if one of an older release has committed an upgrade in vain.
    ///
    /// Call this once a peer has nothing more to give, and so no further block of this device's own.
    pub(crate) fn finish_upgrade(&mut self) -> Result<()> {
        let reach = self.host().reach();
        if self.commit_level() == reach || !self.is_primary() {
            return Ok(());
        }
        self.transact(|txn| {
            let level = txn.data().signing_level(reach)?;
            let is_due = level > txn.data().chain.level() && txn.is_committing();
            if is_due { txn.author_unbound(&[upgrade_to(level)?]) } else { Ok(()) }
        })
    }
}
