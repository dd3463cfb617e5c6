//! A snapshot while it arrives: a second table of cells beside the state, and how far it has come.
//!
//! Nothing vouches for the cells until they are all there and match the digest that the primary signed.
//! So they may as well come from different commits. The table is then *mixed*, and the sender mends
//! the [ranges](crate::ranges) that differ from the commit that it offers.

use serde::{Deserialize, Serialize};
use serde_bytes::{ByteBuf, Bytes};

use crate::log::block::SignedHeader;
use crate::log::ids::{Commit, Hash};
use crate::ranges::{END, Patch, is_cell};
use crate::state::cell::{self, Changes};
use crate::state::digest::Digest;
use crate::state::{Committed, State};
use crate::store::Tables;
use crate::store::names::{self, local};
use crate::store::table::{Readable, Table, Writable};
use crate::{Error, Result, codec};

/// How many of its block hashes a sender shows to a replica on a rival chain.
pub(crate) const RIVAL_BLOCKS: u64 = 1024;

/// Stands for the commit in [`Cells`], so that a cut parcel is the same at a later commit.
pub(crate) const AS_OFFERED: Hash = [0; 32];
/// A mixed table may grow to this many times the largest state that was offered.
const MIXED_STATES: u64 = 3;
const COPIED_AT_ONCE: usize = 4096;

/// Starts a snapshot: the block that it is the state after, and proof of who could sign that.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Offer {
    pub head: ByteBuf,
    #[serde(deserialize_with = "codec::list")]
    pub lineage: Vec<ByteBuf>,
    /// If the sender sees that the receiver is on a rival chain: the start of the hash of its own
    /// block at each recent height, so that the receiver can tell where the two part.
    #[serde(deserialize_with = "codec::list")]
    pub own_blocks: Vec<(u64, [u8; 8])>,
}

/// Cells of a snapshot, in order.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Cells<'a> {
    pub commit: Hash,
    /// The cell before the first; empty at the start. [`END`] at the start has the receiver begin from
    /// its own state.
    #[serde(with = "serde_bytes")]
    pub after: &'a [u8],
    #[serde(borrow, deserialize_with = "codec::list")]
    pub cells: Vec<(&'a Bytes, &'a Bytes)>,
    pub is_last: bool,
}

pub(crate) struct Staging<T> {
    cells: Committed<T>,
    /// Whether this table and the state's have traded places an odd number of times.
    is_swapped: bool,
}

/// How far a snapshot has come.
#[derive(Serialize, Deserialize)]
pub(crate) struct Progress {
    commit: Hash,
    last_cell: ByteBuf,
    offer: Offer,
    digest: Digest,
}

/// How far the cells have been worked out from blocks, with what an offer of them would say.
#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Replayed {
    pub at: Commit,
    pub offer: Offer,
}

/// What cells that arrive lead to. The caller [keeps](Staging::keep) the progress, or discards the snapshot.
pub(crate) enum Arrival {
    /// They belong to no snapshot that is here, or leave a gap.
    Stray,
    /// They are not what the primary signed.
    Forged,
    /// The state has changed so much on the way that most of the mixed table is of no use.
    Outgrown,
    Partial {
        progress: Progress,
        completes_logs: bool,
    },
    Whole(Progress),
}

impl Progress {
    pub(crate) fn offer(&self) -> &Offer {
        &self.offer
    }

    pub(crate) fn commit(&self) -> Hash {
        self.commit
    }

    /// Whether no cell has arrived.
    pub(crate) fn is_empty(&self) -> bool {
        self.last_cell.is_empty()
    }

    fn is_past_logs(&self) -> bool {
        self.last_cell.first() > Some(&cell::LOG)
    }
}

/// Names the commit of a mixed table. No sender that cannot mend will know it, and go on from there.
pub(crate) fn mixed_name(commit: &Hash) -> Hash {
    commit.map(|byte| !byte)
}

impl<T: Readable> Staging<T> {
    /// Gives the other table too, which is the state's.
    pub(crate) fn open(
        tables: &impl Tables<Access = T>,
        is_swapped: bool,
    ) -> Result<(Self, Committed<T>)> {
        let open = |which: bool| tables.open(names::STATES[usize::from(which)]).map(Committed::new);
        Ok((Self { cells: open(!is_swapped)?, is_swapped }, open(is_swapped)?))
    }

