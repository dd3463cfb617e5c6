//! Takes from a damaged store whatever still proves itself: revocations, blocks and runs are all signed.

use std::collections::BTreeSet;
use std::sync::Arc;

use bayou_certs::{Certificate, DeviceId, Revocation};

use super::differences::Differences;
use super::standoff::Stakes;
use super::{Admission, Device, MemberState, Replica, Txn};
use crate::log::ids::{Commit, Position, RunKey};
use crate::log::loss::Loss;
use crate::log::run::Run;
use crate::state::cell::{self, LogRecord};
use crate::store::leaves::Leaves;
use crate::store::lookup::StoredBlock;
use crate::store::table::{ReadOnly, Table};
use crate::store::tables::{BLOCKS, LOCAL, RUNS, Retirement, StoredRun, Tables, local};
use crate::store::{Snapshot, Store, journal_entries, unpanicked};
use crate::{Disk, Error, Result, codec, limits};

const UNSHARED: &str =
    "this is how it stood in a store that was rebuilt from a peer which lacked its last commits";

/// What [`Replica::salvage`] found.
#[derive(Debug)]
pub struct Salvaged {
    /// Writes that were gained.
    pub kept_writes: u64,
    /// Effects of commits that are gone, which are now in the error log.
    pub listed_changes: u64,
    /// Some of what only the old store may have had could not be read.
    pub may_have_lost_writes: bool,
    /// This device was the primary, by commits that are gone.
    pub lost_primary_role: bool,
}

/// One kind of signed entry in an old store.
struct Kind {
    name: &'static str,
    table: fn(&Tables<ReadOnly>) -> &Table<ReadOnly>,
    prefix: &'static [u8],
    /// These two tell it from the entries of other tables.
    has_key: fn(&[u8]) -> bool,
    has_value: fn(&[u8]) -> bool,
    /// Says whether all that the entry follows was there.
    take: fn(&mut Replica, &[u8]) -> Result<bool>,
}

/// In the order in which they are taken.
const KINDS: [Kind; 3] = [
    Kind {
        name: LOCAL,
        table: |tables| &tables.local,
        prefix: local::REVOCATION,
        has_key: |key| key.starts_with(local::REVOCATION),
        has_value: |_| true,
        take: Replica::salvage_revocation,
    },
    Kind {
        name: BLOCKS,
        table: |tables| &tables.blocks,
        prefix: &[],
        has_key: |key| key.len() == size_of::<u64>(),
        has_value: |value| StoredBlock::decode(value).is_ok(),
        take: Replica::salvage_block,
    },
    Kind {
        name: RUNS,
        table: |tables| &tables.runs,
        prefix: &[],
        has_key: |key| key.len() == size_of::<RunKey>(),
        has_value: |value| codec::decode_stored::<StoredRun>(value, "run").is_ok(),
        take: Replica::salvage_run,
    },
];

impl Replica {
    /// Makes an empty store for a device that is already a member.
    pub fn recreate(device: Device, disk: Arc<dyn Disk>, chain: Certificate) -> Result<Self> {
        let store = Store::open(disk, &device)?;
        let mut replica = Self::load(device, store, chain)?;
        replica.transact(|txn| txn.save_certificate())?;
        Ok(replica)
    }

    /// Commits nothing, even as the primary, until [`salvage`](Self::salvage) is done.
    pub fn await_salvage(&mut self) {
        self.context.awaits_salvage = true;
    }

    /// Takes what `old` has and this replica lacks, after a sync with `peer`.
    pub fn salvage(&mut self, old: Arc<dyn Disk>, peer: DeviceId) -> Result<Salvaged> {
        self.await_salvage();
        let count = |replica: &Self| replica.meta.commit.csn + replica.meta.tentative_writes;
        let (before, openings) = (count(self), self.store.openings());
        let store =
            Store::open_damaged(old.clone(), self.device()).inspect_err(warn_unreadable).ok();
        let file =
            store.as_ref().and_then(|store| store.snapshot().inspect_err(warn_unreadable).ok());
        // A file that was cut to nothing opens as a new store.
        let file = file.filter(|file| !matches!(unpanicked(|| file.tables.own_chain()), Ok(None)));
        let is_whole = self.salvage_log(&*old, file.as_deref());
        let mut salvaged = Salvaged {
            kept_writes: count(self).saturating_sub(before),
            listed_changes: 0,
            may_have_lost_writes: !is_whole,
            lost_primary_role: false,
        };
        let accounted = self.check_not_revoked(peer).and_then(|()| {
            file.as_deref().map_or(Ok(()), |file| self.account_for_commits(file, &mut salvaged))
        });
        let retirement = file.map_or(Retirement::Active, |file| file.meta.retirement);
        store.inspect(Store::close);
        self.context.awaits_salvage = false;
        self.refresh()?;
        if self.store.openings() != openings {
            return Err(Error::failed("the disk failed, or is full; the store was left as it was"));
        }
        accounted?;
        self.transact(|txn| txn.restore_retirement(retirement))?;
        Ok(salvaged)
    }

