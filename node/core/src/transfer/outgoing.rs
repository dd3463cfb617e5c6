//! Sends a peer what it lacks: a snapshot if need be, then blocks, then tentative runs.

use std::collections::{BTreeMap, VecDeque};
use std::ops::RangeInclusive;
use std::sync::Arc;

use serde_bytes::{ByteBuf, Bytes};

use super::held::Held;
use crate::chain::StoredBlock;
use crate::contents::Moment;
use crate::log::block::Carried;
use crate::log::ids::{LogId, RunKey, ShortHash, WriteId, short};
use crate::log::run::Run;
use crate::staging::{Cells, Offer, RIVAL_BLOCKS};
use crate::store::table::after_key;
use crate::wire::message::{Parcel, Piece, Pull, Want};
use crate::wire::summary::Summary;
use crate::{Error, Level, Replica, Result, codec, limits};

/// Blocks of more than this give way to a snapshot that is less than half their size.
const SNAPSHOT_FROM_BYTES: u64 = 1 << 20;
/// A push cannot be stopped, and goes before summaries. Further behind than this, the peer must pull.
const UNSENT_PUSHED_BLOCKS: usize = 8;
/// A guess, for progress bars only.
const TYPICAL_RUN_BYTES: u64 = 256;

pub(crate) const NO_HEIGHTS: RangeInclusive<u64> = RangeInclusive::new(1, 0);

/// How much goes in one parcel, before compression, and in one piece.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Sizes {
    pub parcel: usize,
    pub piece: usize,
}

impl Sizes {
    pub(crate) const FAST: Self = Self { parcel: 512 << 10, piece: 256 << 10 };
    /// A piece takes a tenth of a second at 22 KB/s, and a cut loses at most that.
    pub(crate) const SLOW: Self = Self { parcel: 32 << 10, piece: 2 << 10 };
}

pub(crate) struct Outgoing {
    /// Encoded parcels that go first.
    ready: VecDeque<Vec<u8>>,
    /// A snapshot, and the last cell that was sent of it.
    snapshot: Option<(Arc<Moment>, Vec<u8>)>,
    heights: RangeInclusive<u64>,
    runs: VecDeque<RunKey>,
    /// The peer holds each of these logs this far, so commit notices will do.
    reach: BTreeMap<LogId, u64>,
    partials: Vec<(ShortHash, u32)>,
    current: Option<Cutting>,
    done_bytes: u64,
    total_bytes: u64,
    /// Whether the peer asked, and waits for `Done`.
    pub was_pulled: bool,
    /// The first run above this ends the runs, since later ones may follow it without naming it.
    highest_level: Level,
}

/// A compressed parcel on its way out.
struct Cutting {
    id: ShortHash,
    packed: Vec<u8>,
    offset: usize,
    plain_bytes: u64,
}

impl Outgoing {
    /// Sends blocks and runs that the peer has not asked for.
    pub(crate) fn push(
        peer: &Summary,
        heights: RangeInclusive<u64>,
        runs: impl Into<VecDeque<RunKey>>,
    ) -> Self {
        Self {
            ready: VecDeque::new(),
            snapshot: None,
            heights,
            runs: runs.into(),
            reach: peer.reach(),
            partials: Vec::new(),
            current: None,
            done_bytes: 0,
            total_bytes: 0,
            was_pulled: false,
            highest_level: Level::NEWEST,
        }
    }

    /// For a peer that could not read the runs of a higher level.
    pub(crate) fn limit_to(&mut self, level: Level) {
        self.highest_level = level;
    }

    pub(crate) fn has_room_for_blocks(&self) -> bool {
        !self.was_pulled && self.heights.clone().nth(UNSENT_PUSHED_BLOCKS).is_none()
    }

    /// Adds to a push the blocks that follow those it has.
    pub(crate) fn add_blocks(&mut self, heights: RangeInclusive<u64>) {
        let unsent = if self.heights.is_empty() { &heights } else { &self.heights };
        self.heights = *unsent.start()..=*heights.end();
    }

