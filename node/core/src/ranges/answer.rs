//! The sender's side of a comparison: which ranges to replace, and which to have cut further.

use std::collections::VecDeque;

use serde::{Deserialize, Serialize};
use serde_bytes::Bytes;

use super::question::{
    Fingerprint, Holding, MOST_RANGES, Question, RANGE_CELLS, Salt, Tally, is_cell,
};
use crate::store::table::{Readable, Table, after_key};
use crate::{Error, Result, codec};

/// A range of no more than this is cheaper to send than to ask about again.
const SMALL_RANGE_BYTES: usize = 128;

/// All the cells that there are from `from` up to `to`. This is a format.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Patch<'a> {
    #[serde(with = "serde_bytes")]
    pub from: &'a [u8],
    #[serde(with = "serde_bytes")]
    pub to: &'a [u8],
    #[serde(borrow, deserialize_with = "codec::list")]
    pub cells: Vec<(&'a Bytes, &'a Bytes)>,
}

impl Patch<'_> {
    pub(crate) fn check(&self) -> Result<()> {
        let is_inside = |cell: &[u8]| (self.from..self.to).contains(&cell) && is_cell(cell);
        if self.cells.is_sorted_by(|a, b| a.0 < b.0)
            && self.cells.iter().all(|(cell, _)| is_inside(cell))
        {
            return Ok(());
        }
        Err(Error::invalid("a snapshot's rows are out of order"))
    }
}

#[derive(Clone, Default)]
pub(crate) struct Verdict {
    /// The numbers of the ranges that the asker is to cut.
    pub to_cut: Vec<u32>,
    /// Each from one key up to another, in order.
    pub to_replace: VecDeque<(Vec<u8>, Vec<u8>)>,
}

impl Verdict {
    pub(crate) fn on(question: &Question, cells: &Table<impl Readable>) -> Result<Self> {
        if question.ranges.len() > MOST_RANGES {
            return Err(Error::invalid("a comparison has too many ranges"));
        }
        let (mut verdict, mut from) = (Self::default(), Vec::new());
        for (number, range) in (0..).zip(&question.ranges) {
            let to = range.end(&from)?;
            let from = std::mem::replace(&mut from, to.clone());
            let (Holding::Few(theirs) | Holding::Many(theirs)) = range.holding else { continue };
            let mut tally = Tally::new(&question.salt);
            // With one cell more than the asker can have, it is plain that the two differ.
            for cell in cells.range(&from, Some(&to))?.take(RANGE_CELLS as usize + 1) {
                tally.add(&cell?);
            }
            if tally.fingerprint() == theirs {
                continue;
            }
            if matches!(range.holding, Holding::Many(_)) && tally.bytes > SMALL_RANGE_BYTES {
                verdict.to_cut.push(number);
            } else if let Some(kept) = cell_among(cells, (&from, &to), &question.salt, theirs)? {
                let after = after_key(&kept);
                verdict.replace(from, kept);
                verdict.replace(after, to);
            } else {
                verdict.replace(from, to);
            }
        }
        Ok(verdict)
    }

    fn replace(&mut self, from: Vec<u8>, to: Vec<u8>) {
        match self.to_replace.back_mut() {
            _ if from >= to => {}
            Some((_, end)) if *end == from => *end = to,
            _ => self.to_replace.push_back((from, to)),
        }
    }
}

/// The asker's one cell, if it is unchanged and has only gained neighbours.
fn cell_among(
    cells: &Table<impl Readable>,
    (from, to): (&[u8], &[u8]),
    salt: &Salt,
    theirs: Fingerprint,
) -> Result<Option<Vec<u8>>> {
    for cell in cells.range(from, Some(to))?.take(RANGE_CELLS as usize) {
        let (cell, mut alone) = (cell?, Tally::new(salt));
        alone.add(&cell);
        if alone.fingerprint() == theirs {
            return Ok(Some(cell.key().to_vec()));
        }
    }
    Ok(None)
}
