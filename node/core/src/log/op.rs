//! A write as it is signed, stored and sent. Variants and fields are a format: only append.

use bayou_certs::DeviceId;
use serde::{Deserialize, Serialize};

use super::ids::{Hash, Head, WriteId};
use super::loss::{self, Fork};
use crate::limits::{self, at_most, check_key, check_name};
use crate::{Cause, Error, Level, Result, codec, row};

#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Op<'a> {
    Data(#[serde(borrow)] Data<'a>),
    AddProcedure {
        name: &'a str,
        source: &'a str,
    },
    RemoveProcedure {
        name: &'a str,
    },
    AddIndex(#[serde(borrow)] IndexSpec<'a>),
    RemoveIndex(#[serde(borrow)] IndexSpec<'a>),
    /// Records a certificate, so that members know whom they can revoke and encrypt to.
    Grant {
        #[serde(with = "serde_bytes")]
        certificate: &'a [u8],
    },
    Join,
    Retire,
    Dismiss(WriteId),
    /// Declares that these runs will never commit, which frees the runs that name them.
    Void {
        #[serde(deserialize_with = "codec::list")]
        runs: Vec<Head>,
        /// The last header of the chain that the author has just left for a rival, or empty.
        #[serde(with = "serde_bytes")]
        abandoned: &'a [u8],
    },
    /// Lists in the error log a write that will never commit.
    Lost {
        id: WriteId,
        author: DeviceId,
        reason: &'a str,
        #[serde(with = "serde_bytes")]
        op: &'a [u8],
    },
    /// Level 2.
    Redo(#[serde(borrow)] Redo<'a>),
}

/// Makes a listed write again, unless that has taken effect.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct Redo<'a> {
    /// The entry of the error log, which this dismisses.
    pub listed: WriteId,
    /// The same for every entry that lists this write, and for every redo of it that failed.
    pub claim: WriteId,
    /// The id under which the write itself may commit, if there is one.
    pub origin: Option<WriteId>,
    /// If a twin may have committed under `origin` instead.
    pub fork: Option<Fork>,
    #[serde(with = "serde_bytes")]
    pub op: &'a [u8],
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Data<'a> {
    #[serde(borrow, deserialize_with = "codec::list")]
    pub updates: Vec<Update<'a>>,
    #[serde(borrow, deserialize_with = "codec::list")]
    pub checks: Vec<Check<'a>>,
    #[serde(borrow)]
    pub merge: Option<Merge<'a>>,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Update<'a> {
    pub table: &'a str,
    pub key: &'a str,
    #[serde(borrow)]
    pub change: Change<&'a str>,
}

/// Rows, fields and amounts are JSON text.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Change<S> {
    Put(S),
    Delete,
    Set(S),
    Add { field: S, by: S },
}

impl Change<String> {
    pub(crate) fn borrowed(&self) -> Change<&str> {
        match self {
            Self::Put(row) => Change::Put(row),
            Self::Delete => Change::Delete,
            Self::Set(fields) => Change::Set(fields),
            Self::Add { field, by } => Change::Add { field, by },
        }
    }
}

/// `params` and `expect` are JSON arrays.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Check<'a> {
    pub query: &'a str,
    pub params: &'a str,
    pub expect: &'a str,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Merge<'a> {
    /// For people; `procedure` decides what runs.
    pub name: &'a str,
    pub procedure: Hash,
    pub args: &'a str,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct IndexSpec<'a> {
    pub table: &'a str,
    #[serde(borrow, deserialize_with = "codec::list")]
    pub columns: Vec<&'a str>,
}

struct Nature {
    level: Level,
    is_redoable: bool,
    is_guarded: bool,
}

impl<'a> Op<'a> {
    pub(crate) fn decode(bytes: &'a [u8]) -> Result<Self> {
        codec::decode(bytes, "write")
    }

    /// The write that an encoded listing or redo is about, if that lost a fork.
    pub(crate) fn forked_write(bytes: &[u8]) -> Option<(WriteId, Fork)> {
        // Nearly all writes are `Data`, the first variant, and need no decoding.
        match Op::decode(Some(bytes).filter(|bytes| bytes.first() != Some(&0))?) {
            Ok(Op::Lost { id, reason, .. }) => Some(id).zip(loss::fork(reason)),
            Ok(Op::Redo(redo)) => redo.origin.zip(redo.fork),
            _ => None,
        }
    }

    /// The lowest level at which every replica knows what it means.
    pub(crate) fn level(&self) -> Level {
        self.nature().level
    }

    /// Whether it changes rows, procedures or indexes, and so is worth making again.
    pub(crate) fn is_redoable(&self) -> bool {
        self.nature().is_redoable
    }

    /// Whether running it takes a budget of work.
    pub(crate) fn is_guarded(&self) -> bool {
        self.nature().is_guarded
    }

    /// The matches that decide about every `Op` have no catch-all arm, so the compiler lists them for a new one.
    fn nature(&self) -> Nature {
        let plain = Nature { level: Level::ONE, is_redoable: false, is_guarded: false };
        match self {
            Self::Data(data) => Nature {
                is_redoable: true,
                is_guarded: !data.checks.is_empty() || data.merge.is_some(),
                ..plain
            },
            Self::AddProcedure { .. } | Self::AddIndex(_) => {
                Nature { is_redoable: true, is_guarded: true, ..plain }
            }
            Self::RemoveProcedure { .. } | Self::RemoveIndex(_) => {
                Nature { is_redoable: true, ..plain }
            }
            Self::Grant { .. } => Nature { is_guarded: true, ..plain },
            Self::Join
            | Self::Retire
            | Self::Dismiss(_)
            | Self::Void { .. }
            | Self::Lost { .. } => plain,
            Self::Redo(_) => Nature { level: Level::TWO, is_guarded: true, ..plain },
        }
    }

    /// The updates, if they are all that there is and read nothing.
    pub(crate) fn blind_updates(&self) -> Option<&[Update<'a>]> {
        let Self::Data(data) = self else { return None };
        let blind = |update: &Update| matches!(update.change, Change::Put(_) | Change::Delete);
        (!self.is_guarded() && data.updates.iter().all(blind)).then_some(&data.updates)
    }

    /// Checks shape and limits. SQL and scripts are left to execution, where a fault is a conflict.
    pub(crate) fn validate(&self, encoded_bytes: usize) -> Result<()> {
        // These two hold another write, which may itself be of the largest size.
        if !matches!(self, Self::Lost { .. } | Self::Redo(_)) {
            at_most("the write", encoded_bytes, limits::WRITE_BYTES)?;
        }
        match self {
            Self::Data(data) => data.validate(),
            Self::AddProcedure { name, source } => {
                check_name("the procedure's name", name)?;
                at_most("the procedure", source.len(), limits::SOURCE_BYTES)
            }
            Self::RemoveProcedure { name } => check_name("the procedure's name", name),
            Self::AddIndex(index) | Self::RemoveIndex(index) => index.validate(),
            Self::Lost { reason, op, .. } => {
                at_most("the reason", reason.len(), limits::REASON_BYTES)?;
                at_most("the lost write", op.len(), limits::WRITE_BYTES + 2 * limits::KEY_BYTES)
            }
            Self::Redo(redo) => redo.validate(),
            Self::Grant { .. }
            | Self::Join
            | Self::Retire
            | Self::Dismiss(_)
            | Self::Void { .. } => Ok(()),
        }
    }
}

impl Redo<'_> {
    fn validate(&self) -> Result<()> {
        let op = Op::decode(self.op)?;
        if !op.is_redoable() {
            return Err(Error::invalid(
                "only a write of rows, a procedure or an index can be made again",
            ));
        }
        if self.origin.is_some_and(|origin| origin.renamed(self.op) != self.claim) {
            return Err(Error::invalid("a redo claims another write than the one that it holds"));
        }
        op.validate(self.op.len())
    }
}

impl Data<'_> {
    fn validate(&self) -> Result<()> {
        if self.updates.len().max(self.checks.len()) > limits::LIST_ITEMS {
            return Err(Error::invalid(format!(
                "the write has too many updates or checks; the limit is {}",
                limits::LIST_ITEMS
            )));
        }
        if !self.updates.is_empty() && self.merge.is_some() && self.checks.is_empty() {
            return Err(Error::invalid(
                "the write has an update and a merge procedure but no check, so the procedure \
                 could never run; add a check, or drop one of the two",
            ));
        }
        for (index, update) in self.updates.iter().enumerate() {
            update.validate().map_err(|error| error.at(format_args!("update {}", index + 1)))?;
        }
        for check in &self.checks {
            at_most("a check's query", check.query.len(), limits::SOURCE_BYTES)?;
            at_most("a check's parameter list", check.params.len(), limits::SOURCE_BYTES)?;
            row::check_json(check.params)?;
            row::check_json(check.expect)?;
        }
        self.merge.as_ref().map_or(Ok(()), |merge| {
            check_name("the procedure's name", merge.name)?;
            row::check_json(merge.args)
        })
    }
}

impl Update<'_> {
    fn validate(&self) -> Result<()> {
        check_name("the table's name", self.table)?;
        check_key(self.key)?;
        match self.change {
            Change::Put(row) | Change::Set(row) => row::check_row(row),
            Change::Delete => Ok(()),
            Change::Add { field: "_key", .. } => Err(Error::invalid("`_key` cannot be added to")),
            Change::Add { by, .. } => match by.parse::<serde_json::Number>() {
                Ok(_) => row::check_json(by),
                Err(_) => Err(Error::invalid("`by` must be a number")),
            },
        }
    }
}

