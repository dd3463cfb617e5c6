//! Keeps the store small. The committed state keeps the effect of the blocks that go.

use super::handle::Replica;
use crate::store::names::local;
use crate::{Cause, Error, Result};

impl Replica {
    /// Drops all committed writes but the last `keep` from the log, and unfinished transfers but for a
    /// snapshot that is still ahead of this replica.
    pub fn compact(&mut self, keep: u64) -> Result<()> {
        self.transact(|txn| {
            let data = txn.data();
            data.chain.compact(keep)?;
            // Only a checkpoint lets redb use the freed pages again.
            data.local.bypass_journal();
            data.local.remove_prefixed(local::PARTIAL)?;
            if data.arriving_snapshot()?.is_some() {
                return Ok(());
            }
            data.staging.discard(&mut data.local)
        })
    }

    #[cfg(any(test, feature = "testing"))]
    pub(crate) fn trim_log(&mut self) -> Result<()> {
        self.transact(|txn| txn.data().chain.compact(0))
    }

    /// Gives the file's free space back, and leaves in it no trace of what was removed.
    pub fn shrink(&mut self) -> Result<()> {
        let is_full = |error: &Error| error.known_cause() == Some(Cause::DiskFull);
        let mut shrunk = self.store.rewrite();
        if shrunk.as_ref().is_err_and(is_full) {
            // Packing in place needs far less room than a copy, and may make room for one.
            shrunk = self.store.pack().and_then(|()| {
                self.store.rewrite().map_err(|error| {
                    let done = "The file has shrunk, but deleted rows may still be in it";
                    if is_full(&error) { error.after_changes(done) } else { error }
                })
            });
        }
        shrunk.and(self.refresh())
    }

    pub(crate) fn is_encrypted(&self) -> bool {
        self.store.is_encrypted()
    }

    pub(crate) fn file_bytes(&self) -> u64 {
        self.store.file_bytes()
    }

    /// Drops blocks that have grown too old while nothing was written.
    pub(crate) fn expire_blocks(&mut self) -> Result<()> {
        if !self.meta.chain.exceeds(&self.device().retention, self.host().wall_secs()) {
            return Ok(());
        }
        self.transact(|txn| txn.trim_log())
    }
}
