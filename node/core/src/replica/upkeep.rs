//! Keeps the store small. The committed state keeps the effect of the blocks that go.

use super::handle::Replica;
use crate::Result;
use crate::store::names::local;

impl Replica {
    /// Drops all committed writes but the last `keep` from the log, and all unfinished transfers.
    pub fn compact(&mut self, keep: u64) -> Result<()> {
        self.transact(|txn| {
            let data = txn.data();
            data.chain.compact(keep)?;
            // Only a checkpoint lets redb use the freed pages again.
            data.local.bypass_journal();
            data.local.remove_prefixed(local::PARTIAL)?;
            data.staging.discard(&mut data.local)
        })
    }

    /// Gives the file's free space back. Returns false if a reader is in the way.
    pub fn shrink(&mut self) -> Result<bool> {
        self.store.shrink()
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
