//! The chain of commits: keeping blocks, committing runs into the state, and what a primary needs to sign.

mod blocks;
mod checks;
mod clock;
mod clones;
mod committer;
mod open_block;
mod retention;

pub(crate) use self::blocks::{ChainRecord, CommitChain, StoredBlock};
pub(crate) use self::checks::{check_body, check_headers, runs_of};
pub(crate) use self::clock::ClockWatch;
pub(crate) use self::clones::CloneWatch;
pub(crate) use self::committer::{Committer, Judge, log_changes};
pub(crate) use self::open_block::{OpenBlock, Sealing};
pub use self::retention::Retention;
