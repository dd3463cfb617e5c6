//! The receiving half of an exchange: asks the peer for what this replica lacks, and takes it.

use std::collections::BTreeSet;

use bayou_certs::DeviceId;

use super::inflow::Inflow;
use super::pace::{FAST_PATIENCE_MS, OtherExchanges};
use crate::Result;
use crate::log::ids::LogId;
use crate::transfer::{Delivery, Held, Inbox, Sender, Turn, forget_partials_from, resuming_pull};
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
    inflow: Inflow,
    inbox: Inbox,
}

#[derive(Clone, Copy, Default)]
enum PullState {
    #[default]
    Idle,
    /// A pull is wanted, and held back for another exchange's.
    Waiting { since_ms: u64 },
    /// It holds back the other exchanges for as long as it keeps bringing enough.
    Pulling { since_ms: u64 },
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
        self.inbox.receives_snapshot()
    }

    /// Whether the link has been seen to be slow.
    pub(super) fn has_lagged(&self) -> bool {
        self.inflow.has_lagged()
    }

    /// Until when this pull holds back the others.
    pub(super) fn lively_until_ms(&self, is_slow: bool) -> Option<u64> {
        matches!(self.state, PullState::Pulling { .. })
            .then(|| self.inflow.lively_until_ms(is_slow))
    }

    /// When the pull that is held back may start. A slow link gives a fast one the first try.
    pub(super) fn next_pull_ms(&self, others: OtherExchanges) -> Option<u64> {
        let PullState::Waiting { since_ms } = self.state else { return None };
        let head_start = if others.has_faster_twin { FAST_PATIENCE_MS } else { 0 };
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
        self.state = PullState::Pulling { since_ms: now_ms };
        self.inflow.begin(now_ms);
        let mut pull = resuming_pull(replica)?;
        (pull.wants, pull.whole_runs) = (wants, self.wants_whole_runs);
        Ok(Some(Message::Pull(pull)))
    }

    /// Takes a piece, pulled or pushed.
    pub(super) fn take(
        &mut self,
        held: &mut Held,
        piece: Piece,
        sender: Sender,
    ) -> Result<Delivery> {
        let piece_bytes = piece.bytes.len();
        let delivery = self.inbox.take(held, piece, sender)?;
        // Each of these changes what the next pull asks for, so it is worth making.
        let known = (self.wants_whole_runs, self.forked.len());
        self.wants_whole_runs |= delivery.wants_whole_runs;
        self.forked.extend(&delivery.forked);
        if known != (self.wants_whole_runs, self.forked.len()) {
            self.compared = None;
        }
        if self.is_pulling() {
            let bytes = piece_bytes.max(delivery.plain_bytes);
            self.inflow.add(bytes, held.replica.host().elapsed_ms());
        }
        Ok(delivery)
    }

    /// Takes the answer to a comparison, and gives the next one, or the end of the pull.
    pub(super) fn take_turn(&mut self, held: &mut Held, to_cut: &[u32]) -> Result<Option<Message>> {
        match self.state {
            PullState::Pulling { .. } => {}
            PullState::Stopping => return Ok(None),
            PullState::Idle | PullState::Waiting { .. } => return Err(out_of_turn()),
        }
        // An answer is progress, however few bytes it takes.
        self.inflow.begin(held.replica.host().elapsed_ms());
        Ok(match self.inbox.take_turn(&mut held.replica, to_cut)? {
            Turn::Ask(question) => Some(Message::Compare(question)),
            Turn::Stop => self.stop(),
        })
    }

    /// The message that ends the pull early, unless there is none to end.
    pub(super) fn stop(&mut self) -> Option<Message> {
        let PullState::Pulling { .. } = self.state else { return None };
        self.state = PullState::Stopping;
        Some(Message::Stop)
    }

    /// Forgets the pull, since the exchange is about to be refused.
    pub(super) fn give_up(&mut self) {
        self.state = PullState::Idle;
    }

    pub(super) fn take_done(&mut self, held: &mut Held, peer: DeviceId) -> Result<()> {
        if !self.is_pulling() {
            return Err(out_of_turn());
        }
        if let PullState::Pulling { since_ms } = std::mem::take(&mut self.state) {
            self.inflow.end(held.replica.host().elapsed_ms() - since_ms);
            forget_partials_from(&mut held.replica, peer)?;
        }
        let is_cut_short = self.inbox.end_snapshot();
        self.wind_up(held, is_cut_short)?;
        held.replica.drop_passed_snapshot()
    }

    pub(super) fn keep_progress(&mut self, held: &mut Held) -> Result<()> {
        self.inbox.keep(&mut held.replica)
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
