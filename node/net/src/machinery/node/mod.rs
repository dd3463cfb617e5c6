//! Puts the stores, the writer and the network together, and starts and stops them.

mod audits;
mod clients;
mod joining;
mod life;
pub(crate) mod machine;
pub(crate) mod running;
mod runtime;
pub(crate) mod settings;
mod stores;
