//! Levels: how much of Bayou a collection may use, and a build can follow.
//!
//! A block's level is the version byte of its header, and a run's that of the run. So a build that
//! cannot follow a level refuses its records, rather than misjudge them.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::{Error, Result};

/// A set of features that every replica of a collection must know.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Level(u8);

impl Level {
    /// What release 1 knows.
    pub const ONE: Self = Self(1);
    /// Adds writes that make a listed write again.
    pub const TWO: Self = Self(2);
    /// The highest that this build can follow.
    pub const NEWEST: Self = Self::TWO;

    /// Refuses a number that names no level of this build.
    pub fn new(number: u8) -> Result<Self> {
        if (Self::ONE.0..=Self::NEWEST.0).contains(&number) {
            return Ok(Self(number));
        }
        Err(Error::invalid(format!(
            "there is no level {number}; this build has levels 1 to {}",
            Self::NEWEST
        )))
    }

    /// The level that this build shares with whoever claims `number`.
    pub(crate) fn at_most(number: u8) -> Self {
        Self(number).clamp(Self::ONE, Self::NEWEST)
    }

    /// The level of a signed record, from its version byte.
    pub(crate) fn of_record(bytes: &[u8]) -> Self {
        bytes.first().map_or(Self::ONE, |version| Self::at_most(*version))
    }

    /// Its number, from 1.
    pub fn number(self) -> u8 {
        self.0
    }
}

impl Default for Level {
    fn default() -> Self {
        Self::ONE
    }
}

impl fmt::Display for Level {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.0.fmt(f)
    }
}
