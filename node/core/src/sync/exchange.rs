//! One collection's sync between two replicas that have accepted each other's certificates.

use std::collections::{BTreeSet, VecDeque};

use bayou_certs::Certificate;

use super::held::Held;
use super::inbox::{Inbox, Sender, resuming_pull, take_revocations};
use super::message::{Message, Piece, out_of_turn, reach_among, reach_tag};
use super::outgoing::{NO_HEIGHTS, Outgoing, Sizes, revocation_lists};
use super::summary::Summary;
use crate::log::ids::{LogId, ShortHash};
use crate::replica::News;
use crate::replica::standoff::standoff_error;
use crate::{Cause, Error, Level, Replica, Result, limits};

/// What a link can be expected to do.
#[derive(Clone, Copy, Debug)]
pub(super) struct Pace {
    pub sizes: Sizes,
    /// A pull holds back the replica's other sessions while it brings this much in each period.
    lively_bytes: usize,
    lively_ms: u64,
    /// How long a peer may stay silent after a message before it is asked for a sign of life.
    pub patience_ms: u64,
}

impl Pace {
    pub(super) const FAST: Self =
        Self { sizes: Sizes::FAST, lively_bytes: 64 << 10, lively_ms: 1_000, patience_ms: 2_000 };
    pub(super) const SLOW: Self =
        Self { sizes: Sizes::SLOW, lively_bytes: 4 << 10, lively_ms: 3_000, patience_ms: 8_000 };
}

/// What the engine tells a session about the replica's other sessions.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Company {
    /// No pull may start before this, as another is bringing the same.
    pub pull_from_ms: u64,
    /// But it waits no longer than this, since that other may be sending what is of no use.
    pub longest_wait_ms: u64,
    /// Another session is receiving a snapshot, and there is room for only one.
    pub snapshot_taken: bool,
    /// A faster link to the same device is open.
    pub has_faster_twin: bool,
}

/// A pull that has not been answered with `Done`.
struct Pulling {
    lively_until_ms: u64,
    bytes: usize,
    stopped: bool,
}

/// Rounds of a levelling that may end with something missing, and something new, before it gives up.
const LEVELLING_SETBACKS: u8 = 8;

/// A wait, on this side's own account, until both sides hold the same. In each round the peer
/// fetches what this side has, and then this side fetches what the peer has.
struct Levelling {
    step: Step,
    /// Only the commits of what the last round brought remain to be fetched, by the peer.
    is_final: bool,
    setbacks: u8,
    /// Of this replica and of the peer's summary, when the round began.
    versions: (u64, u64),
}

/// Why a session cannot go on.
enum Refusal {
    /// This side says so.
    Due(Error),
    /// The peer has been told, and says so. That shows that it has heard, before the caller hangs up.
    Awaited(Error),
}

enum Step {
    Due,
    Flushing(u64),
    Fetching { goal: Summary, peer_has_all: bool },
}

#[derive(Default)]
pub(super) struct Session {
    /// `None` until the peer's first summary.
    pub peer: Option<Summary>,
    /// The highest level that the peer's build can follow, as its first summary says.
    peer_reach: Level,
    /// Once this is set, the session takes nothing more, and sends only `replies`.
    refusal: Option<Refusal>,
    peer_version: u64,
    announced: Option<(Summary, u64)>,
    replies: VecDeque<Message>,
    outgoing: Option<Outgoing>,
    /// The last block pushed, which the peer's summary may not show yet.
    pushed_height: u64,
    inbox: Inbox,
    pulling: Option<Pulling>,
    /// The versions that were last compared. Until one changes, a pull would bring nothing new.
    compared: Option<(u64, u64, u64)>,
    /// Since when a pull has been wanted and held back.
    pub waiting_since_ms: Option<u64>,
    wants_whole_runs: bool,
    forked: BTreeSet<LogId>,
    revocations_asked: ShortHash,
    awaits_revocations: bool,
    /// The peer's latest flush, and its summary at the time.
    flush: Option<(u64, Summary)>,
    levelling: Option<Levelling>,
    rounds: u64,
    /// The end of a wait begun by [`level`](Self::level), for the engine to take.
    pub levelled: Option<Result<()>>,
    /// The latest progress, and whether this side is the sender, for the engine to take.
    pub progress: Option<(bool, (u64, u64))>,
    /// Snapshots sent or switched to.
    pub snapshots: u64,
    pub receives_snapshot: bool,
}

