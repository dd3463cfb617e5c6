//! Where this device's next run goes: which log it continues, what it names, and its stamp.

use std::collections::BTreeSet;

use bayou_certs::{CertId, DeviceId};

use crate::Result;
use crate::contents::Contents;
use crate::log::ids::{Commit, Hash, Head, Term};
use crate::store::table::Readable;

/// A wall clock counts up to this as a stamp, which is some 70,000 years.
pub(super) const LATEST_CLOCK_US: u64 = 1 << 61;

/// What this device's log has already named, so that its next run names only what is new.
#[derive(Clone, Default)]
pub(super) struct Naming {
    runs: BTreeSet<Hash>,
    commit: Commit,
}

impl Naming {
    /// For a new log. It names this device's other logs, and so need not name what those do as they end.
    /// Otherwise each of many short logs would name all the others.
    pub(super) fn for_new_log(data: &Contents<impl Readable>, me: DeviceId) -> Result<Self> {
        let mut runs = BTreeSet::new();
        for tip in data.pending.backlog().tips() {
            if let Some((run, author)) = data.pending.run(tip.run_key())?
                && author == me
            {
                runs.extend(run.header.after.iter().map(|head| head.hash));
            }
        }
        Ok(Self { runs, commit: Commit::default() })
    }

    /// The commit and the runs that the run after `previous` must name, which then count as named.
    pub(super) fn take_news(
        &mut self,
        data: &Contents<impl Readable>,
        previous: Option<Head>,
    ) -> (Option<(Term, u64)>, Vec<Head>) {
        let (commit, tips) = (data.chain.last(), data.pending.backlog().tips());
        let is_news = |tip: &&Head| Some(**tip) != previous && !self.runs.contains(&tip.hash);
        let news = (
            (commit != self.commit).then_some((commit.term, commit.csn)),
            tips.iter().filter(is_news).copied().collect(),
        );
        *self = Self { runs: tips.iter().map(|tip| tip.hash).collect(), commit };
        news
    }
}

/// The head of this store's log, unless some copy of the store may have signed past it.
pub(super) fn log_to_continue(
    data: &Contents<impl Readable>,
    certificate: CertId,
    marker: impl FnOnce() -> Option<Hash>,
) -> Result<Option<Head>> {
    let Some((head, opened_with)) = data.own.log else { return Ok(None) };
    let is_only_end = match data.pending.backlog().tips_of(head.log).collect::<Vec<_>>()[..] {
        [] => {
            data.state.committed().log_record(head.log)?.is_some_and(|record| record.head == head)
        }
        [tip] => *tip == head,
        _ => false,
    };
    Ok((is_only_end && opened_with == certificate && marker() == Some(head.hash)).then_some(head))
}

/// Later than every write held, and as near to the wall clock as that allows.
pub(crate) fn next_stamp(wall_us: u64, highest_stamp: u64) -> u64 {
    wall_us.min(LATEST_CLOCK_US).max(highest_stamp + 1)
}
