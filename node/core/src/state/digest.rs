//! A hash of the committed state that follows each change at constant cost.
//!
//! This is LtHash16 (Lewi, Kim, Maykov and Weis, 2019) over BLAKE3: each cell is hashed to 1,024
//! lanes, and the digest is their sum, lane by lane. A sum has no order, and a cell can be taken out.

use serde::{Deserialize, Deserializer, Serialize, Serializer};
use serde_bytes::Bytes;

use crate::error::ensure;
use crate::log::block::BlockHeader;
use crate::log::ids::Hash;
use crate::parallel::map_shares;
use crate::store::table::{Readable, Table};
use crate::{Cause, Error, Result};

pub(crate) const MISMATCH: &str = "the committed data here does not match the digest that the \
    primary signed. If other replicas pass their check, this store is damaged: rebuild it from one of \
    them. If none does, the primary has signed a wrong digest: take over on a replica whose data is right";

/// Fewer are hashed in less time than a thread saves.
const CELLS_PER_THREAD: usize = 256;
const WORDS: usize = 1024 / 4;
const TOP_BITS: u64 = 0x8000_8000_8000_8000;

#[derive(Clone, Debug)]
pub(crate) struct Digest {
    sum: Box<Lanes>,
    /// The size of all cells and values.
    pub bytes: u64,
}

impl Default for Digest {
    fn default() -> Self {
        Self { sum: Box::new(Lanes::ZERO), bytes: 0 }
    }
}

impl Digest {
    pub(crate) fn of(state: &Table<impl Readable>) -> Result<Self> {
        Ok(Self::of_while(state, || true)?.unwrap_or_default())
    }

    /// Gives `None` once `goes_on` says no.
    pub(crate) fn of_while(
        state: &Table<impl Readable>,
        goes_on: impl Fn() -> bool,
    ) -> Result<Option<Self>> {
        let (mut digest, mut count) = (Self::default(), 0);
        for entry in state.all()? {
            if !goes_on() {
                return Ok(None);
            }
            let entry = entry?;
            digest.insert(entry.key(), &entry.value);
            count += 1;
        }
        ensure(count == state.len()?, "a table has lost entries").map(|()| Some(digest))
    }

    pub(crate) fn check(&self, block: &BlockHeader) -> Result<()> {
        let error = || Error::failed(MISMATCH).because(Cause::WrongDigest);
        self.matches(block).then_some(()).ok_or_else(error)
    }

    pub(crate) fn insert(&mut self, cell: &[u8], value: &[u8]) {
        self.sum.add(&element(cell, value));
        self.bytes += (cell.len() + value.len()) as u64;
    }

    /// As [`insert`](Self::insert) for each, on several cores.
    pub(crate) fn insert_all(&mut self, cells: &[(&Bytes, &Bytes)]) {
        let of_share = |share: &[(&Bytes, &Bytes)]| {
            let mut digest = Self::default();
            share.iter().for_each(|(cell, value)| digest.insert(cell, value));
            digest
        };
        for part in map_shares(cells, CELLS_PER_THREAD, of_share) {
            self.sum.add(&part.sum);
            self.bytes += part.bytes;
        }
    }

    pub(crate) fn remove(&mut self, cell: &[u8], value: &[u8]) {
        self.sum.subtract(&element(cell, value));
        self.bytes = self.bytes.saturating_sub((cell.len() + value.len()) as u64);
    }

    pub(crate) fn hash(&self) -> Hash {
        blake3::hash(self.sum.0.as_flattened()).into()
    }

    pub(crate) fn matches(&self, block: &BlockHeader) -> bool {
        (self.hash(), self.bytes) == (block.digest, block.state_bytes)
    }
}

/// The lanes that stand for one cell and its value.
fn element(cell: &[u8], value: &[u8]) -> Lanes {
    let mut hasher = blake3::Hasher::new();
    hasher.update(&(cell.len() as u64).to_le_bytes()).update(cell).update(value);
    let mut lanes = Lanes::ZERO;
    hasher.finalize_xof().fill(lanes.0.as_flattened_mut());
    lanes
}

/// 1,024 numbers of 16 bits, little-endian, as they are hashed and stored.
///
/// They are worked on four to a word, which keeps the unoptimised build that tests use fast. Each
/// lane's top bit is handled apart, so that no carry or borrow reaches the next lane.
#[derive(Clone, Debug)]
struct Lanes([[u8; 8]; WORDS]);

impl Lanes {
    const ZERO: Self = Self([[0; 8]; WORDS]);

    fn add(&mut self, other: &Self) {
        self.combine(other, |a, b| ((a & !TOP_BITS) + (b & !TOP_BITS)) ^ ((a ^ b) & TOP_BITS));
    }

    fn subtract(&mut self, other: &Self) {
        self.combine(other, |a, b| ((a | TOP_BITS) - (b & !TOP_BITS)) ^ ((a ^ !b) & TOP_BITS));
    }

    fn combine(&mut self, other: &Self, operation: impl Fn(u64, u64) -> u64) {
        // Iterators are slow when they are not optimised.
        let mut at = 0;
        while at < WORDS {
            let word = operation(u64::from_le_bytes(self.0[at]), u64::from_le_bytes(other.0[at]));
            self.0[at] = word.to_le_bytes();
            at += 1;
        }
    }
}

impl Serialize for Digest {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        (Bytes::new(self.sum.0.as_flattened()), self.bytes).serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Digest {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let (lanes, bytes): (&Bytes, u64) = Deserialize::deserialize(deserializer)?;
        let lanes = lanes.as_chunks().0.try_into().map_err(serde::de::Error::custom)?;
        Ok(Self { sum: Box::new(Lanes(lanes)), bytes })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn hex(digest: &Digest) -> String {
        data_encoding::HEXLOWER.encode(&digest.hash())
    }

    /// Blocks sign these hashes. The answers are those of `solana-lattice-hash` 3.0, which
    /// release 1 used.
    #[test]
    fn the_hash_is_that_of_release_1() {
        let mut digest = Digest::default();
        assert_eq!(
            hex(&digest),
            "be2a8de3dcf46c94ce85cdc8e07ac308f4d8a95490d956c38d780fd610db0813"
        );

        let cells: Vec<_> = (0..1000).map(|n| (format!("cell {n}"), vec![n as u8; n])).collect();
        let cells: Vec<_> = cells
            .iter()
            .map(|(cell, value)| (Bytes::new(cell.as_bytes()), Bytes::new(value)))
            .collect();
        digest.insert_all(&cells);
        assert_eq!(
            hex(&digest),
            "083a0d8ea9e744505d0546402fc70672a024c4ad732a49b6c14b618ac7d6b77b"
        );

        digest.remove(b"absent", b"value");
        assert_eq!(
            hex(&digest),
            "225f969f689bcf72389ede8dec2bb7f6f544177bda2c2f40029aa258822c2f74"
        );
    }
}