impl IndexSpec<'_> {
    fn validate(&self) -> Result<()> {
        check_name("the table's name", self.table)?;
        if !(1..=limits::INDEX_COLUMNS).contains(&self.columns.len()) {
            return Err(Error::invalid(format!(
                "an index has from 1 to {} columns, not {}",
                limits::INDEX_COLUMNS,
                self.columns.len()
            )));
        }
        self.columns.iter().try_for_each(|column| check_name("the column's name", column))
    }
}

/// A checked and encoded write, ready to be signed.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Draft {
    pub(crate) bytes: Vec<u8>,
    pub(crate) guarded: bool,
    pub(crate) level: Level,
}

impl Draft {
    pub(crate) fn new(op: &Op) -> Result<Self> {
        let bytes = codec::encode(op);
        op.validate(bytes.len())?;
        Ok(Self { bytes, guarded: op.is_guarded(), level: op.level() })
    }

    /// Stores a merge procedure under a name.
    pub fn add_procedure(name: &str, source: &str) -> Result<Self> {
        // A procedure is pinned by its hash, which should not depend on the editor that saved it.
        let source = &source.replace("\r\n", "\n");
        crate::procedure::check(source).map_err(|error| {
            error.at(format_args!("procedure {name}")).because(Cause::BadProcedure)
        })?;
        Self::new(&Op::AddProcedure { name, source })
    }

