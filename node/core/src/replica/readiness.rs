//! Whether all that a run names is here.

use crate::contents::Contents;
use crate::log::run::Run;
use crate::store::table::Readable;
use crate::{Level, Result};

/// What became of a run that a peer sent.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Admission {
    Taken,
    /// It is held already, or its numbers are committed.
    Known,
    /// The run before it in its log is not held.
    Unlinked,
    /// Something else that it names is not held.
    Early,
}

/// How much of what a run names this replica has.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Readiness {
    Lacking(Admission),
    Held,
    Committed,
}

impl Readiness {
    /// `reach` is the level that this build can follow.
    pub(super) fn of(run: &Run, data: &Contents<impl Readable>, reach: Level) -> Result<Self> {
        let (cells, commit) = (data.state.committed(), data.chain.last());
        let committed = cells.log_record(run.head.log)?.map(|record| record.head);
        if committed.is_some_and(|head| head.seq >= run.first_seq()) {
            return Ok(Self::Lacking(Admission::Known));
        }
        let mut readiness = match run.previous() {
            previous if previous == committed.as_ref() => Self::Committed,
            Some(previous) if data.pending.holds(previous)? => Self::Held,
            _ => return Ok(Self::Lacking(Admission::Unlinked)),
        };
        // A commit that does not outrank ours is on our chain or has lost to it: held, either way.
        if run.header.after_commit.is_some_and(|named| named > (commit.term, commit.csn)) {
            return Ok(Self::Lacking(Admission::Early));
        }
        if run.level() > data.chain.level() && run.level() > data.signing_level(reach)? {
            readiness = Self::Held;
        }
        for named in &run.header.after {
            if data.pending.holds(named)? {
                readiness = Self::Held;
            } else if !cells.is_decided(named)? {
                return Ok(Self::Lacking(Admission::Early));
            }
        }
        Ok(readiness)
    }
}
