//! Chooses whom to be connected to. It does no I/O: it is told what happens, and says whom to dial.
//!
//! A node dials a few of the nodes that it knows of, at random, which keeps the graph connected and
//! shallow. Beyond those it now and then tries one more and lets the oldest go, so islands join up;
//! it does so every few seconds while its writes wait for a primary that it is not hearing from.
//! A neighbour that was cut off is dialed until it is back, whoever has taken its place.

use std::collections::BTreeMap;
use std::time::Duration;

use libp2p::PeerId;
use tokio::time::Instant;

use super::address::Target;

/// Neighbours that a node dials. With those that dial it, it has about twice as many.
const DIALED_NEIGHBOURS: usize = 4;
/// A node with this many neighbours, however they came, dials no more to fill up.
const ENOUGH_NEIGHBOURS: usize = 12;
/// With this many dials under way, doubtful nodes wait: if the cause is load, more would add to it.
const DIALS_AT_ONCE: usize = 8;
const KNOWN_NODES: usize = 1024;
/// A node that was only discovered is forgotten after this many failures in a row.
const FORGET_AFTER_FAILURES: u32 = 200;
const FIRST_RETRY: Duration = Duration::from_millis(250);
/// The longest wait between tries: short at first, since most cuts are, and then long.
const EARLY_RETRY_CAP: Duration = Duration::from_secs(4);
const EARLY_FAILURES: u32 = 30;
const LATE_RETRY_CAP: Duration = Duration::from_secs(60);
/// After a refusal, or with no collection in common.
const UNWELCOME_RETRY: Duration = Duration::from_secs(600);
/// How often to try one more node when all is well, and at the most while writes wait.
const CALM_EXPLORING: Duration = Duration::from_secs(600);
const EAGER_EXPLORING: Duration = Duration::from_secs(2);
/// For each node known to be near, up to this much is added at random to the wait between tries,
/// so that a crowd together explores no faster than a dozen nodes do.
const SPREAD_PER_NODE: Duration = Duration::from_millis(400);
/// A new neighbour gets this long before an old one is let go for it.
const OVERLAP: Duration = Duration::from_secs(5);

/// Names a known node.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Known(u64);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Origin {
    Found,
    /// Always dialed, and never let go.
    Configured,
    /// As `Configured`, and listened through.
    Relay,
}

/// How a dial or a conversation ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Ending {
    Failed,
    Unwelcome,
    /// After a conversation that worked.
    Closed,
}

/// A node that could be dialed, and how that has gone so far.
struct Candidate {
    target: Target,
    /// Who answered last, for an address that names nobody.
    peer: Option<PeerId>,
    origin: Origin,
    state: PeerState,
    failures: u32,
    has_worked: bool,
    /// It has been announced or reached on the network that this node is on now.
    is_near: bool,
    /// Its last conversation broke, so it may be the only way to another island.
    was_cut_off: bool,
    /// It has gained an address since it was last dialed.
    has_moved: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum PeerState {
    IdleUntil(Instant),
    DialingSince(Instant),
    /// It has answered, and certificates are being shown.
    Opening,
    ConnectedSince(Instant),
    /// Connected, but late with a sign of life.
    Silent,
    LetGo,
}

#[derive(Default)]
pub(super) struct Plan {
    pub dial: Vec<(Known, Target, Origin)>,
    pub let_go: Vec<Known>,
    /// Whether to ask the network again who is there.
    pub rediscover: bool,
}

pub(super) struct Mesh {
    candidates: BTreeMap<Known, Candidate>,
    next_id: u64,
    /// Since when writes have waited with no commit arriving.
    starved_since: Option<Instant>,
    explored_at: Instant,
    /// Added to the wait for the next exploring.
    spread: Duration,
    random: fastrand::Rng,
}

impl Mesh {
    pub(super) fn new(now: Instant, seed: u64) -> Self {
        Self {
            candidates: BTreeMap::new(),
            next_id: 0,
            starved_since: None,
            explored_at: now,
            spread: Duration::ZERO,
            random: fastrand::Rng::with_seed(seed),
        }
    }

