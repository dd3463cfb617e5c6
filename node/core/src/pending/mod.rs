//! Tentative runs: keeping them in their order, and running their writes on the state.

mod authors;
mod runner;
mod runs;

pub(crate) use self::authors::{Author, Authors};
pub(crate) use self::runner::{RunContext, Runner};
pub(crate) use self::runs::{Backlog, Pending, StoredRun};
