//! Puts pieces together into parcels, keeps a cut one for later, and applies each to the replica.

use bayou_certs::{Certificate, Revocation};
use serde_bytes::ByteBuf;

use super::held::Held;
use crate::log::block::{Block, Carried};
use crate::log::ids::{Commit, LogId, ShortHash, short};
use crate::log::run::Run;
use crate::recovery::Stakes;
use crate::replica::Staged;
use crate::staging::Progress;
use crate::store::names::local;
use crate::wire::message::{Parcel, Piece, Pull};
use crate::{Error, Replica, Result, codec, limits};

/// Cut parcels kept on disk. One more pushes another out.
const KEPT_PARTIALS: usize = 4;

#[derive(Default)]
pub(crate) struct Inbox {
    partial: Option<(ShortHash, Vec<u8>)>,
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
    Exchange { may_begin_snapshot: bool, may_continue_snapshot: bool },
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

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum SnapshotStep {
    Continued,
    Switched,
    /// The rest of it is of no use.
    Declined,
    /// That is because this replica holds out against the sender's chain.
    HeldOut(Stakes),
}

impl Inbox {
    pub(crate) fn buffered_bytes(&self) -> usize {
        self.partial.as_ref().map_or(0, |(_, bytes)| bytes.len())
    }

    pub(crate) fn take(
        &mut self,
        held: &mut Held,
        piece: Piece,
        sender: Sender,
    ) -> Result<Delivery> {
        let (offset, size) = (piece.offset as usize, piece.size as usize);
        limits::at_most("a parcel", size, limits::PARCEL_BYTES)?;
        let mut stored = false;
        let mut packed = match self.partial.take() {
            Some((id, bytes)) if id == piece.parcel => bytes,
            _ if offset == 0 => Vec::new(),
            _ => {
                stored = true;
                let now = held.replica.moment()?;
                now.local
                    .get(&partial_key(&piece.parcel))?
                    .map(|bytes| bytes.to_vec())
                    .unwrap_or_default()
            }
        };
        if packed.len() < offset {
            return Ok(Delivery { is_stray: true, ..Delivery::default() });
        }
        if stored {
            // It is stored again if this transfer is cut too, and must not outlive a bad hash.
            held.replica
                .keep_progress(|records| records.remove(&partial_key(&piece.parcel)).map(drop))?;
        }
        packed.truncate(offset);
        packed.extend(piece.bytes);
        if packed.len() < size {
            self.partial = Some((piece.parcel, packed));
            return Ok(Delivery::default());
        }
        if packed.len() > size || short(blake3::hash(&packed).as_bytes()) != piece.parcel {
            return Err(Error::invalid("a parcel does not match its hash"));
        }
        let plain = codec::unpack(&packed, limits::PARCEL_BYTES)?;
        drop(packed);
        let delivery = apply(held, codec::decode(&plain, "parcel")?, sender)?;
        Ok(Delivery { plain_bytes: plain.len(), ..delivery })
    }

    /// Saves an unfinished parcel, for any later exchange or bundle to go on with.
    pub(crate) fn keep(&mut self, replica: &mut Replica) -> Result<()> {
        let Some((id, bytes)) = self.partial.take() else { return Ok(()) };
        replica.keep_progress(|records| {
            let kept = records.prefixed(local::PARTIAL)?.map(|entry| Ok(entry?.key().to_vec()));
            for key in kept.skip(KEPT_PARTIALS - 1).collect::<Result<Vec<_>>>()? {
                records.remove(&key)?;
            }
            records.put(&partial_key(&id), &bytes).map(drop)
        })
    }
}

/// A pull that says what is already here of unfinished transfers.
pub(crate) fn resuming_pull(replica: &Replica) -> Result<Pull> {
    let now = replica.moment()?;
    let mut pull = Pull { tentative_bytes: now.pending.backlog().bytes(), ..Pull::default() };
    for partial in now.local.prefixed(local::PARTIAL)? {
        let partial = partial?;
        pull.partials
            .extend(partial.key().last_chunk().map(|id| (*id, partial.value.len() as u32)));
    }
    pull.staged = now.staging.progress(&now.local)?.map(Progress::into_place);
    Ok(pull)
}

fn apply(held: &mut Held, parcel: Parcel, sender: Sender) -> Result<Delivery> {
    let (replica, plain) = (&mut held.replica, Delivery::default());
    match (parcel, sender.route) {
        (Parcel::Blocks(blocks), _) => take_blocks(held, &blocks, sender),
        (Parcel::Runs(runs), route) => {
            let runs = runs
                .iter()
                .map(|run| Run::parse(replica.id(), run.to_vec()))
                .collect::<Result<Vec<_>>>()?;
            held.count_received(runs.iter().map(|run| run.len() as u64).sum());
            if route != Route::Bundle
                && may_follow_lost_commits(&held.replica, sender.commit, &runs)?
            {
                return Ok(plain);
            }
            Ok(Delivery { forked: held.replica.admit_runs(&runs, sender.certificate)?, ..plain })
        }
        (Parcel::Revocations(list), _) => take_revocations(replica, &list).map(|()| plain),
        (Parcel::Offer(_), Route::Exchange { may_begin_snapshot: false, .. })
        | (Parcel::Cells(_), Route::Exchange { may_continue_snapshot: false, .. }) => {
            of_snapshot(Staged::Ignored)
        }
        (Parcel::Offer(offer), _) => of_snapshot(replica.begin_snapshot(offer)?),
        (Parcel::Cells(cells), _) => of_snapshot(replica.stage(&cells)?),
    }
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
    let step = match staged {
        Staged::Refused(error) => return Err(error),
        Staged::Taken => SnapshotStep::Continued,
        Staged::Switched => SnapshotStep::Switched,
        Staged::Ignored => SnapshotStep::Declined,
        Staged::HeldOut(stakes) => SnapshotStep::HeldOut(stakes),
    };
    Ok(Delivery { snapshot: Some(step), ..Delivery::default() })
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

fn partial_key(parcel: &ShortHash) -> Vec<u8> {
    [local::PARTIAL, parcel].concat()
}
