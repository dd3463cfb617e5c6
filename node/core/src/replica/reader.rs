//! Reads a replica from any thread, without waiting for its writer.

use std::sync::Arc;

use bayou_certs::Root;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::budget::Budget;
use crate::chain::StoredBlock;
use crate::contents::Moment;
use crate::limits::{check_key, check_name};
use crate::log::block::Verdicts;
use crate::log::ids::{Hash, Position};
use crate::log::op::Draft;
use crate::log::run::Run;
use crate::session::{Frontier, Guarantees, Token, View};
use crate::state::cell::{self, Failure};
use crate::state::source::Workspace;
use crate::state::view::StateAt;
use crate::store::Store;
use crate::store::table::ReadOnly;
use crate::{Entry, Error, ErrorKind, Outcome, Receipt, Result, Row, Write, WriteId, codec, sql};

/// A secondary index.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[non_exhaustive]
pub struct Index {
    /// The table that it covers.
    pub table: String,
    /// Its columns, in order.
    pub columns: Vec<String>,
}

/// A merge procedure.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[non_exhaustive]
pub struct Procedure {
    /// The name that writes use.
    pub name: String,
    /// Its Rhai source.
    pub source: String,
}

/// A handle on a replica's data.
#[derive(Clone)]
pub struct Reader {
    store: Arc<Store<Moment>>,
    root: Root,
}

/// One view of the replica at one moment. Keep it briefly: the file cannot reuse space meanwhile.
pub struct Reading<'a> {
    reader: &'a Reader,
    now: Arc<Moment>,
    view: View,
}

impl Reader {
    pub(super) fn new(store: Arc<Store<Moment>>, root: Root) -> Self {
        Self { store, root }
    }

    /// The collection's root certificate.
    pub fn root(&self) -> &Root {
        &self.root
    }

    /// Runs `read` on the latest state.
    pub fn read<R>(&self, view: View, read: impl FnOnce(&Reading) -> Result<R>) -> Result<R> {
        let now = Moment::latest(&self.store, &self.root)?;
        let result = self.store.guarded(|| read(&Reading { reader: self, now, view }));
        result.map_err(|error| {
            let was_cut_short = error.kind() == ErrorKind::Failed && self.store.is_closed();
            if was_cut_short { Error::stopped() } else { error }
        })
    }

    /// Checks writes, and pins their merge procedures.
    pub fn draft(&self, writes: &[Write]) -> Result<Vec<Draft>> {
        Write::draft_all(writes, |write| {
            write.draft(|name| self.read(View::Full, |reading| reading.procedure_hash(name)))
        })
    }
}

