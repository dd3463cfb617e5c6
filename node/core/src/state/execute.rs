//! Runs one write. Judging runs checks and scripts; applying a verdict runs neither, and is all
//! that a replica does for a committed write.

use std::collections::{BTreeMap, BTreeSet};

use bayou_certs::{CertId, Certificate, DeviceId, Rights};
use serde_json::Value;
use serde_json::value::RawValue;

use super::cell::{self, Failure, Listing};
use super::failures::{STRUCK, Twin};
use super::source::Workspace;
use crate::budget::Budget;
use crate::limits::{self, at_most, check_key, check_name};
use crate::log::block::{MergedRow, Verdict};
use crate::log::op::{Change, Check, Data, Merge, Op, Update};
use crate::procedure::{self, MergeData};
use crate::sql::{self, Query};
use crate::store::table::Readable;
use crate::{Error, ErrorKind, Result, WriteId, codec, row};

/// What starting a query, or reading a row by its key, takes from the budget.
const LOOKUP_UNITS: u64 = 3_000;
/// Parsing JSON, for each byte.
const PARSE_UNITS: u64 = 50;
/// Each row that a procedure has written makes its later index scans dearer by this, plus its size.
const OWN_ROW_UNITS: u64 = 300;

/// A write about to be run.
pub(crate) struct Subject<'a> {
    pub id: WriteId,
    pub author: DeviceId,
    pub op: &'a Op<'a>,
    pub bytes: &'a [u8],
    pub csn: Option<u64>,
}

/// What a run may do, as far as is known before any of its writes is looked at.
pub(crate) struct Authority {
    /// The certificate that the run's log was opened with.
    pub certificate: Certificate,
    /// What its author may do, or why it may do nothing.
    pub rights: Result<Rights, String>,
    /// The numbers of its writes that are [struck](super::failures).
    pub struck: BTreeSet<u64>,
    /// On the primary, by the number of each write that lists or redoes one that lost a fork.
    pub twins: BTreeMap<u64, Twin>,
}

/// The right that a write takes. Any member may join, retire, and record a certificate.
pub(crate) fn right_needed(op: &Op) -> Option<Rights> {
    match op {
        Op::Join | Op::Retire | Op::Grant { .. } => None,
        Op::Void { .. } | Op::Lost { .. } => Some(Rights::SERVER),
        Op::Data(_)
        | Op::AddProcedure { .. }
        | Op::RemoveProcedure { .. }
        | Op::AddIndex(_)
        | Op::RemoveIndex(_)
        | Op::Dismiss(_)
        | Op::Redo(_) => Some(Rights::WRITE),
    }
}

/// Judges a write, and leaves its changes in `workspace`.
pub(crate) fn execute<T: Readable>(
    workspace: &mut Workspace<T>,
    write: &Subject,
    authority: &Authority,
) -> Result<Verdict> {
    let judged = judge(workspace, write, authority).and_then(|verdict| {
        workspace.changes.clear();
        apply(workspace, write, &verdict).map(|()| verdict)
    });
    match judged {
        // Only a failure of the store is not the write's own.
        Err(error) if error.kind() != ErrorKind::Failed => {
            let mut reason = error.to_string();
            reason.truncate(reason.floor_char_boundary(limits::REASON_BYTES));
            let verdict = Verdict::Conflict(reason);
            workspace.changes.clear();
            apply(workspace, write, &verdict).map(|()| verdict)
        }
        other => other,
    }
}

fn judge<T: Readable>(
    workspace: &mut Workspace<T>,
    write: &Subject,
    authority: &Authority,
) -> Result<Verdict> {
    let rights = match &authority.rights {
        Ok(rights) => *rights,
        Err(denial) => return Ok(Verdict::Denied(denial.clone())),
    };
    let needed = right_needed(write.op);
    if let Some(right) = needed.filter(|&right| !rights.contains(right)) {
        return Ok(Verdict::Denied(format!(
            "right not held: the author's certificate lacks `{right}`"
        )));
    }
    // Joining, retiring and the like do no harm twice, and nobody waits on their receipts.
    if needed == Some(Rights::WRITE) && authority.struck.contains(&write.id.seq) {
        return Ok(Verdict::Conflict(STRUCK.into()));
    }
    let twin = authority.twins.get(&write.id.seq).copied();
    match write.op {
        Op::Lost { id, .. } => workspace.judge_listing(*id, twin),
        Op::Redo(redo) => match workspace.bar_redo(redo, twin, write.csn.is_some())? {
            Some(verdict) => Ok(verdict),
            None => judge_op(workspace, &Op::decode(redo.op)?, redo.op.len(), authority),
        },
        op => judge_op(workspace, op, write.bytes.len(), authority),
    }
}