impl Session {
    /// Starts to wait until the peer holds all that this replica does now, and the reverse.
    pub(super) fn level(&mut self) {
        self.levelling =
            Some(Levelling { step: Step::Due, is_final: false, setbacks: 0, versions: (0, 0) });
    }

    /// Until when this session's pull holds back the others.
    pub(super) fn lively_until_ms(&self) -> Option<u64> {
        self.pulling
            .as_ref()
            .filter(|pulling| !pulling.stopped)
            .map(|pulling| pulling.lively_until_ms)
    }

    pub(super) fn buffered_bytes(&self) -> usize {
        self.inbox.buffered_bytes()
    }

    /// Keeps what a later session can go on with.
    pub(super) fn end(mut self, held: &mut Held) -> Result<()> {
        held.retries += u64::from(self.pulling.is_some());
        self.inbox.keep(&mut held.replica)?;
        held.replica.resume_committing()
    }

    pub(super) fn receive(
        &mut self,
        held: &mut Held,
        (chain, message): (&Certificate, Message),
        pace: Pace,
        company: Company,
    ) -> Result<()> {
        if self.refusal.is_some() {
            return Ok(());
        }
        if self.replies.len() > limits::LIST_ITEMS / 32 {
            return Err(Error::failed("the peer keeps asking, and reads no answers"));
        }
        match message {
            Message::Summary { commit, revocations, added, removed } => {
                let is_first = self.peer.is_none();
                if is_first {
                    self.peer_reach = reach_among(&removed);
                }
                let peer = self.peer.get_or_insert_default();
                (peer.commit, peer.revocations) = (commit, revocations);
                peer.change_tips(added, removed)?;
                self.peer_version += 1;
                held.unpin(|pinned, _| *pinned == commit);
                held.replica.hear_of(chain.device(), &commit)?;
                if is_first && !commit.outranks(&held.replica.meta.commit) {
                    held.replica.finish_upgrade()?;
                }
            }
            Message::KnownRevocations(known) => {
                self.replies.extend(revocation_replies(&held.replica, known));
            }
            Message::Revocations { list, is_last } => {
                take_revocations(&mut held.replica, &list)?;
                self.awaits_revocations &= !is_last;
            }
            Message::Pull(_) if self.is_peer_left_behind(&held.replica) => {
                self.replies.push_back(Message::Done)
            }
            Message::Pull(pull) => {
                let outgoing = Outgoing::answer(held, self.peer()?, pull, limits::LIST_ITEMS)?;
                self.snapshots += u64::from(outgoing.has_snapshot());
                self.outgoing = Some(outgoing);
            }
            Message::Piece(piece) => self.take_piece(held, (chain, piece), pace, company)?,
            Message::Stop => {
                if self.outgoing.take_if(|outgoing| outgoing.was_pulled).is_some() {
                    self.replies.push_back(Message::Done);
                }
            }
            Message::Done => {
                self.pulling.take().ok_or_else(out_of_turn)?;
                held.retries += u64::from(std::mem::take(&mut self.receives_snapshot));
                self.inbox.keep(&mut held.replica)?;
                held.replica.resume_committing()?;
                if !self.peer()?.commit.outranks(&held.replica.meta.commit) {
                    held.replica.finish_upgrade()?;
                }
            }
            Message::Flush(round) => self.flush = Some((round, self.peer()?.clone())),
            Message::Flushed { round, complete } => self.take_flushed(round, complete)?,
            Message::Standoff(stakes) => {
                held.replica.note_holdout(chain.device(), stakes)?;
                self.refusal = Some(Refusal::Due(standoff_error(chain.device(), stakes)));
            }
            _ => return Err(out_of_turn()),
        }
        Ok(())
    }

    /// Whether the peer's build could not read this replica's last block.
    fn is_peer_left_behind(&self, replica: &Replica) -> bool {
        self.peer.is_some() && replica.meta.level() > self.peer_reach
    }

