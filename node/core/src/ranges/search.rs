//! The receiver's side of a comparison: which ranges to ask about next.

use std::collections::VecDeque;

use super::question::{
    END, Holding, MOST_RANGES, Question, RANGE_CELLS, Range, Salt, Tally, shared_bytes,
};
use crate::store::table::{Readable, Table};
use crate::{Error, Result};

/// A range that differs is cut into this many.
const PARTS: u64 = 8;
/// A cut link loses the ranges that were found to differ and not yet mended. So questions start
/// small, and grow by this fraction of what has been asked.
const FIRST_RANGES: usize = 24;
const GROWTH: usize = 12;
/// Both ends read this many cells for a question on their writer's thread.
const QUESTION_CELLS: u64 = 128 << 10;

/// Goes depth first, so that the first differences are mended before the last are looked for.
pub(crate) struct Search {
    salt: Salt,
    /// In order, and all after those in `asked`.
    open: VecDeque<Span>,
    /// For each range of the last question, what to open if it is to be cut.
    asked: Vec<Option<Span>>,
    asked_so_far: usize,
}

/// Keys from `from` up to `to`, to be cut into ranges of `step` cells.
struct Span {
    from: Vec<u8>,
    to: Vec<u8>,
    step: u64,
}

impl Search {
    pub(crate) fn new(salt: Salt, cells: &Table<impl Readable>) -> Result<Self> {
        let all = Span::holding(Vec::new(), END.to_vec(), cells.len()?);
        Ok(Self { salt, open: [all].into(), asked: Vec::new(), asked_so_far: 0 })
    }

    /// Takes the numbers of the ranges, in the last question, that are to be cut.
    pub(crate) fn cut(&mut self, ranges: &[u32]) -> Result<()> {
        let mut asked = std::mem::take(&mut self.asked);
        for &range in ranges.iter().rev() {
            let span = asked.get_mut(range as usize).and_then(Option::take);
            asked.truncate(range as usize);
            self.open.push_front(
                span.ok_or_else(|| Error::invalid("the peer answers what was not asked"))?,
            );
        }
        Ok(())
    }

    /// `None` once no range is left that is known to differ.
    pub(crate) fn next_question(
        &mut self,
        cells: &Table<impl Readable>,
    ) -> Result<Option<Question>> {
        // A span may add a skipped range before its own.
        let most = (FIRST_RANGES + self.asked_so_far / GROWTH).min(MOST_RANGES - 1);
        let (mut ranges, mut reached, mut read) = (Vec::new(), Vec::new(), 0);
        while ranges.len() < most
            && read < QUESTION_CELLS
            && let Some(span) = self.open.pop_front()
        {
            if span.from > reached {
                ranges.push(Range::between(&reached, &span.from, Holding::Skipped));
                self.asked.push(None);
            }
            let (tally, end) = span.first_range(cells, &self.salt)?;
            let is_many = tally.cells > 1;
            let holding = if is_many { Holding::Many } else { Holding::Few }(tally.fingerprint());
            ranges.push(Range::between(&span.from, &end, holding));
            if end < span.to {
                self.open.push_front(Span { from: end.clone(), to: span.to, step: span.step });
            }
            self.asked.push(is_many.then(|| Span::holding(span.from, end.clone(), tally.cells)));
            (reached, read) = (end, read + tally.cells);
        }
        self.asked_so_far += ranges.len();
        Ok((!ranges.is_empty()).then_some(Question { salt: self.salt, ranges }))
    }
}

impl Span {
    fn holding(from: Vec<u8>, to: Vec<u8>, cells: u64) -> Self {
        Self { from, to, step: cells.div_ceil(PARTS).clamp(1, RANGE_CELLS) }
    }

    /// With its end, which is the shortest key that parts it from the next cell.
    fn first_range(&self, cells: &Table<impl Readable>, salt: &Salt) -> Result<(Tally, Vec<u8>)> {
        let (mut tally, mut last) = (Tally::new(salt), Vec::new());
        for cell in cells.range(&self.from, Some(&self.to))? {
            let cell = cell?;
            if tally.cells == self.step {
                let end = cell.key().iter().take(shared_bytes(&last, cell.key()) + 1);
                return Ok((tally, end.copied().collect()));
            }
            tally.add(&cell);
            if tally.cells == self.step {
                last = cell.key().to_vec();
            }
        }
        Ok((tally, self.to.clone()))
    }
}
