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
mod source;
#[cfg(test)]
mod tests;
mod tokens;

use serde_json::Value;

pub(crate) use order::index_key;
pub(crate) use source::{Source, Span, Visit};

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
