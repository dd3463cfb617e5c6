//! Whether the committed state matched its digest when it was last checked.

use serde::{Deserialize, Serialize};

use crate::state::digest::MISMATCH;
use crate::store::names::local;
use crate::store::table::{Readable, Table, Writable};
use crate::{Result, Warning, WarningKind};

/// A check reads and hashes the whole state, so a phone should not do it at each waking.
const AUDIT_EVERY_SECS: u64 = 24 * 3600;

/// The default is for a store that was never checked.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub(super) struct Finding {
    /// A take-over signs a digest of its own, so a mismatch says nothing of a later epoch.
    epoch: u32,
    at_secs: Option<u64>,
    has_mismatch: bool,
}

impl Finding {
    pub(super) fn new(epoch: u32, at_secs: u64, is_sound: bool) -> Self {
        Self { epoch, at_secs: Some(at_secs), has_mismatch: !is_sound }
    }

    pub(super) fn load(records: &Table<impl Readable>) -> Result<Self> {
        Ok(records.record(local::AUDIT)?.unwrap_or_default())
    }

    pub(super) fn replace(&mut self, records: &mut Table<Writable>, with: Self) -> Result<()> {
        *self = with;
        records.put_record(local::AUDIT, self)
    }

    pub(super) fn is_stale(&self, epoch: u32, now_secs: u64) -> bool {
        self.epoch != epoch
            || self.at_secs.is_none_or(|secs| secs.abs_diff(now_secs) >= AUDIT_EVERY_SECS)
    }

    pub(super) fn has_mismatch_in(&self, epoch: u32) -> bool {
        self.has_mismatch && self.epoch == epoch
    }

    pub(super) fn warning(&self, epoch: u32) -> Option<Warning> {
        self.has_mismatch_in(epoch).then(|| Warning::new(WarningKind::WrongDigest, MISMATCH))
    }
}
