//! Moving the primary role, and choosing between rival chains of commits.

use bayou_certs::{DeviceId, DeviceKey};

use super::handle::Replica;
use crate::log::ids::Commit;
use crate::recovery::{Stakes, standoff_error};
use crate::{Error, Result};

impl Replica {
    /// Makes another server the primary. It takes over once it has synced.
    pub fn hand_over(&mut self, successor: DeviceId) -> Result<()> {
        self.check_can_take_charge(successor)?;
        self.check_can_follow(successor)?;
        self.transact(|txn| txn.hand_over(successor))
    }

    /// Makes this device the primary, in place of one that is lost.
    pub fn take_over(&mut self, root_key: &DeviceKey) -> Result<()> {
        self.check_can_take_charge(self.me())?;
        let reach = self.host().reach();
        self.transact(|txn| {
            if txn.data().chain.last().height == 0 {
                return Err(Error::invalid(
                    "no commit has reached this replica, so taking over here would discard them all; sync with \
                     another member first",
                ));
            }
            let level = txn.data().signing_level(reach)?;
            txn.appoint_self(root_key, level)
        })
    }

    /// Lets this replica move to the rival chain that it holds out against, at its next sync.
    pub fn give_way(&mut self) -> Result<()> {
        self.transact(|txn| {
            let (data, memory, _) = txn.parts();
            memory.rivals.give_way(&mut data.local, &data.chain.last())
        })
    }

    /// Commits what waited while this device was catching up with blocks of its own.
    pub(crate) fn resume_committing(&mut self) -> Result<()> {
        if self.backlog().writes() == 0 || !self.is_primary() {
            return Ok(());
        }
        self.transact(|txn| txn.commit_waiting())
    }

    /// Whether a peer at this commit is visibly on a chain that has lost to this replica's.
    pub(crate) fn has_beaten(&self, commit: &Commit) -> Result<bool> {
        Ok(self.last_commit().outranks(commit) && self.read(|now| now.is_off_chain(commit))?)
    }

    /// Notes that a peer holds out against this replica's chain.
    pub(crate) fn note_holdout(&mut self, peer: DeviceId, stakes: Stakes) -> Result<()> {
        let now_secs = self.host().wall_secs();
        self.transact(|txn| {
            let (data, memory, news) = txn.parts();
            if !memory.rivals.is_holdout(peer) {
                news.alarm(standoff_error(peer, stakes).to_string());
            }
            memory.rivals.note_holdout(&mut data.local, peer, stakes, now_secs)
        })
    }

    /// Learns what it can from a peer's last commit.
    pub(crate) fn hear_of(&mut self, peer: DeviceId, commit: &Commit) -> Result<()> {
        let epoch = self.memory.rivals.hearsay(&self.last_commit(), commit.term.epoch);
        let has_moved = self.memory.rivals.is_holdout(peer) && !self.has_beaten(commit)?;
        if epoch.is_none() && !has_moved {
            return Ok(());
        }
        self.transact(|txn| {
            let (data, memory, _) = txn.parts();
            if let Some(epoch) = epoch {
                memory.rivals.hear_of_epoch(&mut data.local, &data.chain.last(), epoch)?;
            }
            if has_moved { memory.rivals.forget_holdout(&mut data.local, peer) } else { Ok(()) }
        })
    }

    /// Takes the word of a member on what time it is.
    pub(crate) fn meet_clock(&mut self, peer_secs: u64) {
        let clock = self.memory.clock.after_meeting(self.host().wall_secs(), peer_secs);
        if clock == self.memory.clock || !self.is_primary() {
            return;
        }
        let saved = self.transact(|txn| {
            let (data, memory, _) = txn.parts();
            memory.clock.set(&mut data.local, clock)
        });
        if let Err(error) = saved {
            tracing::warn!(%error, "could not note what a peer's clock says");
            self.memory.clock = clock;
        }
    }
}
