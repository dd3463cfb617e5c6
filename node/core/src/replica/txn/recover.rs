//! Takes snapshots, decides whether to move to one, and accounts for what is lost.

use std::sync::Arc;

use bayou_certs::DeviceId;

use super::transaction::Txn;
use crate::levels::upgrade_to;
use crate::log::block::{Block, SignedHeader};
use crate::log::ids::{Commit, Hash};
use crate::log::lineage::Lineage;
use crate::log::loss::Loss;
use crate::log::run::Run;
use crate::ranges::{END, Patch};
use crate::recovery::{self, Difference, Losses, Stakes, Switch, not_made_good, standoff_error};
use crate::staging::{Arrival, Cells, Offer, Progress};
use crate::{Error, Result};

/// What became of part of a snapshot.
pub(crate) enum Staged {
    Ignored,
    /// The cells of the snapshot at this commit may come.
    Begun(Hash),
    Taken,
    Switched,
    /// The snapshot was thrown away. The transaction must still commit, to be rid of it.
    Refused(Error),
    /// It was thrown away, since this replica holds out against its chain.
    HeldOut(Stakes),
}

pub(in crate::replica) enum Step {
    Done(Staged),
    /// The snapshot is whole, and would cost commits. Keep a backup, then [switch](Txn::switch_after_backup).
    AwaitsBackup,
}

/// An offer that is genuine, and that outranks this replica's chain.
struct Checked {
    head: SignedHeader,
    lineage: Lineage,
}

impl Txn<'_, '_> {
    /// A sender that `mends` can bring the cells of any other commit up to its own.
    pub(in crate::replica) fn begin_snapshot(
        &mut self,
        offer: Offer,
        mends: bool,
    ) -> Result<Staged> {
        let Some(Checked { head, .. }) = self.check_offer(&offer)? else {
            return Ok(Staged::Ignored);
        };
        let hold = self.memory.rivals.open_hold(&self.data.chain.last());
        if let Some((_, stakes)) = hold.filter(|(rival, _)| *rival == head.commit()) {
            return Ok(Staged::HeldOut(stakes));
        }
        self.data.staging.begin(&mut self.data.local, (&head, offer), mends)?;
        Ok(Staged::Begun(head.hash))
    }

    pub(in crate::replica) fn stage(&mut self, commit: &Hash, part: &Cells) -> Result<Step> {
        if part.after == END {
            self.start_from_state()?;
        }
        let data = &mut self.data;
        let arrival =
            data.staging.add(&data.local, (commit, part), |head| data.chain.parse(head))?;
        self.weigh(arrival)
    }

    /// Copies the state into a snapshot of which no cell has arrived, if that is a head start. If not, the
    /// sender's cells leave a gap, and the next pull asks for them from the start.
    fn start_from_state(&mut self) -> Result<()> {
        let data = &mut self.data;
        let begun = data.arriving_snapshot()?.filter(Progress::is_empty);
        let (Some(own), Some(begun)) = (data.chain.last_header()?, begun) else { return Ok(()) };
        let offered_bytes = data.chain.parse(&begun.offer().head)?.header.state_bytes;
        // A replica that holds out weighs each snapshot by its first cells, which a copy would hide.
        let holds_out = self.memory.rivals.open_hold(&data.chain.last()).is_some();
        if holds_out || own.header.state_bytes < offered_bytes / 8 {
            return Ok(());
        }
        data.staging.fill_from(&mut data.local, data.state.committed(), begun, offered_bytes)
    }

    pub(in crate::replica) fn mend(&mut self, commit: &Hash, patches: &[Patch]) -> Result<Step> {
        let data = &mut self.data;
        let arrival =
            data.staging.mend(&data.local, (commit, patches), |head| data.chain.parse(head))?;
        self.weigh(arrival)
    }

    /// Throws away a snapshot that its sender has mended, and that still does not match its digest.
    pub(in crate::replica) fn refuse_snapshot(&mut self) -> Result<Step> {
        self.weigh(Arrival::Forged)
    }

