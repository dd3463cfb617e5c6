//! Sends a snapshot: its cells in order, and then patches for the ranges in which the peer's differ.

use std::sync::Arc;

use serde_bytes::Bytes;

use super::held::Held;
use super::room::Room;
use crate::contents::Moment;
use crate::log::ids::{Commit, Hash};
use crate::ranges::{END, Patch, Question, Verdict};
use crate::staging::{AS_OFFERED, Cells, mixed_name};
use crate::store::table::{Pair, Pairs, after_key};
use crate::wire::message::{Parcel, Pull, out_of_turn};
use crate::{Result, codec};

#[derive(Clone)]
pub(super) struct Snapshot {
    moment: Arc<Moment>,
    /// What its cells say of their commit.
    label: Hash,
    /// Whether the peer holds cells of other commits.
    is_mixed: bool,
    stage: Stage,
}

#[derive(Clone)]
enum Stage {
    /// With the last cell that the peer has.
    Cells(Vec<u8>),
    Patches(Verdict),
    /// It is the peer's turn to ask, or to stop.
    Waiting,
    Sent,
}

impl Snapshot {
    /// For a peer that `mends`, or for one that cannot.
    pub(super) fn whole(moment: &Arc<Moment>, mends: bool) -> Self {
        let label = if mends { AS_OFFERED } else { moment.chain.last().hash };
        Self { moment: moment.clone(), label, is_mixed: false, stage: Stage::Cells(Vec::new()) }
    }

    /// For a peer that mends, and that is to begin from the state that it has.
    pub(super) fn as_changes(moment: &Arc<Moment>) -> Self {
        Self { is_mixed: true, stage: Stage::Cells(END.to_vec()), ..Self::whole(moment, true) }
    }

    /// Goes on from what a peer at `commit` says it has, if that can be done.
    pub(super) fn resumed(
        held: &Held,
        now: &Arc<Moment>,
        (commit, pull): (&Commit, &Pull),
        mends: bool,
    ) -> Option<Self> {
        let (name, after) = pull.staged.as_ref()?;
        let at = |hash: &Hash| {
            let is_now = *hash == now.chain.last().hash;
            let moment = if is_now { now.clone() } else { held.pinned(hash)? };
            moment.chain.last().outranks(commit).then_some(moment)
        };
        let (moment, is_mixed) = match at(name) {
            Some(moment) => (moment, false),
            // A pinned snapshot holds still, however fast the state changes.
            None if mends && !after.is_empty() => {
                (at(&mixed_name(name)).unwrap_or_else(|| now.clone()), true)
            }
            None => return None,
        };
        Some(Self { is_mixed, stage: Stage::Cells(after.to_vec()), ..Self::whole(&moment, mends) })
    }

    pub(super) fn moment(&self) -> &Arc<Moment> {
        &self.moment
    }

    pub(super) fn is_mixed(&self) -> bool {
        self.is_mixed
    }

    pub(super) fn has_patches(&self) -> bool {
        matches!(&self.stage, Stage::Patches(verdict) if !verdict.to_replace.is_empty())
    }

    pub(super) fn is_sent(&self) -> bool {
        matches!(self.stage, Stage::Sent)
    }

    pub(super) fn compare(&mut self, question: &Question) -> Result<()> {
        let Stage::Waiting = self.stage else { return Err(out_of_turn()) };
        self.stage = Stage::Patches(Verdict::on(question, self.moment.state.committed())?);
        Ok(())
    }

    /// Once there is no next parcel, gives the ranges that the peer is to cut, and the turn with them.
    pub(super) fn end_turn(&mut self) -> Option<Vec<u32>> {
        let Stage::Patches(verdict) = &mut self.stage else { return None };
        let to_cut = std::mem::take(&mut verdict.to_cut);
        self.stage = Stage::Waiting;
        Some(to_cut)
    }

    pub(super) fn next_parcel(&mut self, mut room: Room) -> Result<Option<Vec<u8>>> {
        let state = self.moment.state.committed();
        match &mut self.stage {
            Stage::Cells(after) => {
                let from = if after.is_empty() { Vec::new() } else { after_key(after) };
                let (batch, next) = fill(state.range(&from, None)?, &mut room)?;
                let (commit, cells, is_last) = (self.label, borrowed(&batch), next.is_none());
                let parcel = codec::encode(&Parcel::Cells(Cells { commit, after, cells, is_last }));
                self.stage = match batch.last() {
                    Some(last) if !is_last => Stage::Cells(last.key().to_vec()),
                    _ if self.is_mixed => Stage::Patches(Verdict::default()),
                    _ => Stage::Sent,
                };
                Ok(Some(parcel))
            }
            Stage::Patches(Verdict { to_replace, .. }) if !to_replace.is_empty() => {
                let mut ranges = Vec::new();
                while let Some((from, to)) = to_replace.pop_front() {
                    let (batch, next) = fill(state.range(&from, Some(&to))?, &mut room)?;
                    if batch.is_empty() && (next.is_some() || !room.admits(from.len() + to.len())) {
                        to_replace.push_front((from, to));
                        break;
                    }
                    if let Some(next) = next {
                        ranges.push((from, next.clone(), batch));
                        to_replace.push_front((next, to));
                        break;
                    }
                    ranges.push((from, to, batch));
                }
                let patches = ranges.iter().map(|(from, to, batch)| Patch {
                    from,
                    to,
                    cells: borrowed(batch),
                });
                Ok(Some(codec::encode(&Parcel::Patches(patches.collect()))))
            }
            Stage::Patches(_) | Stage::Waiting | Stage::Sent => Ok(None),
        }
    }
}

/// The cells for which there is room, and the key of the first for which there is none.
fn fill<'a>(cells: Pairs<'a>, room: &mut Room) -> Result<(Vec<Pair<'a>>, Option<Vec<u8>>)> {
    let mut batch = Vec::new();
    for cell in cells {
        let cell = cell?;
        if !room.admits(cell.key().len() + cell.value.len()) {
            return Ok((batch, Some(cell.key().to_vec())));
        }
        batch.push(cell);
    }
    Ok((batch, None))
}

fn borrowed<'a>(batch: &'a [Pair]) -> Vec<(&'a Bytes, &'a Bytes)> {
    batch.iter().map(|cell| (Bytes::new(cell.key()), Bytes::new(&cell.value))).collect()
}