    /// Why to end the session, once [`poll`](Self::poll) has nothing more to send.
    ///
    /// A peer that is left behind is refused only when all its writes are here, and it has every revocation.
    pub(super) fn due_refusal(&self, held: &Held) -> Option<Error> {
        let replica = &held.replica;
        let is_drained = || {
            self.pulling.is_none()
                && self.compared == Some((replica.version, self.peer_version, held.retries))
                && self
                    .peer
                    .as_ref()
                    .is_some_and(|peer| peer.revocations == replica.revoked().fingerprint())
        };
        if self.refusal.is_none() && self.is_peer_left_behind(replica) && is_drained() {
            return Some(Error::failed(format!(
                "the collection is at level {}, and the other end of the sync with {} runs a build that stops at \
                 level {}; upgrade Bayou there. Its writes were taken, and it carries on afterwards",
                replica.meta.level(),
                replica.certificate().device(),
                self.peer_reach
            )));
        }
        match &self.refusal {
            Some(Refusal::Due(error)) => Some(error.clone()),
            _ => None,
        }
    }

    /// The reason for a refusal that this side has asked the peer for.
    pub(super) fn awaited_refusal(&self) -> Option<Error> {
        match &self.refusal {
            Some(Refusal::Awaited(error)) => Some(error.clone()),
            _ => None,
        }
    }

    fn peer(&self) -> Result<&Summary> {
        self.peer.as_ref().ok_or_else(out_of_turn)
    }

    fn take_piece(
        &mut self,
        held: &mut Held,
        (chain, piece): (&Certificate, Piece),
        pace: Pace,
        company: Company,
    ) -> Result<()> {
        let (bytes, progress, peer_commit) =
            (piece.bytes.len(), piece.progress, self.peer()?.commit);
        let sender = Sender {
            chain,
            commit: &peer_commit,
            is_bundle: false,
            may_begin_snapshot: !company.snapshot_taken,
            may_continue_snapshot: self.receives_snapshot,
        };
        let delivery = self.inbox.take(held, piece, sender)?;
        if let Some(stakes) = delivery.held_out {
            let error = standoff_error(held.replica.certificate().device(), stakes);
            self.pulling = None;
            self.refusal = Some(if self.peer_reach >= Level::TWO {
                self.replies.push_back(Message::Standoff(stakes));
                Refusal::Awaited(error)
            } else {
                Refusal::Due(error)
            });
        }
        self.snapshots += u64::from(delivery.took_snapshot);
        self.receives_snapshot = (self.receives_snapshot || delivery.began_snapshot)
            && !delivery.took_snapshot
            && !delivery.declined_snapshot;
        // Each of these changes what the next pull asks for, so it is worth making.
        let known = (self.wants_whole_runs, self.forked.len());
        self.wants_whole_runs |= delivery.wants_whole_runs;
        self.forked.extend(delivery.forked);
        if known != (self.wants_whole_runs, self.forked.len()) {
            self.compared = None;
        }
        let Some(pulling) = &mut self.pulling else { return Ok(()) };
        self.progress = Some((false, progress));
        pulling.bytes += bytes.max(delivery.plain_bytes);
        if pulling.bytes >= pace.lively_bytes {
            pulling.bytes = 0;
            pulling.lively_until_ms = held.replica.device().host.elapsed_ms() + pace.lively_ms;
        }
        if (delivery.declined_snapshot || delivery.is_stray)
            && !std::mem::replace(&mut pulling.stopped, true)
        {
            self.replies.push_back(Message::Stop);
        }
        Ok(())
    }

    fn take_flushed(&mut self, round: u64, complete: bool) -> Result<()> {
        let goal = self.peer()?.clone();
        match self.levelling.as_mut().filter(
            |levelling| matches!(levelling.step, Step::Flushing(awaited) if awaited == round),
        ) {
            Some(levelling) if levelling.is_final && complete => self.end_levelling(true),
            Some(levelling) => levelling.step = Step::Fetching { goal, peer_has_all: complete },
            None => {}
        }
        Ok(())
    }

    fn end_levelling(&mut self, complete: bool) {
        self.levelling = None;
        self.levelled = Some(if complete {
            Ok(())
        } else {
            Err(Error::failed(
                "the two replicas exchanged all that they could, but some writes wait for the primary",
            ).because(Cause::WritesWait))
        });
    }