    /// Takes blocks from a bundle that ends at `last`, in case they are of a rival chain.
    pub(in crate::replica) fn replay_rival(
        &mut self,
        blocks: &[Block],
        last: &Commit,
    ) -> Result<Step> {
        let arrival = recovery::replay_rival(&mut self.data, blocks, last)?;
        self.weigh(arrival)
    }

    pub(in crate::replica) fn switch_after_backup(&mut self) -> Result<Staged> {
        let progress = self.data.staging.progress(&self.data.local)?;
        let progress = progress.ok_or_else(|| Error::damaged("a snapshot is missing"))?;
        let staged = match self.check_offer(progress.offer())? {
            Some(checked) => self.switch(checked, progress.offer()).map(|()| Staged::Switched)?,
            None => Staged::Ignored,
        };
        self.end_snapshot(staged)
    }

    fn weigh(&mut self, arrival: Arrival) -> Result<Step> {
        let staged = match arrival {
            Arrival::Stray => Staged::Ignored,
            Arrival::Forged => {
                let error =
                    Error::unauthorized("the snapshot is not the state that the primary signed");
                self.end_snapshot(Staged::Refused(error))?
            }
            Arrival::Outgrown => self.end_snapshot(Staged::Refused(Error::failed(
                "the collection changed faster than its snapshot arrived; the next sync starts over",
            )))?,
            Arrival::Whole(progress) => return self.weigh_whole(&progress),
            Arrival::Partial { progress, completes_logs } => {
                // The records of logs come early, and show what is at stake before the rows have to travel.
                if completes_logs
                    && let Some(checked) = self.check_offer(progress.offer())?
                    && let Some(stakes) = self.hold_out(&checked, self.stakes()?)?
                {
                    self.end_snapshot(Staged::HeldOut(stakes))?
                } else {
                    self.data
                        .staging
                        .keep(&mut self.data.local, &progress)
                        .map(|()| Staged::Taken)?
                }
            }
        };
        Ok(Step::Done(staged))
    }

    fn weigh_whole(&mut self, progress: &Progress) -> Result<Step> {
        let Some(checked) = self.check_offer(progress.offer())? else {
            return self.end_snapshot(Staged::Ignored).map(Step::Done);
        };
        let stakes = self.stakes()?;
        let staged = match self.hold_out(&checked, stakes)? {
            Some(stakes) => Staged::HeldOut(stakes),
            None if stakes.lost > 0 => {
                return self
                    .data
                    .staging
                    .keep(&mut self.data.local, progress)
                    .map(|()| Step::AwaitsBackup);
            }
            None => self.switch(checked, progress.offer()).map(|()| Staged::Switched)?,
        };
        self.end_snapshot(staged).map(Step::Done)
    }

    fn end_snapshot(&mut self, staged: Staged) -> Result<Staged> {
        self.data.staging.discard(&mut self.data.local).map(|()| staged)
    }

    fn check_offer(&mut self, offer: &Offer) -> Result<Option<Checked>> {
        let (head, own) = (self.data.chain.parse(&offer.head)?, self.data.chain.last());
        let lineage = Lineage::verify(self.data.root(), &offer.lineage)?;
        lineage.check_head(&head)?;
        self.memory.rivals.hear_of_epoch(&mut self.data.local, &own, head.header.term.epoch)?;
        if self.memory.lineage.splits_from(&lineage) {
            self.memory.rivals.note_split(&mut self.runs.news);
            return Ok(None);
        }
        Ok(head.commit().outranks(&own).then_some(Checked { head, lineage }))
    }

    fn stakes(&self) -> Result<Stakes> {
        Stakes::of(&self.data, &self.runs.revoked, self.host().wall_secs())
    }

