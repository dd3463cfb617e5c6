//! Puts pieces together into parcels, keeps a cut one for later, and applies each to the replica.

use bayou_certs::{Certificate, Revocation};
use serde_bytes::{ByteBuf, Bytes};

use super::held::Held;
use super::incoming::{Incoming, SnapshotStep, Turn, step_of};
use super::partials::{self, Partial};
use crate::log::block::{Block, Carried};
use crate::log::ids::{Commit, LogId, short};
use crate::log::run::Run;
use crate::replica::Staged;
use crate::staging::AS_OFFERED;
use crate::wire::message::{Parcel, Piece, Pull};
use crate::{Error, Replica, Result, codec, limits};

#[derive(Default)]
pub(crate) struct Inbox {
    partial: Option<Partial>,
    snapshot: Option<Incoming>,
}

/// Who a piece comes from.
#[derive(Clone, Copy)]
pub(crate) struct Sender<'a> {
    pub certificate: &'a Certificate,
    /// Its last commit, as far as it has said.
    pub commit: &'a Commit,
    pub route: Route,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Route {
    /// A bundle cannot wait to hear from its reader, and begins at a commit that the reader has held.
    Bundle,
    /// There is room for one snapshot, and only the sender who offered it may add to it.
    Exchange { may_send_snapshot: bool, mends: bool },
}

/// What a piece led to.
#[derive(Debug, Default)]
pub(crate) struct Delivery {
    /// The bytes before it are not here.
    pub is_stray: bool,
    pub wants_whole_runs: bool,
    /// Logs of which the sender has another version.
    pub forked: Vec<LogId>,
    /// The size of the parcel that it completed, after decompression.
    pub plain_bytes: usize,
    pub snapshot: Option<SnapshotStep>,
}

impl Inbox {
    pub(crate) fn buffered_bytes(&self) -> usize {
        self.partial.as_ref().map_or(0, |partial| partial.bytes.len())
    }

    pub(crate) fn receives_snapshot(&self) -> bool {
        self.snapshot.is_some()
    }

    /// Says whether the sender left one unfinished.
    pub(crate) fn end_snapshot(&mut self) -> bool {
        self.snapshot.take().is_some()
    }

    /// Takes the sender's answer to a comparison.
    pub(crate) fn take_turn(&mut self, replica: &mut Replica, to_cut: &[u32]) -> Result<Turn> {
        self.snapshot
            .as_mut()
            .map_or(Ok(Turn::Stop), |snapshot| snapshot.take_turn(replica, to_cut))
    }

    pub(crate) fn take(
        &mut self,
        held: &mut Held,
        piece: Piece,
        sender: Sender,
    ) -> Result<Delivery> {
        let (id, offset, size) = (piece.parcel, piece.offset as usize, piece.size as usize);
        limits::at_most("a parcel", size, limits::PARCEL_BYTES)?;
        let mut partial = match self.partial.take() {
            Some(partial) if partial.id == id => partial,
            _ if offset == 0 => Partial::empty(id),
            _ => Partial::load(&*held.replica.moment()?, id)?,
        };
        partial.from = (sender.route != Route::Bundle).then(|| sender.certificate.device());
        if partial.bytes.len() < offset {
            return Ok(Delivery { is_stray: true, ..Delivery::default() });
        }
        partial.bytes.truncate(offset);
        partial.bytes.extend(piece.bytes);
        if partial.bytes.len() < size {
            self.partial = Some(partial);
            return Ok(Delivery::default());
        }
        let packed = partial.finish(&mut held.replica)?;
        if packed.len() > size || short(blake3::hash(&packed).as_bytes()) != id {
            return Err(Error::invalid("a parcel does not match its hash"));
        }
        let plain = codec::unpack(&packed, limits::PARCEL_BYTES)?;
        drop(packed);
        let delivery = self.apply(held, codec::decode(&plain, "parcel")?, sender)?;
        Ok(Delivery { plain_bytes: plain.len(), ..delivery })
    }

    /// Saves an unfinished parcel, for this or any later exchange or bundle to go on with.
    pub(crate) fn keep(&mut self, replica: &mut Replica) -> Result<()> {
        self.partial.take().map_or(Ok(()), |partial| partial.keep(replica))
    }

