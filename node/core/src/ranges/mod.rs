//! Finds the ranges in which two tables of cells differ, at a cost that follows the difference.
//!
//! The receiver of a snapshot cuts its table into ranges and sends a fingerprint of each. The sender
//! replaces a range that differs if it is small, and else has the receiver cut it further.

mod answer;
mod question;
mod search;

pub(crate) use self::answer::{Patch, Verdict};
pub(crate) use self::question::{END, Question, is_cell};
#[cfg(test)]
pub(crate) use self::question::{Holding, Range};
pub(crate) use self::search::Search;
