//! What is wrong with a replica's files.

use bayou_certs::{CollectionId, format_time};

use crate::contents::Moment;
use crate::store::Store;
use crate::store::names::local;
use crate::store::table::{Readable, Table, Writable};
use crate::{Error, Result, Warning, WarningKind};

/// With less room than this, the next checkpoint may well fail.
const NEARLY_FULL_BYTES: u64 = 256 << 10;
/// Nothing shows when the lost writes are back, or that there were none. So the warning ends by time.
const JOURNAL_NAMED_SECS: u64 = 7 * 24 * 3600;

#[derive(Clone, Default)]
pub(super) struct Health {
    /// Why the store last failed. Small changes may fit where a write does not, so only a write ends it.
    failure: Option<Error>,
    journal_missed_secs: Option<u64>,
}

impl Health {
    pub(super) fn load(records: &Table<impl Readable>) -> Result<Self> {
        Ok(Self { failure: None, journal_missed_secs: records.record(local::JOURNAL_MISSED)? })
    }

    /// For a store that has just been found not closed cleanly, and without its journal.
    pub(super) fn without_journal(collection: CollectionId, now_secs: u64) -> Self {
        tracing::error!(%collection, "{}", missing_journal(now_secs));
        Self { failure: None, journal_missed_secs: Some(now_secs) }
    }

    pub(super) fn save(&self, records: &mut Table<Writable>) -> Result<()> {
        self.journal_missed_secs
            .map_or(Ok(()), |secs| records.put_record(local::JOURNAL_MISSED, &secs))
    }

    pub(super) fn note_failure(&mut self, error: &Error) {
        self.failure = Some(error.clone());
    }

    pub(super) fn note_progress(&mut self) {
        self.failure = None;
    }

    pub(super) fn warnings(&self, store: &Store<Moment>, now_secs: u64) -> Vec<Warning> {
        let (disk, mut warnings) = (store.disk(), Vec::new());
        let mut warn = |kind, message| warnings.push(Warning::new(kind, message));
        if let Err(error) = disk.check_in_place() {
            warn(WarningKind::StoreDisplaced, error.to_string());
        } else if let Some(page) = store.damaged_page() {
            warn(
                WarningKind::Damaged,
                format!(
                    "the store is damaged (page {page} fails its check); rebuild it from a peer. Until \
                     then whatever needs that page fails, and a primary commits nothing"
                ),
            );
        } else if let Some(error) = &self.failure {
            warn(
                WarningKind::Disk,
                format!("this replica could not save the last writes or commits: {error}"),
            );
        } else if let Some(bytes) = disk.free_bytes().filter(|bytes| *bytes < NEARLY_FULL_BYTES) {
            warn(WarningKind::Disk, format!("the disk is full, or nearly: {bytes} bytes are free"));
        }
        if let Some(secs) =
            self.journal_missed_secs.filter(|secs| now_secs.abs_diff(*secs) < JOURNAL_NAMED_SECS)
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
