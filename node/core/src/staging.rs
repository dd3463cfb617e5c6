//! A snapshot while it arrives: a second table of cells beside the state, and how far it has come.
//!
//! Nothing vouches for the cells until they are all there and match the digest that the primary signed.

use serde::{Deserialize, Serialize};
use serde_bytes::{ByteBuf, Bytes};

use crate::log::block::SignedHeader;
use crate::log::ids::{Commit, Hash};
use crate::state::cell::{self, Changes};
use crate::state::digest::Digest;
use crate::state::{Committed, State};
use crate::store::Tables;
use crate::store::names::{self, local};
use crate::store::table::{Readable, Table, Writable};
use crate::{Error, Result, codec};

/// How many of its block hashes a sender shows to a replica on a rival chain.
pub(crate) const RIVAL_BLOCKS: u64 = 1024;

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
    /// The cell before the first; empty at the start.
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

    /// The snapshot's commit and its last cell, from which a sender can go on.
    pub(crate) fn into_place(self) -> (Hash, ByteBuf) {
        (self.commit, self.last_cell)
    }

    fn is_past_logs(&self) -> bool {
        self.last_cell.first() > Some(&cell::LOG)
    }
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

    pub(crate) fn replayed(&self, records: &Table<T>) -> Result<Option<Replayed>> {
        records.record(local::REPLAY)
    }
}

impl<'txn> Staging<Writable<'txn>> {
    /// Makes room for the snapshot at `commit`, unless that one is arriving already.
    pub(crate) fn begin(
        &mut self,
        records: &mut Table<Writable<'txn>>,
        commit: Hash,
        offer: Offer,
    ) -> Result<()> {
        if self.progress(records)?.is_some_and(|progress| progress.commit == commit) {
            return Ok(());
        }
        self.discard(records)?;
        self.keep(
            records,
            &Progress { commit, last_cell: ByteBuf::new(), offer, digest: Digest::default() },
        )
    }

    /// `parse` reads the header in an offer.
    pub(crate) fn add(
        &mut self,
        records: &Table<Writable<'txn>>,
        part: &Cells,
        parse: impl FnOnce(&[u8]) -> Result<SignedHeader>,
    ) -> Result<Arrival> {
        let fits = |progress: &Progress| {
            progress.commit == part.commit && part.after <= progress.last_cell.as_slice()
        };
        let Some(mut progress) = self.progress(records)?.filter(fits) else {
            return Ok(Arrival::Stray);
        };
        let header = parse(&progress.offer.head)?.header;
        if !part.cells.is_sorted_by(|a, b| a.0 < b.0) {
            return Err(Error::invalid("a snapshot's rows are out of order"));
        }
        let fresh =
            &part.cells[part.cells.partition_point(|(cell, _)| ***cell <= **progress.last_cell)..];
        progress.digest.insert_all(fresh);
        if progress.digest.bytes > header.state_bytes
            || (part.is_last && !progress.digest.matches(&header))
        {
            return Ok(Arrival::Forged);
        }
        self.cells.append(fresh.iter().map(|(cell, value)| (&cell[..], &value[..])))?;
        let had_logs = progress.is_past_logs();
        fresh.last().inspect(|(cell, _)| progress.last_cell = ByteBuf::from(cell.to_vec()));
        let completes_logs = !had_logs && progress.is_past_logs();
        Ok(if part.is_last {
            Arrival::Whole(progress)
        } else {
            Arrival::Partial { progress, completes_logs }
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
        records.remove(local::REPLAY)?;
        self.cells.clear()
    }
}
