//! Whether blocks from a peer are what the primary signed.

use bayou_certs::Root;

use crate::log::block::{Block, BlockEntry, BodyHasher, Carried, SignedHeader};
use crate::log::ids::{Commit, RunKey};
use crate::log::lineage::Lineage;
use crate::log::run::Run;
use crate::pending::Pending;
use crate::store::table::Readable;
use crate::{Error, Result, limits};

/// Checks that the blocks continue a chain that ends `at` with this `lineage`, and gives the lineage after them.
///
/// Each hash covers the block before, signature and all, so the last signature vouches for the batch.
pub(crate) fn check_headers(
    root: &Root,
    mut lineage: Lineage,
    mut at: Commit,
    headers: &[SignedHeader],
) -> Result<Lineage> {
    for signed in headers {
        let header = &signed.header;
        if header.change.is_some() {
            lineage.change(root, signed)?;
        }
        let linked = (header.previous, header.height, header.term)
            == (at.hash, at.height + 1, lineage.term());
        if !linked || !(header.change.is_some() || header.csn > at.csn) {
            return Err(Error::unauthorized(format!(
                "block {} does not follow the one before",
                header.height
            )));
        }
        at = signed.commit();
    }
    headers.last().map_or(Ok(()), |last| lineage.check_head(last)).map(|()| lineage)
}

/// A block's runs, or `None` if a commit notice names one that is not held.
pub(crate) fn runs_of(block: &Block, pending: &Pending<impl Readable>) -> Result<Option<Vec<Run>>> {
    let run = |entry: &BlockEntry| match &entry.run {
        Carried::Whole(bytes) => Run::parse(pending.root().collection(), bytes.to_vec()).map(Some),
        Carried::Notice { stamp, hash } => {
            let held = pending.run(RunKey::new(*stamp, hash))?;
            Ok(held.map(|(run, _)| run).filter(|run| run.head.hash == *hash))
        }
    };
    // Notices are small, and must not be able to name one large run over and over.
    let mut bytes = 0;
    let bounded = block.entries.iter().map(run).map(|run| {
        let run = run?;
        bytes += run.as_ref().map_or(0, |run| run.bytes().len());
        limits::at_most("a block", bytes, limits::PARCEL_BYTES).map(|()| run)
    });
    bounded.collect()
}

/// Checks that a block after the write numbered `csn` holds what its header says.
pub(crate) fn check_body(
    signed: &SignedHeader,
    block: &Block,
    runs: &[Run],
    csn: u64,
) -> Result<()> {
    let mut body = BodyHasher::default();
    runs.iter()
        .zip(&block.entries)
        .for_each(|(run, entry)| body.add(&run.head.hash, entry.verdicts));
    let writes: u64 = runs.iter().map(|run| run.len() as u64).sum();
    if (body.finish(), csn + writes) != (signed.header.body, signed.header.csn) {
        return Err(Error::unauthorized(format!(
            "block {} is not what the primary signed",
            signed.header.height
        )));
    }
    Ok(())
}
