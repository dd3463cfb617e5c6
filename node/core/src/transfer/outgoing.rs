//! Sends a peer what it lacks: a snapshot if need be, then blocks, then tentative runs.

use std::collections::{BTreeMap, VecDeque};
use std::ops::RangeInclusive;
use std::sync::Arc;

use serde_bytes::ByteBuf;

use super::held::Held;
use super::snapshot::Snapshot;
use super::unsent::{Part, Unsent};
use crate::chain::StoredBlock;
use crate::contents::Moment;
use crate::log::ids::{LogId, RunKey, ShortHash, WriteId, short};
use crate::ranges::Question;
use crate::staging::{Offer, RIVAL_BLOCKS};
use crate::wire::message::{Parcel, Piece, Pull, Want, out_of_turn};
use crate::wire::summary::Summary;
use crate::{Error, Level, Replica, Result, codec};

/// Blocks of more than this give way to a snapshot that is less than half their size.
const SNAPSHOT_FROM_BYTES: u64 = 1 << 20;
/// A state of fewer parcels is sent whole sooner than it is compared.
const COMPARED_FROM_PARCELS: u64 = 2;
/// A push cannot be stopped, and goes before summaries. Further behind than this, the peer must pull.
const UNSENT_PUSHED_BLOCKS: usize = 32;
/// After a cut, parcels start at this fraction of the least room, and grow to this fraction of what went
/// before them. The next cut loses one, if its rows change before the next contact.
const WARY_FRACTIONS: (usize, u64) = (8, 4);
/// Rows that repeat themselves pack to this fraction of their size.
const WELL_PACKED: usize = 8;
/// A guess, for progress bars only.
const TYPICAL_RUN_BYTES: u64 = 256;

/// How much goes in one parcel, before compression, and in one piece.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Sizes {
    pub parcel: usize,
    pub piece: usize,
}

impl Sizes {
    pub(crate) const LARGEST: Self = Self { parcel: 512 << 10, piece: 256 << 10 };
}

