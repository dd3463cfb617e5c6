//! The list of conflicts, and the writes that make its entries again.

use std::collections::{BTreeMap, BTreeSet};

use bayou_certs::DeviceId;

use super::reader::Reading;
use crate::log::loss;
use crate::log::op::{Draft, Op, Redo};
use crate::state::cell::{self, Failure, Listing};
use crate::state::failures::{IN_DOUBT, WON_AFTER_ALL};
use crate::state::source::Workspace;
use crate::{Entry, Error, Receipt, Result, WriteId};

/// What it takes to make one listed write again.
#[derive(Debug)]
pub enum Redoing {
    /// This write, which is yet to be saved.
    Due(Draft),
    /// Nothing: the write with this receipt has dealt with it.
    Done(Receipt),
}

/// An entry of the error log that still has its content.
struct Listed<'a> {
    name: WriteId,
    denied: bool,
    csn: Option<u64>,
    listing: Listing<'a>,
    /// Whether the write failed under its own id, rather than being listed as lost.
    is_own_failure: bool,
}

impl<'a> Listed<'a> {
    /// The redo of the write at the bottom, through any listings and redos that failed around it.
    fn redo(&self) -> Option<Redo<'a>> {
        let Listing { reason, op, .. } = self.listing;
        let listed = self.name;
        let of_lost = |claim, reason, op| {
            let fork = loss::fork(reason);
            let find = if fork.is_some() { loss::signed_id } else { loss::origin };
            Redo { listed, claim, origin: find(claim, reason, op), fork, op }
        };
        let mut redo = if self.is_own_failure {
            Redo { listed, claim: listed.renamed(op), origin: Some(listed), fork: None, op }
        } else {
            of_lost(listed, reason, op)
        };
        // A listing is never listed in turn, so there are at most a listing and a redo to take off.
        for _ in 0..3 {
            redo = match Op::decode(redo.op).ok()? {
                Op::Redo(earlier) => Redo { listed: self.name, ..earlier },
                Op::Lost { id, reason, op, .. } => of_lost(id.renamed(op), reason, op),
                op => return op.is_redoable().then_some(redo),
            };
        }
        None
    }
}

