//! The receiving half of an exchange: asks the peer for what this replica lacks, and takes it.

use std::collections::BTreeSet;

use bayou_certs::Certificate;

use super::pace::{OtherExchanges, Pace};
use crate::Result;
use crate::log::ids::{Commit, LogId};
use crate::transfer::{Delivery, Held, Inbox, Route, Sender, SnapshotStep, resuming_pull};
use crate::wire::message::{Message, Piece, out_of_turn};
use crate::wire::summary::Summary;

/// Of the replica, its retries, and the peer's summary.
pub(super) type Versions = ((u64, u64), u64);

#[derive(Default)]
pub(super) struct Puller {
    state: PullState,
    /// What was last compared. Until that changes, a pull would bring nothing new.
    compared: Option<Versions>,
    /// A commit notice has failed, so the next pull asks for none.
    wants_whole_runs: bool,
    /// Logs of which the peer has another version, so the next pull asks for all of their runs.
    forked: BTreeSet<LogId>,
    receives_snapshot: bool,
    inbox: Inbox,
}

#[derive(Clone, Copy, Default)]
enum PullState {
    #[default]
    Idle,
    /// A pull is wanted, and held back for another exchange's.
    Waiting { since_ms: u64 },
    /// It holds back the other exchanges for as long as it keeps bringing enough.
    Pulling { lively_until_ms: u64, bytes: usize },
    /// `Stop` was sent, and `Done` has not come.
    Stopping,
}

impl Puller {
    /// Whether a pull has not been answered with `Done`.
    pub(super) fn is_pulling(&self) -> bool {
        matches!(self.state, PullState::Pulling { .. } | PullState::Stopping)
    }

    pub(super) fn is_idle(&self) -> bool {
        matches!(self.state, PullState::Idle)
    }

    pub(super) fn is_waiting(&self) -> bool {
        matches!(self.state, PullState::Waiting { .. })
    }

    /// Whether it has taken all that the peer had at these versions.
    pub(super) fn is_drained(&self, versions: Versions) -> bool {
        !self.is_pulling() && self.compared == Some(versions)
    }

    pub(super) fn receives_snapshot(&self) -> bool {
        self.receives_snapshot
    }

    /// Until when this pull holds back the others.
    pub(super) fn lively_until_ms(&self) -> Option<u64> {
        if let PullState::Pulling { lively_until_ms, .. } = self.state {
            Some(lively_until_ms)
        } else {
            None
        }
    }

    /// When the pull that is held back may start. A slow link gives a fast one the first try.
    pub(super) fn next_pull_ms(&self, others: OtherExchanges) -> Option<u64> {
        let PullState::Waiting { since_ms } = self.state else { return None };
        let head_start = if others.has_faster_twin { Pace::FAST.patience_ms } else { 0 };
        Some(others.pull_from_ms.min(since_ms + others.longest_wait_ms).max(since_ms + head_start))
    }

    pub(super) fn buffered_bytes(&self) -> usize {
        self.inbox.buffered_bytes()
    }

    /// Asks for what the peer's summary shows this replica to lack, or stops a pull that is overtaken.
    pub(super) fn poll(
        &mut self,
        held: &Held,
        (peer, versions): (&Summary, Versions),
        pace: Pace,
        others: OtherExchanges,
    ) -> Result<Option<Message>> {
        let (replica, now_ms) = (&held.replica, held.replica.host().elapsed_ms());
        if self.is_pulling() {
            let is_overtaken = others.has_faster_twin && others.pull_from_ms > now_ms;
            return Ok(if is_overtaken { self.stop() } else { None });
        }
        let is_held_back = |puller: &Self, others| {
            puller.next_pull_ms(others).is_some_and(|due_ms| due_ms > now_ms)
        };
        if self.compared == Some(versions)
            || is_held_back(self, OtherExchanges { has_faster_twin: false, ..others })
        {
            return Ok(None);
        }
        let wants = peer.wanted_by(replica, &self.forked)?;
        // The runs of a peer on a losing chain would not be taken yet.
        if (wants.is_empty() || replica.has_beaten(&peer.commit)?)
            && !peer.commit.outranks(&replica.last_commit())
        {
            (self.compared, self.state, self.wants_whole_runs) =
                (Some(versions), PullState::Idle, false);
            self.forked.clear();
            return Ok(None);
        }
        if self.is_idle() {
            self.state = PullState::Waiting { since_ms: now_ms };
        }
        if is_held_back(self, others) {
            return Ok(None);
        }
        self.compared = Some(versions);
        self.state = PullState::Pulling { lively_until_ms: now_ms + pace.lively_ms, bytes: 0 };
        let mut pull = resuming_pull(replica)?;
        (pull.wants, pull.whole_runs) = (wants, self.wants_whole_runs);
        Ok(Some(Message::Pull(pull)))
    }

    /// Takes a piece, pulled or pushed, from a peer at `commit`.
    pub(super) fn take(
        &mut self,
        held: &mut Held,
        piece: Piece,
        (certificate, commit): (&Certificate, &Commit),
        (pace, others): (Pace, OtherExchanges),
    ) -> Result<Delivery> {
        let route = Route::Exchange {
            may_begin_snapshot: !others.snapshot_taken,
            may_continue_snapshot: self.receives_snapshot,
        };
        let piece_bytes = piece.bytes.len();
        let delivery = self.inbox.take(held, piece, Sender { certificate, commit, route })?;
        if let Some(step) = delivery.snapshot {
            self.receives_snapshot = step == SnapshotStep::Continued;
        }
        // Each of these changes what the next pull asks for, so it is worth making.
        let known = (self.wants_whole_runs, self.forked.len());
        self.wants_whole_runs |= delivery.wants_whole_runs;
        self.forked.extend(&delivery.forked);
        if known != (self.wants_whole_runs, self.forked.len()) {
            self.compared = None;
        }
        if let PullState::Pulling { lively_until_ms, bytes } = &mut self.state {
            *bytes += piece_bytes.max(delivery.plain_bytes);
            if *bytes >= pace.lively_bytes {
                (*bytes, *lively_until_ms) = (0, held.replica.host().elapsed_ms() + pace.lively_ms);
            }
        }
        Ok(delivery)
    }

    /// The message that ends the pull early, unless there is none to end.
    pub(super) fn stop(&mut self) -> Option<Message> {
        self.lively_until_ms()?;
        self.state = PullState::Stopping;
        Some(Message::Stop)
    }

    /// Forgets the pull, since the exchange is about to be refused.
    pub(super) fn give_up(&mut self) {
        self.state = PullState::Idle;
    }

    pub(super) fn take_done(&mut self, held: &mut Held) -> Result<()> {
        if !self.is_pulling() {
            return Err(out_of_turn());
        }
        self.state = PullState::Idle;
        let is_cut_short = std::mem::take(&mut self.receives_snapshot);
        self.wind_up(held, is_cut_short)
    }

    /// Keeps what a later exchange can go on with.
    pub(super) fn end(mut self, held: &mut Held) -> Result<()> {
        self.wind_up(held, self.is_pulling())
    }

    fn wind_up(&mut self, held: &mut Held, is_cut_short: bool) -> Result<()> {
        if is_cut_short {
            held.note_cut_pull();
        }
        self.inbox.keep(&mut held.replica)?;
        held.replica.resume_committing()
    }
}
