//! Where the model stands after a log of writes, with the rules by which each counts at most once.

use std::collections::{BTreeMap, BTreeSet};

use super::model::{Action, Rows};
use crate::log::ids::Hash;
use crate::log::op::Op;
use crate::{Outcome, WriteId};

#[derive(Clone, Default)]
pub(super) struct Replay {
    pub rows: Rows,
    has_procedures: bool,
    /// By action: its id and outcome, and its block's height if it is committed.
    pub done: BTreeMap<usize, (WriteId, Outcome, Option<u64>)>,
    /// The hash of each block so far.
    pub blocks: Vec<Hash>,
    /// Every committed write, with its block's height.
    pub committed: BTreeMap<WriteId, u64>,
    /// Writes, by id and content, that commits have said will never take effect themselves.
    struck: BTreeSet<(WriteId, Vec<u8>)>,
    /// The actions that someone has made again, each with whether that took effect.
    pub redone: BTreeMap<usize, bool>,
}

/// One write of the log.
pub(super) struct Turn<'a> {
    pub id: WriteId,
    pub bytes: &'a [u8],
    pub is_denied: bool,
    pub height: Option<u64>,
    /// The primary could not tell it from its twin, which it no longer had.
    pub is_in_doubt: bool,
}

impl Replay {
    pub(super) fn has_struck_any(&self) -> bool {
        !self.struck.is_empty()
    }

    pub(super) fn has_in_effect(&self, action: usize) -> bool {
        self.redone.get(&action) == Some(&true)
            || self.done.get(&action).is_some_and(|(_, outcome, _)| takes_effect(*outcome))
    }

    /// The outcome that a write has whatever it says, if there is one.
    fn foregone(&self, turn: &Turn) -> Option<Outcome> {
        let is_struck = || self.struck.contains(&(turn.id, turn.bytes.to_vec()));
        if turn.is_denied {
            Some(Outcome::Denied)
        } else {
            (turn.is_in_doubt || is_struck()).then_some(Outcome::Conflict)
        }
    }

    /// Takes in what any write does beside changing rows.
    pub(super) fn note(&mut self, turn: &Turn, op: &Op) {
        self.committed.extend(turn.height.map(|height| (turn.id, height)));
        match op {
            Op::AddProcedure { .. } => self.has_procedures |= self.foregone(turn).is_none(),
            Op::Lost { id, op, .. }
                if turn.height.is_some() && !turn.is_denied && !turn.is_in_doubt =>
            {
                self.struck.insert((*id, op.to_vec()));
            }
            _ => {}
        }
    }

    pub(super) fn run(&mut self, turn: &Turn, (number, action): (usize, &Action)) -> Outcome {
        let outcome = self.foregone(turn).unwrap_or_else(|| {
            assert!(!self.has_in_effect(number), "write {} takes effect after its redo", turn.id);
            action.run(&mut self.rows, self.has_procedures)
        });
        let earlier = self.done.insert(number, (turn.id, outcome, turn.height));
        assert!(earlier.is_none(), "write {} takes effect twice", turn.id);
        outcome
    }

    /// `original` is the id and the content of the write that is made again, as far as the redo knows them.
    pub(super) fn redo(
        &mut self,
        turn: &Turn,
        (number, action): (usize, &Action),
        (origin, content): (Option<WriteId>, &[u8]),
    ) -> Outcome {
        self.redone.entry(number).or_default();
        let has_failed =
            self.done.contains_key(&number) || self.struck.iter().any(|(_, op)| op == content);
        if let Some(outcome) = self.foregone(turn) {
            return outcome;
        }
        if self.has_in_effect(number) || !(has_failed || turn.height.is_some()) {
            return Outcome::Applied;
        }
        let outcome = action.run(&mut self.rows, self.has_procedures);
        if takes_effect(outcome) {
            self.redone.insert(number, true);
            self.struck
                .extend(origin.filter(|_| turn.height.is_some()).map(|id| (id, content.to_vec())));
        }
        outcome
    }
}

pub(super) fn takes_effect(outcome: Outcome) -> bool {
    matches!(outcome, Outcome::Applied | Outcome::Merged)
}
