//! The second line of defence against damage: now and then, works out the digest of the committed
//! state afresh, and compares it with what the primary signed.

use super::handle::Replica;
use super::reader::Reading;
use super::soundness::Finding;
use crate::state::digest::Digest;
use crate::{Cause, Result};

/// What a check of one moment found. Hand it to [`Replica::note_audit`].
#[derive(Clone, Copy, Debug)]
pub struct Audit {
    epoch: u32,
    is_sound: bool,
}

impl Reading<'_> {
    /// Reads the whole committed state, and gives up as soon as `goes_on` says so.
    pub fn audit(&self, goes_on: impl Fn() -> bool) -> Result<Option<Audit>> {
        let now = self.moment();
        let Some(last) = now.chain.last_header()? else { return Ok(None) };
        let is_sound = match Digest::of_while(now.state.committed(), goes_on) {
            Ok(Some(digest)) => digest.matches(&last.header),
            Ok(None) => return Ok(None),
            Err(error) if error.known_cause() == Some(Cause::Damaged) => false,
            Err(error) => return Err(error),
        };
        Ok(Some(Audit { epoch: last.header.term.epoch, is_sound }))
    }
}

impl Replica {
    /// Whether it is time for a [check](Reading::audit).
    pub fn is_due_for_audit(&self) -> bool {
        let last = self.last_commit();
        last.height > 0 && self.memory.finding.is_stale(last.term.epoch, self.host().wall_secs())
    }

    /// Keeps what a check found, and raises an alarm if that is bad news.
    pub fn note_audit(&mut self, Audit { epoch, is_sound }: Audit) -> Result<()> {
        self.refresh()?;
        // That has its own warning, which ends by itself if the page was only misread.
        if !is_sound && self.store.damaged_page().is_some() {
            return Ok(());
        }
        let finding = Finding::new(epoch, self.host().wall_secs(), is_sound);
        self.transact(|txn| {
            txn.hold_commits();
            let (data, memory, news) = txn.parts();
            let epoch = data.chain.last().term.epoch;
            if let (None, Some(new)) = (memory.finding.warning(epoch), finding.warning(epoch)) {
                news.alarm(new.message);
            }
            memory.finding.replace(&mut data.local, finding)
        })?;
        self.resume_committing()
    }
}
