//! What a replica holds, in brief, and what one replica lacks of another's.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use super::message::{Message, Want};
use crate::log::ids::{Commit, Head, LogId, ShortHash, short};
use crate::{Error, Replica, Result, limits};

/// Lists only logs with tentative writes, so it does not grow with the devices that came and went.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Summary {
    pub commit: Commit,
    /// A fingerprint of the set.
    pub revocations: ShortHash,
    pub tips: BTreeSet<Head>,
}

impl Summary {
    pub(crate) fn of(replica: &Replica) -> Self {
        Self {
            commit: replica.last_commit(),
            revocations: replica.revoked().fingerprint(),
            tips: replica.backlog().tips().clone(),
        }
    }

    /// The message that opens an exchange, with a [tag](super::message::reach_tag) for the sender's level.
    pub(crate) fn first(&self, reach: Option<ShortHash>) -> Message {
        Message::Summary {
            commit: self.commit,
            revocations: self.revocations,
            added: self.tips.iter().copied().collect(),
            removed: reach.into_iter().collect(),
        }
    }

    /// The message that turns `old` into this.
    pub(crate) fn change_from(&self, old: &Self) -> Message {
        Message::Summary {
            commit: self.commit,
            revocations: self.revocations,
            added: self.tips.difference(&old.tips).copied().collect(),
            removed: old.tips.difference(&self.tips).map(|tip| short(&tip.hash)).collect(),
        }
    }

    pub(crate) fn change_tips(&mut self, added: Vec<Head>, removed: Vec<ShortHash>) -> Result<()> {
        let removed = BTreeSet::from_iter(removed);
        self.tips.retain(|tip| !removed.contains(&short(&tip.hash)));
        self.tips.extend(added);
        if self.tips.len() > limits::LIST_ITEMS {
            return Err(Error::invalid(format!(
                "a summary lists more than {} logs",
                limits::LIST_ITEMS
            )));
        }
        Ok(())
    }

    /// How far each log's tentative runs go.
    pub(crate) fn reach(&self) -> BTreeMap<LogId, u64> {
        self.tips.iter().map(|tip| (tip.log, tip.seq)).collect()
    }

    /// The tentative runs that `replica` should ask for. Of a log in `forked` it asks for all.
    pub(crate) fn wanted_by(
        &self,
        replica: &Replica,
        forked: &BTreeSet<LogId>,
    ) -> Result<Vec<Want>> {
        let mut unknown = self.tips.difference(replica.backlog().tips()).peekable();
        if unknown.peek().is_none() {
            return Ok(Vec::new());
        }
        let (now, mut wants) = (replica.moment()?, Vec::<Want>::new());
        for tip in unknown {
            let committed = now.state.committed().reach_of(tip.log)?;
            if committed >= tip.seq || now.pending.holds(tip)? {
                continue;
            }
            let after = match replica.backlog().tips_of(tip.log).collect::<Vec<_>>()[..] {
                [own] if own.seq < tip.seq && !forked.contains(&tip.log) => own.seq,
                _ => committed,
            };
            let earlier = wants.pop_if(|earlier| earlier.log == tip.log);
            wants.push(Want {
                log: tip.log,
                after: earlier.map_or(after, |earlier| earlier.after.min(after)),
                through: tip.seq,
            });
        }
        Ok(wants)
    }

    /// Whether this has commits or runs that `replica` lacks.
    pub(crate) fn exceeds(&self, replica: &Replica) -> Result<bool> {
        Ok(self.commit.outranks(&replica.last_commit())
            || !self.wanted_by(replica, &BTreeSet::new())?.is_empty())
    }
}