    fn apply(&mut self, held: &mut Held, parcel: Parcel, sender: Sender) -> Result<Delivery> {
        let replica = &mut held.replica;
        let offered = self.snapshot.as_ref().map(|snapshot| snapshot.commit);
        let staged = match (parcel, sender.route, offered) {
            (Parcel::Blocks(blocks), ..) => return take_blocks(held, &blocks, sender),
            (Parcel::Runs(runs), ..) => return take_runs(held, &runs, sender),
            (Parcel::Revocations(list), ..) => {
                return take_revocations(replica, &list).map(|()| Delivery::default());
            }
            (Parcel::Offer(offer), Route::Bundle, _) => replica.begin_snapshot(offer, false)?,
            (_, Route::Exchange { may_send_snapshot: false, .. }, _) => Staged::Ignored,
            (Parcel::Offer(offer), Route::Exchange { mends, .. }, _) => {
                replica.begin_snapshot(offer, mends)?
            }
            (Parcel::Cells(cells), Route::Bundle, _) => replica.stage(&cells.commit, &cells)?,
            (Parcel::Cells(cells), _, Some(commit))
                if [commit, AS_OFFERED].contains(&cells.commit) =>
            {
                replica.stage(&commit, &cells)?
            }
            (Parcel::Patches(patches), Route::Exchange { .. }, Some(commit)) => {
                replica.mend(&commit, &patches)?
            }
            (Parcel::Cells(_) | Parcel::Patches(_), ..) => Staged::Ignored,
        };
        match staged {
            Staged::Begun(commit) => self.snapshot = Some(Incoming::of(commit)),
            Staged::Taken => {}
            _ => self.snapshot = None,
        }
        of_snapshot(staged)
    }
}

/// A pull that says what is already here of unfinished transfers.
pub(crate) fn resuming_pull(replica: &Replica) -> Result<Pull> {
    let now = replica.moment()?;
    let mut pull = Pull { tentative_bytes: now.pending.backlog().bytes(), ..Pull::default() };
    pull.partials = partials::listed(&now)?;
    let staged = now.arriving_snapshot()?;
    pull.staged = staged.map(|progress| now.staging.place(&now.local, progress)).transpose()?;
    Ok(pull)
}

fn take_runs(held: &mut Held, runs: &[&Bytes], sender: Sender) -> Result<Delivery> {
    let runs = runs.iter().map(|run| Run::parse(held.replica.id(), run.to_vec()));
    let runs = runs.collect::<Result<Vec<_>>>()?;
    held.count_received(runs.iter().map(|run| run.len() as u64).sum());
    if sender.route != Route::Bundle
        && may_follow_lost_commits(&held.replica, sender.commit, &runs)?
    {
        return Ok(Delivery::default());
    }
    let forked = held.replica.admit_runs(&runs, sender.certificate)?;
    Ok(Delivery { forked, ..Delivery::default() })
}

fn take_blocks(held: &mut Held, blocks: &[Block], sender: Sender) -> Result<Delivery> {
    let (replica, plain) = (&mut held.replica, Delivery::default());
    if sender.route == Route::Bundle && replica.has_beaten(sender.commit)? {
        return replica.admit_runs_of(blocks).map(|()| plain);
    }
    let mut whole_writes = 0;
    for entry in blocks.iter().flat_map(|block| &block.entries) {
        if let Carried::Whole(run) = entry.run {
            whole_writes += Run::peek(run)?.2;
        }
    }
    let delivery = match sender.route {
        Route::Bundle => match replica.receive_bundled_blocks(blocks, sender.commit)? {
            Staged::Ignored => Ok(plain),
            staged => of_snapshot(staged),
        },
        Route::Exchange { .. } => Ok(Delivery {
            wants_whole_runs: replica.receive_blocks(blocks, sender.commit)?,
            ..plain
        }),
    };
    held.count_received(whole_writes);
    delivery
}

fn of_snapshot(staged: Staged) -> Result<Delivery> {
    Ok(Delivery { snapshot: Some(step_of(staged)?), ..Delivery::default() })
}

/// Such runs must wait until their sender has moved to this chain. The writes of those commits are
/// then tentative again, and come first.
fn may_follow_lost_commits(replica: &Replica, sender: &Commit, runs: &[Run]) -> Result<bool> {
    // A push can overtake the summary that would show its sender to be on the losing chain.
    let is_unannounced =
        |(term, csn)| term < replica.last_commit().term && (term, csn) > (sender.term, sender.csn);
    Ok(runs.iter().any(|run| run.header.after_commit.is_some_and(is_unannounced))
        || replica.has_beaten(sender)?)
}

pub(crate) fn take_revocations(replica: &mut Replica, list: &[ByteBuf]) -> Result<()> {
    let revocations = list.iter().map(|bytes| Revocation::verify(replica.root(), bytes));
    let revocations = revocations.collect::<Result<_, _>>()?;
    replica.add_revocations(revocations)
}