fn judge_op<T: Readable>(
    workspace: &mut Workspace<T>,
    op: &Op,
    size: usize,
    authority: &Authority,
) -> Result<Verdict> {
    match op {
        Op::Data(data) => return judge_data(workspace, data, size),
        Op::Grant { certificate } => drop(authority.certificate.root().verify(certificate)?),
        Op::AddIndex(index)
            if workspace.get(&cell::index(index.table, &index.columns))?.is_none()
                && workspace.count_tag(cell::INDEX)? >= limits::INDEXES =>
        {
            return Err(Error::invalid(format!(
                "a collection has at most {} indexes",
                limits::INDEXES
            )));
        }
        Op::AddIndex(_)
        | Op::RemoveIndex(_)
        | Op::AddProcedure { .. }
        | Op::RemoveProcedure { .. }
        | Op::Join
        | Op::Retire
        | Op::Dismiss(_)
        | Op::Void { .. }
        | Op::Lost { .. }
        | Op::Redo(_) => {}
    }
    Ok(Verdict::Applied)
}

fn judge_data<T: Readable>(
    workspace: &mut Workspace<T>,
    data: &Data,
    size: usize,
) -> Result<Verdict> {
    let mut budget = Budget::for_write();
    let mut failure = None;
    for (index, check) in data.checks.iter().enumerate() {
        let place = |error: Error| error.at(format_args!("check {}", index + 1));
        if let Some(found) = mismatch(workspace, check, &mut budget).map_err(place)? {
            failure = Some(format!("check {} failed: {found}", index + 1));
            break;
        }
    }
    let only_a_procedure = data.checks.is_empty() && data.updates.is_empty();
    match (&data.merge, failure) {
        (Some(merge), failure) if failure.is_some() || only_a_procedure => {
            run_merge(workspace, merge, size + limits::MERGE_OUTPUT_BYTES, &mut budget)
        }
        (_, Some(failure)) => Err(Error::invalid(failure)),
        (_, None) => Ok(Verdict::Applied),
    }
}

/// Says how the query's rows differ from those expected, if they do.
fn mismatch<T: Readable>(
    workspace: &mut Workspace<T>,
    check: &Check,
    budget: &mut Budget,
) -> Result<Option<String>> {
    budget.spend(PARSE_UNITS * check.params.len() as u64 + 20 * check.expect.len() as u64)?;
    let params: Vec<Value> = serde_json::from_str(check.params).map_err(Error::invalid)?;
    let expected: Vec<&RawValue> = serde_json::from_str(check.expect).map_err(Error::invalid)?;
    let found = query_rows(workspace, check.query, &params, budget)?;
    let same = |(found, expected): (&String, &&RawValue)| row::same_json(found, expected.get());
    Ok(match found.iter().zip(&expected).position(|pair| !same(pair)) {
        Some(at) => Some(format!("expected {}, found {}", expected[at], found[at])),
        None if found.len() > expected.len() => {
            Some(format!("did not expect {}", found[expected.len()]))
        }
        None => expected.get(found.len()).map(|row| format!("expected {row}, found no such row")),
    })
}

fn query_rows<T: Readable>(
    workspace: &mut Workspace<T>,
    sql: &str,
    params: &[Value],
    budget: &mut Budget,
) -> Result<Vec<String>> {
    budget.spend(LOOKUP_UNITS + Query::PARSE_UNITS_PER_BYTE * sql.len() as u64)?;
    let mut rows = Vec::new();
    workspace.query(&*sql::cache::parse(sql)?, params, budget, &mut |row| {
        rows.push(row);
        Ok(())
    })?;
    Ok(rows)
}

fn run_merge<T: Readable>(
    workspace: &mut Workspace<T>,
    merge: &Merge,
    room: usize,
    budget: &mut Budget,
) -> Result<Verdict> {
    let source = workspace.get(&cell::procedure(&merge.procedure))?;
    let source = source
        .ok_or_else(|| Error::invalid(format!("unknown merge procedure {:?}", merge.name)))?;
    let mut data = Merging { workspace, room, written_bytes: 0 };
    procedure::run(cell::text(&source)?, merge.args, &mut data, budget)?;
    let merged = |(cell, row): (&Vec<u8>, &Option<Vec<u8>>)| {
        let (table, key) = cell::as_row(cell).expect("a procedure writes only rows");
        let row = row.as_deref().map(cell::text).transpose()?;
        Ok(MergedRow { table: table.into(), key: key.into(), row: row.map(String::from) })
    };
    workspace.changes.iter().map(merged).collect::<Result<_>>().map(Verdict::Merged)
}

struct Merging<'w, 'a, T> {
    workspace: &'w mut Workspace<'a, T>,
    room: usize,
    written_bytes: usize,
}

impl<T: Readable> Merging<'_, '_, T> {
    fn write(&mut self, table: &str, key: &str, row: Option<&str>) -> Result<()> {
        check_name("the table's name", table)?;
        check_key(key)?;
        at_most("the row", row.map_or(0, str::len), limits::WRITE_BYTES)?;
        // The constant covers the encoding, and keeps the number of rows within a list's limit.
        self.written_bytes += 160 + table.len() + key.len() + row.map_or(0, str::len);
        at_most("what the merge procedure wrote", self.written_bytes, self.room)?;
        self.workspace.set(cell::row(table, key), row.map(str::as_bytes));
        Ok(())
    }
}