    pub(crate) fn is_swapped(&self) -> bool {
        self.is_swapped
    }

    /// What has arrived; or right after a [trade](Self::trade_with), the old state.
    pub(crate) fn cells(&self) -> &Committed<T> {
        &self.cells
    }

    pub(crate) fn progress(&self, records: &Table<T>) -> Result<Option<Progress>> {
        records.record(local::STAGING)
    }

    /// The snapshot's commit and its last cell, from which a sender can go on.
    pub(crate) fn place(&self, records: &Table<T>, progress: Progress) -> Result<(Hash, ByteBuf)> {
        let is_mixed = self.mixed_bytes(records)?.is_some();
        Ok((
            if is_mixed { mixed_name(&progress.commit) } else { progress.commit },
            progress.last_cell,
        ))
    }

    /// If the table is mixed, the size of the largest state that was offered.
    fn mixed_bytes(&self, records: &Table<T>) -> Result<Option<u64>> {
        records.record(local::MIXED)
    }

    pub(crate) fn replayed(&self, records: &Table<T>) -> Result<Option<Replayed>> {
        records.record(local::REPLAY)
    }
}

impl<'txn> Staging<Writable<'txn>> {
    /// Makes room for the snapshot under `head`. If its sender `mends`, all that has arrived stays.
    pub(crate) fn begin(
        &mut self,
        records: &mut Table<Writable<'txn>>,
        (head, offer): (&SignedHeader, Offer),
        mends: bool,
    ) -> Result<()> {
        let (commit, mixed) = (head.hash, self.mixed_bytes(records)?);
        match self.progress(records)? {
            Some(old) if old.commit == commit && (mends || mixed.is_none()) => Ok(()),
            Some(old) if mends && !old.is_empty() => {
                let largest = mixed.unwrap_or(old.digest.bytes).max(head.header.state_bytes);
                records.put_record(local::MIXED, &largest)?;
                self.keep(records, &Progress { commit, offer, ..old })
            }
            _ => {
                self.discard(records)?;
                let (last_cell, digest) = Default::default();
                self.keep(records, &Progress { commit, last_cell, offer, digest })
            }
        }
    }

    /// Fills a snapshot that was only `begun` with a copy of `state`, so that only what differs has to come.
    pub(crate) fn fill_from(
        &mut self,
        records: &mut Table<Writable<'txn>>,
        state: &Committed<Writable<'txn>>,
        begun: Progress,
        offered_bytes: u64,
    ) -> Result<()> {
        let (mut digest, mut all) = (Digest::default(), state.all()?.peekable());
        while all.peek().is_some() {
            let batch = all.by_ref().take(COPIED_AT_ONCE).collect::<Result<Vec<_>>>()?;
            let cells = batch.iter().map(|cell| (Bytes::new(cell.key()), Bytes::new(&cell.value)));
            digest.insert_all(&Vec::from_iter(cells));
            self.cells.append(batch.iter().map(|cell| (cell.key(), &*cell.value)))?;
        }
        records.put_record(local::MIXED, &digest.bytes.max(offered_bytes))?;
        self.keep(records, &Progress { last_cell: END.to_vec().into(), digest, ..begun })
    }

    /// Takes the next cells of the snapshot at `commit`. `parse` reads the header in an offer.
    pub(crate) fn add(
        &mut self,
        records: &Table<Writable<'txn>>,
        (commit, part): (&Hash, &Cells),
        parse: impl FnOnce(&[u8]) -> Result<SignedHeader>,
    ) -> Result<Arrival> {
        let fits = |progress: &Progress| {
            progress.commit == *commit && part.after <= progress.last_cell.as_slice()
        };
        let Some(mut progress) = self.progress(records)?.filter(fits) else {
            return Ok(Arrival::Stray);
        };
        let (header, mixed) = (parse(&progress.offer.head)?.header, self.mixed_bytes(records)?);
        if !part.cells.is_sorted_by(|a, b| a.0 < b.0) {
            return Err(Error::invalid("a snapshot's rows are out of order"));
        }
        let fresh =
            &part.cells[part.cells.partition_point(|(cell, _)| ***cell <= **progress.last_cell)..];
        progress.digest.insert_all(fresh);
        let is_whole = part.is_last && progress.digest.matches(&header);
        let is_wrong = progress.digest.bytes > header.state_bytes || (part.is_last && !is_whole);
        if (mixed.is_none() && is_wrong) || !fresh.iter().all(|(cell, _)| is_cell(cell)) {
            return Ok(Arrival::Forged);
        }
        if is_outgrown(&progress, mixed) {
            return Ok(Arrival::Outgrown);
        }
        self.cells.append(fresh.iter().map(|(cell, value)| (&cell[..], &value[..])))?;
        let had_logs = progress.is_past_logs();
        let last_cell = fresh.last().map(|(cell, _)| &cell[..]);
        if let Some(cell) = if part.is_last && !is_whole { Some(END) } else { last_cell } {
            progress.last_cell = cell.to_vec().into();
        }
        let completes_logs = mixed.is_none() && !had_logs && progress.is_past_logs();
        Ok(if is_whole {
            Arrival::Whole(progress)
        } else {
            Arrival::Partial { progress, completes_logs }
        })
    }

