//! Questions about logs and blocks that both the writer and readers ask.

use bayou_certs::{Certificate, CollectionId, DeviceId, Revocation, Root};
use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use super::table::Readable;
use super::tables::{CommittedRun, Meta, StoredRun, Tables, local};
use crate::log::block::{Block, Carried, SignedHeader};
use crate::log::ids::{Hash, Head, LogId, RunKey, WriteId, short};
use crate::log::lineage::Lineage;
use crate::log::run::Run;
use crate::state::cell::{self, LogRecord};
use crate::{Error, Result, codec, limits};

/// An entry of `blocks`.
#[derive(Serialize, Deserialize)]
pub(crate) struct StoredBlock<'a> {
    /// By this device's clock, since the primary's may be far off.
    pub stored_secs: u64,
    #[serde(borrow)]
    pub block: Block<'a>,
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

pub(crate) fn by_log_key(head: &Head) -> Vec<u8> {
    [head.last_write().key().as_slice(), &head.run_key().0].concat()
}

pub(crate) fn abandoned_key(block: &Hash) -> Vec<u8> {
    [local::ABANDONED, block].concat()
}

impl<T: Readable> Tables<T> {
    pub(crate) fn log_record(&self, log: LogId) -> Result<Option<LogRecord>> {
        self.state.record(&cell::log(log))
    }

    /// Whether this run is held, and tentative.
    pub(crate) fn holds(&self, head: &Head) -> Result<bool> {
        Ok(self.runs_by_log.get(&by_log_key(head))?.is_some())
    }

    /// Whether this run's numbers are committed: by the run itself, unless its log forked.
    pub(crate) fn has_committed(&self, head: &Head) -> Result<bool> {
        Ok(self.log_record(head.log)?.is_some_and(|record| record.head.seq >= head.seq))
    }

    /// Whether another run has visibly committed under some of the numbers from `first_seq` to `head`'s.
    pub(crate) fn has_displaced(&self, first_seq: u64, head: &Head) -> Result<bool> {
        let Some(log) = self.log_record(head.log)?.filter(|log| log.head.seq >= first_seq) else {
            return Ok(false);
        };
        let committed = self.committed_run(head.last_write())?;
        Ok(!committed.map_or(log.covers(head), |run| run.hash == short(&head.hash)))
    }

    /// Whether a run that names this one need not wait for it to commit.
    pub(crate) fn is_decided(&self, head: &Head) -> Result<bool> {
        Ok(self.has_committed(head)? || self.state.get(&cell::void(head))?.is_some())
    }

    pub(crate) fn run_bytes(&self, key: RunKey) -> Result<Option<(Vec<u8>, DeviceId)>> {
        let Some(stored) = self.runs.get(&key.0)? else { return Ok(None) };
        let StoredRun { author, packed } = codec::decode_stored(&stored, "run")?;
        Ok(Some((codec::unpack(packed, limits::RUN_BYTES).map_err(Error::damaged)?, author)))
    }

    /// A tentative run and its author.
    pub(crate) fn run(
        &self,
        collection: CollectionId,
        key: RunKey,
    ) -> Result<Option<(Run, DeviceId)>> {
        let Some((bytes, author)) = self.run_bytes(key)? else { return Ok(None) };
        Ok(Some((Run::parse(collection, bytes).map_err(Error::damaged)?, author)))
    }

    /// The first tentative run after `after` in the tentative order.
    pub(crate) fn run_after(
        &self,
        collection: CollectionId,
        after: Option<RunKey>,
    ) -> Result<Option<(Run, DeviceId)>> {
        let from = after.map(|key| super::table::after_key(&key.0)).unwrap_or_default();
        match self.runs.range(&from, None)?.next().transpose()? {
            Some(entry) => self.run(collection, RunKey::ending(entry.key())?),
            None => Ok(None),
        }
    }

    /// The tentative runs of a log that reach `from.seq` or further: each one's last number and key.
    pub(crate) fn runs_from(
        &self,
        from: WriteId,
    ) -> Result<impl Iterator<Item = Result<(u64, RunKey)>>> {
        let end = super::table::after_prefix(&from.log.0);
        Ok(self.runs_by_log.range(&from.key(), end.as_deref())?.map(|entry| {
            let entry = entry?;
            Ok((WriteId::from_key(entry.key())?.seq, RunKey::ending(entry.key())?))
        }))
    }

    /// The committed run with this write, if its block is still here.
    pub(crate) fn committed_run(&self, id: WriteId) -> Result<Option<CommittedRun>> {
        let end = super::table::after_prefix(&id.log.0);
        let Some(entry) =
            self.committed_runs.range(&id.key(), end.as_deref())?.next().transpose()?
        else {
            return Ok(None);
        };
        let run: CommittedRun = codec::decode_stored(&entry.value, "committed run")?;
        Ok((run.first_seq <= id.seq).then_some(run))
    }

    /// The hash of this chain's block at `height`, if it is still known.
    pub(crate) fn block_hash(
        &self,
        meta: &Meta,
        collection: CollectionId,
        height: u64,
    ) -> Result<Option<Hash>> {
        if let Some(known) = [meta.commit, meta.base].iter().find(|known| known.height == height) {
            return Ok(Some(known.hash));
        }
        let Some(stored) = self.blocks.get(&height.to_be_bytes())? else { return Ok(None) };
        Ok(Some(SignedHeader::parse(collection, StoredBlock::decode(&stored)?.header)?.hash))
    }

    /// Whether this replica once had this block, on a chain that then lost.
    pub(crate) fn has_abandoned(&self, block: &Hash) -> Result<bool> {
        Ok(self.local.get(&abandoned_key(block))?.is_some())
    }

    pub(crate) fn lineage(&self, root: &Root) -> Result<Lineage> {
        let headers: Vec<ByteBuf> = self.local.record(local::LINEAGE)?.unwrap_or_default();
        Lineage::verify(root, &headers).map_err(Error::damaged)
    }

    pub(crate) fn revocations(&self, root: &Root) -> Result<Vec<Revocation>> {
        let stored = self.local.prefixed(local::REVOCATION)?;
        stored
            .map(|entry| Revocation::verify(root, &entry?.value).map_err(Error::damaged))
            .collect()
    }

    /// This device's certificate, unless the store was never filled.
    pub(crate) fn own_chain(&self) -> Result<Option<Certificate>> {
        let Some((root, chain)): Option<(ByteBuf, ByteBuf)> =
            self.local.record(local::CERTIFICATES)?
        else {
            return Ok(None);
        };
        Root::from_der(&root).and_then(|root| root.verify(&chain)).map(Some).map_err(Error::damaged)
    }

    /// The certificate of a log that is committed or held.
    pub(crate) fn chain_of(&self, root: &Root, log: LogId) -> Result<Certificate> {
        let bytes = if let Some(record) = self.log_record(log)? {
            self.state.get(&cell::certificate(record.certificate))?.map(|chain| chain.to_vec())
        } else if let Some((_, first)) =
            self.runs_from(WriteId { log, seq: 0 })?.next().transpose()?
        {
            self.run(root.collection(), first)?
                .and_then(|(run, _)| Some(run.opening()?.chain.clone()))
        } else {
            None
        };
        root.verify(&bytes.ok_or_else(|| Error::damaged("a log has no certificate"))?)
            .map_err(Error::damaged)
    }
}
