//! Why a write was listed as lost, as its entry in the error log says it.
//!
//! The entry's name is a hash, so its reason is the only place that keeps the write's own id. That
//! makes the reason's start, `write ID `, and the wording for a fork, part of the stored format.

use super::ids::WriteId;
use crate::limits::REASON_BYTES;

const FAILED: &str = "failed: ";
const FORKED: &str = "was made by two copies of one device, and the other copy's log was committed";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Loss {
    /// Another write has committed under its id.
    Forked,
    CutOff,
    Stranded,
    HeldBack,
}

impl Loss {
    pub(crate) fn reason(self, id: WriteId) -> String {
        let why = match self {
            Self::Forked => FORKED,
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
    first.unwrap_or(reason)
}

/// The id that the write listed as `name` was signed under.
pub(crate) fn signed_id(name: WriteId, reason: &str, op: &[u8]) -> Option<WriteId> {
    let id: WriteId = reason.strip_prefix("write ")?.split_once(' ')?.0.parse().ok()?;
    (id.renamed(op) == name).then_some(id)
}

/// As [`signed_id`], unless that id has come to mean another write.
pub(crate) fn origin(name: WriteId, reason: &str, op: &[u8]) -> Option<WriteId> {
    signed_id(name, reason, op).filter(|id| reason != Loss::Forked.reason(*id))
}
