//! The data directory, and the files in it and beside it.

mod certificate;
pub(crate) mod directory;
pub(crate) mod disk;
pub(crate) mod host;
mod marker;