pub(crate) struct Outgoing {
    /// Encoded parcels that go first.
    ready: VecDeque<Vec<u8>>,
    unsent: Unsent,
    partials: Vec<(ShortHash, u32)>,
    /// The last part whose first parcel was looked for among `partials`.
    searched: Option<Part>,
    /// Whether the last transfer from here was cut, or the peer holds part of one.
    was_cut: bool,
    current: Option<Cutting>,
    done_bytes: u64,
    total_bytes: u64,
    /// Whether the peer asked, and waits for `Done`.
    pub was_pulled: bool,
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
            unsent: Unsent {
                snapshot: None,
                heights,
                runs: runs.into(),
                reach: peer.reach(),
                highest_level: Level::NEWEST,
            },
            searched: None,
            partials: Vec::new(),
            was_cut: false,
            current: None,
            done_bytes: 0,
            total_bytes: 0,
            was_pulled: false,
        }
    }

    /// For a peer that could not read the runs of a higher level.
    pub(crate) fn limit_to(&mut self, level: Level) {
        self.unsent.highest_level = level;
    }

    pub(crate) fn has_room_for_blocks(&self) -> bool {
        !self.was_pulled && self.unsent.heights.clone().nth(UNSENT_PUSHED_BLOCKS).is_none()
    }

    /// Adds to a push the blocks that follow those it has.
    pub(crate) fn add_blocks(&mut self, heights: RangeInclusive<u64>) {
        let unsent = if self.unsent.heights.is_empty() { &heights } else { &self.unsent.heights };
        self.unsent.heights = *unsent.start()..=*heights.end();
    }

    /// Answers a pull with at most `most_runs` tentative runs; the peer asks again for the rest.
    ///
    /// A peer that `mends` keeps the cells of other commits, and asks where they differ.
    pub(crate) fn answer(
        held: &mut Held,
        (peer, mends): (&Summary, bool),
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
        outgoing.total_bytes = outgoing.unsent.runs.len() as u64 * run_bytes;
        outgoing.was_pulled = true;
        if head.outranks(&peer.commit) {
            outgoing.plan_commits(held, &now, (peer, mends), &pull)?;
        }
        if pull.whole_runs {
            outgoing.unsent.reach.clear();
        }
        outgoing.was_cut =
            held.was_answer_cut || pull.staged.is_some() || !pull.partials.is_empty();
        outgoing.partials = pull.partials;
        Ok(outgoing)
    }

    /// Chooses between blocks and a snapshot.
    fn plan_commits(
        &mut self,
        held: &Held,
        now: &Arc<Moment>,
        (peer, mends): (&Summary, bool),
        pull: &Pull,
    ) -> Result<()> {
        let header = |at: &Moment| {
            at.chain.last_header()?.ok_or_else(|| Error::damaged("the last block is missing"))
        };
        let is_rival = now.is_off_chain(&peer.commit)?;
        let resumed = Snapshot::resumed(held, now, (&peer.commit, pull), mends);
        if !is_rival
            && resumed.as_ref().is_none_or(Snapshot::is_mixed)
            && let Some(next) = now.chain.block(*self.unsent.heights.start())?
        {
            let (first, last) =
                (now.chain.parse(StoredBlock::decode(&next)?.header)?.header, header(now)?.header);
            let block_bytes = last.log_bytes.saturating_sub(first.log_bytes) + next.len() as u64;
            let to_send = block_bytes.saturating_sub(pull.tentative_bytes);
            let most_bytes = match resumed {
                Some(_) => last.state_bytes / 2,
                None => SNAPSHOT_FROM_BYTES.max(2 * last.state_bytes),
            };
            if to_send <= most_bytes {
                self.total_bytes += to_send;
                return Ok(());
            }
        }
        let least_bytes = COMPARED_FROM_PARCELS * held.replica.host().least_parcel_bytes() as u64;
        let has_head_start =
            peer.commit.height > 0 && !is_rival && header(now)?.header.state_bytes >= least_bytes;
        let snapshot = match resumed {
            Some(resumed) => resumed,
            None if mends && has_head_start => Snapshot::as_changes(now),
            None => Snapshot::whole(now, mends),
        };
        let mut own_blocks = Vec::new();
        let shared_height = peer.commit.height.min(now.chain.last().height);
        for height in
            (shared_height.saturating_sub(RIVAL_BLOCKS)..=shared_height).filter(|_| is_rival)
        {
            let hash = now.chain.block_hash(height)?;
            own_blocks.extend(hash.and_then(|hash| Some((height, *hash.first_chunk()?))));
        }
        let head = header(snapshot.moment())?;
        let offer = Offer {
            head: head.bytes.into(),
            lineage: snapshot.moment().chain.lineage(&snapshot.moment().local)?.headers(),
            own_blocks,
        };
        self.ready.push_back(codec::encode(&Parcel::Offer(offer)));
        self.total_bytes += head.header.state_bytes;
        self.unsent.heights = head.header.height + 1..=now.chain.last().height;
        self.unsent.snapshot = Some(snapshot);
        Ok(())
    }

    /// Sends this parcel before all else.
    pub(crate) fn start_with(&mut self, parcel: &Parcel) {
        self.ready.push_front(codec::encode(parcel));
    }

    /// Whether a snapshot is on its way.
    pub(crate) fn has_snapshot(&self) -> bool {
        self.unsent.snapshot.is_some()
    }

    pub(crate) fn compare(&mut self, question: &Question) -> Result<()> {
        self.unsent.snapshot.as_mut().ok_or_else(out_of_turn)?.compare(question)
    }

    /// If a snapshot has no next piece, the answer to the peer's comparison, unless that was given.
    pub(crate) fn end_turn(&mut self) -> Option<Vec<u32>> {
        self.unsent.snapshot.as_mut()?.end_turn()
    }

    pub(crate) fn next_piece(&mut self, held: &mut Held, sizes: Sizes) -> Result<Option<Piece>> {
        if self.current.is_none() {
            self.current = self.next_parcel(held, sizes.parcel)?;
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

    fn next_parcel(&mut self, held: &mut Held, mut room: usize) -> Result<Option<Cutting>> {
        if let Some(parcel) = self.ready.pop_front() {
            return Ok(Some(Cutting::of(&parcel, &self.partials)));
        }
        let least = held.replica.host().least_parcel_bytes() / WARY_FRACTIONS.0;
        let part = Some(self.unsent.next_part());
        if part > self.searched && !self.partials.is_empty() {
            self.searched = part;
            if let Some(begun) = self.find_begun(held, least)? {
                return Ok(Some(begun));
            }
        }
        if self.was_cut {
            room = room.min(least.max((self.done_bytes / WARY_FRACTIONS.1) as usize));
        } else if self.done_bytes == 0 && room < Sizes::LARGEST.parcel {
            // It is the packed bytes that take time, so one parcel may do for an answer that packs well.
            let mut rest = self.unsent.clone();
            let parcel = rest
                .next_parcel(held, 1 << (WELL_PACKED * room).min(Sizes::LARGEST.parcel).ilog2())?;
            let cutting = parcel.map(|parcel| Cutting::of(&parcel, &self.partials));
            if cutting.as_ref().is_none_or(|cutting| cutting.packed.len() <= room) {
                self.unsent = rest;
                return Ok(cutting);
            }
        }
        let parcel = self.unsent.next_parcel(held, 1 << room.ilog2())?;
        Ok(parcel.map(|parcel| Cutting::of(&parcel, &self.partials)))
    }

    /// Looks for the parcel that an earlier contact began here. Rooms are powers of two, so that there
    /// are few to try.
    fn find_begun(&mut self, held: &mut Held, least_room: usize) -> Result<Option<Cutting>> {
        let mut last_bytes = 0;
        for power in least_room.ilog2()..=Sizes::LARGEST.parcel.ilog2() {
            let mut rest = self.unsent.clone();
            let Some(parcel) = rest.next_parcel(held, 1 << power)? else { break };
            let smaller_bytes = std::mem::replace(&mut last_bytes, parcel.len());
            if smaller_bytes == parcel.len() {
                continue;
            }
            let cutting = Cutting::of(&parcel, &self.partials);
            // Smaller parcels serve better than one that would take many more such contacts.
            let least_offset = if smaller_bytes == 0 { 0 } else { cutting.packed.len() / 4 };
            if cutting.offset > least_offset {
                self.unsent = rest;
                return Ok(Some(cutting));
            }
        }
        Ok(None)
    }
}

impl Cutting {
    /// It goes on from as much as the peer has of it.
    fn of(parcel: &[u8], partials: &[(ShortHash, u32)]) -> Self {
        let packed = codec::pack(parcel);
        let id = short(blake3::hash(&packed).as_bytes());
        let received = partials.iter().find(|(partial, _)| *partial == id);
        let offset = received.map_or(0, |(_, bytes)| packed.len().min(*bytes as usize));
        Self { id, packed, offset, plain_bytes: parcel.len() as u64 }
    }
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
