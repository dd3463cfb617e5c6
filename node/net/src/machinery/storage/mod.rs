//! The data directory, and the files in it and beside it.

mod certificate;
pub(crate) mod directory;
pub(crate) mod disk;
mod encrypting;
mod erasing;
pub(crate) mod host;
mod marker;
pub(crate) mod names;
pub(crate) mod plain;
pub(crate) mod scratch;
pub(crate) mod vault;
