//! A write with its content, as people are shown it.

use bayou_certs::DeviceId;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::log::marks::Mark;
use crate::log::op::Op;
use crate::{Receipt, Write, WriteId};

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
            Ok(Op::Grant { certificate }) => {
                (EntryKind::Grant, json!({"certificate": bayou_certs::CertId::of(certificate)}))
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
