//! Everything that reaches other devices. One task, the driver, owns the libp2p swarm, and the
//! [`handle`] sends it commands.

pub(crate) mod address;
mod command;
mod conversation;
mod discovery;
pub(crate) mod driver;
pub(crate) mod handle;
pub(crate) mod identity;
pub(crate) mod link;
mod mesh;
mod metered;
mod neighbours;
pub(crate) mod pipe;
mod reservations;
mod round;
pub(crate) mod serving;
mod streams;
mod swarm;
pub(crate) mod tcp;
#[cfg(test)]
mod tests;
