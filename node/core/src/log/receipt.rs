//! What became of a write.

use std::fmt;

use serde::{Deserialize, Serialize};

use super::ids::WriteId;

/// How a write ended when it was last run.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Outcome {
    /// Its checks held, and its update was applied.
    Applied,
    /// Its merge procedure ran, and what that wrote was applied.
    Merged,
    /// It changed nothing, and is listed among the conflicts with a reason.
    Conflict,
    /// Its author had no right to make it. It changed nothing, and is listed among the conflicts.
    Denied,
    /// It was applied or merged; the log that said which has been compacted.
    Settled,
}

impl fmt::Display for Outcome {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.pad(match self {
            Self::Applied => "applied",
            Self::Merged => "merged",
            Self::Conflict => "conflict",
            Self::Denied => "denied",
            Self::Settled => "settled",
        })
    }
}

/// A write's state. Until it has a `csn` the write is tentative, and its outcome may change.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[non_exhaustive]
pub struct Receipt {
    /// The write's name, the same on every replica.
    #[cfg_attr(feature = "schema", schemars(with = "String"))]
    pub id: WriteId,
    /// How it ended.
    pub outcome: Outcome,
    /// Its place in the final order, or an upper bound for a settled write.
    pub csn: Option<u64>,
}

impl Receipt {
    /// Whether the outcome is final.
    pub fn is_committed(&self) -> bool {
        self.csn.is_some()
    }
}
