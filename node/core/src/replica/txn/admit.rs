//! Takes runs from peers, if they are genuine and all that they name is here.

use std::collections::BTreeSet;
use std::sync::Arc;

use bayou_certs::{Certificate, DeviceId, Rights};

use super::transaction::Txn;
use crate::log::ids::LogId;
use crate::log::ids::short;
use crate::log::loss::{Fork, Loss};
use crate::log::run::Run;
use crate::parallel::map_shares;
use crate::pending::Author;
use crate::replica::naming::LATEST_CLOCK_US;
use crate::replica::readiness::{Admission, Readiness};
use crate::{Error, Result, limits};

/// Fewer are checked in less time than a thread saves.
const SIGNATURES_PER_THREAD: usize = 32;
const CHECKED_AHEAD_RUNS: usize = 256;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Signature {
    Unchecked,
    Genuine,
}

impl Txn<'_, '_> {
    pub(in crate::replica) fn admit(&mut self, run: &Run) -> Result<Admission> {
        self.admit_signed(run, Signature::Unchecked)
    }

    /// Admits runs that `courier` delivers. Gives the logs in which one clashed with a held run.
    pub(in crate::replica) fn admit_all(
        &mut self,
        runs: &[Run],
        courier: &Certificate,
    ) -> Result<Vec<LogId>> {
        self.renewals.set_courier(courier);
        let (mut forked, mut is_all_news) = (Vec::new(), true);
        for runs in runs.chunks(CHECKED_AHEAD_RUNS) {
            // Only while it pays, or a peer could have runs checked over and over that are never taken.
            let is_worth_it = std::mem::replace(&mut is_all_news, true)
                && runs.len() >= 2 * SIGNATURES_PER_THREAD;
            let signatures = if is_worth_it { self.check_signatures(runs) } else { Vec::new() };
            for (index, run) in runs.iter().enumerate() {
                let admission = self.admit_signed(
                    run,
                    signatures.get(index).copied().unwrap_or(Signature::Unchecked),
                )?;
                is_all_news &= admission == Admission::Taken;
                let mut tips = self.data.pending.backlog().tips_of(run.head.log);
                if admission == Admission::Unlinked
                    && tips.any(|tip| tip.seq + 1 >= run.first_seq())
                {
                    forked.push(run.head.log);
                }
            }
        }
        Ok(forked)
    }

    /// Admits a run that no other replica may have. If it has lost a fork, or is of a log in `forked`,
    /// this lists its writes instead, and adds its log there.
    pub(in crate::replica) fn admit_last_copy(
        &mut self,
        run: &Run,
        author: DeviceId,
        forked: &mut BTreeSet<LogId>,
    ) -> Result<Admission> {
        if !forked.contains(&run.head.log)
            && !self.data.has_displaced(run.first_seq(), &run.head)?
        {
            return self.admit(run);
        }
        forked.insert(run.head.log);
        self.close_block()?;
        let fork = Fork { run: short(&run.head.hash), lost_at: self.data.chain.last() };
        self.list_stranded(run, author, Loss::Forked(fork)).map(|()| Admission::Known)
    }

    pub(in crate::replica) fn author_of(&mut self, run: &Run) -> Result<Arc<Author>> {
        self.runner().author_of(run)
    }

    /// Checks each run's signature, up to the first with no valid author. That is most of the work for
    /// writes that were saved one by one, so it is done ahead, on several cores.
    fn check_signatures(&mut self, runs: &[Run]) -> Vec<Signature> {
        let signed: Vec<_> =
            runs.iter().map_while(|run| Some((run, self.author_of(run).ok()?))).collect();
        let check = |(run, author): &(&Run, Arc<Author>)| {
            if author.has_signed(run) { Signature::Genuine } else { Signature::Unchecked }
        };
        map_shares(&signed, SIGNATURES_PER_THREAD, |share| Vec::from_iter(share.iter().map(check)))
            .concat()
    }

    fn admit_signed(&mut self, run: &Run, signature: Signature) -> Result<Admission> {
        if self.data.pending.holds(&run.head)? {
            return Ok(Admission::Known);
        }
        let readiness = Readiness::of(run, &self.data, self.host().reach())?;
        if let Readiness::Lacking(why) = readiness {
            return Ok(why);
        }
        if self.must_wait(run, readiness)? {
            return Ok(Admission::Early);
        }
        let author = self.author_of(run)?;
        if signature == Signature::Unchecked && !author.has_signed(run) {
            return Err(Error::unauthorized(format!(
                "write {} is not signed by its author",
                run.id(0)
            )));
        }
        run.validate()?;
        for renewal in self.renewals.take_unrecorded(
            &self.data,
            author.certificate(),
            &self.context.certificate,
        )? {
            if self.check_may_sign(Rights::SERVER).is_ok() {
                self.record_renewal(&renewal)?;
            }
        }
        self.place(run, readiness).map(|()| Admission::Taken)
    }

    /// Whether a run is past one of the bounds that keep a peer from jamming the replica.
    fn must_wait(&self, run: &Run, readiness: Readiness) -> Result<bool> {
        // A stamp can jump only so far, so no peer can overflow the clock. The bound moves on with
        // time, so that whoever had to count past it is not left alone there if that peer's run dies.
        let (backlog, free) =
            (self.data.pending.backlog(), (1 << 62) + self.host().wall_us().min(LATEST_CLOCK_US));
        let is_held = readiness == Readiness::Held || !self.is_committing();
        let adds_tip =
            is_held && run.previous().is_none_or(|previous| !backlog.tips().contains(previous));
        // Before an upgrade, a run of a higher level would hold up all that follows it.
        Ok(run.head.stamp > free.max(backlog.highest_stamp() + 1)
            || (adds_tip && backlog.tips().len() >= limits::TENTATIVE_LOGS)
            || (run.level() > self.level() && !self.data.awaits_level(run.level())?))
    }

    /// Commits a run if this is the primary, and otherwise holds it as tentative.
    pub(super) fn place(&mut self, run: &Run, readiness: Readiness) -> Result<()> {
        if readiness == Readiness::Committed && self.is_committing() {
            return self.commit_afresh(run);
        }
        self.hold_level(run.level())?;
        self.runner().hold(run)
    }
}
