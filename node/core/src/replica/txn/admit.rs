//! Decides whether a run from a peer is genuine, and whether all that it names is here.

use std::sync::Arc;

use bayou_certs::{Certificate, Verifier};

use super::Txn;
use crate::log::ids::LogId;
use crate::log::run::Run;
use crate::parallel::map_shares;
use crate::{Error, Result, limits};

/// A wall clock counts up to this as a stamp, which is some 70,000 years.
pub(crate) const LATEST_CLOCK_US: u64 = 1 << 61;
const CACHED_AUTHORS: usize = 1024;
/// Fewer are checked in less time than a thread saves.
const SIGNATURES_PER_THREAD: usize = 32;
const CHECKED_AHEAD_RUNS: usize = 256;

/// The checked certificate of a log.
pub(super) struct Author {
    pub chain: Certificate,
    verifier: Verifier,
}

/// What became of a run that a peer sent.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Admission {
    Taken,
    /// It is held already, or its numbers are committed.
    Known,
    /// The run before it in its log is not held.
    Unlinked,
    /// Something else that it names is not held.
    Early,
}

/// How much of what a run names this replica has.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Readiness {
    Lacking(Admission),
    Held,
    Committed,
}

impl Txn<'_, '_> {
    /// Takes a run from a peer, if it is genuine and all that it names is here.
    pub(crate) fn admit(&mut self, run: &Run) -> Result<Admission> {
        self.admit_checked(run, false)
    }

    /// As [`admit`](Self::admit) for each run in turn. Gives the logs in which one clashed with a held run.
    pub(crate) fn admit_all(&mut self, runs: &[Run]) -> Result<Vec<LogId>> {
        let (mut forked, mut is_all_news) = (Vec::new(), true);
        for runs in runs.chunks(CHECKED_AHEAD_RUNS) {
            // Only while it pays, or a peer could have runs checked over and over that are never taken.
            let is_worth_it = std::mem::replace(&mut is_all_news, true)
                && runs.len() >= 2 * SIGNATURES_PER_THREAD;
            let genuine = if is_worth_it { self.check_signatures(runs) } else { Vec::new() };
            for (index, run) in runs.iter().enumerate() {
                let admission = self.admit_checked(run, genuine.get(index) == Some(&true))?;
                is_all_news &= admission == Admission::Taken;
                if admission == Admission::Unlinked
                    && self
                        .layer
                        .meta
                        .tips_of(run.head.log)
                        .any(|tip| tip.seq + 1 >= run.first_seq())
                {
                    forked.push(run.head.log);
                }
            }
        }
        Ok(forked)
    }

    /// Says of each run, up to the first with no valid author, whether its signature holds. That is
    /// most of the work for writes that were saved one by one, so it is done ahead, on several cores.
    fn check_signatures(&mut self, runs: &[Run]) -> Vec<bool> {
        let signed: Vec<_> =
            runs.iter().map_while(|run| Some((run, self.author_of(run).ok()?))).collect();
        let holds = |(run, author): &(&Run, Arc<Author>)| run.seal.is_verified_by(&author.verifier);
        map_shares(&signed, SIGNATURES_PER_THREAD, |share| Vec::from_iter(share.iter().map(holds)))
            .concat()
    }

    fn admit_checked(&mut self, run: &Run, is_genuine: bool) -> Result<Admission> {
        if self.layer.tables.holds(&run.head)? {
            return Ok(Admission::Known);
        }
        let readiness = self.readiness(run)?;
        if let Readiness::Lacking(why) = readiness {
            return Ok(why);
        }
        // A stamp can jump only so far, so no peer can overflow the clock. The bound moves on with
        // time, so that whoever had to count past it is not left alone there if that peer's run dies.
        let (meta, free) =
            (&self.layer.meta, (1 << 62) + self.host().wall_us().min(LATEST_CLOCK_US));
        let is_held = readiness == Readiness::Held || !self.is_committing();
        let adds_tip =
            is_held && run.previous().is_none_or(|previous| !meta.tips.contains(previous));
        if run.head.stamp > free.max(meta.highest_stamp + 1)
            || (adds_tip && meta.tips.len() >= limits::TENTATIVE_LOGS)
            || !self.expects_level(run.level())?
        {
            return Ok(Admission::Early);
        }
        let author = self.author_of(run)?;
        if !is_genuine && !run.seal.is_verified_by(&author.verifier) {
            return Err(Error::unauthorized(format!(
                "write {} is not signed by its author",
                run.id(0)
            )));
        }
        run.validate()?;
        self.record_renewals_of(&author.chain)?;
        self.place(run, readiness)?;
        Ok(Admission::Taken)
    }

    pub(super) fn readiness(&self, run: &Run) -> Result<Readiness> {
        let (tables, commit) = (&self.layer.tables, self.layer.meta.commit);
        let committed = tables.log_record(run.head.log)?.map(|record| record.head);
        if committed.is_some_and(|head| head.seq >= run.first_seq()) {
            return Ok(Readiness::Lacking(Admission::Known));
        }
        let mut readiness = match run.previous() {
            previous if previous == committed.as_ref() => Readiness::Committed,
            Some(previous) if tables.holds(previous)? => Readiness::Held,
            _ => return Ok(Readiness::Lacking(Admission::Unlinked)),
        };
        // A commit that does not outrank ours is on our chain or has lost to it: held, either way.
        if run.header.after_commit.is_some_and(|named| named > (commit.term, commit.csn)) {
            return Ok(Readiness::Lacking(Admission::Early));
        }
        if run.level() > self.layer.meta.level() && run.level() > self.signing_level()? {
            readiness = Readiness::Held;
        }
        for named in &run.header.after {
            if tables.holds(named)? {
                readiness = Readiness::Held;
            } else if !tables.is_decided(named)? {
                return Ok(Readiness::Lacking(Admission::Early));
            }
        }
        Ok(readiness)
    }

    pub(super) fn author_of(&mut self, run: &Run) -> Result<Arc<Author>> {
        if let Some(author) = self.authors.get(&run.head.log) {
            return Ok(author.clone());
        }
        let root = self.context.chain.root();
        let chain = match run.opening() {
            Some(opening) => root.verify(&opening.chain)?,
            None => self.layer.tables.chain_of(root, run.head.log)?,
        };
        let is_own = run.opening().is_none_or(|opening| opening.device == chain.device());
        let verifier = chain.device().verifier().filter(|_| is_own).ok_or_else(|| {
            Error::unauthorized(format!(
                "wrong device: the certificate of write {} is for another key",
                run.id(0)
            ))
        })?;
        if self.authors.len() >= CACHED_AUTHORS {
            self.authors.clear();
        }
        let author = Arc::new(Author { chain, verifier });
        self.authors.insert(run.head.log, author.clone());
        Ok(author)
    }
}
