//! The primary's next block, while runs are being committed into it.

use bayou_certs::{CollectionId, DeviceKey};

use super::blocks::CommitChain;
use crate::limits::BLOCK_TARGET_BYTES;
use crate::log::block::{
    Block, BlockEntry, BlockHeader, BodyHasher, Carried, RoleChange, SignedHeader, Verdicts,
};
use crate::log::ids::{Hash, Term};
use crate::log::run::Run;
use crate::state::State;
use crate::state::digest::Digest;
use crate::store::names::local;
use crate::store::table::{Table, Writable};
use crate::{Level, Result, codec};

/// The runs committed since the last block, each with its encoded verdicts.
#[derive(Default)]
pub(crate) struct OpenBlock {
    entries: Vec<(Vec<u8>, Vec<u8>)>,
    body: BodyHasher,
    bytes: usize,
    stamp: u64,
}

/// What the primary chooses for a block, beside its runs.
pub(crate) struct Sealing<'a> {
    pub collection: CollectionId,
    pub key: &'a DeviceKey,
    pub term: Term,
    pub level: Level,
    pub change: Option<RoleChange>,
    pub time_secs: u64,
}

impl OpenBlock {
    pub(crate) fn add(&mut self, run: &Run, verdicts: &Verdicts) {
        let verdicts = codec::encode(verdicts);
        self.body.add(&run.head.hash, &verdicts);
        self.bytes += run.bytes().len() + verdicts.len();
        self.stamp = self.stamp.max(run.head.stamp);
        self.entries.push((run.bytes().to_vec(), verdicts));
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    pub(crate) fn is_full(&self) -> bool {
        self.bytes >= BLOCK_TARGET_BYTES
    }

    /// Signs the block that follows `chain`'s last, and leads to the state with this digest.
    pub(crate) fn sign(
        &self,
        sealing: Sealing,
        chain: &CommitChain<Writable>,
        digest: &Digest,
    ) -> Result<SignedHeader> {
        let Sealing { collection, key, term, level, change, time_secs } = sealing;
        let last = chain.last_header()?.map(|last| last.header);
        let header = BlockHeader {
            term,
            height: chain.last().height + 1,
            csn: chain.csn(),
            previous: chain.last().hash,
            body: self.body.finish(),
            digest: digest.hash(),
            state_bytes: digest.bytes,
            log_bytes: last.as_ref().map_or(0, |last| last.log_bytes) + self.bytes as u64,
            stamp: last.map_or(0, |last| last.stamp).max(self.stamp),
            time_secs,
            change,
        };
        SignedHeader::sign(collection, key, level, &header)
    }

    pub(crate) fn under<'a>(&'a self, signed: &'a SignedHeader) -> Block<'a> {
        let entries = self
            .entries
            .iter()
            .map(|(run, verdicts)| BlockEntry { run: Carried::Whole(run), verdicts });
        Block { header: &signed.bytes, entries: entries.collect() }
    }
}

impl<'txn> CommitChain<Writable<'txn>> {
    /// Has the state keep its digest, which a primary must do before it commits anything.
    ///
    /// Other replicas do not keep it current, so a new primary works it out from the cells.
    pub(crate) fn load_digest(
        &self,
        state: &mut State<Writable<'txn>>,
        records: &Table<Writable<'txn>>,
    ) -> Result<()> {
        if state.digest().is_some() {
            return Ok(());
        }
        let saved: Option<(Hash, Digest)> = records.record(local::DIGEST)?;
        let digest = match saved {
            Some((block, digest)) if block == self.last().hash => digest,
            _ => {
                let digest = Digest::of(state.committed())?;
                self.last_header()?.map_or(Ok(()), |last| digest.check(&last.header))?;
                digest
            }
        };
        state.keep_digest(digest);
        Ok(())
    }

    pub(crate) fn save_digest(
        &self,
        state: &State<Writable<'txn>>,
        records: &mut Table<Writable<'txn>>,
    ) -> Result<()> {
        state
            .digest()
            .map_or(Ok(()), |digest| records.put_record(local::DIGEST, &(self.last().hash, digest)))
    }
}