    /// Sends at once what this device has just signed: no neighbour can have it, so none need ask.
    ///
    /// Many blocks go only to a peer that is delivering runs. They are mostly notices of those, and
    /// its pull would wait behind all that it has yet to deliver.
    pub(super) fn push(&mut self, news: &News) {
        let Some(peer) = &self.peer else { return };
        let next_height = peer.commit.height.max(self.pushed_height).saturating_add(1);
        let is_delivering = self.pulling.is_some();
        match (&mut self.outgoing, &news.own_blocks[..], &news.own_runs[..]) {
            (None, [], &[run]) => self.outgoing = Some(Outgoing::push(peer, NO_HEIGHTS, [run])),
            (outgoing, &[first, ref more @ ..], _) if first == next_height => {
                let heights = first..=*more.last().unwrap_or(&first);
                match outgoing {
                    None if more.is_empty() || is_delivering => {
                        *outgoing = Some(Outgoing::push(peer, heights.clone(), []));
                    }
                    Some(push) if is_delivering && push.has_room_for_blocks() => {
                        push.add_blocks(heights.clone())
                    }
                    _ => return,
                }
                self.pushed_height = *heights.end();
            }
            _ => {}
        }
    }

    /// The next message to send. Control goes before bulk, but news before the summary that shows it.
    pub(super) fn poll(
        &mut self,
        held: &mut Held,
        pace: Pace,
        company: Company,
    ) -> Result<Option<Message>> {
        // A commit that failed may turn out to have landed, once the disk works again.
        held.replica.refresh()?;
        if let Some(reply) = self.replies.pop_front() {
            return Ok(Some(reply));
        }
        if self.refusal.is_some() {
            return Ok(None);
        }
        held.replica.declare_reach();
        let is_left_behind = self.is_peer_left_behind(&held.replica);
        if self.outgoing.take_if(|_| is_left_behind).is_some_and(|outgoing| outgoing.was_pulled) {
            return Ok(Some(Message::Done));
        }
        if self.outgoing.as_ref().is_some_and(|outgoing| !outgoing.was_pulled)
            && let Some(piece) = self.next_bulk(held, pace)?
        {
            return Ok(Some(piece));
        }
        if let Some(summary) = self.announce(&held.replica) {
            return Ok(Some(summary));
        }
        if let Some(request) = self.request(held, pace, company)? {
            return Ok(Some(request));
        }
        // A wait for the two to be level must end in the refusal, which says why they cannot be.
        if !is_left_behind && let Some(flush) = self.advance_flushes(&held.replica)? {
            return Ok(Some(flush));
        }
        self.next_bulk(held, pace)
    }

    fn next_bulk(&mut self, held: &mut Held, pace: Pace) -> Result<Option<Message>> {
        let Some(outgoing) = &mut self.outgoing else { return Ok(None) };
        let was_pulled = outgoing.was_pulled;
        outgoing.limit_to(self.peer_reach);
        let Some(piece) = outgoing.next_piece(held, pace.sizes)? else {
            self.outgoing = None;
            return Ok(was_pulled.then_some(Message::Done));
        };
        self.progress = Some((true, piece.progress));
        Ok(Some(Message::Piece(piece)))
    }

    fn announce(&mut self, replica: &Replica) -> Option<Message> {
        if self.announced.as_ref().is_some_and(|(_, version)| *version == replica.version) {
            return None;
        }
        let summary = Summary::of(replica);
        let message = match &self.announced {
            Some((old, _)) if *old == summary => None,
            Some((old, _)) => Some(summary.change_from(old)),
            None => {
                let reach = replica.device().host.reach();
                Some(summary.first((reach > Level::ONE).then(|| reach_tag(reach))))
            }
        };
        self.announced = Some((summary, replica.version));
        message
    }

