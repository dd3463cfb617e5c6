//! The SQL subset: one table of JSON rows, with SQLite's meaning. `docs/sql.md` describes it.

mod aggregate;
pub(crate) mod cache;
mod cost;
mod eval;
mod expr;
mod fields;
mod like;
#[cfg(test)]
pub(crate) mod oracle;
mod order;
mod parse;
mod plan;
mod render;
mod run;
mod scalar;
#[cfg(test)]
mod tests;
mod tokens;

use serde_json::Value;

pub(crate) use order::index_key;

use crate::budget::Budget;
use crate::{Error, Result};

/// A parsed `SELECT`, which can be run any number of times.
#[derive(Debug)]
pub(crate) struct Query(expr::Select);

impl Query {
    /// What a budget should be charged for parsing each byte of SQL, whether cached or not.
    pub(crate) const PARSE_UNITS_PER_BYTE: u64 = 150;

    pub(crate) fn parse(sql: &str) -> Result<Self> {
        parse::select(sql).map(Self)
    }

    pub(crate) fn table(&self) -> &str {
        &self.0.table
    }

    pub(crate) fn check_params(&self, count: usize) -> Result<()> {
        let wanted = self.0.params;
        if count == wanted {
            return Ok(());
        }
        let plural = if wanted == 1 { "" } else { "s" };
        Err(Error::invalid(format!("the query takes {wanted} parameter{plural}, and got {count}")))
    }

    /// Emits each row of the result as the text of a JSON object.
    ///
    /// The result, any error and the budget spent do not depend on the order in which
    /// [`Source::scan_index`] visits rows.
    pub(crate) fn run(
        &self,
        params: &[Value],
        source: &mut dyn Source,
        budget: &mut Budget,
        emit: &mut dyn FnMut(String) -> Result<()>,
    ) -> Result<()> {
        self.check_params(params.len())?;
        run::select(&self.0, params, source, budget, emit)
    }
}

/// Takes a key and its row, and says whether to go on.
pub(crate) type Visit<'a> = &'a mut dyn FnMut(&str, &str) -> Result<bool>;

/// The byte strings from `from` up to but excluding `to`, which is greater. `None` is no end.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Span {
    pub from: Vec<u8>,
    pub to: Option<Vec<u8>>,
}

/// The rows of a query's table.
pub(crate) trait Source {
    /// The columns of each index. A column may be a dotted path.
    fn indexes(&self) -> Vec<Vec<String>>;

    fn row(&mut self, key: &str) -> Result<Option<String>>;

    /// Visits, in key order, the rows whose key's UTF-8 bytes lie in `span`.
    fn scan_keys(&mut self, span: &Span, visit: Visit<'_>) -> Result<()>;

    /// Visits, once each and in any order, the rows whose [`index_key`] lies in `span`.
    fn scan_index(&mut self, index: usize, span: &Span, visit: Visit<'_>) -> Result<()>;
}
