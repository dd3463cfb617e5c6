//! Follows the snapshot that one peer is sending, and asks that peer where it differs.

use crate::log::ids::Hash;
use crate::ranges::{Question, Search};
use crate::recovery::Stakes;
use crate::replica::Staged;
use crate::{Replica, Result};

/// Fingerprints may collide, and other senders may write meanwhile, so one search is not proof.
const SEARCHES: u8 = 3;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum SnapshotStep {
    Continued,
    Switched,
    /// The rest of it is of no use.
    Declined,
    /// That is because this replica holds out against the sender's chain.
    HeldOut(Stakes),
}

/// What to do when the sender of a snapshot has handed over the turn.
pub(crate) enum Turn {
    Ask(Question),
    Stop,
}

pub(super) struct Incoming {
    /// The commit that the peer offered.
    pub commit: Hash,
    search: Option<Search>,
    searches: u8,
}

impl Incoming {
    pub(super) fn of(commit: Hash) -> Self {
        Self { commit, search: None, searches: 0 }
    }

    pub(super) fn take_turn(&mut self, replica: &mut Replica, to_cut: &[u32]) -> Result<Turn> {
        let now = replica.moment()?;
        if now.staging.progress(&now.local)?.is_none_or(|staged| staged.commit() != self.commit) {
            return Ok(Turn::Stop);
        }
        let cells = now.staging.cells();
        if let Some(search) = &mut self.search {
            search.cut(to_cut)?;
            if let Some(question) = search.next_question(cells)? {
                return Ok(Turn::Ask(question));
            }
        }
        if self.searches == SEARCHES {
            return step_of(replica.refuse_snapshot()?).map(|_| Turn::Stop);
        }
        self.searches += 1;
        let search = self.search.insert(Search::new(replica.host().nonce(), cells)?);
        Ok(search.next_question(cells)?.map_or(Turn::Stop, Turn::Ask))
    }
}

pub(super) fn step_of(staged: Staged) -> Result<SnapshotStep> {
    Ok(match staged {
        Staged::Refused(error) => return Err(error),
        Staged::Begun(_) | Staged::Taken => SnapshotStep::Continued,
        Staged::Switched => SnapshotStep::Switched,
        Staged::Ignored => SnapshotStep::Declined,
        Staged::HeldOut(stakes) => SnapshotStep::HeldOut(stakes),
    })
}
