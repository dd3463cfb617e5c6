//! Says what a committed state had that its replacement lacks, when the writes that made it are gone.

use bayou_certs::DeviceId;

use crate::contents::Contents;
use crate::log::ids::{Hash, LogId, Position, WriteId, hash_of, short};
use crate::log::loss;
use crate::log::op::{Change, Data, Draft, IndexSpec, Op, Update};
use crate::state::cell::{self, Failure, Listing};
use crate::state::{Committed, State};
use crate::store::table::Readable;
use crate::{Result, codec};

const ABSENT: &str = "; it was absent there, so a redo removes what is here now";

/// A cell that was otherwise in the old state, and the write that lists it.
pub(crate) struct Difference {
    cell: Vec<u8>,
    old: Option<Vec<u8>>,
    listing: Draft,
}

/// Makes the writes that list, in the error log, how an old state differs from the present one.
pub(crate) struct Differences<'a, Old, New> {
    pub old: &'a Committed<Old>,
    pub new: &'a Contents<New>,
    /// Names the listings, so that replicas which lost the same state list it once.
    pub old_commit: &'a Hash,
    pub lister: DeviceId,
    pub reason: &'a str,
}

impl<Old: Readable, New: Readable> Differences<'_, Old, New> {
    /// For every cell of either state.
    pub(crate) fn all(&self) -> Result<Vec<Difference>> {
        let mut found = Vec::new();
        for old in self.old.all()? {
            let old = old?;
            found.extend(self.of_old(old.key(), &old.value)?);
        }
        for new in self.new.state.committed().all()? {
            found.extend(self.of_new(new?.key())?);
        }
        Ok(found)
    }

    /// For a cell of the old state.
    pub(crate) fn of_old(&self, cell: &[u8], value: &[u8]) -> Result<Option<Difference>> {
        let listing = match self.new.state.committed().get(cell)? {
            None if cell.first() == Some(&cell::FAILURE) => self.failure(cell, value)?,
            // What that redo did is listed as rows, so its entry must not invite another.
            None if cell.first() == Some(&cell::REDONE) => {
                Some(Draft::dismiss(WriteId::from_key(&cell[1..])?)?)
            }
            Some(new) if *new == *value => None,
            _ => self.restoring(cell, Some(value))?,
        };
        Ok(listing.map(|listing| Difference {
            cell: cell.into(),
            old: Some(value.into()),
            listing,
        }))
    }

    /// For a cell of the present state.
    pub(crate) fn of_new(&self, cell: &[u8]) -> Result<Option<Difference>> {
        let listing =
            if self.old.get(cell)?.is_some() { None } else { self.restoring(cell, None)? };
        Ok(listing.map(|listing| Difference { cell: cell.into(), old: None, listing }))
    }

    /// Lists the write that would make a row, a procedure or an index what it was.
    fn restoring(&self, cell: &[u8], old: Option<&[u8]>) -> Result<Option<Draft>> {
        let op = match (cell.split_first(), cell::as_row(cell)) {
            (_, Some((table, key))) => {
                let change = old.map(cell::text).transpose()?.map_or(Change::Delete, Change::Put);
                let updates = vec![Update { table, key, change }];
                codec::encode(&Op::Data(Data { updates, checks: Vec::new(), merge: None }))
            }
            (Some((&cell::PROCEDURE_NAME, name)), _) => {
                let name = cell::text(name)?;
                match old.map(|hash| self.old.get(&cell::procedure(hash))).transpose()?.flatten() {
                    Some(source) => {
                        codec::encode(&Op::AddProcedure { name, source: cell::text(&source)? })
                    }
                    None => codec::encode(&Op::RemoveProcedure { name }),
                }
            }
            (Some((&cell::INDEX, _)), _) => {
                let (table, columns) = cell::as_index(cell)?;
                let index = IndexSpec {
                    table: &table,
                    columns: columns.iter().map(String::as_str).collect(),
                };
                codec::encode(&if old.is_some() {
                    Op::AddIndex(index)
                } else {
                    Op::RemoveIndex(index)
                })
            }
            _ => return Ok(None),
        };
        let log = LogId(short(&hash_of("bayou lost row", &[self.old_commit, cell])));
        let id = WriteId { log, seq: 1 };
        let caution = if old.is_none() { ABSENT } else { "" };
        let reason = &format!("{}{caution}", self.reason);
        Draft::new(&Op::Lost { id, author: self.lister, reason, op: &op }).map(Some)
    }

    /// Lists an entry of the old error log again, unless its write is here to be judged anew.
    fn failure(&self, cell: &[u8], value: &[u8]) -> Result<Option<Draft>> {
        let name = WriteId::from_key(&cell[1..])?;
        let Some(Listing { author, reason, op }) = Failure::decode(value)?.listing else {
            return Ok(None);
        };
        if self
            .new
            .state
            .committed()
            .log_record(name.log)?
            .is_some_and(|log| log.head.seq >= name.seq)
            || self.new.pending.reaches(name)?
        {
            return Ok(None);
        }
        if let Ok(lost @ Op::Lost { .. }) = Op::decode(op) {
            return Draft::new(&lost).map(Some);
        }
        // Listing a lost write under its own id gives the entry the name that it had.
        let (id, reason) = match loss::signed_id(name, reason, op) {
            Some(id) => (id, reason.into()),
            None if self.old.get(&cell::log(name.log))?.is_some() => {
                (name, loss::relisted(name, reason))
            }
            None => (name, reason.into()),
        };
        Draft::new(&Op::Lost { id, author, reason: &reason, op }).map(Some)
    }
}

/// The listings of the differences that tentative writes do not already make good. None may be stale.
pub(crate) fn not_made_good(
    state: &State<impl Readable>,
    differences: Vec<Difference>,
) -> Result<Vec<Draft>> {
    let (full, mut listings) = (state.at(Position::END), Vec::new());
    for Difference { cell, old, listing } in differences {
        if full.get(&cell)?.as_deref() != old.as_deref() {
            listings.push(listing);
        }
    }
    Ok(listings)
}
