//! One collection's sync between two replicas that have accepted each other's certificates.

use std::collections::VecDeque;

use bayou_certs::Certificate;

use super::convergence::{Convergence, Outlook};
use super::pace::{OtherExchanges, Pace};
use super::puller::{Puller, Versions};
use super::sender::Sending;
use crate::log::ids::{Commit, Head, ShortHash};
use crate::news::News;
use crate::recovery::{Stakes, standoff_error};
use crate::transfer::{Held, Route, Sender, SnapshotStep, revocation_lists, take_revocations};
use crate::wire::message::{Message, Piece, out_of_turn, reach_among, reach_tag};
use crate::wire::summary::Summary;
use crate::{Error, Level, Replica, Result, limits};

pub(super) struct Exchange {
    /// The peer's.
    certificate: Certificate,
    /// `None` until the peer's first summary.
    peer: Option<PeerState>,
    /// This replica's summary as the peer knows it, and the replica's version then.
    announced: Option<(Summary, u64)>,
    replies: VecDeque<Message>,
    revocations: Revocations,
    puller: Puller,
    sending: Sending,
    convergence: Convergence,
    /// Once this is set, the exchange takes nothing more, and sends only `replies`.
    refusal: Option<Refusal>,
    progress: Option<Transferred>,
    /// Snapshots sent or switched to.
    snapshots: u64,
}

struct PeerState {
    summary: Summary,
    /// Grows with each change to the summary.
    version: u64,
    /// The highest level that the peer's build can follow.
    reach: Level,
}

/// Each holds the fingerprint of the peer's revocations when they were last asked for.
#[derive(Clone, Copy)]
enum Revocations {
    Fetched(ShortHash),
    Awaited(ShortHash),
}

/// Why an exchange cannot go on.
enum Refusal {
    /// This side says so.
    Due(Error),
    /// The peer has been told, and says so. That shows that it has heard, before the caller hangs up.
    Awaited(Error),
}

/// How far a transfer has come, in bytes.
pub(super) struct Transferred {
    pub is_sending: bool,
    pub done: u64,
    pub total: u64,
}

impl Exchange {
    pub(super) fn new(certificate: Certificate) -> Self {
        Self {
            certificate,
            peer: None,
            announced: None,
            replies: VecDeque::new(),
            revocations: Revocations::Fetched(ShortHash::default()),
            puller: Puller::default(),
            sending: Sending::default(),
            convergence: Convergence::default(),
            refusal: None,
            progress: None,
            snapshots: 0,
        }
    }

    pub(super) fn certificate(&self) -> &Certificate {
        &self.certificate
    }

    pub(super) fn peer_summary(&self) -> Option<&Summary> {
        self.peer.as_ref().map(|peer| &peer.summary)
    }

    pub(super) fn puller(&self) -> &Puller {
        &self.puller
    }

    pub(super) fn convergence(&mut self) -> &mut Convergence {
        &mut self.convergence
    }

    pub(super) fn snapshots(&self) -> u64 {
        self.snapshots
    }

    pub(super) fn take_progress(&mut self) -> Option<Transferred> {
        self.progress.take()
    }

    /// Keeps what a later exchange can go on with.
    pub(super) fn end(self, held: &mut Held) -> Result<()> {
        let noted = self.note_shared(held);
        self.sending.end(held);
        self.puller.end(held).and(noted)
    }

    /// Saves the part of a parcel that has arrived.
    pub(super) fn keep_progress(&mut self, held: &mut Held) -> Result<()> {
        self.puller.keep_progress(held)
    }

    pub(super) fn note_shared(&self, held: &mut Held) -> Result<()> {
        self.peer_summary()
            .map_or(Ok(()), |peer| held.replica.note_shared(&peer.commit, &peer.tips))
    }

    pub(super) fn receive(
        &mut self,
        held: &mut Held,
        message: Message,
        others: OtherExchanges,
    ) -> Result<()> {
        if self.refusal.is_some() {
            return Ok(());
        }
        if self.replies.len() > limits::LIST_ITEMS / 32 {
            return Err(Error::failed("the peer keeps asking, and reads no answers"));
        }
        let peer = self.peer.as_ref().map(|peer| &peer.summary).ok_or_else(out_of_turn);
        match message {
            Message::Summary { commit, revocations, added, removed } => {
                self.take_summary(held, (commit, revocations), added, removed)?
            }
            Message::KnownRevocations(known) => {
                self.replies.extend(revocation_replies(&held.replica, known))
            }
            Message::Revocations { list, is_last } => {
                take_revocations(&mut held.replica, &list)?;
                if let (Revocations::Awaited(asked), true) = (self.revocations, is_last) {
                    self.revocations = Revocations::Fetched(asked);
                }
            }
            Message::Pull(_) if self.is_peer_left_behind(&held.replica) => {
                self.replies.push_back(Message::Done)
            }
            Message::Pull(pull) => {
                let peer = (peer?, self.both_mend(&held.replica));
                self.snapshots += u64::from(self.sending.answer(held, peer, pull)?)
            }
            Message::Piece(piece) => self.take_piece(held, piece, peer?.commit, others)?,
            Message::Compare(question) => self.sending.compare(&question)?,
            Message::Compared(to_cut) => self.replies.extend(self.puller.take_turn(held, &to_cut)?),
            Message::Stop => self.replies.extend(self.sending.stop_answering()),
            Message::Done => {
                self.puller.take_done(held, self.certificate.device())?;
                finish_upgrade(held, &peer?.commit)?;
            }
            Message::Flush(round) => self.convergence.take_flush(round, peer?),
            Message::Flushed { round, complete } => {
                self.convergence.take_flushed(round, complete, peer?)
            }
            Message::Standoff(stakes) => {
                held.replica.note_holdout(self.certificate.device(), stakes)?;
                self.refusal =
                    Some(Refusal::Due(standoff_error(self.certificate.device(), stakes)));
            }
            Message::Open { .. }
            | Message::Refused { .. }
            | Message::Ask(_)
            | Message::Answer(_) => {
                return Err(out_of_turn());
            }
        }
        Ok(())
    }

