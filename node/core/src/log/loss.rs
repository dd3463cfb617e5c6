//! Why a write was listed as lost, as its entry in the error log says it.
//!
//! The entry's name is a hash, so its reason is the only place that keeps the write's own id. That
//! makes the reason's start, `write ID `, and the wording for a fork, part of the stored format.

use data_encoding::HEXLOWER;
use serde::{Deserialize, Serialize};

use super::ids::{Commit, ShortHash, WriteId};
use crate::codec;
use crate::limits::REASON_BYTES;

const FAILED: &str = "failed: ";
const FORKED: &str = "was made by two copies of one device, and the other copy's log was committed";

/// Comes between that wording and the [`Fork`]. Release 1 gives none.
const EVIDENCE: &str = "; evidence: ";

/// Tells a write from its twin, which another copy of its device signed under the same id.
///
/// On a rival chain the other copy may have won, and the state does not say which.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Fork {
    /// The run that lost.
    pub run: ShortHash,
    /// It has lost on every chain that has this commit.
    pub lost_at: Commit,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Loss {
    /// Another write has committed under its id.
    Forked(Fork),
    CutOff,
    Stranded,
    HeldBack,
}

impl Loss {
    pub(crate) fn reason(self, id: WriteId) -> String {
        let why = match self {
            Self::Forked(fork) => {
                &format!("{FORKED}{EVIDENCE}{}", HEXLOWER.encode(&codec::encode(&fork)))
            }
            Self::CutOff => "follows commits that were lost to a rival chain",
            Self::Stranded => {
                "was read from a damaged store, and follows writes that the peer of the rebuild lacked"
            }
            Self::HeldBack => {
                "was made through a server, and follows writes that had not reached its author when it retired"
            }
        };
        format!("write {id} {why}")
    }
}

/// The reason for listing again a write that had failed on a chain of commits that is gone.
pub(crate) fn relisted(id: WriteId, reason: &str) -> String {
    let mut reason = format!("write {id} {FAILED}{reason}");
    reason.truncate(reason.floor_char_boundary(REASON_BYTES));
    reason
}

/// The reason that people are shown, which for a write that was listed again is why it failed.
pub(crate) fn shown<'r>(name: WriteId, reason: &'r str, op: &[u8]) -> &'r str {
    let first = signed_id(name, reason, op)
        .and_then(|id| reason.strip_prefix(&format!("write {id} {FAILED}")));
    let is_fork = fork(reason).is_some();
    first.or(reason.split(EVIDENCE).next().filter(|_| is_fork)).unwrap_or(reason)
}

/// The id that the write listed as `name` was signed under.
pub(crate) fn signed_id(name: WriteId, reason: &str, op: &[u8]) -> Option<WriteId> {
    let id: WriteId = reason.strip_prefix("write ")?.split_once(' ')?.0.parse().ok()?;
    (id.renamed(op) == name).then_some(id)
}

/// As [`signed_id`], unless that id has come to mean another write.
pub(crate) fn origin(name: WriteId, reason: &str, op: &[u8]) -> Option<WriteId> {
    signed_id(name, reason, op).filter(|id| !reason.starts_with(&format!("write {id} {FORKED}")))
}

/// The evidence in the reason for a write that lost a fork.
pub(crate) fn fork(reason: &str) -> Option<Fork> {
    let (_, why) = reason.strip_prefix("write ")?.split_once(' ')?;
    let evidence = why.strip_prefix(FORKED)?.strip_prefix(EVIDENCE)?;
    codec::decode(&HEXLOWER.decode(evidence.as_bytes()).ok()?, "evidence").ok()
}
