//! The one thread that owns the engine, and the ways in and out of it.

pub(crate) mod feeds;
mod log;
mod outlet;
pub(crate) mod pump;
pub(crate) mod thread;