    fn take_summary(
        &mut self,
        held: &mut Held,
        (commit, revocations): (Commit, ShortHash),
        added: Vec<Head>,
        removed: Vec<ShortHash>,
    ) -> Result<()> {
        let first =
            || PeerState { summary: Summary::default(), version: 0, reach: reach_among(&removed) };
        let peer = self.peer.get_or_insert_with(first);
        (peer.summary.commit, peer.summary.revocations) = (commit, revocations);
        peer.summary.change_tips(added, removed)?;
        peer.version += 1;
        held.unpin(|pinned, _| *pinned == commit);
        held.replica.hear_of(self.certificate.device(), &commit)?;
        if peer.version == 1 { finish_upgrade(held, &commit) } else { Ok(()) }
    }

    fn take_piece(
        &mut self,
        held: &mut Held,
        piece: Piece,
        commit: Commit,
        others: OtherExchanges,
    ) -> Result<()> {
        let (done, total) = piece.progress;
        let route = Route::Exchange {
            may_send_snapshot: !others.snapshot_taken,
            mends: self.both_mend(&held.replica),
        };
        let sender = Sender { certificate: &self.certificate, commit: &commit, route };
        let delivery = self.puller.take(held, piece, sender)?;
        match delivery.snapshot {
            Some(SnapshotStep::HeldOut(stakes)) => self.hold_out(&held.replica, stakes),
            Some(SnapshotStep::Switched) => self.snapshots += 1,
            Some(SnapshotStep::Declined) => self.replies.extend(self.puller.stop()),
            Some(SnapshotStep::Continued) => {}
            None if delivery.is_stray => self.replies.extend(self.puller.stop()),
            None => {}
        }
        if self.puller.is_pulling() {
            self.progress = Some(Transferred { is_sending: false, done, total });
        }
        Ok(())
    }

    fn hold_out(&mut self, replica: &Replica, stakes: Stakes) {
        let error = standoff_error(replica.me(), stakes);
        self.puller.give_up();
        self.refusal = Some(if self.peer_reach() >= Level::TWO {
            self.replies.push_back(Message::Standoff(stakes));
            Refusal::Awaited(error)
        } else {
            Refusal::Due(error)
        });
    }

    fn peer_reach(&self) -> Level {
        self.peer.as_ref().map_or(Level::ONE, |peer| peer.reach)
    }

    /// Whether both builds can mend a snapshot of several commits.
    fn both_mend(&self, replica: &Replica) -> bool {
        self.peer_reach().min(replica.host().reach()) >= Level::TWO
    }

    /// Whether the peer's build could not read this replica's last block.
    fn is_peer_left_behind(&self, replica: &Replica) -> bool {
        self.peer.as_ref().is_some_and(|peer| replica.commit_level() > peer.reach)
    }

    /// Why to end the exchange, once [`poll`](Self::poll) has nothing more to send.
    ///
    /// A peer that is left behind is refused only when all its writes are here, and it has every revocation.
    pub(super) fn due_refusal(&self, held: &Held) -> Option<Error> {
        let (replica, peer) = (&held.replica, self.peer.as_ref());
        let is_drained = |peer: &PeerState| {
            self.puller.is_drained(peer.versions(held))
                && peer.summary.revocations == replica.revoked().fingerprint()
        };
        match &self.refusal {
            Some(Refusal::Due(error)) => Some(error.clone()),
            None if self.is_peer_left_behind(replica) && peer.is_some_and(is_drained) => {
                Some(Error::failed(format!(
                    "the collection is at level {}, and the other end of the sync with {} runs a build that stops at \
                 level {}; upgrade Bayou there. Its writes were taken, and it carries on afterwards",
                    replica.commit_level(),
                    replica.me(),
                    self.peer_reach()
                )))
            }
            Some(Refusal::Awaited(_)) | None => None,
        }
    }

    /// The reason for a refusal that this side has asked the peer for.
    pub(super) fn awaited_refusal(&self) -> Option<Error> {
        match &self.refusal {
            Some(Refusal::Awaited(error)) => Some(error.clone()),
            _ => None,
        }
    }

