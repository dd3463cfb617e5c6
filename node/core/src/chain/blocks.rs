//! The blocks that a replica keeps, and where its chain of commits ends.
//!
//! The invariant: `blocks` holds every block after `base` up to the last commit, and `committed_runs`
//! holds an entry for each of their runs.

use std::collections::BTreeMap;

use bayou_certs::{CollectionId, Root};
use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use super::retention::Retention;
use crate::error::ensure;
use crate::invariant::invariant;
use crate::log::block::{Block, BodyHasher, Carried, SignedHeader};
use crate::log::ids::{Commit, Hash, ShortHash, WriteId, short};
use crate::log::lineage::Lineage;
use crate::log::op::Op;
use crate::log::run::Run;
use crate::state::failures::Twin;
use crate::store::Tables;
use crate::store::names::{self, local};
use crate::store::table::{Readable, Stored, Table, Writable, after_prefix};
use crate::{Error, Level, Result, codec};

pub(crate) struct CommitChain<T> {
    root: Root,
    blocks: Table<T>,
    committed_runs: Table<T>,
    record: ChainRecord,
    /// The CSN of the last write committed, which is ahead of the last block while one is being made.
    csn: u64,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct ChainRecord {
    last: Commit,
    /// The signed header of `last`; empty before the first block.
    #[serde(with = "serde_bytes")]
    header: Vec<u8>,
    /// The last commit whose block is gone.
    base: Commit,
    /// The log shows no write up to this CSN.
    hidden_csn: u64,
    /// The size of `blocks`, and the wall clock in seconds when its first was stored.
    block_bytes: u64,
    oldest_block_secs: u64,
}

/// Answers for a committed run without reading its block.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct CommittedRun {
    pub first_seq: u64,
    pub first_csn: u64,
    pub hash: ShortHash,
    /// The indexes of the writes that were merged. Those that failed are in the error log.
    pub merged: Vec<u16>,
}

/// An entry of `blocks`.
#[derive(Serialize, Deserialize)]
pub(crate) struct StoredBlock<'a> {
    /// By this device's clock, since the primary's may be far off.
    stored_secs: u64,
    #[serde(borrow)]
    block: Block<'a>,
}

impl<'a> StoredBlock<'a> {
    pub(crate) fn decode(bytes: &'a [u8]) -> Result<Block<'a>> {
        codec::decode_stored(bytes, "block").map(|stored: Self| stored.block)
    }
}

impl Block<'_> {
    /// The runs of a stored block.
    pub(crate) fn runs(&self, collection: CollectionId) -> impl Iterator<Item = Result<Run>> {
        self.entries.iter().map(move |entry| match entry.run {
            Carried::Whole(bytes) => Run::parse(collection, bytes.to_vec()).map_err(Error::damaged),
            Carried::Notice { .. } => Err(Error::damaged("a block lacks one of its runs")),
        })
    }
}

impl ChainRecord {
    pub(crate) fn last(&self) -> Commit {
        self.last
    }

    /// The level of the last block.
    pub(crate) fn level(&self) -> Level {
        Level::of_record(&self.header)
    }

    /// Whether the oldest block should go.
    pub(crate) fn exceeds(&self, retention: &Retention, now_secs: u64) -> bool {
        retention.is_exceeded(self.block_bytes, now_secs.saturating_sub(self.oldest_block_secs))
    }
}

impl<T: Readable> CommitChain<T> {
    pub(crate) fn open(
        tables: &impl Tables<Access = T>,
        root: Root,
        record: ChainRecord,
    ) -> Result<Self> {
        let (blocks, committed_runs) =
            (tables.open(names::BLOCKS)?, tables.open(names::COMMITTED_RUNS)?);
        Ok(Self { root, blocks, committed_runs, csn: record.last.csn, record })
    }

    pub(crate) fn record(&self) -> &ChainRecord {
        &self.record
    }

    pub(crate) fn into_record(self) -> ChainRecord {
        invariant!(self.csn == self.record.last.csn, "every committed write is in a block");
        self.record
    }

    pub(crate) fn last(&self) -> Commit {
        self.record.last
    }

    pub(crate) fn level(&self) -> Level {
        self.record.level()
    }

    /// The last commit whose block is gone.
    pub(crate) fn base(&self) -> Commit {
        self.record.base
    }

    /// The log shows no write up to this CSN.
    pub(crate) fn hidden_csn(&self) -> u64 {
        self.record.hidden_csn
    }

    /// The CSN of the last write committed, even if its block is not signed yet.
    pub(crate) fn csn(&self) -> u64 {
        self.csn
    }

