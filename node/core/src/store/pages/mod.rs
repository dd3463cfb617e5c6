//! The layer beneath redb, which checks every page that is read, and encrypts if there is a key.
//!
//! A file is redb's pages at redb's offsets, then a table with one check for each page, and last a
//! copy of the header. `docs/formats.md` specifies the bytes.

mod copy;
mod file;
mod guard;
mod header;
#[cfg(test)]
mod tests;

pub use self::copy::copy_store;
pub(super) use self::file::{Found, Pages, Suspect};
pub(super) use self::header::is_plain;

pub(super) const PAGE_BYTES: u64 = 4096;
/// Of a store: its pages, its tables and its journal together.
pub(super) const FORMAT: u32 = 2;