    /// Decides whether to hold out against a chain, and gives the stakes if so.
    fn hold_out(
        &mut self,
        Checked { head, lineage }: &Checked,
        mut stakes: Stakes,
    ) -> Result<Option<Stakes>> {
        let (own, rival, me) = (self.data.chain.last(), head.commit(), self.me());
        // A second `init` must neither have a longer history judged afresh, nor cut off older builds.
        if self.memory.lineage.is_foreign_to(lineage)
            && (own.csn > rival.csn || head.level() > self.data.chain.level())
        {
            stakes.lost = own.csn.saturating_sub(stakes.shared);
        }
        let rivals = &mut self.memory.rivals;
        if !rivals.resists(&own, &rival, stakes) {
            return Ok(None);
        }
        if rivals.open_hold(&own).is_none() {
            self.runs.news.alarm(standoff_error(me, stakes).to_string());
        }
        rivals.hold_out(&mut self.data.local, (&own, rival), stakes).map(|()| Some(stakes))
    }

    fn switch(&mut self, Checked { head, lineage }: Checked, offer: &Offer) -> Result<()> {
        self.watch_for_clone(&head);
        if self.memory.lineage.is_foreign_to(&lineage) {
            self.memory.level.forget(&mut self.data.local)?;
        }
        if lineage.term().epoch != self.data.chain.last().term.epoch {
            self.memory.rivals.end_split();
        }
        let me = self.me();
        let aftermath =
            Switch::new(&mut self.data, &mut self.runs).run(&head, &lineage, offer, me)?;
        self.memory.lineage = Arc::new(lineage);
        self.note_last_block(&head)?;
        if aftermath.abandoned.is_some() {
            self.memory.rivals.forget_holdouts(&mut self.data.local)?;
        }
        self.forked.extend(self.data.pending.backlog().tips().iter().map(|tip| tip.log));
        self.drop_dead_runs(aftermath.losses, aftermath.abandoned.as_deref())?;
        // Tentative runs outlast any chain, and would wait in silence for a level that was forgotten.
        self.hold_level(self.data.pending.highest_level()?)?;
        self.data.state.invalidate_all()?;
        self.list_differences(aftermath.differences)?;
        self.renew_upgrade()
    }

    /// Asks for the upgrade again, if it went with a chain of commits that has just lost.
    fn renew_upgrade(&mut self) -> Result<()> {
        let Some(level) = self.memory.level.lost(self.data.chain.record()) else { return Ok(()) };
        self.runner().rerun_stale()?;
        if self.data.awaits_level(level)? { Ok(()) } else { self.author_first(upgrade_to(level)?) }
    }

    /// Prunes the logs that may have forked, and declares what that loses, beside `losses`.
    ///
    /// `abandoned` is the last header of the chain that this replica has just left for a rival.
    pub(in crate::replica) fn drop_dead_runs(
        &mut self,
        mut losses: Losses,
        abandoned: Option<&[u8]>,
    ) -> Result<()> {
        for log in std::mem::take(&mut self.forked) {
            // A listing names a commit that has the winner.
            self.close_block()?;
            let last = self.data.chain.last();
            losses.prune_log(&mut self.runner(), log, last)?;
        }
        // With nothing newly lost, declaring again what was denied before could go on for ever.
        if losses.is_empty() && abandoned.is_none() {
            return Ok(());
        }
        self.author_unbound(&losses.into_drafts(&self.data, abandoned.unwrap_or_default())?)
    }

    /// Lists the differences that tentative writes do not already make good, and gives their number.
    pub(in crate::replica) fn list_differences(
        &mut self,
        differences: Vec<Difference>,
    ) -> Result<u64> {
        if differences.is_empty() {
            return Ok(0);
        }
        self.runner().rerun_stale()?;
        let listings = not_made_good(&self.data.state, differences)?;
        self.author_unbound(&listings).map(|()| listings.len() as u64)
    }

    /// Lists the writes of a run that this replica cannot take, and is the last to have.
    pub(in crate::replica) fn list_stranded(
        &mut self,
        run: &Run,
        author: DeviceId,
        why: Loss,
    ) -> Result<()> {
        self.author_unbound(&recovery::list_stranded(&self.data.state, run, author, why)?)
    }
}
