//! One collection's redb file and its journal: named tables of bytes, in transactions.

mod backend;
mod files;
mod journal;
pub(crate) mod leaves;
pub(crate) mod names;
pub(crate) mod table;
mod txn;

pub(crate) use self::files::{Store, journal_entries};
pub(crate) use self::txn::{ReadTxn, Tables};
