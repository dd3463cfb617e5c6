//! What moving to a rival chain would cost a replica.
//!
//! Most commits that the winner lacks are committed again there. But some would only be listed as
//! conflicts: those that are compacted, those that follow a compacted one in its log, and those whose
//! author has expired or been revoked since.

use serde::{Deserialize, Serialize};

use crate::contents::Contents;
use crate::log::ids::WriteId;
use crate::revoked::Revoked;
use crate::state::cell::{self, LogRecord};
use crate::store::table::Readable;
use crate::{Result, codec};

/// How the old state's commits would fare on a rival chain.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Stakes {
    pub shared: u64,
    /// Those that it lacks, and that could not be committed again as they were.
    pub lost: u64,
}

impl Stakes {
    /// Compares the state with the snapshot that is staged, whose records of logs must have arrived.
    pub(crate) fn of(
        data: &Contents<impl Readable>,
        revoked: &Revoked,
        now_secs: u64,
    ) -> Result<Self> {
        let can_commit_again = |id: WriteId| -> Result<bool> {
            Ok(data.chain.committed_run(id)?.is_some()
                && revoked.accepts(&data.certificate_of(id.log)?, now_secs))
        };
        let mut stakes = Self::default();
        for log in data.state.committed().logs()? {
            let head = log?.head;
            // Nothing vouches for what is staged until it is whole, so it may be no record at all.
            let theirs = data.staging.cells().get(&cell::log(head.log))?;
            let theirs = theirs.and_then(|record| codec::decode::<LogRecord>(&record, "log").ok());
            let shared = theirs.map_or(0, |record| record.head.seq.min(head.seq));
            stakes.shared += shared;
            if shared < head.seq && !can_commit_again(WriteId { log: head.log, seq: shared + 1 })? {
                stakes.lost += head.seq - shared;
            }
        }
        Ok(stakes)
    }
}
