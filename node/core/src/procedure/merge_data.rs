//! What a procedure needs of the rows that it runs on.

use crate::Result;
use crate::budget::Budget;

/// The rows that a procedure reads and writes, with its own changes showing.
///
/// An implementation spends budget for its own work. Any error from it ends the procedure.
pub(crate) trait MergeData {
    /// The row's JSON text.
    fn get(&mut self, table: &str, key: &str, budget: &mut Budget) -> Result<Option<String>>;

    /// The JSON text of each row of the result.
    fn query(
        &mut self,
        sql: &str,
        params: &[serde_json::Value],
        budget: &mut Budget,
    ) -> Result<Vec<String>>;

    /// `row` is a canonical JSON object without a top-level `_key`.
    fn put(&mut self, table: &str, key: &str, row: String) -> Result<()>;

    fn delete(&mut self, table: &str, key: &str) -> Result<()>;
}
