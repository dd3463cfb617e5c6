//! Puts the stores, the writer and the network together, and starts and stops them.

pub(crate) mod runtime;
pub(crate) mod stores;
