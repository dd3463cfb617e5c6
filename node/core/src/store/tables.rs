//! The tables of a store, and its one record of bookkeeping. `docs/formats.md` specifies them.

use std::collections::BTreeSet;

use bayou_certs::{CertId, CollectionId, DeviceId};

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::journal::Changes;
use super::table::{Definition, Readable, Table, Writable};
use crate::log::block::SignedHeader;
use crate::log::ids::{Commit, Head, LogId};
use crate::{Error, Level, Result, codec};

pub(crate) const LOCAL: &str = "local.1";
pub(crate) const BLOCKS: &str = "blocks.1";
pub(crate) const RUNS: &str = "runs.1";

pub(crate) struct Tables<T> {
    /// Name → a record of this node's own; see [`local`].
    pub local: Table<T>,
    /// Cell → committed value.
    pub state: Table<T>,
    /// The same for a snapshot that is still arriving. The two trade places when it is whole.
    pub staging: Table<T>,
    /// Index number, indexed values, row key → the row key's length.
    pub index: Table<T>,
    /// Height → when it was stored, and the block.
    pub blocks: Table<T>,
    /// Log, last number → [`CommittedRun`], for the runs in `blocks`.
    pub committed_runs: Table<T>,
    /// Run key → author, compressed tentative run.
    pub runs: Table<T>,
    /// Log, last number, run key → nothing.
    pub runs_by_log: Table<T>,
    /// Escaped cell, position → what the tentative write there left in the cell.
    pub layer: Table<T>,
    /// As `index`, then the position, for each row in `layer`.
    pub layer_index: Table<T>,
    /// Position → what that tentative write read and wrote, unless it was blind and applied.
    pub effects: Table<T>,
    /// Length, prefix, position → nothing: the write there read keys with that prefix.
    pub reads: Table<T>,
}

impl<T: Readable> Tables<T> {
    /// Opens every table, and reads the bookkeeping if the store has any yet.
    pub(super) fn open(open: impl Fn(Definition) -> Result<T>) -> Result<(Self, Meta)> {
        let table = |name| Table::new(name, &open);
        let local = table(LOCAL)?;
        let meta: Meta = local.record(local::META)?.unwrap_or_default();
        let [state, staging] =
            if meta.swapped { ["state-b.1", "state-a.1"] } else { ["state-a.1", "state-b.1"] };
        let tables = Self {
            local,
            state: table(state)?,
            staging: table(staging)?,
            index: table("index.1")?,
            blocks: table(BLOCKS)?,
            committed_runs: table("committed-runs.1")?,
            runs: table(RUNS)?,
            runs_by_log: table("runs-by-log.1")?,
            layer: table("layer.1")?,
            layer_index: table("layer-index.1")?,
            effects: table("effects.1")?,
            reads: table("reads.1")?,
        };
        Ok((tables, meta))
    }

    pub(crate) fn each(&self) -> [&Table<T>; 12] {
        [
            &self.local,
            &self.state,
            &self.staging,
            &self.index,
            &self.blocks,
            &self.committed_runs,
            &self.runs,
            &self.runs_by_log,
            &self.layer,
            &self.layer_index,
            &self.effects,
            &self.reads,
        ]
    }
}

impl<'txn> Tables<Writable<'txn>> {
    /// Closes the tables, and gives what was done to them.
    pub(super) fn into_changes(mut self) -> Changes {
        let mut all = Changes::default();
        self.each_mut()
            .into_iter()
            .for_each(|table| all.absorb(std::mem::take(&mut table.changes)));
        all
    }

    /// Keeps a build that cannot follow `level` from opening the store.
    pub(crate) fn require_level(&mut self, level: Level) -> Result<()> {
        let version = u32::from(level.number());
        if u32::from_be_bytes(self.local.required(local::FORMAT, "the format version")?) < version {
            self.local.put_record(local::FORMAT, &version.to_be_bytes())?;
            // The version is read before the journal is, so it must go by a checkpoint.
            self.local.changes = Changes::bulk();
        }
        Ok(())
    }

    /// In the order of [`each`](Self::each).
    pub(crate) fn each_mut(&mut self) -> [&mut Table<Writable<'txn>>; 12] {
        [
            &mut self.local,
            &mut self.state,
            &mut self.staging,
            &mut self.index,
            &mut self.blocks,
            &mut self.committed_runs,
            &mut self.runs,
            &mut self.runs_by_log,
            &mut self.layer,
            &mut self.layer_index,
            &mut self.effects,
            &mut self.reads,
        ]
    }
}

impl<T: Readable> Table<T> {
    pub(crate) fn record<R: DeserializeOwned>(&self, key: &[u8]) -> Result<Option<R>> {
        self.get(key)?.map(|bytes| codec::decode_stored(&bytes, "record")).transpose()
    }

    pub(crate) fn required<R: DeserializeOwned>(&self, key: &[u8], what: &str) -> Result<R> {
        self.record(key)?.ok_or_else(|| Error::damaged(format_args!("{what} is missing")))
    }
}

