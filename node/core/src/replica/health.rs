//! What is wrong with a replica's files.

use bayou_certs::format_time;

use super::Replica;
use crate::store::tables::local;
use crate::{Error, Result, Warning, WarningKind};

/// With less room than this, the next checkpoint may well fail.
const NEARLY_FULL_BYTES: u64 = 256 << 10;
/// Nothing shows when the lost writes are back, or that there were none. So the warning ends by time.
const JOURNAL_NAMED_SECS: u64 = 7 * 24 * 3600;

#[derive(Default)]
pub(super) struct Health {
    /// Why the store last failed. Small changes may fit where a write does not, so only a write ends it.
    failure: Option<Error>,
    journal_missed_secs: Option<u64>,
}

impl Health {
    pub(super) fn note_failure(&mut self, error: &Error) {
        self.failure = Some(error.clone());
    }

    pub(super) fn note_progress(&mut self) {
        self.failure = None;
    }
}

impl Replica {
    /// Call this once the store is open. Opening has made a new journal, so this is the only chance.
    pub(super) fn note_missing_journal(&mut self) -> Result<()> {
        if !self.store.missed_journal() {
            let now = self.store.snapshot()?;
            self.health.journal_missed_secs =
                self.store.guarded(|| now.tables.local.record(local::JOURNAL_MISSED))?;
            return Ok(());
        }
        let now_secs = self.device().host.wall_secs();
        self.health.journal_missed_secs = Some(now_secs);
        tracing::error!(collection = %self.id(), "{}", missing_journal(now_secs));
        let saved = self.transact(|txn| {
            // Waiting writes must not commit yet: peers may have this primary's lost blocks.
            (txn.changed, txn.catching_up) = (true, true);
            txn.layer.tables.local.put_record(local::JOURNAL_MISSED, &now_secs)
        });
        saved.unwrap_or_else(
            |error| tracing::warn!(%error, "could not note that the journal was missing"),
        );
        Ok(())
    }

    pub(crate) fn file_warnings(&self) -> Vec<Warning> {
        let (disk, mut warnings) = (self.store.disk(), Vec::new());
        let mut warn = |kind, message| warnings.push(Warning::new(kind, message));
        if let Err(error) = disk.check_in_place() {
            warn(WarningKind::StoreDisplaced, error.to_string());
        } else if let Some(error) = &self.health.failure {
            warn(
                WarningKind::Disk,
                format!("this replica could not save the last writes or commits: {error}"),
            );
        } else if let Some(bytes) = disk.free_bytes().filter(|bytes| *bytes < NEARLY_FULL_BYTES) {
            warn(WarningKind::Disk, format!("the disk is full, or nearly: {bytes} bytes are free"));
        }
        let now_secs = self.device().host.wall_secs();
        if let Some(secs) = self
            .health
            .journal_missed_secs
            .filter(|secs| now_secs.abs_diff(*secs) < JOURNAL_NAMED_SECS)
        {
            warn(WarningKind::JournalMissing, missing_journal(secs));
        }
        warnings
    }
}

fn missing_journal(secs: u64) -> String {
    format!(
        "at {} the store was found not closed cleanly and without its journal, so its last writes may be gone; \
         a sync brings back those that had reached a peer",
        format_time(secs)
    )
}