    pub(super) fn learn(&mut self, target: Target, origin: Origin, now: Instant) {
        let is_same = |candidate: &&mut Candidate| {
            candidate.origin == origin
                && (candidate.target == target
                    || (origin == Origin::Found
                        && candidate.target.peer.is_some()
                        && candidate.target.peer == target.peer))
        };
        if let Some(candidate) = self.candidates.values_mut().find(is_same) {
            candidate.is_near = true;
            let fresh: Vec<_> = target
                .addresses
                .into_iter()
                .filter(|address| !candidate.target.addresses.contains(address))
                .collect();
            if !fresh.is_empty() {
                candidate.target.addresses.splice(..0, fresh);
                candidate.target.addresses.truncate(8);
                candidate.has_moved = true;
                candidate.retry_now(now);
            }
            return;
        }
        if self.candidates.len() >= KNOWN_NODES {
            let idle = self.candidates.iter().filter(|(_, candidate)| {
                candidate.origin == Origin::Found
                    && matches!(candidate.state, PeerState::IdleUntil(_))
            });
            let Some(worst) = idle
                .max_by_key(|(_, candidate)| (!candidate.has_worked, candidate.failures))
                .map(|(known, _)| *known)
            else {
                return;
            };
            self.candidates.remove(&worst);
        }
        self.next_id += 1;
        let candidate = Candidate {
            peer: target.peer,
            target,
            origin,
            state: PeerState::IdleUntil(now),
            failures: 0,
            has_worked: false,
            is_near: true,
            was_cut_off: false,
            has_moved: false,
        };
        self.candidates.insert(Known(self.next_id), candidate);
    }

    /// Forgets every back-off and who is near, as when the network or the collections have changed.
    pub(super) fn retry_all(&mut self, now: Instant) {
        for candidate in self.candidates.values_mut() {
            candidate.is_near = false;
            candidate.retry_now(now);
        }
    }

    /// Says whether writes are waiting. Call it again whenever a commit arrives.
    pub(super) fn set_starved(&mut self, is_starved: bool, now: Instant) {
        self.starved_since = is_starved.then_some(now);
        self.draw_spread();
    }

    pub(super) fn answered(&mut self, known: Known) {
        self.candidates.entry(known).and_modify(|candidate| candidate.state = PeerState::Opening);
    }

    pub(super) fn connected(&mut self, known: Known, peer: PeerId, is_healthy: bool, now: Instant) {
        let Some(candidate) = self.candidates.get_mut(&known) else { return };
        candidate.peer = Some(peer);
        (candidate.has_worked, candidate.is_near, candidate.was_cut_off) = (true, true, false);
        candidate.state = match candidate.state {
            PeerState::LetGo => candidate.state,
            PeerState::ConnectedSince(_) if is_healthy => candidate.state,
            _ if is_healthy => PeerState::ConnectedSince(now),
            _ => PeerState::Silent,
        };
    }