impl Reading<'_> {
    pub(super) fn root(&self) -> &Root {
        &self.reader.root
    }

    pub(super) fn state(&self) -> StateAt<'_, ReadOnly> {
        let position = if self.view == View::Full { Position::END } else { Position::COMMITTED };
        self.now.state.at(position)
    }

    /// Refuses unless this view keeps the session's guarantees, and adds it to what the session saw.
    pub fn serve(&self, token: &mut Token, guarantees: Guarantees) -> Result<()> {
        token.read_from(&self.now, guarantees, self.view)
    }

    /// One row, without its `_key`.
    pub fn get(&self, table: &str, key: &str) -> Result<Option<Row>> {
        check_name("the table's name", table)?;
        check_key(key)?;
        self.state()
            .get(&cell::row(table, key))?
            .map(|row| Ok(Row::from_stored(cell::text(&row)?.into())))
            .transpose()
    }

    /// Runs a query, and hands each row to `emit` as it is found.
    pub fn query(
        &self,
        sql: &str,
        params: &[Value],
        emit: &mut dyn FnMut(Row) -> Result<()>,
    ) -> Result<()> {
        self.query_within(Budget::unlimited(), sql, params, &mut |row| emit(Row::from_stored(row)))
    }

    pub(crate) fn query_within(
        &self,
        mut budget: Budget,
        sql: &str,
        params: &[Value],
        emit: &mut dyn FnMut(String) -> Result<()>,
    ) -> Result<()> {
        Workspace::new(self.state()).query(&*sql::cache::parse(sql)?, params, &mut budget, emit)
    }

    pub(crate) fn moment(&self) -> &Moment {
        &self.now
    }

    /// Checks a query and its number of parameters, and gives the table that it reads.
    pub fn table_of(sql: &str, params: usize) -> Result<String> {
        let query = sql::cache::parse(sql)?;
        query.check_params(params).map(|()| query.table().into())
    }

    /// Refuses unless the replica holds all of these writes.
    pub fn holds(&self, writes: &Frontier) -> Result<()> {
        writes.check(&self.now, View::Full)
    }

    /// The names of the tables that have rows.
    pub fn tables(&self) -> Result<Vec<String>> {
        let mut tables: Vec<String> = Vec::new();
        loop {
            let (from, count) = (
                tables.last().map_or(vec![cell::FIRST_ROW], |last| cell::table_end(last)),
                tables.len(),
            );
            self.state().scan(&from, None, &mut |cell, _| {
                tables.extend(cell::as_row(cell).map(|(table, _)| table.into()));
                Ok(false)
            })?;
            if tables.len() == count {
                return Ok(tables);
            }
        }
    }

    /// The indexes.
    pub fn indexes(&self) -> Result<Vec<Index>> {
        self.list(cell::INDEX, |cell, _| {
            cell::as_index(cell).map(|(table, columns)| Index { table, columns })
        })
    }

    /// The merge procedures that have a name.
    pub fn procedures(&self) -> Result<Vec<Procedure>> {
        self.list(cell::PROCEDURE_NAME, |name, hash| {
            let source = self
                .state()
                .get(&cell::procedure(hash))?
                .ok_or_else(|| Error::damaged("a procedure is missing"))?;
            Ok(Procedure {
                name: cell::text(&name[1..])?.into(),
                source: cell::text(&source)?.into(),
            })
        })
    }

    fn list<T>(&self, tag: u8, item: impl Fn(&[u8], &[u8]) -> Result<T>) -> Result<Vec<T>> {
        let mut items = Vec::new();
        self.state().scan_tag(tag, &mut |cell, value| {
            items.push(item(cell, value)?);
            Ok(true)
        })?;
        Ok(items)
    }

    pub(crate) fn procedure_hash(&self, name: &str) -> Result<Option<Hash>> {
        Ok(self
            .state()
            .get(&cell::procedure_name(name))?
            .and_then(|hash| hash.first_chunk().copied()))
    }

    /// A write's state, if this replica has heard of it.
    pub fn receipt(&self, id: WriteId) -> Result<Option<Receipt>> {
        let now = self.moment();
        if let Some(receipt) = self.failure(id, id)? {
            return Ok(Some(receipt));
        }
        if let Some(log) = now
            .state
            .committed()
            .log_record(id.log)?
            .filter(|log| (1..=log.head.seq).contains(&id.seq))
        {
            let Some(run) = now.chain.committed_run(id)? else {
                return Ok(Some(Receipt {
                    id,
                    outcome: Outcome::Settled,
                    csn: Some(log.csn.min(now.chain.base().csn)),
                }));
            };
            let index = id.seq - run.first_seq;
            let outcome = if run.merged.contains(&(index as u16)) {
                Outcome::Merged
            } else {
                Outcome::Applied
            };
            return Ok(Some(Receipt { id, outcome, csn: Some(run.first_csn + index) }));
        }
        if let Some(run) = now.pending.first_from(id)?
            && let Some(index) = id.seq.checked_sub(run.first_seq())
        {
            return self.tentative_receipt(&run, index as usize).map(Some);
        }
        self.failure(id.renamed(&[]), id)
    }

    fn failure(&self, listed_as: WriteId, id: WriteId) -> Result<Option<Receipt>> {
        self.state()
            .get(&cell::failure(listed_as))?
            .map(|failure| Ok(Failure::decode(&failure)?.receipt(id)))
            .transpose()
    }

    fn tentative_receipt(&self, run: &Run, index: usize) -> Result<Receipt> {
        Ok(Receipt {
            id: run.id(index),
            outcome: self.now.state.outcome_at(run.position(index))?,
            csn: None,
        })
    }

    /// The writes of this view that the log still holds, in the order in which they take effect.
    ///
    /// With `last`, only that many from the end.
    pub fn log(&self, last: Option<u64>, emit: &mut dyn FnMut(Entry) -> Result<()>) -> Result<()> {
        let (pending, chain) = (&self.now.pending, &self.now.chain);
        let tentative = if self.view == View::Full { pending.backlog().writes() } else { 0 };
        let skipped = last.map_or(0, |last| (chain.last().csn + tentative).saturating_sub(last));
        self.committed_log(skipped.max(chain.hidden_csn()), emit)?;
        let (mut place, mut cursor) = (chain.last().csn, None);
        while tentative > 0
            && let Some((run, author)) = pending.next_run(&mut cursor)?
        {
            for index in (0..run.len()).filter(|&index| place + index as u64 >= skipped) {
                let failure = self.state().get(&cell::failure(run.id(index)))?;
                let listing = failure
                    .as_deref()
                    .map(Failure::decode)
                    .transpose()?
                    .and_then(|failure| failure.listing);
                let reason = listing.map(|listing| listing.reason);
                emit(Entry::new(
                    self.tentative_receipt(&run, index)?,
                    author,
                    run.op_bytes(index),
                    reason,
                ))?;
            }
            place += run.len() as u64;
        }
        Ok(())
    }

    fn committed_log(
        &self,
        after_csn: u64,
        emit: &mut dyn FnMut(Entry) -> Result<()>,
    ) -> Result<()> {
        let (chain, collection) = (&self.now.chain, self.root().collection());
        // Each block but a change of primary has a write, so earlier ones cannot reach `after_csn`.
        let changes = chain.lineage(&self.now.local)?.headers().len() as u64;
        let first_height = chain
            .last()
            .height
            .saturating_sub(chain.last().csn.saturating_sub(after_csn) + changes);
        for stored in chain.stored_blocks().range(&first_height.to_be_bytes(), None)? {
            let stored = stored?;
            let block = StoredBlock::decode(&stored.value)?;
            let last_csn = chain.parse(block.header)?.header.csn;
            if last_csn <= after_csn {
                continue;
            }
            let runs = block.runs(collection).collect::<Result<Vec<_>>>()?;
            let mut csn = last_csn - runs.iter().map(|run| run.len() as u64).sum::<u64>();
            for (run, entry) in runs.iter().zip(&block.entries) {
                let verdicts: Verdicts = codec::decode_stored(entry.verdicts, "verdicts")?;
                let author = self
                    .now
                    .state
                    .committed()
                    .log_record(run.head.log)?
                    .ok_or_else(|| Error::damaged("a log is missing"))?
                    .device;
                for index in 0..run.len() {
                    csn += 1;
                    if csn > after_csn {
                        let verdict = verdicts.of(index);
                        let receipt = Receipt {
                            id: run.id(index),
                            outcome: verdict.outcome(),
                            csn: Some(csn),
                        };
                        emit(Entry::new(receipt, author, run.op_bytes(index), verdict.reason()))?;
                    }
                }
            }
        }
        Ok(())
    }

    /// Whether the error log has this write.
    pub fn is_conflict(&self, id: WriteId) -> Result<bool> {
        Ok(self.failure(id, id)?.is_some())
    }
}