    /// Replaces ranges of a mixed table with those of the snapshot at `commit`.
    pub(crate) fn mend(
        &mut self,
        records: &Table<Writable<'txn>>,
        (commit, patches): (&Hash, &[Patch]),
        parse: impl FnOnce(&[u8]) -> Result<SignedHeader>,
    ) -> Result<Arrival> {
        let fits = |progress: &Progress| progress.commit == *commit && progress.last_cell == END;
        let (Some(mut progress), mixed @ Some(_)) =
            (self.progress(records)?.filter(fits), self.mixed_bytes(records)?)
        else {
            return Ok(Arrival::Stray);
        };
        for patch in patches {
            patch.check()?;
            let mut changes = Changes::new();
            for old in self.cells.range(patch.from, Some(patch.to))? {
                let old = old?;
                progress.digest.remove(old.key(), &old.value);
                changes.insert(old.key().to_vec(), None);
            }
            progress.digest.insert_all(&patch.cells);
            self.cells.apply(&changes)?;
            self.cells.append(patch.cells.iter().map(|(cell, value)| (&cell[..], &value[..])))?;
        }
        Ok(if progress.digest.matches(&parse(&progress.offer.head)?.header) {
            Arrival::Whole(progress)
        } else if is_outgrown(&progress, mixed) {
            Arrival::Outgrown
        } else {
            Arrival::Partial { progress, completes_logs: false }
        })
    }

    pub(crate) fn keep(
        &self,
        records: &mut Table<Writable<'txn>>,
        progress: &Progress,
    ) -> Result<()> {
        records.put_record(local::STAGING, progress)
    }

    /// Makes a change that a replayed block made.
    pub(crate) fn apply(&mut self, changes: &Changes) -> Result<()> {
        self.cells.apply(changes)
    }

    pub(crate) fn keep_replayed(
        &self,
        records: &mut Table<Writable<'txn>>,
        replayed: &Replayed,
    ) -> Result<()> {
        records.put_record(local::REPLAY, replayed)
    }

    /// Takes the replayed cells as the whole of the snapshot that is offered under `head`.
    pub(crate) fn end_replay(
        &self,
        records: &mut Table<Writable<'txn>>,
        head: &SignedHeader,
        offer: Offer,
    ) -> Result<Arrival> {
        records.remove(local::REPLAY)?;
        let (digest, last) = (Digest::of(&self.cells)?, self.cells.all()?.next_back().transpose()?);
        if !digest.matches(&head.header) {
            return Ok(Arrival::Forged);
        }
        let last_cell = last.map(|last| last.key().to_vec()).unwrap_or_default().into();
        Ok(Arrival::Whole(Progress { commit: head.hash, last_cell, offer, digest }))
    }

    /// Makes the snapshot the state. The old state is here from then until it is discarded.
    pub(crate) fn trade_with(&mut self, state: &mut State<Writable<'txn>>) -> Result<()> {
        self.is_swapped ^= true;
        state.trade_cells(&mut self.cells)
    }

    pub(crate) fn discard(&mut self, records: &mut Table<Writable<'txn>>) -> Result<()> {
        records.remove(local::STAGING)?;
        records.remove(local::MIXED)?;
        records.remove(local::REPLAY)?;
        self.cells.clear()
    }
}

fn is_outgrown(progress: &Progress, mixed_bytes: Option<u64>) -> bool {
    mixed_bytes.is_some_and(|bytes| progress.digest.bytes > bytes.saturating_mul(MIXED_STATES))
}