    /// Asks for what the peer's summary shows this replica to lack: revocations, then all else.
    fn request(&mut self, held: &Held, pace: Pace, company: Company) -> Result<Option<Message>> {
        let (replica, Some(peer), Some((own, _))) = (&held.replica, &self.peer, &self.announced)
        else {
            return Ok(None);
        };
        if self.awaits_revocations {
            return Ok(None);
        }
        if peer.revocations != own.revocations && peer.revocations != self.revocations_asked {
            (self.revocations_asked, self.awaits_revocations) = (peer.revocations, true);
            return Ok(Some(Message::KnownRevocations(replica.revoked().ids())));
        }
        let now_ms = replica.device().host.elapsed_ms();
        if let Some(pulling) = &mut self.pulling {
            let overtaken =
                company.has_faster_twin && company.pull_from_ms > now_ms && !pulling.stopped;
            pulling.stopped |= overtaken;
            return Ok(overtaken.then_some(Message::Stop));
        }
        let versions = Some((replica.version, self.peer_version, held.retries));
        if self.compared == versions
            || (self.waiting_since_ms.is_some()
                && self.next_pull_ms(Company { has_faster_twin: false, ..company }) > now_ms)
        {
            return Ok(None);
        }
        let wants = peer.wanted_by(replica, &self.forked)?;
        // The runs of a peer on a losing chain would not be taken yet.
        if (wants.is_empty() || replica.has_beaten(&peer.commit)?)
            && !peer.commit.outranks(&own.commit)
        {
            (self.compared, self.waiting_since_ms) = (versions, None);
            self.forked.clear();
            self.wants_whole_runs = false;
            return Ok(None);
        }
        self.waiting_since_ms.get_or_insert(now_ms);
        if self.next_pull_ms(company) > now_ms {
            return Ok(None);
        }
        (self.compared, self.waiting_since_ms) = (versions, None);
        self.pulling =
            Some(Pulling { lively_until_ms: now_ms + pace.lively_ms, bytes: 0, stopped: false });
        let mut pull = resuming_pull(replica)?;
        (pull.wants, pull.whole_runs) = (wants, self.wants_whole_runs);
        Ok(Some(Message::Pull(pull)))
    }

    /// When a pull that is held back may start. A slow link gives a fast one the first try.
    pub(super) fn next_pull_ms(&self, company: Company) -> u64 {
        let head_start = if company.has_faster_twin { Pace::FAST.patience_ms } else { 0 };
        let since_ms = self.waiting_since_ms.unwrap_or(0);
        company.pull_from_ms.min(since_ms + company.longest_wait_ms).max(since_ms + head_start)
    }

    fn advance_flushes(&mut self, replica: &Replica) -> Result<Option<Message>> {
        if let Some((round, goal)) = &self.flush
            && let Some(complete) = self.reached(goal, replica)?
        {
            let round = *round;
            self.flush = None;
            return Ok(Some(Message::Flushed { round, complete }));
        }
        self.advance_levelling(replica)
    }

    fn advance_levelling(&mut self, replica: &Replica) -> Result<Option<Message>> {
        let is_complete = match self.levelling.as_ref().map(|levelling| &levelling.step) {
            Some(Step::Due) => None,
            Some(Step::Fetching { goal, peer_has_all }) => match self.reached(goal, replica)? {
                Some(has_all) => Some(has_all && *peer_has_all),
                None => return Ok(None),
            },
            Some(Step::Flushing(_)) | None => return Ok(None),
        };
        let (versions, is_level) = (
            (replica.version, self.peer_version),
            self.peer.as_ref() == self.announced.as_ref().map(|(own, _)| own),
        );
        let Some(levelling) = &mut self.levelling else { return Ok(None) };
        levelling.setbacks += u8::from(is_complete == Some(false));
        // What arrived may have been committed here, or have freed a run that the peer could not take.
        let is_stuck = levelling.versions == versions || levelling.setbacks > LEVELLING_SETBACKS;
        if is_complete.is_some_and(|is_complete| is_level || (!is_complete && is_stuck)) {
            self.end_levelling(is_level);
            return Ok(None);
        }
        self.rounds += 1;
        (levelling.step, levelling.is_final, levelling.versions) =
            (Step::Flushing(self.rounds), is_complete == Some(true), versions);
        Ok(Some(Message::Flush(self.rounds)))
    }

    /// Whether the replica has all of `goal`, or `None` while it may still get more.
    fn reached(&self, goal: &Summary, replica: &Replica) -> Result<Option<bool>> {
        if self.awaits_revocations {
            return Ok(None);
        }
        if !goal.exceeds(replica)? {
            return Ok(Some(true));
        }
        if self.pulling.is_some() || self.waiting_since_ms.is_some() {
            return Ok(None);
        }
        // The peer may have dropped part of the goal since, as the losing side of a fork.
        Ok(Some(!self.peer()?.exceeds(replica)?))
    }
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
