//! What the state is kept in. Only this folder sees inside it.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use super::committed::Committed;
use super::digest::Digest;
use crate::log::ids::Position;
use crate::store::table::{Readable, Table};
use crate::store::{Tables, names};
use crate::{Outcome, Result};

/// The committed cells, the tentative layer above them, and the indexes of both.
pub(crate) struct State<T> {
    pub(super) cells: Committed<T>,
    pub(super) index: Table<T>,
    pub(super) layer: Table<T>,
    pub(super) layer_index: Table<T>,
    pub(super) effects: Table<T>,
    pub(super) reads: Table<T>,
    pub(super) record: StateRecord,
    pub(super) work: Work,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct StateRecord {
    /// Bit `n` is set if `reads` may hold a prefix of `n` bytes.
    pub(super) read_lengths: u64,
    /// The indexes that are built, by table and then columns.
    pub(super) indexes: Vec<BuiltIndex>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct BuiltIndex {
    pub table: String,
    pub columns: Vec<String>,
    pub number: u16,
}

/// What lasts for one transaction.
#[derive(Default)]
pub(super) struct Work {
    /// Kept current while this replica commits.
    pub digest: Option<Digest>,
    /// The tentative writes that must run again.
    pub stale: BTreeSet<Position>,
    /// The tables whose rows may look different in either view.
    pub touched: BTreeSet<String>,
    pub indexes_changed: bool,
}

/// An entry of `effects`.
#[derive(Serialize, Deserialize)]
pub(super) struct Effect {
    pub outcome: Outcome,
    pub cells: Vec<ByteBuf>,
    pub reads: Vec<ByteBuf>,
}

impl<T: Readable> State<T> {
    pub(crate) fn open(
        tables: &impl Tables<Access = T>,
        cells: Committed<T>,
        record: StateRecord,
    ) -> Result<Self> {
        Ok(Self {
            cells,
            index: tables.open(names::INDEX)?,
            layer: tables.open(names::LAYER)?,
            layer_index: tables.open(names::LAYER_INDEX)?,
            effects: tables.open(names::EFFECTS)?,
            reads: tables.open(names::READS)?,
            record,
            work: Work::default(),
        })
    }

    pub(crate) fn into_record(self) -> StateRecord {
        self.record
    }

    pub(crate) fn committed(&self) -> &Committed<T> {
        &self.cells
    }

    /// How the tentative write at `position` ended when it last ran.
    pub(crate) fn outcome_at(&self, position: Position) -> Result<Outcome> {
        Ok(self
            .effects
            .record(&position.0)?
            .map_or(Outcome::Applied, |effect: Effect| effect.outcome))
    }

    /// Whether a change to a cell could make any tentative write stale.
    pub(crate) fn has_readers(&self) -> bool {
        self.record.read_lengths != 0
    }
}