    /// Takes the old store's signed entries, and says whether it found no gap among them.
    fn salvage_log(&mut self, old: &dyn Disk, file: Option<&Snapshot>) -> bool {
        let tables = file.map(|file| &file.tables).filter(|tables| {
            KINDS.iter().all(|kind| each_readable((kind.table)(tables), kind.prefix, |_, _| Ok(())))
        });
        let is_signed = |key: &[u8], value: &[u8]| {
            KINDS.iter().any(|kind| (kind.has_key)(key) && (kind.has_value)(value))
        };
        let leaves =
            tables.is_none().then(|| Leaves::search(old, is_signed).inspect_err(warn_unreadable));
        let journal = journal_entries(old).inspect_err(warn_unreadable);
        let (journal, has_gap) = journal.unwrap_or((Default::default(), true));
        let mut is_whole = tables.is_some() && !has_gap;
        for kind in &KINDS {
            let mut take = |value: Result<&[u8]>| {
                let taken = value.and_then(|value| (kind.take)(self, value));
                is_whole &= taken.inspect_err(warn_unreadable) == Ok(true);
            };
            if let Some(tables) = tables {
                each_readable((kind.table)(tables), kind.prefix, |_, value| {
                    take(Ok(value));
                    Ok(())
                });
            }
            for value in leaves.iter().flatten().flat_map(|leaves| leaves.values(kind.has_key)) {
                take(value.as_deref().map_err(Error::clone));
            }
            for ((table, key), values) in &journal {
                if table == kind.name && key.starts_with(kind.prefix) {
                    values.iter().for_each(|value| take(Ok(value)));
                }
            }
        }
        is_whole
    }

    /// The sync with `peer` came before the old store's revocations did.
    fn check_not_revoked(&self, peer: DeviceId) -> Result<()> {
        let members = self.members()?;
        let mut states = members.iter().filter(|member| member.device == peer).peekable();
        if states.peek().is_some() && states.all(|member| member.state == MemberState::Revoked) {
            return Err(Error::unauthorized(format!(
                "the peer, {peer}, was revoked, so the store was left as it was; rebuild from another"
            )));
        }
        Ok(())
    }

    /// Deals with the old store's commits whose writes are in neither store.
    fn account_for_commits(&mut self, old: &Snapshot, salvaged: &mut Salvaged) -> Result<()> {
        let (new, me) = (self.store.snapshot()?, self.certificate().device());
        let old_primary = unpanicked(|| old.tables.lineage(self.root()))
            .map_or(self.primary(), |lineage| lineage.primary());
        let was_ahead = old.meta.commit.outranks(&new.meta.commit);
        salvaged.lost_primary_role =
            was_ahead && old_primary == Some(me) && self.primary() != Some(me);
        let (mut missing, mut stakes) = (Vec::new(), Stakes::default());
        let mut is_whole = each_readable(&old.tables.state, &[cell::LOG], |_, record| {
            let LogRecord { head, .. } = codec::decode_stored(record, "log")?;
            let shared =
                new.tables.log_record(head.log)?.map_or(0, |log| log.head.seq.min(head.seq));
            stakes.shared += shared;
            if shared < head.seq && !new.tables.holds(&head)? {
                stakes.lost += head.seq - shared;
                missing.push(head);
            }
            Ok(())
        });
        if missing.is_empty() {
            salvaged.may_have_lost_writes |= was_ahead && !is_whole;
            return Ok(());
        }
        // The primary has them, so listing them would only fill everybody's error log.
        if was_ahead && old_primary != Some(me) {
            return Err(Error::failed(format!(
                "the peer lacks commits up to {} that this store has only in effect, so the store was left as it \
                 was; sync the peer with the primary first, or rebuild from another; if the primary is lost, \
                 take over on the peer first",
                old.meta.commit.csn
            )));
        }
        if was_ahead && stakes.lost > stakes.shared {
            return Err(Error::failed(format!(
                "the peer lacks {} of this primary's commits and shares only {}, so the store was left as it was; \
                 rebuild from a peer that is further on, or restore a backup; to give those commits up, take over \
                 on the peer first",
                stakes.lost, stakes.shared
            )));
        }
        let differences = Differences {
            old: &old.tables.state,
            new: &new.tables,
            old_commit: &old.meta.commit.hash,
            lister: me,
            reason: UNSHARED,
        };
        let mut found = Vec::new();
        is_whole &= each_readable(&old.tables.state, &[], |cell, value| {
            differences.of_old(cell, value).map(|difference| found.extend(difference))
        });
        is_whole &= each_readable(&new.tables.state, &[], |cell, _| {
            differences.of_new(cell).map(|difference| found.extend(difference))
        });
        salvaged.may_have_lost_writes |= !is_whole;
        salvaged.listed_changes = self.transact(|txn| {
            txn.drop_dead_runs(missing, &[]).and_then(|()| txn.list_remaining(found))
        })?;
        Ok(())
    }

