//! One collection's redb file and its journal: named tables of bytes, in transactions.

mod backend;
mod failure;
mod files;
mod journal;
pub(crate) mod leaves;
pub(crate) mod names;
mod opening;
mod pages;
mod patched;
pub(crate) mod table;
mod txn;

pub(crate) use self::files::Store;
pub use self::files::settle_store;
pub(crate) use self::opening::journal_entries;
pub use self::pages::copy_store;
pub(crate) use self::txn::{ReadTxn, Tables};
