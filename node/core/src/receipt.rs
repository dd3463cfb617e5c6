//! What became of a write.

use std::fmt;

use bayou_certs::DeviceId;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::log::marks::Mark;
use crate::log::op::Op;
use crate::{Write, WriteId};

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

/// A write with its content, as the log and the list of conflicts show it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[non_exhaustive]
pub struct Entry {
    /// Its name and state.
    #[serde(flatten)]
    pub receipt: Receipt,
    /// What it is about.
    pub kind: EntryKind,
    /// The device that signed it.
    pub author: DeviceId,
    /// Its updates, checks and merge; empty unless the kind is [`EntryKind::Data`].
    #[serde(flatten)]
    #[cfg_attr(feature = "schema", schemars(skip))]
    pub write: Write,
    /// What a write of another kind says.
    #[serde(default, skip_serializing_if = "Value::is_null")]
    pub detail: Value,
    /// Why it is a conflict or was denied.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub reason: Option<String>,
    /// The entry of the list of conflicts that this write makes again.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[cfg_attr(feature = "schema", schemars(with = "Option<String>"))]
    pub redoes: Option<WriteId>,
}

/// What a write is about.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum EntryKind {
    /// It changes rows.
    Data,
    /// It adds or removes a merge procedure.
    Procedure,
    /// It adds or removes an index.
    Index,
    /// It records a certificate.
    Grant,
    /// Its author joins.
    Join,
    /// Its author retires.
    Retire,
    /// It takes a write off the list of conflicts.
    Dismiss,
    /// It declares that other writes will never commit.
    Lost,
    /// It raises the collection's level, or says which level its author's build can reach.
    Level,
}

impl Entry {
    pub(crate) fn new(receipt: Receipt, author: DeviceId, op: &[u8], reason: Option<&str>) -> Self {
        let mut write = Write::new();
        let (kind, detail) = match Op::decode(op) {
            Ok(Op::Data(data)) => {
                write = Write::from_data(&data);
                (EntryKind::Data, Value::Null)
            }
            Ok(Op::AddProcedure { name, source }) => {
                (EntryKind::Procedure, json!({"add": name, "source": source}))
            }
            Ok(Op::RemoveProcedure { name }) => (EntryKind::Procedure, json!({"remove": name})),
            Ok(Op::AddIndex(on)) => {
                (EntryKind::Index, json!({"add": on.table, "columns": on.columns}))
            }
            Ok(Op::RemoveIndex(on)) => {
                (EntryKind::Index, json!({"remove": on.table, "columns": on.columns}))
            }
            Ok(Op::Grant { chain }) => {
                (EntryKind::Grant, json!({"certificate": bayou_certs::CertId::of(chain)}))
            }
            Ok(Op::Join) => (EntryKind::Join, Value::Null),
            Ok(Op::Retire) => (EntryKind::Retire, Value::Null),
            Ok(Op::Dismiss(id)) => (EntryKind::Dismiss, json!({"write": id})),
            Ok(Op::Void { runs, .. }) => match Mark::among(&runs) {
                Some(Mark::Reach(level)) => (EntryKind::Level, json!({"reaches": level})),
                Some(Mark::Upgrade(level)) => (EntryKind::Level, json!({"upgrade": level})),
                None => (
                    EntryKind::Lost,
                    json!({"through": runs.iter().map(|head| head.last_write()).collect::<Vec<_>>()}),
                ),
            },
            // Only an unchecked listing can hold a redo within a redo, and that may nest without end.
            Ok(Op::Redo(redo)) if Op::decode(redo.op).is_ok_and(|op| op.is_redoable()) => {
                return Self {
                    redoes: Some(redo.listed),
                    ..Self::new(receipt, author, redo.op, reason)
                };
            }
            Ok(Op::Lost { id, .. }) => (EntryKind::Lost, json!({"write": id})),
            Ok(Op::Redo(_)) | Err(_) => (EntryKind::Lost, Value::Null),
        };
        Self { receipt, kind, author, write, detail, reason: reason.map(Into::into), redoes: None }
    }
}
