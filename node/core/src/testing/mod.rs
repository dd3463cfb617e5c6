//! Real engines and real redb on a simulated clock, disk and network. Only Bayou's own tests use this.

#![allow(missing_docs, reason = "not part of the product")]

mod client;
mod disk;
pub mod fuzz;
mod host;
mod model;
mod promises;
mod replay;
mod simulator;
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

thread_local! {
    static CAUGHT_PANICS: std::cell::Cell<u64> = const { std::cell::Cell::new(0) };
}

/// The product turns a panic into an error, which must not hide it from a test.
pub(crate) fn note_panic() {
    CAUGHT_PANICS.set(caught_panics() + 1);
}

pub(crate) fn caught_panics() -> u64 {
    CAUGHT_PANICS.get()
}
