//! The rules of the error log, by which a write that is listed takes effect at most once.
//!
//! A write that is listed as lost may still be on its way from some other replica. Once the listing
//! has committed, the write is *struck*: wherever it turns up, it is a conflict. So its receipt is
//! final, and whoever makes it again cannot make it count twice.
//!
//! A redo that takes effect leaves a *claim*, and any later redo of the same write does nothing.
//!
//! If a write lost a fork, the write that took effect under its id is usually its [`Twin`]. After a
//! rival chain has won it may be the write itself, which only the primary's blocks can show.

use std::collections::BTreeSet;

use super::cell::{self, Failure, Listing, LogRecord};
use super::source::Workspace;
use crate::log::block::Verdict;
use crate::log::op::Redo;
use crate::log::run::Run;
use crate::store::table::{Readable, Table};
use crate::{Result, WriteId, codec};

pub(super) const STRUCK: &str = "it arrived after it had been listed as lost, or made again";

/// Why the listing of a write that lost a fork is refused.
pub(crate) const WON_AFTER_ALL: &str = "the write that it lists has taken effect on this chain";
/// Why a listing or a redo is refused if the primary cannot tell.
pub(crate) const IN_DOUBT: &str = "two copies of one device made a write with its id, and a rival \
    chain of commits has won since; it may be the one that took effect, so look at the data";

/// Which of two writes with one id has committed, if either has.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Twin {
    Itself,
    Other,
    Unknown,
}

/// The numbers of the run's writes that the committed `state` has struck.
pub(crate) fn struck_in(state: &Table<impl Readable>, run: &Run) -> Result<BTreeSet<u64>> {
    let first = run.id(0).renamed(&[]);
    let end = WriteId { seq: run.head.seq + 1, ..first };
    let mut struck = BTreeSet::new();
    for entry in state.range(&cell::failure(first), Some(&cell::failure(end)))? {
        let seq = WriteId::from_key(&entry?.key()[1..])?.seq;
        let index = (seq - run.first_seq()) as usize;
        // Only a listing of this very content counts, or a server could strike writes not yet made.
        if state.get(&cell::failure(run.id(index).renamed(run.op_bytes(index))))?.is_some() {
            struck.insert(seq);
        }
    }
    Ok(struck)
}

impl<T: Readable> Workspace<'_, T> {
    /// Records that the write `id` with the content `op` will never take effect itself.
    pub(super) fn strike(
        &mut self,
        (id, op): (WriteId, &[u8]),
        listing: Option<Listing>,
        csn: Option<u64>,
    ) -> Result<()> {
        // Under other names, so that no declaration can make a committed write seem to have failed.
        // The first tells apart the versions of a forked log, and the second serves receipts.
        for (name, listing) in [(id.renamed(op), listing), (id.renamed(&[]), None)] {
            if self.get(&cell::failure(name))?.is_none() {
                let failure = Failure { denied: false, csn, listing };
                self.set(cell::failure(name), Some(&codec::encode(&failure)));
            }
        }
        Ok(())
    }

    pub(super) fn dismiss(&mut self, id: WriteId) -> Result<()> {
        if let Some(listed) = self.get(&cell::failure(id))? {
            let dismissed = Failure { listing: None, ..Failure::decode(&listed)? };
            self.set(cell::failure(id), Some(&codec::encode(&dismissed)));
        }
        Ok(())
    }

    /// Whether the write that was signed as `id` has committed, and did not fail.
    pub(crate) fn took_effect(&mut self, id: WriteId) -> Result<bool> {
        let Some(log) = self.get(&cell::log(id.log))? else { return Ok(false) };
        let log: LogRecord = codec::decode_stored(&log, "log")?;
        Ok(log.head.seq >= id.seq && self.get(&cell::failure(id))?.is_none())
    }

    pub(crate) fn is_claimed(&mut self, claim: WriteId) -> Result<bool> {
        Ok(self.get(&cell::claim(claim))?.is_some())
    }

    /// The verdict on a listing of the write `id`. Only the primary knows its `twin`.
    pub(super) fn judge_listing(&mut self, id: WriteId, twin: Option<Twin>) -> Result<Verdict> {
        Ok(match twin {
            Some(Twin::Itself) if self.took_effect(id)? => Verdict::Conflict(WON_AFTER_ALL.into()),
            Some(Twin::Unknown) if self.took_effect(id)? => Verdict::Conflict(IN_DOUBT.into()),
            _ => Verdict::Applied,
        })
    }

    /// The verdict on a redo that must not run. Only the primary knows its `twin`.
    ///
    /// After a rival chain has won, the original may be tentative beside its redo. A tentative redo
    /// cannot see that, so it waits until the original is known to have failed.
    pub(super) fn bar_redo(
        &mut self,
        redo: &Redo,
        twin: Option<Twin>,
        is_committing: bool,
    ) -> Result<Option<Verdict>> {
        let listed = self.get(&cell::failure(redo.claim))?;
        let is_struck = listed
            .map_or(Ok(None), |entry| Failure::decode(&entry).map(|entry| entry.csn))?
            .is_some();
        if self.is_claimed(redo.claim)? {
            return Ok(Some(Verdict::Moot));
        }
        let has_failed = match redo.origin {
            Some(origin) if self.took_effect(origin)? => match twin {
                _ if redo.fork.is_none() => return Ok(Some(Verdict::Moot)),
                Some(Twin::Itself) => return Ok(Some(Verdict::Moot)),
                Some(Twin::Unknown) if !is_struck => {
                    return Ok(Some(Verdict::Conflict(IN_DOUBT.into())));
                }
                _ => false,
            },
            Some(origin) => redo.fork.is_none() && self.get(&cell::failure(origin))?.is_some(),
            None => false,
        };
        Ok((!(has_failed || is_struck || is_committing)).then_some(Verdict::Moot))
    }

    /// Notes that the redo `id` has dealt with its entry, whatever came of it.
    pub(super) fn close_entry(&mut self, redo: &Redo, id: WriteId) -> Result<()> {
        if self.get(&cell::redone(redo.listed))?.is_none() {
            self.set(cell::redone(redo.listed), Some(&id.key()));
        }
        self.dismiss(redo.listed)
    }

    /// Notes that a redo has taken effect, and strikes an original that has not come yet.
    pub(super) fn claim(&mut self, redo: &Redo, csn: Option<u64>) -> Result<()> {
        self.set(cell::claim(redo.claim), Some(&[]));
        match redo.origin {
            Some(origin) if self.get(&cell::failure(origin))?.is_none() => {
                self.strike((origin, redo.op), None, csn)
            }
            _ => Ok(()),
        }
    }
}
