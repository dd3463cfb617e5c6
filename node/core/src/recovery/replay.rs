//! Turns the blocks of a whole rival chain into a snapshot.
//!
//! A bundle's author cannot know that its reader is on another chain, so it sends blocks. Whether
//! they pass through the reader's last commit shows only once they reach its height. Until then the
//! reader works out their state in `staging`, and if they do not, it moves to that as to any snapshot.

use serde::{Deserialize, Serialize};

use super::Txn;
use super::blocks::{check_body, log_changes};
use super::snapshot::{Offer, RIVAL_BLOCKS, Staged};
use crate::log::block::{Block, SignedHeader, Verdicts};
use crate::log::ids::{Commit, Position};
use crate::log::lineage::Lineage;
use crate::log::run::Run;
use crate::state::cell::Changes;
use crate::state::execute::{Subject, apply};
use crate::state::source::Workspace;
use crate::store::tables::local;
use crate::{Level, Result, codec};

/// The last block that was replayed, with what an offer of its state would say.
#[derive(Serialize, Deserialize)]
struct Replay {
    at: Commit,
    offer: Offer,
}

impl Txn<'_, '_> {
    /// Takes blocks from a bundle that ends at `last`, beside [`receive_blocks`](Self::receive_blocks).
    pub(crate) fn replay_rival(&mut self, blocks: &[Block], last: &Commit) -> Result<Staged> {
        let (own, root) = (self.layer.meta.commit, self.context.chain.root());
        let parse = |block: &Block| SignedHeader::parse(self.collection(), block.header);
        let headers = blocks.iter().map(parse).collect::<Result<Vec<_>>>()?;
        let (Some(first), Some(newest)) = (headers.first(), headers.last()) else {
            return Ok(Staged::Ignored);
        };
        let begun: Option<Replay> = self.layer.tables.local.record(local::REPLAY)?;
        let is_own =
            |signed: &SignedHeader| [signed.hash, signed.header.previous].contains(&own.hash);
        if !last.outranks(&own) || headers.iter().any(is_own) {
            return begun.map_or(Ok(()), |_| self.discard_staging()).map(|()| Staged::Ignored);
        }
        let Replay { mut at, mut offer } = match begun {
            Some(begun) if begun.at.hash == first.header.previous => begun,
            _ if first.header.height == 1 => {
                self.discard_staging()?;
                Replay { at: Commit::default(), offer: Offer::default() }
            }
            _ => return Ok(Staged::Ignored),
        };
        let lineage = Lineage::verify(root, &offer.lineage)?;
        offer.lineage = self.check_headers((lineage, at), headers.iter(), newest)?.headers();
        for (signed, block) in headers.iter().zip(blocks) {
            let Some(runs) = self.runs_of(block)? else {
                return self.discard_staging().map(|()| Staged::Ignored);
            };
            check_body(signed, block, &runs, at.csn)?;
            self.replay_block(block, &runs, at.csn, Level::of_record(&offer.head))?;
            (at, offer.head) = (signed.commit(), signed.bytes.clone().into());
            let shared_height = own.height.min(last.height);
            if (shared_height.saturating_sub(RIVAL_BLOCKS)..=shared_height).contains(&at.height) {
                offer.own_blocks.extend(at.hash.first_chunk().map(|start| (at.height, *start)));
            }
        }
        self.changed = true;
        if last.outranks(&at) {
            self.layer.tables.local.put_record(local::REPLAY, &Replay { at, offer })?;
            return Ok(Staged::Ignored);
        }
        self.layer.tables.local.remove(local::REPLAY)?;
        self.offer_staged(offer)
    }

    /// Applies a block to `staging`. That stands in for the state meanwhile, since writes read only there.
    fn replay_block(
        &mut self,
        block: &Block,
        runs: &[Run],
        mut csn: u64,
        level: Level,
    ) -> Result<()> {
        let tables = &mut *self.layer.tables;
        std::mem::swap(&mut tables.state, &mut tables.staging);
        let replayed = runs.iter().zip(&block.entries).try_for_each(|(run, entry)| {
            let verdicts: Verdicts = codec::decode(entry.verdicts, "verdicts")?;
            let (log, changes) = log_changes(self.layer.tables, run, csn, level)?;
            self.put_unindexed(changes)?;
            (0..run.len()).try_for_each(|index| {
                csn += 1;
                let (id, op, bytes) = (run.id(index), &run.op(index)?, run.op_bytes(index));
                let write = Subject { id, author: log.device, op, bytes, csn: Some(csn) };
                let mut workspace = Workspace::new(self.layer.at(Position::COMMITTED), false);
                apply(&mut workspace, &write, verdicts.of(index))?;
                let changes = workspace.changes;
                self.put_unindexed(changes)
            })
        });
        let tables = &mut *self.layer.tables;
        std::mem::swap(&mut tables.state, &mut tables.staging);
        replayed
    }

    fn put_unindexed(&mut self, changes: Changes) -> Result<()> {
        let state = &mut self.layer.tables.state;
        changes.iter().try_for_each(|(cell, value)| match value {
            Some(value) => state.put(cell, value).map(drop),
            None => state.remove(cell).map(drop),
        })
    }
}
