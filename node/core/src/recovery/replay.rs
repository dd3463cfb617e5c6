//! Turns the blocks of a whole rival chain into a snapshot.
//!
//! A bundle's author cannot know that its reader is on another chain, so it sends blocks. Whether
//! they pass through the reader's last commit shows only once they reach its height. Until then the
//! reader works out their state as a staged snapshot, and if they do not, it moves to that.

use crate::chain::{check_body, check_headers, log_changes, runs_of};
use crate::contents::Contents;
use crate::log::block::{Block, SignedHeader, Verdicts};
use crate::log::ids::Commit;
use crate::log::lineage::Lineage;
use crate::log::run::Run;
use crate::staging::{Arrival, RIVAL_BLOCKS, Replayed};
use crate::state::execute::{Subject, apply};
use crate::state::source::Workspace;
use crate::store::table::Writable;
use crate::{Level, Result, codec};

/// Takes blocks from a bundle that ends at `last`. Until they make a whole rival state, they are stray.
pub(crate) fn replay_rival(
    data: &mut Contents<Writable>,
    blocks: &[Block],
    last: &Commit,
) -> Result<Arrival> {
    let own = data.chain.last();
    let headers =
        blocks.iter().map(|block| data.chain.parse(block.header)).collect::<Result<Vec<_>>>()?;
    let (Some(first), Some(newest)) = (headers.first(), headers.last()) else {
        return Ok(Arrival::Stray);
    };
    let begun = data.staging.replayed(&data.local)?;
    let is_own = |signed: &SignedHeader| [signed.hash, signed.header.previous].contains(&own.hash);
    if !last.outranks(&own) || headers.iter().any(is_own) {
        return begun
            .map_or(Ok(()), |_| data.staging.discard(&mut data.local))
            .map(|()| Arrival::Stray);
    }
    let Replayed { mut at, mut offer } = match begun {
        Some(begun) if begun.at.hash == first.header.previous => begun,
        _ if first.header.height == 1 => {
            data.staging.discard(&mut data.local).map(|()| Replayed::default())?
        }
        _ => return Ok(Arrival::Stray),
    };
    let lineage = Lineage::verify(data.root(), &offer.lineage)?;
    offer.lineage = check_headers(data.root(), lineage, at, &headers)?.headers();
    for (signed, block) in headers.iter().zip(blocks) {
        let Some(runs) = runs_of(block, &data.pending)? else {
            return data.staging.discard(&mut data.local).map(|()| Arrival::Stray);
        };
        check_body(signed, block, &runs, at.csn)?;
        replay_block(data, block, &runs, at.csn, Level::of_record(&offer.head))?;
        (at, offer.head) = (signed.commit(), signed.bytes.clone().into());
        let shared_height = own.height.min(last.height);
        if (shared_height.saturating_sub(RIVAL_BLOCKS)..=shared_height).contains(&at.height) {
            offer.own_blocks.extend(at.hash.first_chunk().map(|start| (at.height, *start)));
        }
    }
    if last.outranks(&at) {
        return data
            .staging
            .keep_replayed(&mut data.local, &Replayed { at, offer })
            .map(|()| Arrival::Stray);
    }
    data.staging.end_replay(&mut data.local, newest, offer)
}

/// `csn` and `level` are those of the block before.
fn replay_block(
    data: &mut Contents<Writable>,
    block: &Block,
    runs: &[Run],
    mut csn: u64,
    level: Level,
) -> Result<()> {
    for (run, entry) in runs.iter().zip(&block.entries) {
        let verdicts: Verdicts = codec::decode(entry.verdicts, "verdicts")?;
        let (log, changes) = log_changes(data.staging.cells(), run, csn, level)?;
        data.staging.apply(&changes)?;
        for index in 0..run.len() {
            csn += 1;
            let (id, op, bytes) = (run.id(index), &run.op(index)?, run.op_bytes(index));
            let write = Subject { id, author: log.device, op, bytes, csn: Some(csn) };
            let mut workspace = Workspace::new(data.state.with_cells(data.staging.cells()));
            apply(&mut workspace, &write, verdicts.of(index))?;
            let changes = workspace.changes;
            data.staging.apply(&changes)?;
        }
    }
    Ok(())
}