    pub(super) fn ended(&mut self, known: Known, ending: Ending, now: Instant) {
        let Some(candidate) = self.candidates.get_mut(&known) else { return };
        // A conversation that keeps failing soon after it opens must back off as well.
        let open_for = match candidate.state {
            PeerState::ConnectedSince(since) => now - since,
            _ => Duration::ZERO,
        };
        // A relay hangs up on a device when a copy of it connects, and the two would take turns.
        let went_well = open_for > LATE_RETRY_CAP
            || (ending == Ending::Closed
                && (candidate.origin != Origin::Relay || open_for > OVERLAP));
        candidate.failures = if went_well { 0 } else { candidate.failures.saturating_add(1) };
        let was_open = matches!(candidate.state, PeerState::ConnectedSince(_) | PeerState::Silent);
        candidate.was_cut_off = ending == Ending::Failed && (was_open || candidate.was_cut_off);
        let cap =
            if candidate.failures <= EARLY_FAILURES { EARLY_RETRY_CAP } else { LATE_RETRY_CAP };
        let wait = match ending {
            Ending::Unwelcome if candidate.origin == Origin::Found && candidate.failures > 2 => {
                UNWELCOME_RETRY
            }
            _ => (FIRST_RETRY * (1 << candidate.failures.min(16))).min(cap),
        };
        candidate.state = PeerState::IdleUntil(now + wait.mul_f32(0.5 + self.random.f32() / 2.0));
        if candidate.origin == Origin::Found && candidate.failures >= FORGET_AFTER_FAILURES {
            self.candidates.remove(&known);
        }
    }

    /// Every known node, those that have worked first.
    pub(super) fn targets(&self) -> Vec<(Option<PeerId>, Target)> {
        let mut candidates: Vec<_> = self.candidates.values().collect();
        candidates.sort_by_key(|candidate| (!candidate.has_worked, candidate.failures));
        candidates.iter().map(|candidate| (candidate.peer, candidate.target.clone())).collect()
    }

    /// What to do now. `neighbours` are the devices with a healthy conversation, whoever dialed.
    pub(super) fn plan(&mut self, neighbours: &[PeerId], now: Instant) -> Plan {
        let mut plan = Plan::default();
        let mut due: Vec<Known> =
            self.waiting(neighbours).filter(|(_, at)| *at <= now).map(|(known, _)| known).collect();
        self.random.shuffle(&mut due);
        due.sort_by_key(|known| self.candidates[known].is_doubtful());
        let mut room = self.room(neighbours, now);
        let (mut chosen, mut found): (Vec<_>, Vec<_>) =
            due.into_iter().partition(|known| self.candidates[known].is_always_dialed());
        room = room.min(found.len());
        chosen.extend(found.drain(..room));
        if now >= self.next_exploring() {
            self.explored_at = now;
            self.draw_spread();
            // Everyone hears the answers, so about two nodes of a crowd ask.
            plan.rediscover = self.random.usize(..self.crowd().max(1)) < 2;
            // A node that was out of reach may be on another island, but may also be gone for good.
            let pick = if self.random.bool() { found.first() } else { found.last() };
            chosen.extend(
                pick.filter(|_| self.count(|candidate| candidate.state == PeerState::Opening) == 0),
            );
        }
        for known in chosen {
            self.candidates.entry(known).and_modify(|candidate| {
                (candidate.state, candidate.has_moved) = (PeerState::DialingSince(now), false);
                plan.dial.push((known, candidate.target.clone(), candidate.origin));
            });
        }
        let mut dialed = self.dialed();
        while dialed.len() > DIALED_NEIGHBOURS
            && dialed.get(DIALED_NEIGHBOURS).is_some_and(|(since, _)| now >= *since + OVERLAP)
        {
            plan.let_go.push(dialed.remove(0).1);
        }
        let moved = self
            .candidates
            .iter()
            .filter(|(_, candidate)| candidate.state == PeerState::Silent && candidate.has_moved);
        plan.let_go.extend(moved.map(|(known, _)| *known));
        for known in &plan.let_go {
            self.candidates
                .entry(*known)
                .and_modify(|candidate| candidate.state = PeerState::LetGo);
        }
        plan
    }

    /// When [`plan`](Self::plan) may next have something to say, if nothing else happens.
    pub(super) fn next_plan(&self, neighbours: &[PeerId], now: Instant) -> Instant {
        let has_room = self.room(neighbours, now) > 0;
        let retries = self
            .waiting(neighbours)
            .filter(|(known, _)| has_room || self.candidates[known].is_always_dialed());
        let slow_dials = self.candidates.values().filter_map(|candidate| match candidate.state {
            PeerState::DialingSince(since) => Some(since + EAGER_EXPLORING).filter(|at| *at > now),
            _ => None,
        });
        let trimming = self.dialed().get(DIALED_NEIGHBOURS).map(|(since, _)| *since + OVERLAP);
        retries
            .map(|(_, at)| at)
            .chain(slow_dials)
            .chain(trimming)
            .fold(self.next_exploring(), Instant::min)
    }