impl Table<Writable<'_>> {
    pub(crate) fn put_record(&mut self, key: &[u8], record: &impl Serialize) -> Result<()> {
        self.put(key, &codec::encode(record)).map(drop)
    }
}

/// Keys of the `local` table. Those that end in `/` are prefixes.
pub(crate) mod local {
    /// Block hash → nothing: a block that this replica held and that lost to a rival.
    pub(crate) const ABANDONED: &[u8] = b"abandoned/";
    /// Bundle, part → nothing: applied.
    pub(crate) const BUNDLE: &[u8] = b"bundle/";
    /// The root certificate, and this device's chain.
    pub(crate) const CERTIFICATES: &[u8] = b"certificates";
    /// What the primary has learnt about its own clock.
    pub(crate) const CLOCK: &[u8] = b"clock";
    /// The highest epoch that a peer has spoken of.
    pub(crate) const EPOCH: &[u8] = b"epoch";
    /// The store's format version, as four bytes, big-endian.
    pub(crate) const FORMAT: &[u8] = b"format";
    /// Hash of a ticket's secret → the invitation.
    pub(crate) const INVITE: &[u8] = b"invite/";
    /// When the store was found without the journal that it needed, in seconds.
    pub(crate) const JOURNAL_MISSED: &[u8] = b"journal-missed";
    /// The highest level of any block or run that this replica has held.
    pub(crate) const LEVEL: &[u8] = b"level";
    pub(crate) const LINEAGE: &[u8] = b"lineage";
    /// Parcel hash → the start of a parcel whose transfer was cut.
    pub(crate) const PARTIAL: &[u8] = b"partial/";
    /// How far the blocks of a bundle have been replayed into `staging`.
    pub(crate) const REPLAY: &[u8] = b"replay";
    /// Revocation id → the revocation.
    pub(crate) const REVOCATION: &[u8] = b"revocation/";
    /// How far `staging` has come.
    pub(crate) const STAGING: &[u8] = b"staging";
    /// The rival chain that this replica holds out against, and the peers that hold out against its own.
    pub(crate) const STANDOFF: &[u8] = b"standoff";
    /// On the primary, the state's digest and the block that it belongs to. It sorts beside
    /// `META`, since the two change together.
    pub(crate) const DIGEST: &[u8] = b"~digest";
    /// The place of the first record of the journal that the store lacks.
    pub(crate) const JOURNAL: &[u8] = b"~journal";
    pub(crate) const META: &[u8] = b"~meta";
}

/// Rewritten by every transaction.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Meta {
    /// Whether `state` and `staging` have traded places an odd number of times.
    pub swapped: bool,
    pub commit: Commit,
    /// The signed header of `commit`; empty before the first block.
    #[serde(with = "serde_bytes")]
    pub head: Vec<u8>,
    /// The last commit whose block is gone.
    pub base: Commit,
    /// `log` shows no write up to this CSN.
    pub hidden_csn: u64,
    /// The size of the `blocks` table, and the wall clock in seconds when its first was stored.
    pub block_bytes: u64,
    pub oldest_block_secs: u64,
    pub highest_stamp: u64,
    /// The tentative runs that no other run of their log follows: one a log, unless it forked.
    pub tips: BTreeSet<Head>,
    pub tentative_writes: u64,
    pub tentative_bytes: u64,
    /// Bit `n` is set if `reads` may hold a prefix of `n` bytes.
    pub read_lengths: u64,
    /// The indexes that are built, by table and then columns.
    pub indexes: Vec<BuiltIndex>,
    /// The last run that this store signed, and the certificate of its log.
    pub own_log: Option<(Head, CertId)>,
    pub retirement: Retirement,
    /// The wall clock in seconds when a block last arrived or was made; 0 for never.
    pub last_commit_secs: u64,
}

impl Meta {
    pub(crate) fn head(&self, collection: CollectionId) -> Result<Option<SignedHeader>> {
        let parse = || SignedHeader::parse(collection, &self.head).map_err(Error::damaged);
        (!self.head.is_empty()).then(parse).transpose()
    }

    /// The level of the last block.
    pub(crate) fn level(&self) -> Level {
        Level::of_record(&self.head)
    }

    pub(crate) fn tips_of(&self, log: LogId) -> impl Iterator<Item = &Head> {
        let first = Head { log, seq: 0, stamp: 0, hash: [0; 32] };
        self.tips.range(first..).take_while(move |tip| tip.log == log)
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Retirement {
    #[default]
    Active,
    /// No longer writes, but no peer is yet known to hold everything.
    Leaving,
    Left,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct BuiltIndex {
    pub table: String,
    pub columns: Vec<String>,
    pub number: u16,
}

/// Answers for a committed run without reading its block.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct CommittedRun {
    pub first_seq: u64,
    pub first_csn: u64,
    pub hash: crate::log::ids::ShortHash,
    /// The indexes of the writes that were merged. Those that failed are in the error log.
    pub merged: Vec<u16>,
}

/// An entry of `runs`.
#[derive(Serialize, Deserialize)]
pub(crate) struct StoredRun<'a> {
    pub author: DeviceId,
    #[serde(with = "serde_bytes")]
    pub packed: &'a [u8],
}
