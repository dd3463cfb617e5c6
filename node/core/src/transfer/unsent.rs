//! What a transfer has yet to send, made into parcels: a snapshot, then blocks, then tentative runs.

use std::collections::{BTreeMap, VecDeque};
use std::ops::RangeInclusive;

use serde_bytes::Bytes;

use super::held::Held;
use super::room::Room;
use super::snapshot::Snapshot;
use crate::chain::StoredBlock;
use crate::log::block::Carried;
use crate::log::ids::{LogId, RunKey};
use crate::log::run::Run;
use crate::wire::message::Parcel;
use crate::{Level, Replica, Result, codec};

pub(crate) const NO_HEIGHTS: RangeInclusive<u64> = RangeInclusive::new(1, 0);

#[derive(Clone)]
pub(super) struct Unsent {
    pub snapshot: Option<Snapshot>,
    pub heights: RangeInclusive<u64>,
    pub runs: VecDeque<RunKey>,
    /// The peer holds each of these logs this far, so commit notices will do.
    pub reach: BTreeMap<LogId, u64>,
    /// The first run above this ends the runs, since later ones may follow it without naming it.
    pub highest_level: Level,
}

/// The parts of a transfer, in order.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Part {
    Cells,
    Patches,
    Blocks,
    Runs,
}

impl Unsent {
    pub(super) fn next_part(&self) -> Part {
        match &self.snapshot {
            Some(snapshot) if snapshot.has_patches() => Part::Patches,
            Some(_) => Part::Cells,
            None if self.heights.is_empty() => Part::Runs,
            None => Part::Blocks,
        }
    }

    pub(super) fn next_parcel(&mut self, held: &mut Held, room: usize) -> Result<Option<Vec<u8>>> {
        if let Some(snapshot) = &mut self.snapshot {
            let parcel = snapshot.next_parcel(Room::of(room))?;
            // Only once it has been read from, so that one whose store was reopened is not kept.
            if parcel.is_some() {
                held.pin(snapshot.moment());
            }
            self.snapshot.take_if(|snapshot| snapshot.is_sent());
            return Ok(parcel);
        }
        match self.next_blocks(&held.replica, Room::of(room))? {
            Some(parcel) => Ok(Some(parcel)),
            None => self.next_runs(&held.replica, Room::of(room)),
        }
    }

    fn next_blocks(&mut self, replica: &Replica, mut room: Room) -> Result<Option<Vec<u8>>> {
        if self.heights.is_empty() {
            return Ok(None);
        }
        let (now, mut stored) = (replica.moment()?, Vec::new());
        // A block that was compacted meanwhile ends the blocks; the peer's next pull gets a snapshot.
        while !self.heights.is_empty()
            && let Some(block) = now.chain.block(*self.heights.start())?
            && room.admits(block.len())
        {
            stored.push(block);
            self.heights.next();
        }
        let mut blocks =
            stored.iter().map(|block| StoredBlock::decode(block)).collect::<Result<Vec<_>>>()?;
        for entry in blocks
            .iter_mut()
            .flat_map(|block| &mut block.entries)
            .filter(|_| !self.reach.is_empty())
        {
            let Carried::Whole(bytes) = entry.run else { continue };
            let (log, seq, _) = Run::peek(bytes)?;
            if self.reach.get(&log).is_some_and(|reach| *reach >= seq) {
                let head = Run::parse(replica.id(), bytes.to_vec())?.head;
                entry.run = Carried::Notice { stamp: head.stamp, hash: head.hash };
            }
        }
        if blocks.is_empty() {
            self.heights = NO_HEIGHTS;
            return Ok(None);
        }
        Ok(Some(codec::encode(&Parcel::Blocks(blocks))))
    }

    fn next_runs(&mut self, replica: &Replica, mut room: Room) -> Result<Option<Vec<u8>>> {
        if self.runs.is_empty() {
            return Ok(None);
        }
        let (now, mut runs) = (replica.moment()?, Vec::new());
        while let Some(&key) = self.runs.front() {
            // A run that has committed meanwhile is passed over; it goes with its block.
            match now.pending.run_bytes(key)? {
                Some((run, _)) if !room.admits(run.len()) => break,
                stored => runs.extend(stored),
            }
            self.runs.pop_front();
        }
        if let Some(index) =
            runs.iter().position(|(run, _)| Level::of_record(run) > self.highest_level)
        {
            runs.truncate(index);
            self.runs.clear();
        }
        let runs: Vec<&Bytes> = runs.iter().map(|(run, _)| Bytes::new(run)).collect();
        Ok((!runs.is_empty()).then(|| codec::encode(&Parcel::Runs(runs))))
    }
}