    fn salvage_revocation(&mut self, bytes: &[u8]) -> Result<bool> {
        self.add_revocations(vec![Revocation::verify(self.root(), bytes)?]).map(|()| true)
    }

    /// A block that no longer fits this chain still holds runs, which can commit again.
    fn salvage_block(&mut self, bytes: &[u8]) -> Result<bool> {
        let block = StoredBlock::decode(bytes)?;
        let runs = block.runs(self.id()).collect::<Result<Vec<_>>>()?;
        self.transact(|txn| {
            txn.receive_blocks(&[block], &Commit::default())?;
            runs.iter().try_fold(true, |all_fit, run| {
                let author = txn.author_of(run).map_or(txn.me(), |author| author.chain.device());
                Ok(txn.admit_or_list(run, author)? && all_fit)
            })
        })
    }

    fn salvage_run(&mut self, bytes: &[u8]) -> Result<bool> {
        let stored: StoredRun = codec::decode_stored(bytes, "run")?;
        let run = Run::parse(self.id(), codec::unpack(stored.packed, limits::RUN_BYTES)?)?;
        self.transact(|txn| txn.admit_or_list(&run, stored.author))
    }
}

impl Txn<'_, '_> {
    /// Says whether all that the run follows was there.
    fn admit_or_list(&mut self, run: &Run, author: DeviceId) -> Result<bool> {
        match self.admit_last_copy(run, author, &mut BTreeSet::new())? {
            Admission::Early | Admission::Unlinked => {
                self.list_stranded(run, author, Loss::Stranded).map(|()| false)
            }
            Admission::Taken | Admission::Known => Ok(true),
        }
    }

    /// A device that has retired stays so, whether the old store or the log says it.
    fn restore_retirement(&mut self, old: Retirement) -> Result<()> {
        let state = self.layer.at(Position::END);
        let has_retired = state.get(&cell::device(self.me()))?.as_deref() == Some(cell::RETIRED);
        self.layer.meta.retirement =
            if has_retired && old == Retirement::Active { Retirement::Leaving } else { old };
        self.changed = true;
        Ok(())
    }
}

fn warn_unreadable(error: &Error) {
    tracing::warn!(%error, "part of the old store could not be used");
}

/// Passes over entries that fail, and stops only where the table itself cannot be walked further.
/// Says whether it did neither.
fn each_readable(
    table: &Table<ReadOnly>,
    prefix: &[u8],
    mut take: impl FnMut(&[u8], &[u8]) -> Result<()>,
) -> bool {
    let walked = unpanicked(|| {
        let (mut is_whole, mut entries) = (true, table.prefixed(prefix)?);
        // A damaged branch can lead round in a circle, or past entries.
        let mut unseen = table.len()?;
        for entry in entries.by_ref().take(unseen as usize) {
            unseen -= 1;
            let taken = entry.and_then(|entry| take(entry.key(), &entry.value));
            is_whole &= taken.inspect_err(warn_unreadable).is_ok();
        }
        Ok(is_whole && entries.next().is_none() && (unseen == 0 || !prefix.is_empty()))
    });
    walked.inspect_err(warn_unreadable) == Ok(true)
}