    /// Answers a pull with at most `most_runs` tentative runs; the peer asks again for the rest.
    pub(crate) fn answer(
        held: &mut Held,
        peer: &Summary,
        pull: Pull,
        most_runs: usize,
    ) -> Result<Self> {
        let now = held.replica.moment()?;
        held.drop_dead_pins();
        let (runs, head) = (wanted_runs(&now, &pull.wants, most_runs)?, now.chain.last());
        let run_bytes = now
            .pending
            .backlog()
            .bytes()
            .checked_div(now.pending.run_count()?)
            .unwrap_or(TYPICAL_RUN_BYTES);
        let first_height = if head.outranks(&peer.commit) {
            peer.commit.height.saturating_add(1)
        } else {
            u64::MAX
        };
        let mut outgoing = Self::push(peer, first_height..=head.height, runs);
        outgoing.total_bytes = outgoing.runs.len() as u64 * run_bytes;
        outgoing.was_pulled = true;
        if head.outranks(&peer.commit) {
            outgoing.plan_commits(held, &now, peer, &pull)?;
        }
        if pull.whole_runs {
            outgoing.reach.clear();
        }
        outgoing.partials = pull.partials;
        Ok(outgoing)
    }

    /// Chooses between blocks and a snapshot.
    fn plan_commits(
        &mut self,
        held: &Held,
        now: &Arc<Moment>,
        peer: &Summary,
        pull: &Pull,
    ) -> Result<()> {
        let header = |at: &Moment| {
            at.chain.last_header()?.ok_or_else(|| Error::damaged("the last block is missing"))
        };
        let is_rival = now.is_off_chain(&peer.commit)?;
        let resumed = pull.staged.as_ref().and_then(|(commit, cell)| {
            let snapshot =
                if *commit == now.chain.last().hash { now.clone() } else { held.pinned(commit)? };
            snapshot.chain.last().outranks(&peer.commit).then(|| (snapshot, cell.to_vec()))
        });
        if !is_rival
            && resumed.is_none()
            && let Some(next) = now.chain.block(*self.heights.start())?
        {
            let (first, last) =
                (now.chain.parse(StoredBlock::decode(&next)?.header)?.header, header(now)?.header);
            let block_bytes = last.log_bytes.saturating_sub(first.log_bytes) + next.len() as u64;
            let to_send = block_bytes.saturating_sub(pull.tentative_bytes);
            if to_send <= SNAPSHOT_FROM_BYTES || to_send <= 2 * last.state_bytes {
                self.total_bytes += to_send;
                return Ok(());
            }
        }
        let (snapshot, after) = resumed.unwrap_or_else(|| (now.clone(), Vec::new()));
        let mut own_blocks = Vec::new();
        let shared_height = peer.commit.height.min(now.chain.last().height);
        for height in
            (shared_height.saturating_sub(RIVAL_BLOCKS)..=shared_height).filter(|_| is_rival)
        {
            let hash = now.chain.block_hash(height)?;
            own_blocks.extend(hash.and_then(|hash| Some((height, *hash.first_chunk()?))));
        }
        let head = header(&snapshot)?;
        let offer = Offer {
            head: head.bytes.into(),
            lineage: snapshot.chain.lineage(&snapshot.local)?.headers(),
            own_blocks,
        };
        self.ready.push_back(codec::encode(&Parcel::Offer(offer)));
        self.total_bytes += head.header.state_bytes;
        self.heights = head.header.height + 1..=now.chain.last().height;
        self.snapshot = Some((snapshot, after));
        Ok(())
    }

    /// Sends this parcel before all else.
    pub(crate) fn start_with(&mut self, parcel: &Parcel) {
        self.ready.push_front(codec::encode(parcel));
    }

    /// Whether a snapshot is on its way.
    pub(crate) fn has_snapshot(&self) -> bool {
        self.snapshot.is_some()
    }

    pub(crate) fn next_piece(&mut self, held: &mut Held, sizes: Sizes) -> Result<Option<Piece>> {
        if self.current.is_none() {
            let Some(parcel) = self.next_parcel(held, sizes.parcel)? else { return Ok(None) };
            let packed = codec::pack(&parcel);
            let id = short(blake3::hash(&packed).as_bytes());
            let received = self
                .partials
                .iter()
                .find(|(partial, _)| *partial == id)
                .map_or(0, |(_, bytes)| *bytes as usize);
            self.current = Some(Cutting {
                id,
                offset: received.min(packed.len()),
                packed,
                plain_bytes: parcel.len() as u64,
            });
        }
        let Some(parcel) = &mut self.current else { return Ok(None) };
        let (start, size) = (parcel.offset, parcel.packed.len());
        parcel.offset = size.min(start + sizes.piece);
        let done = self.done_bytes + parcel.plain_bytes * parcel.offset as u64 / size as u64;
        let piece = Piece {
            parcel: parcel.id,
            size: size as u32,
            offset: start as u32,
            bytes: parcel.packed[start..parcel.offset].to_vec().into(),
            progress: (done, self.total_bytes.max(self.done_bytes + parcel.plain_bytes)),
        };
        if parcel.offset == size {
            (self.done_bytes, self.current) = (done, None);
        }
        Ok(Some(piece))
    }

