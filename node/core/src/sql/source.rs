//! What a query needs of the table that it reads.

use crate::Result;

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
    ///
    /// [`index_key`]: super::order::index_key
    fn scan_index(&mut self, index: usize, span: &Span, visit: Visit<'_>) -> Result<()>;
}