    fn next_exploring(&self) -> Instant {
        let due = match self.starved_since {
            // Every 2 s for the first few minutes, slowing to the calm rate over a day.
            Some(since) => {
                let starved_for = self.explored_at.saturating_duration_since(since);
                self.explored_at.max(since)
                    + (starved_for / 100).clamp(EAGER_EXPLORING, CALM_EXPLORING)
            }
            None => self.explored_at + CALM_EXPLORING,
        };
        due + self.spread
    }

    fn draw_spread(&mut self) {
        self.spread = SPREAD_PER_NODE.mul_f32(self.crowd() as f32 * self.random.f32());
    }

    fn crowd(&self) -> usize {
        self.count(|candidate| candidate.origin == Origin::Found && !candidate.is_doubtful())
    }

    fn count(&self, fits: impl Fn(&Candidate) -> bool) -> usize {
        self.candidates.values().filter(|candidate| fits(candidate)).count()
    }

    /// The nodes with no connection, each with the time from which it may be dialed.
    fn waiting(&self, neighbours: &[PeerId]) -> impl Iterator<Item = (Known, Instant)> {
        let dials = self.count(|candidate| {
            candidate.origin == Origin::Found
                && matches!(candidate.state, PeerState::DialingSince(_) | PeerState::Opening)
        });
        self.candidates.iter().filter_map(move |(known, candidate)| match candidate.state {
            _ if dials >= DIALS_AT_ONCE
                && candidate.origin == Origin::Found
                && candidate.is_doubtful() =>
            {
                None
            }
            PeerState::IdleUntil(at)
                if candidate.origin == Origin::Relay
                    || candidate.peer.is_none_or(|peer| !neighbours.contains(&peer)) =>
            {
                Some((*known, at))
            }
            _ => None,
        })
    }

    /// How many more found nodes to dial. A dial that gets no answer soon stops taking up a place.
    fn room(&self, neighbours: &[PeerId], now: Instant) -> usize {
        let taken = self.count(|candidate| match candidate.state {
            _ if candidate.origin != Origin::Found => false,
            PeerState::DialingSince(since) => now < since + EAGER_EXPLORING,
            PeerState::Opening | PeerState::ConnectedSince(_) => true,
            PeerState::IdleUntil(_) | PeerState::Silent | PeerState::LetGo => false,
        });
        DIALED_NEIGHBOURS
            .saturating_sub(taken)
            .min(ENOUGH_NEIGHBOURS.saturating_sub(neighbours.len()))
    }

    /// The found nodes that this one dialed and is connected to, oldest first.
    fn dialed(&self) -> Vec<(Instant, Known)> {
        let mut dialed: Vec<_> = self
            .candidates
            .iter()
            .filter_map(|(known, candidate)| match candidate.state {
                PeerState::ConnectedSince(since) if candidate.origin == Origin::Found => {
                    Some((since, *known))
                }
                _ => None,
            })
            .collect();
        dialed.sort_unstable();
        dialed
    }
}

impl Candidate {
    fn is_doubtful(&self) -> bool {
        self.failures > 0 || !self.is_near
    }

    /// Even with no room for more neighbours.
    fn is_always_dialed(&self) -> bool {
        self.origin != Origin::Found || self.was_cut_off
    }

    fn retry_now(&mut self, now: Instant) {
        self.failures = 0;
        if let PeerState::IdleUntil(_) = self.state {
            self.state = PeerState::IdleUntil(now);
        }
    }
}