    pub(crate) fn last_header(&self) -> Result<Option<SignedHeader>> {
        let header = &self.record.header;
        (!header.is_empty()).then(|| self.parse(header).map_err(Error::damaged)).transpose()
    }

    pub(crate) fn parse(&self, header: &[u8]) -> Result<SignedHeader> {
        SignedHeader::parse(self.root.collection(), header)
    }

    /// For [`StoredBlock::decode`].
    pub(crate) fn block(&self, height: u64) -> Result<Option<Stored<'_>>> {
        self.blocks.get(&height.to_be_bytes())
    }

    /// By height, as 8 bytes big-endian.
    pub(crate) fn stored_blocks(&self) -> &Table<T> {
        &self.blocks
    }

    /// The hash of this chain's block at `height`, if it is still known.
    pub(crate) fn block_hash(&self, height: u64) -> Result<Option<Hash>> {
        if let Some(known) = [self.last(), self.base()].iter().find(|known| known.height == height)
        {
            return Ok(Some(known.hash));
        }
        let Some(stored) = self.block(height)? else { return Ok(None) };
        Ok(Some(self.parse(StoredBlock::decode(&stored)?.header)?.hash))
    }

    /// The committed run with this write, if its block is still here.
    pub(crate) fn committed_run(&self, id: WriteId) -> Result<Option<CommittedRun>> {
        let end = after_prefix(&id.log.0);
        let Some(pair) =
            self.committed_runs.range(&id.key(), end.as_deref())?.next().transpose()?
        else {
            return Ok(None);
        };
        let run: CommittedRun = codec::decode_stored(&pair.value, "committed run")?;
        Ok((run.first_seq <= id.seq).then_some(run))
    }

    pub(crate) fn lineage(&self, records: &Table<T>) -> Result<Lineage> {
        let headers: Vec<ByteBuf> = records.record(local::LINEAGE)?.unwrap_or_default();
        Lineage::verify(&self.root, &headers).map_err(Error::damaged)
    }

    /// Whether this replica once had this block, on a chain that then lost.
    pub(crate) fn has_abandoned(&self, records: &Table<T>, block: &Hash) -> Result<bool> {
        Ok(records.get(&abandoned_key(block))?.is_some())
    }

    /// Whether a commit that does not outrank the last is visibly on another chain.
    pub(crate) fn excludes(&self, records: &Table<T>, commit: &Commit) -> Result<bool> {
        if commit.height == 0 {
            return Ok(false);
        }
        if let Some(hash) = self.block_hash(commit.height)? {
            return Ok(hash != commit.hash);
        }
        Ok(commit.height > self.last().height
            || self.has_abandoned(records, &commit.hash)?
            || (commit.term != self.last().term && self.lineage(records)?.rules_out(commit)))
    }

    /// Says, for each write of `run` that lists or redoes one that lost a fork, whose id that is here.
    pub(crate) fn twins_in(&self, records: &Table<T>, run: &Run) -> Result<BTreeMap<u64, Twin>> {
        let mut twins = BTreeMap::new();
        for index in 0..run.len() {
            let Some((id, fork)) = Op::forked_write(run.op_bytes(index)) else { continue };
            let twin = match self.committed_run(id)? {
                Some(committed) if committed.hash == fork.run => Twin::Itself,
                None if self.excludes(records, &fork.lost_at)? => Twin::Unknown,
                _ => Twin::Other,
            };
            twins.insert(run.id(index).seq, twin);
        }
        Ok(twins)
    }

    /// Checks the invariant and every hash, and has `check_run` look at each run. Gives the number of blocks.
    pub(crate) fn verify(&self, check_run: &mut dyn FnMut(&Run) -> Result<()>) -> Result<u64> {
        let mut at = self.base();
        for stored in self.blocks.all()? {
            let stored = stored?;
            let block = StoredBlock::decode(&stored.value)?;
            let signed = self.parse(block.header).map_err(Error::damaged)?;
            let mut body = BodyHasher::default();
            for (run, entry) in block.runs(self.root.collection()).zip(&block.entries) {
                let run = run?;
                check_run(&run)?;
                body.add(&run.head.hash, entry.verdicts);
                ensure(self.committed_run(run.id(0))?.is_some(), "a committed run has no receipt")?;
            }
            let is_linked =
                (signed.header.previous, signed.header.body) == (at.hash, body.finish());
            ensure(is_linked, "the chain of blocks is broken")?;
            at = signed.commit();
        }
        ensure(at == self.last(), "the chain of blocks ends early")?;
        self.blocks.len()
    }
}