impl<T: Readable> MergeData for Merging<'_, '_, T> {
    fn get(&mut self, table: &str, key: &str, budget: &mut Budget) -> Result<Option<String>> {
        check_name("the table's name", table)?;
        let row = self.workspace.row(table, key)?;
        budget.spend(LOOKUP_UNITS + row.as_ref().map_or(0, String::len) as u64)?;
        Ok(row)
    }

    fn query(&mut self, sql: &str, params: &[Value], budget: &mut Budget) -> Result<Vec<String>> {
        budget.spend(
            OWN_ROW_UNITS * self.workspace.changes.len() as u64 + self.written_bytes as u64,
        )?;
        query_rows(self.workspace, sql, params, budget)
    }

    fn put(&mut self, table: &str, key: &str, row: String) -> Result<()> {
        self.write(table, key, Some(&row))
    }

    fn delete(&mut self, table: &str, key: &str) -> Result<()> {
        self.write(table, key, None)
    }
}

/// Leaves in `workspace` what a write with this verdict changes.
pub(crate) fn apply<T: Readable>(
    workspace: &mut Workspace<T>,
    write: &Subject,
    verdict: &Verdict,
) -> Result<()> {
    match verdict {
        Verdict::Applied => apply_op(workspace, write, write.op)?,
        Verdict::Moot => {}
        Verdict::Merged(rows) => {
            for MergedRow { table, key, row } in rows {
                check_name("the table's name", table)?;
                workspace.set(cell::row(table, key), row.as_deref().map(str::as_bytes));
            }
        }
        Verdict::Conflict(reason) | Verdict::Denied(reason) => {
            let listing = Some(Listing { author: write.author, reason, op: write.bytes });
            let failure =
                Failure { denied: matches!(verdict, Verdict::Denied(_)), csn: write.csn, listing };
            workspace.set(cell::failure(write.id), Some(&codec::encode(&failure)));
        }
    }
    let Op::Redo(redo) = write.op else { return Ok(()) };
    match verdict {
        Verdict::Denied(_) => return Ok(()),
        Verdict::Applied | Verdict::Merged(_) => workspace.claim(redo, write.csn)?,
        Verdict::Conflict(_) | Verdict::Moot => {}
    }
    workspace.close_entry(redo, write.id)
}

fn apply_op<T: Readable>(workspace: &mut Workspace<T>, write: &Subject, op: &Op) -> Result<()> {
    match op {
        Op::Data(data) => {
            let mut rewritten_bytes = 0;
            for update in &data.updates {
                rewritten_bytes += apply_update(workspace, update)?;
                // Each `set` or `add` copies a whole row, however small it is itself.
                at_most(
                    "what the write's updates rewrite",
                    rewritten_bytes,
                    4 * limits::WRITE_BYTES,
                )?;
            }
        }
        Op::AddProcedure { name, source } => {
            let hash = cell::procedure_hash(source);
            workspace.set(cell::procedure(&hash), Some(source.as_bytes()));
            workspace.set(cell::procedure_name(name), Some(&hash));
        }
        Op::RemoveProcedure { name } => workspace.set(cell::procedure_name(name), None),
        Op::AddIndex(index) => workspace.set(cell::index(index.table, &index.columns), Some(&[])),
        Op::RemoveIndex(index) => workspace.set(cell::index(index.table, &index.columns), None),
        Op::Grant { certificate } => {
            workspace.set(cell::certificate(CertId::of(certificate)), Some(certificate))
        }
        Op::Join => workspace.set(cell::device(write.author), Some(cell::JOINED)),
        Op::Retire => workspace.set(cell::device(write.author), Some(cell::RETIRED)),
        Op::Dismiss(id) => workspace.dismiss(*id)?,
        Op::Void { runs, .. } => {
            runs.iter().for_each(|run| workspace.set(cell::void(run), Some(&[])))
        }
        Op::Lost { id, author, reason, op } => {
            let listing = Listing { author: *author, reason, op };
            workspace.strike((*id, op), Some(listing), write.csn)?;
        }
        Op::Redo(redo) => match Op::decode(redo.op)? {
            op if op.is_redoable() => apply_op(workspace, write, &op)?,
            _ => return Err(Error::invalid("a redo holds a write that cannot be made again")),
        },
    }
    Ok(())
}

/// Returns the size of the row that it had to rewrite.
fn apply_update<T: Readable>(workspace: &mut Workspace<T>, update: &Update) -> Result<usize> {
    let Update { table, key, ref change } = *update;
    let changed = match *change {
        Change::Put(row) => {
            workspace.set(cell::row(table, key), Some(row.as_bytes()));
            return Ok(0);
        }
        Change::Delete => {
            workspace.set(cell::row(table, key), None);
            return Ok(0);
        }
        Change::Set(fields) => row::set_fields(workspace.row(table, key)?.as_deref(), fields),
        Change::Add { field, by } => {
            row::add_to_field(workspace.row(table, key)?.as_deref(), field, by)
        }
    };
    let changed = changed.map_err(|error| error.at(format_args!("row {key:?} of {table}")))?;
    at_most("the row", changed.len(), limits::WRITE_BYTES)?;
    workspace.set(cell::row(table, key), Some(changed.as_bytes()));
    Ok(changed.len())
}
