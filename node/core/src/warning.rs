//! What is wrong with a replica, and needs attention.

use serde::{Deserialize, Serialize};

/// Something that needs attention: a kind for programs, and a message for people.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[non_exhaustive]
pub struct Warning {
    /// What is wrong.
    pub kind: WarningKind,
    /// The particulars, and what to do.
    pub message: String,
}

/// What a [`Warning`] is about.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum WarningKind {
    /// No commit has reached this replica yet.
    NoCommit,
    /// Writes are tentative, and no commit has come for a while.
    PrimaryUnseen,
    /// Writes are tentative, and the primary has retired or been revoked.
    PrimaryGone,
    /// Writes that this device made through a server follow others that its replica lacks.
    HeldBack,
    /// Very many writes are tentative.
    Backlog,
    /// A peer's clock is far from this device's.
    PeerClock,
    /// This device's certificate expires soon.
    Expiring,
    /// This device's certificate has expired, or was revoked.
    Unauthorized,
    /// Retiring began, and did not finish.
    Retiring,
    /// Another running copy of this primary is committing, so this one has stopped.
    ClonedPrimary,
    /// One primary handed over to two different devices.
    TwoPrimaries,
    /// The store would not open.
    StoreUnopened,
    /// The store's files were removed or replaced while they were open.
    StoreDisplaced,
    /// The last attempt to save something failed, as on a full disk.
    Disk,
    /// The store was not closed cleanly, and its journal was gone.
    JournalMissing,
    /// This replica, or a peer, will not give up most of its commits to a rival chain.
    Standoff,
    /// An upgrade was lost with a chain of commits, and has not committed again.
    LevelLost,
    /// This primary's clock has leapt ahead, and no peer agrees with it.
    ClockAhead,
    /// A page of the store fails its check. A primary commits nothing until it is rebuilt.
    Damaged,
    /// The committed data differs from what the primary signed.
    WrongDigest,
    /// The data directory has a store key, and some of its files could not be encrypted yet.
    Unencrypted,
}

impl Warning {
    #[doc(hidden)]
    pub fn new(kind: WarningKind, message: impl Into<String>) -> Self {
        Self { kind, message: message.into() }
    }
}