    /// Frees a procedure's name.
    pub fn remove_procedure(name: &str) -> Result<Self> {
        Self::new(&Op::RemoveProcedure { name })
    }

    /// Adds an index.
    pub fn add_index(table: &str, columns: &[&str]) -> Result<Self> {
        Self::new(&Op::AddIndex(IndexSpec { table, columns: columns.to_vec() }))
    }

    /// Removes an index.
    pub fn remove_index(table: &str, columns: &[&str]) -> Result<Self> {
        Self::new(&Op::RemoveIndex(IndexSpec { table, columns: columns.to_vec() }))
    }

    /// Takes a write off the list of conflicts.
    pub fn dismiss(id: WriteId) -> Result<Self> {
        Self::new(&Op::Dismiss(id))
    }

    /// Records one of the [`marks`](super::marks).
    pub(crate) fn mark(mark: Head) -> Result<Self> {
        Self::new(&Op::Void { runs: vec![mark], abandoned: &[] })
    }

    /// The size of the encoded write.
    pub fn size(&self) -> usize {
        self.bytes.len()
    }
}

/// Splits writes that are saved together into runs.
pub(crate) fn split_into_runs(mut drafts: &[Draft]) -> impl Iterator<Item = &[Draft]> {
    std::iter::from_fn(move || {
        let (mut bytes, mut guarded) = (0, 0);
        let fitting = drafts.iter().take_while(|draft| {
            bytes += draft.size() + 1;
            guarded += usize::from(draft.guarded);
            bytes <= limits::RUN_TARGET_BYTES && guarded <= limits::RUN_GUARDED_WRITES
        });
        let count = fitting.count().max(1);
        let (run, rest) = drafts.split_at_checked(count)?;
        drafts = rest;
        Some(run)
    })
}
