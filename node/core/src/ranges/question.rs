//! What the receiver of a snapshot says about the ranges that it holds. This is a format.

use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use crate::store::table::Pair;
use crate::{Error, Result, codec};

/// Sorts after every cell, since no text starts with this byte.
pub(crate) const END: &[u8] = &[0xff];
/// No range of a question holds more of the asker's cells.
pub(super) const RANGE_CELLS: u64 = 4096;
pub(super) const MOST_RANGES: usize = 4096;
const CELL_BYTES: usize = 4096;

pub(super) type Salt = [u8; 8];
/// Short, since the signed digest catches a collision, and a new salt then undoes it.
pub(super) type Fingerprint = [u8; 4];

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Question {
    pub salt: Salt,
    /// The first starts before every cell, and each other where the last ended.
    #[serde(deserialize_with = "codec::list")]
    pub ranges: Vec<Range>,
}

/// It ends before the key made of the first `shared` bytes of its start, and then `rest`.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Range {
    pub shared: u16,
    pub rest: ByteBuf,
    pub holding: Holding,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) enum Holding {
    /// The range is not in question.
    Skipped,
    /// One cell or none, so the range cannot be cut further.
    Few(Fingerprint),
    Many(Fingerprint),
}

impl Range {
    pub(super) fn between(start: &[u8], end: &[u8], holding: Holding) -> Self {
        let shared = shared_bytes(start, end);
        Self { shared: shared as u16, rest: end[shared..].to_vec().into(), holding }
    }

    pub(super) fn end(&self, start: &[u8]) -> Result<Vec<u8>> {
        let end = start.get(..self.shared.into()).map(|shared| [shared, &self.rest].concat());
        end.filter(|end| end.as_slice() > start && end.len() <= CELL_BYTES)
            .ok_or_else(|| Error::invalid("the ranges of a comparison are out of order"))
    }
}

/// Whether ranges can be drawn around this key, as around any that a state has.
pub(crate) fn is_cell(key: &[u8]) -> bool {
    key < END && key.len() <= CELL_BYTES
}

pub(super) fn shared_bytes(a: &[u8], b: &[u8]) -> usize {
    a.iter().zip(b).take_while(|(a, b)| a == b).count()
}

/// Works out the fingerprint of cells that come in order.
pub(super) struct Tally {
    hasher: blake3::Hasher,
    pub cells: u64,
    pub bytes: usize,
}

impl Tally {
    pub(super) fn new(salt: &Salt) -> Self {
        let mut hasher = blake3::Hasher::new();
        hasher.update(salt);
        Self { hasher, cells: 0, bytes: 0 }
    }

    pub(super) fn add(&mut self, cell: &Pair) {
        for part in [cell.key(), &cell.value] {
            self.hasher.update(&(part.len() as u32).to_le_bytes()).update(part);
            self.bytes += part.len();
        }
        self.cells += 1;
    }

    pub(super) fn fingerprint(&self) -> Fingerprint {
        let hash = self.hasher.finalize();
        std::array::from_fn(|at| hash.as_bytes()[at])
    }
}
