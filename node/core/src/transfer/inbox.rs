//! Puts pieces together into parcels, keeps a cut one for later, and applies each to the replica.

use bayou_certs::{Certificate, Revocation};
use serde_bytes::ByteBuf;

use super::held::Held;
use super::message::{Parcel, Piece, Pull};
use crate::log::ids::{Commit, LogId, ShortHash, short};
use crate::log::run::Run;
use crate::replica::Txn;
use crate::replica::snapshot::{Staged, Staging};
use crate::replica::standoff::Stakes;
use crate::store::tables::local;
use crate::{Error, Replica, Result, codec, limits};

/// Cut parcels kept on disk. One more pushes another out.
const KEPT_PARTIALS: usize = 4;

#[derive(Default)]
pub(super) struct Inbox {
    partial: Option<(ShortHash, Vec<u8>)>,
}

/// Who a piece comes from.
#[derive(Clone, Copy)]
pub(super) struct Sender<'a> {
    pub chain: &'a Certificate,
    /// Its last commit, as far as it has said.
    pub commit: &'a Commit,
    /// A bundle cannot wait to hear from its reader, and begins at a commit that the reader has held.
    pub is_bundle: bool,
    /// There is room for one snapshot, and only the sender who offered it may add to it.
    pub may_begin_snapshot: bool,
    pub may_continue_snapshot: bool,
}

/// What a piece led to.
#[derive(Debug, Default)]
pub(super) struct Delivery {
    /// The bytes before it are not here.
    pub is_stray: bool,
    pub wants_whole_runs: bool,
    /// Logs of which the sender has another version.
    pub forked: Vec<LogId>,
    /// The size of the parcel that it completed, after decompression.
    pub plain_bytes: usize,
    pub began_snapshot: bool,
    pub took_snapshot: bool,
    /// The rest of this snapshot is of no use.
    pub declined_snapshot: bool,
    /// That is because this replica holds out against the sender's chain.
    pub held_out: Option<Stakes>,
}

impl Inbox {
    pub(super) fn buffered_bytes(&self) -> usize {
        self.partial.as_ref().map_or(0, |(_, bytes)| bytes.len())
    }

    pub(super) fn take(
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
                let now = held.replica.store.snapshot()?;
                now.tables
                    .local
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
            held.replica.transact(|txn| txn.forget_partial(&piece.parcel))?;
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

    /// Saves an unfinished parcel, for any later session or bundle to go on with.
    pub(super) fn keep(&mut self, replica: &mut Replica) -> Result<()> {
        let Some((id, bytes)) = self.partial.take() else { return Ok(()) };
        replica.transact(|txn| {
            let local = &mut txn.layer.tables.local;
            let kept = local.prefixed(local::PARTIAL)?.map(|entry| Ok(entry?.key().to_vec()));
            for key in kept.skip(KEPT_PARTIALS - 1).collect::<Result<Vec<_>>>()? {
                local.remove(&key)?;
            }
            local.put(&partial_key(&id), &bytes)?;
            txn.changed = true;
            Ok(())
        })
    }
}

/// A pull that says what is already here of unfinished transfers.
pub(super) fn resuming_pull(replica: &Replica) -> Result<Pull> {
    let now = replica.store.snapshot()?;
    let mut pull = Pull { tentative_bytes: now.meta.tentative_bytes, ..Pull::default() };
    for partial in now.tables.local.prefixed(local::PARTIAL)? {
        let partial = partial?;
        pull.partials
            .extend(partial.key().last_chunk().map(|id| (*id, partial.value.len() as u32)));
    }
    let staging: Option<Staging> = now.tables.local.record(local::STAGING)?;
    pull.staged = staging.map(|staging| (staging.commit, staging.last_cell));
    Ok(pull)
}

fn apply(held: &mut Held, parcel: Parcel, sender: Sender) -> Result<Delivery> {
    let mut delivery = Delivery::default();
    let replica = &mut held.replica;
    let staged = match parcel {
        Parcel::Blocks(blocks) if sender.is_bundle && replica.has_beaten(sender.commit)? => {
            return replica.transact(|txn| txn.admit_runs_of(&blocks)).map(|()| delivery);
        }
        Parcel::Blocks(blocks) => {
            let (staged, landing) = replica.transact(|txn| {
                let staged = if sender.is_bundle {
                    txn.replay_rival(&blocks, sender.commit)?
                } else {
                    Staged::Ignored
                };
                Ok((staged, txn.receive_blocks(&blocks, sender.commit)?))
            })?;
            held.writes_received += landing.whole_writes;
            delivery.wants_whole_runs = landing.wants_whole_runs;
            if matches!(staged, Staged::Ignored) {
                return Ok(delivery);
            }
            staged
        }
        Parcel::Runs(runs) => {
            let runs = runs
                .iter()
                .map(|run| Run::parse(replica.id(), run.to_vec()))
                .collect::<Result<Vec<_>>>()?;
            held.writes_received += runs.iter().map(|run| run.len() as u64).sum::<u64>();
            if sender.is_bundle || !may_follow_lost_commits(replica, sender.commit, &runs)? {
                delivery.forked = replica.transact(|txn| {
                    txn.set_courier(sender.chain);
                    txn.admit_all(&runs)
                })?;
            }
            return Ok(delivery);
        }
        Parcel::Revocations(list) => return take_revocations(replica, &list).map(|()| delivery),
        Parcel::Offer(_) if !sender.may_begin_snapshot => Staged::Ignored,
        Parcel::Cells(_) if !sender.may_continue_snapshot => Staged::Ignored,
        Parcel::Offer(offer) => replica.transact(|txn| txn.begin_snapshot(offer))?,
        Parcel::Cells(cells) => replica.transact(|txn| txn.stage(&cells))?,
    };
    let staged = match staged {
        Staged::AwaitsBackup => held.replica.switch_after_backup()?,
        other => other,
    };
    match staged {
        Staged::Refused(error) => return Err(error),
        Staged::HeldOut(stakes) => {
            (delivery.declined_snapshot, delivery.held_out) = (true, Some(stakes))
        }
        Staged::Ignored | Staged::AwaitsBackup => delivery.declined_snapshot = true,
        Staged::Switched => delivery.took_snapshot = true,
        Staged::Taken => delivery.began_snapshot = true,
    }
    Ok(delivery)
}

/// Such runs must wait until their sender has moved to this chain. The writes of those commits are
/// then tentative again, and come first.
fn may_follow_lost_commits(replica: &Replica, sender: &Commit, runs: &[Run]) -> Result<bool> {
    // A push can overtake the summary that would show its sender to be on the losing chain.
    let is_unannounced =
        |(term, csn)| term < replica.meta.commit.term && (term, csn) > (sender.term, sender.csn);
    Ok(runs.iter().any(|run| run.header.after_commit.is_some_and(is_unannounced))
        || replica.has_beaten(sender)?)
}

pub(super) fn take_revocations(replica: &mut Replica, list: &[ByteBuf]) -> Result<()> {
    let revocations = list.iter().map(|bytes| Revocation::verify(replica.root(), bytes));
    let revocations = revocations.collect::<Result<_, _>>()?;
    replica.add_revocations(revocations)
}

fn partial_key(parcel: &ShortHash) -> Vec<u8> {
    [local::PARTIAL, parcel].concat()
}

impl Txn<'_, '_> {
    fn forget_partial(&mut self, parcel: &ShortHash) -> Result<()> {
        self.changed |= self.layer.tables.local.remove(&partial_key(parcel))?.is_some();
        Ok(())
    }
}