impl<'txn> CommitChain<Writable<'txn>> {
    /// Gives a run's writes their CSNs. `merged` are the indexes of those that were merged.
    pub(super) fn count_run(&mut self, run: &Run, merged: Vec<u16>) -> Result<()> {
        let (first_seq, first_csn, hash) = (run.first_seq(), self.csn + 1, short(&run.head.hash));
        self.csn += run.len() as u64;
        self.committed_runs.put_record(
            &run.head.last_write().key(),
            &CommittedRun { first_seq, first_csn, hash, merged },
        )
    }

    /// Adds the block that holds the runs which were committed since the last.
    pub(crate) fn append(
        &mut self,
        signed: &SignedHeader,
        block: Block,
        stored_secs: u64,
    ) -> Result<()> {
        let (header, last) = (&signed.header, self.last());
        invariant!(
            (header.previous, header.height, header.csn) == (last.hash, last.height + 1, self.csn),
            "a block follows the last, and counts the writes committed"
        );
        let stored = codec::encode(&StoredBlock { stored_secs, block });
        self.blocks.put(&header.height.to_be_bytes(), &stored)?;
        if self.record.block_bytes == 0 {
            self.record.oldest_block_secs = stored_secs;
        }
        self.record.block_bytes += stored.len() as u64;
        self.end_at(signed);
        Ok(())
    }

    /// Drops every block, and goes on from a snapshot's.
    pub(crate) fn restart_at(&mut self, signed: &SignedHeader) -> Result<()> {
        invariant!(
            signed.commit().outranks(&self.last()),
            "a replica never goes back to a lesser chain"
        );
        self.blocks.clear()?;
        self.committed_runs.clear()?;
        self.end_at(signed);
        let record = &mut self.record;
        (record.base, record.hidden_csn, record.block_bytes) = (record.last, record.last.csn, 0);
        Ok(())
    }

    fn end_at(&mut self, signed: &SignedHeader) {
        (self.record.last, self.csn) = (signed.commit(), signed.header.csn);
        self.record.header.clone_from(&signed.bytes);
    }

    pub(crate) fn save_lineage(
        &self,
        records: &mut Table<Writable<'txn>>,
        lineage: &Lineage,
    ) -> Result<()> {
        invariant!(lineage.term() == self.last().term, "the lineage ends in the last block's term");
        records.put_record(local::LINEAGE, &lineage.headers())
    }

    /// Remembers a block of this chain, which is losing to a rival.
    pub(crate) fn abandon(&self, records: &mut Table<Writable<'txn>>, block: &Hash) -> Result<()> {
        records.put(&abandoned_key(block), &[]).map(drop)
    }

    /// Drops all committed writes but the last `keep` from the log.
    pub(crate) fn compact(&mut self, keep: u64) -> Result<()> {
        let through = self.last().csn.saturating_sub(keep);
        self.record.hidden_csn = self.record.hidden_csn.max(through);
        while self.drop_oldest_block(through)? {}
        Ok(())
    }

    /// Drops the blocks that are too many or too old, but none above `pinned_height`.
    pub(crate) fn trim(
        &mut self,
        retention: &Retention,
        now_secs: u64,
        pinned_height: Option<u64>,
    ) -> Result<()> {
        while self.record.exceeds(retention, now_secs)
            && pinned_height.is_none_or(|pinned| self.base().height < pinned)
            && self.drop_oldest_block(u64::MAX)?
        {}
        Ok(())
    }

    /// Drops the oldest block, unless there is none or it has a write after `through_csn`.
    fn drop_oldest_block(&mut self, through_csn: u64) -> Result<bool> {
        let key = (self.base().height + 1).to_be_bytes();
        let Some(stored) = self.blocks.get(&key)? else { return Ok(false) };
        let block = StoredBlock::decode(&stored)?;
        let commit = self.parse(block.header).map_err(Error::damaged)?.commit();
        if commit.csn > through_csn {
            return Ok(false);
        }
        for run in block.runs(self.root.collection()) {
            self.committed_runs.remove(&run?.head.last_write().key())?;
        }
        let record = &mut self.record;
        record.block_bytes -= stored.len() as u64;
        (record.base, record.hidden_csn) = (commit, record.hidden_csn.max(commit.csn));
        drop(stored);
        self.blocks.remove(&key)?;
        if let Some(next) = self.blocks.get(&(commit.height + 1).to_be_bytes())? {
            record.oldest_block_secs =
                codec::decode_stored::<StoredBlock>(&next, "block")?.stored_secs;
        }
        Ok(true)
    }
}

fn abandoned_key(block: &Hash) -> Vec<u8> {
    [local::ABANDONED, block].concat()
}
