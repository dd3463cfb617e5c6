//! Whether this replica holds something of its own that no peer is known to have.
//!
//! Only a summary shows what a peer holds. So one that got a write by a bundle, or from a third, does
//! not count until the two have synced.

use std::collections::BTreeSet;

use super::handle::Replica;
use crate::contents::Moment;
use crate::log::ids::{Commit, Hash, Head};
use crate::store::names::local;
use crate::{Cause, Error, Result};

impl Replica {
    /// Notes what a peer holds, by the last commit and the tips of its summary.
    pub(crate) fn note_shared(&mut self, commit: &Commit, tips: &BTreeSet<Head>) -> Result<()> {
        let last = self.last_commit();
        if self.backlog().writes() == 0 && (last.term.hand_overs == 0 || self.is_primary()) {
            return Ok(());
        }
        let mut theirs = BTreeSet::from_iter(tips.iter().map(|tip| tip.hash));
        theirs.extend((commit.term >= last.term).then_some(last.hash));
        let (own, known) = self.read(|now| Ok((self.own_ends(now)?, shared(now)?)))?;
        let both = &own & &(&known | &theirs);
        if both.is_subset(&known) {
            return Ok(());
        }
        self.transact(|txn| {
            txn.hold_commits();
            txn.data().local.put_record(local::SHARED, &both)
        })
    }

    /// Refuses if the collection would lose something with this replica.
    pub(crate) fn check_dispensable(&self) -> Result<()> {
        let why = if self.is_primary() {
            "this device is the primary; hand the role over, and sync, first"
        } else if !self.read(|now| Ok(self.own_ends(now)?.is_subset(&shared(now)?)))? {
            "this device has writes, or a hand-over, that no other is known to have; sync first"
        } else {
            return Ok(());
        };
        Err(Error::invalid(why).because(Cause::OnlyHere))
    }

    /// The hashes of this device's tentative tips, and of the last block if it is a hand-over of its own.
    fn own_ends(&self, now: &Moment) -> Result<BTreeSet<Hash>> {
        let mut ends = BTreeSet::new();
        for tip in now.pending.backlog().tips() {
            let author = now.pending.run_bytes(tip.run_key())?.map(|(_, author)| author);
            ends.extend((author == Some(self.me())).then_some(tip.hash));
        }
        let last = now.chain.last_header()?;
        let own = last.filter(|last| last.header.change.is_some() && last.seal.is_by(self.me()));
        ends.extend(own.map(|block| block.hash));
        Ok(ends)
    }
}

fn shared(now: &Moment) -> Result<BTreeSet<Hash>> {
    Ok(now.local.record(local::SHARED)?.unwrap_or_default())
}
