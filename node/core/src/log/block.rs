//! A block: runs in their final order, with their outcomes, under the primary's signature.

use bayou_certs::{CollectionId, DeviceId, DeviceKey};
use serde::{Deserialize, Serialize};

use super::ids::{Commit, Hash, Term};
use super::signed::{Kind, Seal};
use crate::{Level, Outcome, Result, codec};

const KIND: Kind = Kind { name: "bayou block", newest: Level::NEWEST };

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct BlockHeader {
    /// The term once this block's `change` has happened.
    pub term: Term,
    pub height: u64,
    /// The CSN of the last write up to and including this block.
    pub csn: u64,
    pub previous: Hash,
    /// See [`BodyHasher`].
    pub body: Hash,
    /// The hash of the digest of the state after this block.
    pub digest: Hash,
    /// The size of that state, which bounds what a snapshot's receiver takes on trust.
    pub state_bytes: u64,
    /// The size of all runs and verdicts so far.
    pub log_bytes: u64,
    /// The highest stamp committed so far.
    pub stamp: u64,
    /// The primary's wall clock, in seconds.
    pub time_secs: u64,
    pub change: Option<RoleChange>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum RoleChange {
    /// An appointment, signed by the root key. The block is signed by the appointee.
    Appointed(#[serde(with = "serde_bytes")] Vec<u8>),
    /// The block is its signer's last.
    HandOver(DeviceId),
}

/// A decoded header, whose signature [`Lineage`](super::lineage::Lineage) checks.
#[derive(Clone, Debug)]
pub(crate) struct SignedHeader {
    pub header: BlockHeader,
    pub hash: Hash,
    pub seal: Seal,
    pub bytes: Vec<u8>,
}

impl SignedHeader {
    pub(crate) fn sign(
        collection: CollectionId,
        key: &DeviceKey,
        level: Level,
        header: &BlockHeader,
    ) -> Result<Self> {
        Self::parse(collection, &Seal::sign(KIND, level, collection, key, header))
    }

    pub(crate) fn parse(collection: CollectionId, bytes: &[u8]) -> Result<Self> {
        let (header, seal): (BlockHeader, Seal) = Seal::open(KIND, collection, bytes)?;
        // Leaves room to count on from any of these without overflow.
        let counts =
            [header.height, header.csn, header.state_bytes, header.log_bytes, header.stamp];
        if counts.iter().any(|&count| count >= 1 << 63) || header.term.hand_overs == u32::MAX {
            return Err(crate::Error::invalid("a block has an impossible count"));
        }
        Ok(Self { header, hash: seal.hash(), seal, bytes: bytes.to_vec() })
    }

    pub(crate) fn level(&self) -> Level {
        Level::of_record(&self.bytes)
    }

    pub(crate) fn commit(&self) -> Commit {
        let BlockHeader { term, height, csn, .. } = self.header;
        Commit { term, height, csn, hash: self.hash }
    }
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Block<'a> {
    #[serde(with = "serde_bytes")]
    pub header: &'a [u8],
    #[serde(borrow, deserialize_with = "codec::list")]
    pub entries: Vec<BlockEntry<'a>>,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct BlockEntry<'a> {
    #[serde(borrow)]
    pub run: Carried<'a>,
    /// Encoded [`Verdicts`].
    #[serde(with = "serde_bytes")]
    pub verdicts: &'a [u8],
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Carried<'a> {
    Whole(#[serde(with = "serde_bytes")] &'a [u8]),
    /// A commit notice, for a receiver that holds the run. Stored blocks have none.
    Notice {
        stamp: u64,
        hash: Hash,
    },
}

/// The verdicts of a run's writes, by index in ascending order. Those not listed were applied.
#[derive(Debug, Default, Serialize, Deserialize)]
pub(crate) struct Verdicts(#[serde(deserialize_with = "codec::list")] pub Vec<(u16, Verdict)>);

impl Verdicts {
    pub(crate) fn of(&self, index: usize) -> &Verdict {
        match self.0.binary_search_by_key(&index, |(index, _)| usize::from(*index)) {
            Ok(found) => &self.0[found].1,
            Err(_) => &Verdict::Applied,
        }
    }
}

/// All that a replica needs to apply a write without running its checks or its procedure.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Verdict {
    Applied,
    Merged(#[serde(deserialize_with = "codec::list")] Vec<MergedRow>),
    Conflict(String),
    Denied(String),
    /// Level 2: a redo whose write is in effect already, or is not known to have failed.
    Moot,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct MergedRow {
    pub table: String,
    pub key: String,
    pub row: Option<String>,
}

impl Verdict {
    pub(crate) fn outcome(&self) -> Outcome {
        match self {
            Self::Applied | Self::Moot => Outcome::Applied,
            Self::Merged(_) => Outcome::Merged,
            Self::Conflict(_) => Outcome::Conflict,
            Self::Denied(_) => Outcome::Denied,
        }
    }

    pub(crate) fn reason(&self) -> Option<&str> {
        match self {
            Self::Conflict(reason) | Self::Denied(reason) => Some(reason),
            Self::Applied | Self::Merged(_) | Self::Moot => None,
        }
    }
}

/// Hashes a block's runs by name, so that a commit notice can stand for a run.
#[derive(Default)]
pub(crate) struct BodyHasher(blake3::Hasher);

impl BodyHasher {
    pub(crate) fn add(&mut self, run: &Hash, verdicts: &[u8]) {
        self.0.update(run).update(&(verdicts.len() as u64).to_le_bytes()).update(verdicts);
    }

    pub(crate) fn finish(&self) -> Hash {
        self.0.finalize().into()
    }
}
