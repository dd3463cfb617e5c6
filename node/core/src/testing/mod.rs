//! Real engines and real redb on a simulated clock, disk and network. Only Bayou's own tests use this.

#![allow(missing_docs, reason = "not part of the product")]

mod client;
mod disk;
pub mod fuzz;
mod harm;
mod host;
mod model;
mod promises;
mod replay;
mod simulator;
pub(crate) mod visits;
mod wires;
mod world;

pub use self::disk::{Files, MemoryDisk};
pub use self::simulator::{Faults, Tally, simulate};
pub use self::wires::{Line, Wire};
pub use self::world::World;
#[cfg(test)]
pub(crate) use self::{
    client::ClientMachine,
    model::{Action, REBOOK},
    wires::{frames_of, link_from},
};
pub use crate::procedure::HOSTILE;

pub use self::harm::harm_stores;
#[cfg(test)]
pub(crate) use self::world::seeded_keys;
pub(crate) use crate::panics::caught_panics;
