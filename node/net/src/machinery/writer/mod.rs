//! The one thread that owns the engine, and the ways in and out of it.

pub(crate) mod feeds;
pub(crate) mod outlet;
pub(crate) mod pump;
pub(crate) mod thread;
