//! Waits until both ends of an exchange hold the same, for this side and for the peer.
//!
//! In each round the peer fetches what this side has and says so, and then this side fetches what the peer has.

use crate::wire::message::Message;
use crate::wire::summary::Summary;
use crate::{Cause, Error, Result};

/// Rounds that may end with something missing, and something new, before the wait gives up.
const SETBACKS: u8 = 8;

#[derive(Default)]
pub(super) struct Convergence {
    /// The peer's latest flush, and its summary at the time.
    asked: Option<(u64, Summary)>,
    wait: Option<Wait>,
    rounds: u64,
    result: Option<Result<()>>,
}

/// A wait on this side's own account.
struct Wait {
    step: Phase,
    /// Only the commits of what the last round brought remain to be fetched, by the peer.
    is_final: bool,
    setbacks: u8,
    /// Of this replica and of the peer's summary, when the round began.
    versions: (u64, u64),
}

enum Phase {
    Due,
    Flushing(u64),
    Fetching { goal: Summary, peer_has_all: bool },
}

/// How the exchange stands.
pub(super) struct Outlook<'a> {
    /// Whether the replica has all of a summary, or `None` while it may still get more.
    pub has_reached: &'a dyn Fn(&Summary) -> Result<Option<bool>>,
    /// Of this replica, and of the peer's summary.
    pub versions: (u64, u64),
    /// Whether the two summaries are the same.
    pub is_same: &'a dyn Fn() -> bool,
}

impl Convergence {
    /// Starts to wait until the peer holds all that this replica does now, and the reverse.
    pub(super) fn begin(&mut self) {
        self.wait = Some(Wait { step: Phase::Due, is_final: false, setbacks: 0, versions: (0, 0) });
    }

    pub(super) fn take_result(&mut self) -> Option<Result<()>> {
        self.result.take()
    }

    pub(super) fn take_flush(&mut self, round: u64, peer: &Summary) {
        self.asked = Some((round, peer.clone()));
    }

    pub(super) fn take_flushed(&mut self, round: u64, complete: bool, peer: &Summary) {
        match self
            .wait
            .as_mut()
            .filter(|wait| matches!(wait.step, Phase::Flushing(awaited) if awaited == round))
        {
            Some(wait) if wait.is_final && complete => self.end(Ok(())),
            Some(wait) => {
                wait.step = Phase::Fetching { goal: peer.clone(), peer_has_all: complete }
            }
            None => {}
        }
    }

    /// The answer to the peer's flush, or this side's next one.
    pub(super) fn poll(&mut self, outlook: &Outlook) -> Result<Option<Message>> {
        if let Some((round, goal)) = &self.asked
            && let Some(complete) = (outlook.has_reached)(goal)?
        {
            let round = *round;
            self.asked = None;
            return Ok(Some(Message::Flushed { round, complete }));
        }
        let Some(wait) = &mut self.wait else { return Ok(None) };
        let is_complete = match &wait.step {
            Phase::Due => None,
            Phase::Fetching { goal, peer_has_all } => match (outlook.has_reached)(goal)? {
                Some(has_all) => Some(has_all && *peer_has_all),
                None => return Ok(None),
            },
            Phase::Flushing(_) => return Ok(None),
        };
        wait.setbacks += u8::from(is_complete == Some(false));
        // What arrived may have been committed here, or have freed a run that the peer could not take.
        let is_stuck = wait.versions == outlook.versions || wait.setbacks > SETBACKS;
        match is_complete {
            Some(_) if (outlook.is_same)() => self.end(Ok(())),
            Some(false) if is_stuck => self.end(Err(writes_wait())),
            _ => {
                self.rounds += 1;
                (wait.step, wait.is_final, wait.versions) =
                    (Phase::Flushing(self.rounds), is_complete == Some(true), outlook.versions);
                return Ok(Some(Message::Flush(self.rounds)));
            }
        }
        Ok(None)
    }

    fn end(&mut self, result: Result<()>) {
        (self.wait, self.result) = (None, Some(result));
    }
}

fn writes_wait() -> Error {
    Error::failed(
        "the two replicas exchanged all that they could, but some writes wait for the primary",
    )
    .because(Cause::WritesWait)
}
