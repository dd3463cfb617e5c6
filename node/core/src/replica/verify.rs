//! Checks a store against itself and its signatures, and copies it.

use std::collections::HashMap;
use std::collections::hash_map::Entry as Slot;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::reader::Reading;
use crate::error::ensure;
use crate::log::run::Run;
use crate::revoked::Revoked;
use crate::state::digest::Digest;
use crate::{Disk, Error, Result};

/// What a check of the store went through without finding a fault.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[non_exhaustive]
pub struct Verified {
    /// Committed rows.
    pub rows: u64,
    /// Blocks still in the log.
    pub blocks: u64,
    /// Runs, committed or tentative, whose signatures hold.
    pub runs: u64,
}

impl Reading<'_> {
    /// Checks every checksum, chain and signature, the indexes, and the state's digest.
    pub fn verify(&self) -> Result<Verified> {
        let now = self.moment();
        now.verify_tables()?;
        Revoked::load(&now.local, now.root())?;
        if let Some(last) = now.chain.last_header()? {
            now.chain.lineage(&now.local)?.check_head(&last).map_err(Error::damaged)?;
            ensure(last.commit() == now.chain.last(), "the last block is not the last commit")?;
            Digest::of(now.state.committed())?.check(&last.header)?;
        }
        let (rows, mut runs, mut authors) = (now.state.verify_indexes()?, 0, HashMap::new());
        let mut check_run = |run: &Run| {
            let device = match authors.entry(run.head.log) {
                Slot::Occupied(known) => *known.get(),
                Slot::Vacant(new) => *new.insert(now.certificate_of(run.head.log)?.device()),
            };
            runs += 1;
            ensure(run.seal.is_by(device), "a run's signature is wrong")
        };
        let blocks = now.chain.verify(&mut check_run)?;
        now.pending.verify(now.state.committed(), &mut check_run)?;
        now.state.verify_effects(|run| now.pending.has_key(run))?;
        Ok(Verified { rows, blocks, runs })
    }

    /// Writes this moment's store to a new file, while the replica goes on.
    pub fn copy_to(&self, disk: Arc<dyn Disk>) -> Result<()> {
        self.moment().copy_to(disk)
    }
}