    fn next_parcel(&mut self, held: &mut Held, room: usize) -> Result<Option<Vec<u8>>> {
        if let Some(parcel) = self.ready.pop_front() {
            return Ok(Some(parcel));
        }
        if let Some((snapshot, after)) = self.snapshot.take() {
            // Only once it has been read from, so that one whose store was reopened is not kept.
            let cells = self.next_cells(snapshot.clone(), &after, room)?;
            held.pin(&snapshot);
            return Ok(Some(cells));
        }
        match self.next_blocks(&held.replica, room)? {
            Some(parcel) => Ok(Some(parcel)),
            None => self.next_runs(&held.replica, room),
        }
    }

    fn next_cells(&mut self, snapshot: Arc<Moment>, after: &[u8], room: usize) -> Result<Vec<u8>> {
        let from = if after.is_empty() { Vec::new() } else { after_key(after) };
        let mut cells = snapshot.state.committed().range(&from, None)?.peekable();
        let batch = fill(&mut cells, room, |cell| cell.key().len() + cell.value.len())?;
        let last = batch.last().filter(|_| cells.peek().is_some()).map(|cell| cell.key().to_vec());
        let parcel = codec::encode(&Parcel::Cells(Cells {
            commit: snapshot.chain.last().hash,
            after,
            cells: batch
                .iter()
                .map(|cell| (Bytes::new(cell.key()), Bytes::new(&cell.value)))
                .collect(),
            is_last: last.is_none(),
        }));
        self.snapshot = last.map(|last| (snapshot.clone(), last));
        Ok(parcel)
    }

    fn next_blocks(&mut self, replica: &Replica, room: usize) -> Result<Option<Vec<u8>>> {
        if self.heights.is_empty() {
            return Ok(None);
        }
        let now = replica.moment()?;
        // A block that was compacted meanwhile ends the blocks; the peer's next pull gets a snapshot.
        let mut stored =
            self.heights.by_ref().map_while(|height| now.chain.block(height).transpose());
        let stored = fill(&mut stored, room, |block| block.len())?;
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

    fn next_runs(&mut self, replica: &Replica, room: usize) -> Result<Option<Vec<u8>>> {
        if self.runs.is_empty() {
            return Ok(None);
        }
        let now = replica.moment()?;
        // A run that has committed meanwhile is passed over; it goes with its block.
        let keys = std::iter::from_fn(|| self.runs.pop_front());
        let mut stored = keys.filter_map(|key| now.pending.run_bytes(key).transpose());
        let mut runs = fill(&mut stored, room, |(run, _)| run.len())?;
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

/// Takes items until they fill `room`, which the last may overrun.
fn fill<T>(
    items: &mut impl Iterator<Item = Result<T>>,
    room: usize,
    size: impl Fn(&T) -> usize,
) -> Result<Vec<T>> {
    let (mut batch, mut bytes) = (Vec::new(), 0);
    while bytes < room
        && batch.len() < limits::LIST_ITEMS
        && let Some(item) = items.next().transpose()?
    {
        bytes += size(&item);
        batch.push(item);
    }
    Ok(batch)
}

/// The first `most` of the wanted runs in tentative order, in which each comes after all that it names.
fn wanted_runs(now: &Moment, wants: &[Want], most: usize) -> Result<Vec<RunKey>> {
    let mut keys = Vec::new();
    let wants: BTreeMap<LogId, &Want> = wants.iter().map(|want| (want.log, want)).collect();
    for want in wants.into_values() {
        for run in now
            .pending
            .runs_from(WriteId { log: want.log, seq: want.after.saturating_add(1) })?
            .take(most)
        {
            match run? {
                (seq, key) if seq <= want.through => keys.push(key),
                _ => break,
            }
        }
        if keys.len() > most.saturating_mul(2) {
            keys.sort_unstable();
            keys.truncate(most);
        }
    }
    keys.sort_unstable();
    keys.truncate(most);
    Ok(keys)
}

/// Revocations in lists that each fit a frame or a parcel with room to spare.
pub(crate) fn revocation_lists(replica: &Replica, known: &[ShortHash]) -> Vec<Vec<ByteBuf>> {
    let all: Vec<ByteBuf> = replica
        .revoked()
        .apart_from(known)
        .map(|revocation| revocation.bytes().to_vec().into())
        .collect();
    all.chunks(64).map(<[ByteBuf]>::to_vec).collect()
}