impl Reading<'_> {
    /// The error log, but for what was dismissed: committed entries in their order, then tentative ones.
    pub fn conflicts(&self, emit: &mut dyn FnMut(Entry) -> Result<()>) -> Result<()> {
        self.each_listed(&mut |Listed { name, denied, csn, listing, .. }| {
            let receipt = Failure { denied, csn, listing: None }.receipt(name);
            let reason = loss::shown(name, listing.reason, listing.op);
            // It is the write itself that a person has to compare with the data.
            let (author, op) = match Op::decode(listing.op) {
                Ok(Op::Lost { author, op, .. }) if reason == IN_DOUBT => (author, op),
                _ => (listing.author, listing.op),
            };
            emit(Entry::new(receipt, author, op, Some(reason)))
        })
    }

    /// The names of the committed entries among those that [`conflicts`](Self::conflicts) gives.
    pub fn committed_conflicts(&self) -> Result<Vec<WriteId>> {
        let mut names = Vec::new();
        self.each_listed(&mut |listed| {
            names.extend(listed.csn.map(|_| listed.name));
            Ok(())
        })?;
        Ok(names)
    }

    /// Redos of the committed conflicts that `device` signed itself, in their order.
    ///
    /// Any server can list a write as lost under any name, so those are left out.
    pub fn redo_own(&self, device: DeviceId) -> Result<Vec<Redoing>> {
        let mut redos = Vec::new();
        self.each_listed(&mut |listed| {
            let is_own = listed.is_own_failure && listed.listing.author == device && !listed.denied;
            if let Some(redo) = listed.redo().filter(|_| is_own && listed.csn.is_some()) {
                redos.push(Redoing::Due(Draft::new(&Op::Redo(redo))?));
            }
            Ok(())
        })?;
        Ok(redos)
    }

    /// Redos of these entries, in the order in which they committed.
    ///
    /// A lost write can also be named by the id of its receipt.
    pub fn redo(&self, ids: &[WriteId]) -> Result<Vec<Redoing>> {
        let mut redos = Vec::new();
        for name in self.entries_named(ids)? {
            redos.push(self.redo_entry(name)?);
        }
        redos.sort_by_key(|(csn, _)| *csn);
        Ok(redos.into_iter().map(|(_, redoing)| redoing).collect())
    }

    /// Each id once, and in place of a lost write's own, the name of its entry.
    fn entries_named(&self, ids: &[WriteId]) -> Result<BTreeSet<WriteId>> {
        let (mut names, mut lost) = (BTreeSet::new(), BTreeMap::new());
        for &id in ids {
            if self.state().get(&cell::failure(id.renamed(&[])))?.is_some() {
                lost.insert(id, id);
            } else {
                names.insert(id);
            }
        }
        if !lost.is_empty() {
            self.each_listed(&mut |Listed { name, listing, .. }| {
                let origin = loss::origin(name, listing.reason, listing.op);
                origin.and_then(|id| lost.get_mut(&id)).into_iter().for_each(|entry| *entry = name);
                Ok(())
            })?;
        }
        Ok(names.into_iter().chain(lost.into_values()).collect())
    }

    fn redo_entry(&self, name: WriteId) -> Result<(Option<u64>, Redoing)> {
        let value = self.state().get(&cell::failure(name))?;
        let failure = value.as_deref().map(Failure::decode).transpose()?;
        let csn = failure.as_ref().and_then(|failure| failure.csn);
        if let Some(redo) = self.state().get(&cell::redone(name))?
            && let Some(receipt) = self.receipt(WriteId::from_key(&redo)?)?
        {
            return Ok((csn, Redoing::Done(receipt)));
        }
        let listed = failure.map_or(Ok(None), |failure| self.listed(name, failure))?;
        let listed = listed
            .ok_or_else(|| Error::not_found(format!("write {name} is not among the conflicts")))?;
        if csn.is_none() {
            return Err(Error::invalid(format!(
                "write {name} is still tentative, and may yet take effect; wait until it has committed"
            )));
        }
        let redo = listed.redo().ok_or_else(|| {
            Error::invalid(format!(
                "write {name} changes no rows, procedure or index, so it can only be dismissed"
            ))
        })?;
        Ok((csn, Redoing::Due(Draft::new(&Op::Redo(redo))?)))
    }

    fn each_listed(&self, visit: &mut dyn FnMut(Listed) -> Result<()>) -> Result<()> {
        let mut names = Vec::new();
        self.state().scan_tag(cell::FAILURE, &mut |cell, value| {
            let failure = Failure::decode(value)?;
            if failure.listing.is_some() {
                names.push((failure.csn.unwrap_or(u64::MAX), WriteId::from_key(&cell[1..])?));
            }
            Ok(true)
        })?;
        names.sort_unstable();
        for (_, name) in names {
            let Some(value) = self.state().get(&cell::failure(name))? else { continue };
            if let Some(listed) = self.listed(name, Failure::decode(&value)?)?
                && !self.is_superseded(&listed)?
            {
                visit(listed)?;
            }
        }
        Ok(())
    }

    fn listed<'a>(&self, name: WriteId, failure: Failure<'a>) -> Result<Option<Listed<'a>>> {
        let Failure { denied, csn, listing: Some(listing) } = failure else { return Ok(None) };
        let now = self.moment();
        let is_own_failure = now.pending.backlog().tips_of(name.log).next().is_some()
            || now.state.committed().log_record(name.log)?.is_some();
        Ok(Some(Listed { name, denied, csn, listing, is_own_failure }))
    }

    /// Whether the write is in effect after all, or has another entry that stands for it.
    fn is_superseded(&self, listed: &Listed) -> Result<bool> {
        let (mut state, Listing { reason, op, .. }) =
            (Workspace::new(self.state()), listed.listing);
        let is_covered = if listed.is_own_failure {
            reason == WON_AFTER_ALL || state.get(&cell::failure(listed.name.renamed(op)))?.is_some()
        } else {
            loss::origin(listed.name, reason, op).map_or(Ok(false), |id| state.took_effect(id))?
        };
        let Some(Redo { claim, origin, fork, .. }) = listed.redo().filter(|_| !is_covered) else {
            return Ok(is_covered);
        };
        let origin = origin.filter(|_| fork.is_none());
        Ok(state.is_claimed(claim)? || origin.map_or(Ok(false), |id| state.took_effect(id))?)
    }
}