    /// Sends at once what this device has just signed.
    pub(super) fn push(&mut self, news: &News) {
        if let Some(peer) = &self.peer {
            self.sending.push(news, &peer.summary, self.puller.is_pulling());
        }
    }

    /// The next message to send. Control goes before bulk, but a push before the summary that shows it.
    pub(super) fn poll(
        &mut self,
        held: &mut Held,
        pace: Pace,
        others: OtherExchanges,
    ) -> Result<Option<Message>> {
        // A commit that failed may turn out to have been saved, once the disk works again.
        held.replica.refresh()?;
        if self.refusal.is_some() || !self.replies.is_empty() {
            return Ok(self.replies.pop_front());
        }
        held.replica.declare_reach();
        let is_left_behind = self.is_peer_left_behind(&held.replica);
        if is_left_behind && let Some(done) = self.sending.stop() {
            return Ok(Some(done));
        }
        if self.sending.is_pushing() && !pace.has_room {
            return Ok(None);
        }
        if self.sending.is_pushing()
            && let Some(piece) = self.next_bulk(held, pace)?
        {
            return Ok(Some(piece));
        }
        if let Some(summary) = self.announce(&held.replica) {
            return Ok(Some(summary));
        }
        if let Some(request) = self.request(held, others)? {
            return Ok(Some(request));
        }
        // A wait for the two to hold the same must end in the refusal, which says why they cannot.
        if !is_left_behind && let Some(flush) = self.next_flush(&held.replica)? {
            return Ok(Some(flush));
        }
        self.next_bulk(held, pace)
    }

    fn next_bulk(&mut self, held: &mut Held, pace: Pace) -> Result<Option<Message>> {
        let message = self.sending.next(held, pace, self.peer_reach())?;
        if let Some(Message::Piece(Piece { progress: (done, total), .. })) = message {
            self.progress = Some(Transferred { is_sending: true, done, total });
        }
        Ok(message)
    }

    fn announce(&mut self, replica: &Replica) -> Option<Message> {
        if self.announced.as_ref().is_some_and(|(_, version)| *version == replica.version()) {
            return None;
        }
        let summary = Summary::of(replica);
        let message = match &self.announced {
            Some((old, _)) if *old == summary => None,
            Some((old, _)) => Some(summary.change_from(old)),
            None => {
                let reach = replica.host().reach();
                Some(summary.first((reach > Level::ONE).then(|| reach_tag(reach))))
            }
        };
        self.announced = Some((summary, replica.version()));
        message
    }

    /// Asks for what the peer's summary shows this replica to lack: revocations, then all else.
    fn request(&mut self, held: &Held, others: OtherExchanges) -> Result<Option<Message>> {
        let (Some(peer), Some((own, _)), Revocations::Fetched(asked)) =
            (&self.peer, &self.announced, self.revocations)
        else {
            return Ok(None);
        };
        if ![own.revocations, asked].contains(&peer.summary.revocations) {
            self.revocations = Revocations::Awaited(peer.summary.revocations);
            return Ok(Some(Message::KnownRevocations(held.replica.revoked().ids())));
        }
        self.puller.poll(held, (&peer.summary, peer.versions(held)), others)
    }

    fn next_flush(&mut self, replica: &Replica) -> Result<Option<Message>> {
        let (peer, own) = (self.peer.as_ref(), self.announced.as_ref().map(|(own, _)| own));
        let has_reached = |goal: &Summary| {
            if matches!(self.revocations, Revocations::Awaited(_)) {
                return Ok(None);
            }
            if !goal.exceeds(replica)? {
                return Ok(Some(true));
            }
            if !self.puller.is_idle() {
                return Ok(None);
            }
            // The peer may have dropped part of the goal since, as the losing side of a fork.
            Ok(Some(!peer.ok_or_else(out_of_turn)?.summary.exceeds(replica)?))
        };
        self.convergence.poll(&Outlook {
            has_reached: &has_reached,
            versions: (replica.version(), peer.map_or(0, |peer| peer.version)),
            is_same: &|| peer.map(|peer| &peer.summary) == own,
        })
    }
}

impl PeerState {
    fn versions(&self, held: &Held) -> Versions {
        (held.versions(), self.version)
    }
}

/// A peer that is not ahead has no further block of this device's own, so a primary may sign one.
fn finish_upgrade(held: &mut Held, peer: &Commit) -> Result<()> {
    if peer.outranks(&held.replica.last_commit()) { Ok(()) } else { held.replica.finish_upgrade() }
}

/// Always at least one message, so that the asker knows when it has all.
pub(super) fn revocation_replies(
    replica: &Replica,
    mut known: Vec<ShortHash>,
) -> impl Iterator<Item = Message> + use<> {
    known.sort_unstable();
    let mut lists = revocation_lists(replica, &known);
    let last = Message::Revocations { list: lists.pop().unwrap_or_default(), is_last: true };
    lists.into_iter().map(|list| Message::Revocations { list, is_last: false }).chain([last])
}
