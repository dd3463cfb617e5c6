//! Takes what peers, bundles and clients bring, each in one transaction.

use std::collections::BTreeSet;

use bayou_certs::Certificate;

use super::handle::Replica;
use super::readiness::Admission;
use super::txn::{Received, Staged, Step};
use crate::log::block::{Block, Carried};
use crate::log::ids::{Commit, Hash, LogId};
use crate::log::loss::Loss;
use crate::log::run::Run;
use crate::ranges::Patch;
use crate::staging::{Cells, Offer};
use crate::store::table::{Table, Writable};
use crate::{Result, View};

impl Replica {
    /// Applies the blocks that extend this chain. `sender` is the last commit of whoever sent them.
    ///
    /// Says whether a commit notice named a run that is not held.
    pub(crate) fn receive_blocks(&mut self, blocks: &[Block], sender: &Commit) -> Result<bool> {
        Ok(self.transact(|txn| txn.receive_blocks(blocks, sender))? == Received::UpToANotice)
    }

    /// As [`receive_blocks`](Self::receive_blocks), for a bundle, whose blocks may be a whole rival chain.
    pub(crate) fn receive_bundled_blocks(
        &mut self,
        blocks: &[Block],
        sender: &Commit,
    ) -> Result<Staged> {
        let step = self.transact(|txn| {
            let step = txn.replay_rival(blocks, sender)?;
            txn.receive_blocks(blocks, sender).map(|_| step)
        })?;
        self.complete(step)
    }

    /// Takes the runs of blocks that lost to this chain, so that they commit again.
    pub(crate) fn admit_runs_of(&mut self, blocks: &[Block]) -> Result<()> {
        let id = self.id();
        self.transact(|txn| {
            for entry in blocks.iter().flat_map(|block| &block.entries) {
                if let Carried::Whole(bytes) = entry.run {
                    txn.admit(&Run::parse(id, bytes.to_vec())?)?;
                }
            }
            Ok(())
        })
    }

    /// Takes the runs that can be taken. Gives the logs in which one clashed with a held run.
    pub(crate) fn admit_runs(&mut self, runs: &[Run], courier: &Certificate) -> Result<Vec<LogId>> {
        self.transact(|txn| txn.admit_all(runs, courier))
    }

    /// Takes a run from a client, unless this device is leaving and could not pass it on.
    pub(crate) fn admit_offered(&mut self, run: &Run, client: &Certificate) -> Result<()> {
        self.transact(|txn| {
            txn.data().own.check_active()?;
            txn.admit_all(std::slice::from_ref(run), client).map(drop)
        })
    }

    /// Takes runs that this device signed as a client, and gives back those that must still wait.
    pub(crate) fn admit_inherited(&mut self, runs: &[Run]) -> Result<Vec<Run>> {
        let me = self.me();
        self.transact(|txn| {
            let (mut waiting, mut forked) = (Vec::new(), BTreeSet::new());
            for run in runs {
                if matches!(
                    txn.admit_last_copy(run, me, &mut forked)?,
                    Admission::Early | Admission::Unlinked
                ) {
                    waiting.push(run.clone());
                }
            }
            Ok(waiting)
        })
    }

    /// Lists such runs as conflicts, since they will wait no longer.
    pub(crate) fn list_inherited(&mut self, runs: &[Run]) -> Result<()> {
        let me = self.me();
        self.transact(|txn| {
            runs.iter().try_for_each(|run| txn.list_stranded(run, me, Loss::HeldBack))
        })
    }

    pub(crate) fn begin_snapshot(&mut self, offer: Offer, mends: bool) -> Result<Staged> {
        self.transact(|txn| txn.begin_snapshot(offer, mends))
    }

    pub(crate) fn stage(&mut self, commit: &Hash, cells: &Cells) -> Result<Staged> {
        let step = self.transact(|txn| txn.stage(commit, cells))?;
        self.complete(step)
    }

    pub(crate) fn mend(&mut self, commit: &Hash, patches: &[Patch]) -> Result<Staged> {
        let step = self.transact(|txn| txn.mend(commit, patches))?;
        self.complete(step)
    }

    pub(crate) fn refuse_snapshot(&mut self) -> Result<Staged> {
        let step = self.transact(|txn| txn.refuse_snapshot())?;
        self.complete(step)
    }

    /// Drops an unfinished snapshot that this replica's own chain has passed.
    pub(crate) fn drop_passed_snapshot(&mut self) -> Result<()> {
        let now = self.moment()?;
        if now.staging.progress(&now.local)?.is_none() || now.arriving_snapshot()?.is_some() {
            return Ok(());
        }
        self.transact(|txn| {
            let data = txn.data();
            data.staging.discard(&mut data.local)
        })
    }

    /// Changes the local records in which transfers keep their progress.
    pub(crate) fn keep_progress(
        &mut self,
        change: impl FnOnce(&mut Table<Writable>) -> Result<()>,
    ) -> Result<()> {
        self.transact(|txn| change(&mut txn.data().local))
    }

    /// If a snapshot would cost commits, keeps the store as it is in a file of its own, and then moves.
    fn complete(&mut self, step: Step) -> Result<Staged> {
        if let Step::Done(staged) = step {
            return Ok(staged);
        }
        let (reader, Commit { csn, hash, .. }) = (self.reader(), self.last_commit());
        let label = format!("replaced-{csn}-{}", data_encoding::HEXLOWER.encode(&hash[..4]));
        let fill = |disk| reader.read(View::Full, |reading| reading.copy_to(disk));
        let place = self.host().keep_backup(self.id(), &label, &fill).map_err(|error| {
            error.at("this replica must keep a backup before it gives up commits")
        })?;
        self.transact(|txn| {
            txn.parts().2.alarm(format!(
                "commits that lost to a rival chain could not all be made again, and are listed as conflicts; \
                 the old data is in the backup {place}"
            ));
            txn.switch_after_backup()
        })
    }
}
