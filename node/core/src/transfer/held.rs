//! A replica as the engine holds it, with the snapshots that it keeps for peers.

use std::sync::Arc;

use crate::contents::Moment;
use crate::log::ids::{Commit, Hash, ShortHash};
use crate::log::run::Run;
use crate::news::News;
use crate::{Replica, Result, Warning, WarningKind};

/// A pin keeps the file from reusing space, so it outlasts a short cut and no more.
const PIN_MS: u64 = 120_000;
const PINS: usize = 2;

pub(crate) struct Held {
    pub replica: Replica,
    /// Whether the last answer to a pull, of any peer, ended with its connection.
    pub was_answer_cut: bool,
    /// Each with the time at which it ends.
    pins: Vec<(Arc<Moment>, u64)>,
    /// Grows when a pull is cut off, so that exchanges which had given up try again.
    retries: u64,
    /// The store's count of openings when the pins were made. A snapshot does not outlive its opening.
    pinned_in: u64,
    /// Writes that peers have sent whole, counting each time.
    writes_received: u64,
    /// Runs that this device signed as a client, which wait until the replica holds what they name.
    inherited: Vec<Run>,
    /// The replica's version and revocations when its news was last taken.
    reported: (u64, ShortHash),
}

/// What has happened to a replica since the engine last asked.
pub(crate) struct Report {
    pub news: News,
    pub has_new_revocations: bool,
}

impl Held {
    pub(crate) fn new(replica: Replica) -> Self {
        Self {
            reported: (0, replica.revoked().fingerprint()),
            replica,
            was_answer_cut: false,
            pins: Vec::new(),
            retries: 0,
            pinned_in: 0,
            writes_received: 0,
            inherited: Vec::new(),
        }
    }

    pub(crate) fn inherit(&mut self, runs: Vec<Vec<u8>>) -> Result<()> {
        if self.replica.has_left() {
            return Ok(());
        }
        let id = self.replica.id();
        self.inherited = runs.into_iter().map(|run| Run::parse(id, run)).collect::<Result<_>>()?;
        self.place_inherited()
    }

    fn place_inherited(&mut self) -> Result<()> {
        if !self.inherited.is_empty() {
            self.inherited = self.replica.admit_inherited(&self.inherited)?;
        }
        Ok(())
    }

    /// Lists the inherited writes that still wait, since a device that retires takes them with it.
    pub(crate) fn list_inherited(&mut self) -> Result<()> {
        self.replica.list_inherited(&self.inherited).map(|()| self.inherited.clear())
    }

    pub(crate) fn take_report(&mut self) -> Option<Report> {
        if self.reported.0 != self.replica.version()
            && let Err(error) = self.place_inherited()
        {
            tracing::warn!(%error, "could not take over the writes that this device made as a client");
        }
        if self.reported.0 == self.replica.version() && !self.replica.has_events() {
            return None;
        }
        let now = (self.replica.version(), self.replica.revoked().fingerprint());
        let has_new_revocations = std::mem::replace(&mut self.reported, now).1 != now.1;
        Some(Report { news: self.replica.take_news(), has_new_revocations })
    }

    /// Changes whenever a pull might bring what the last did not.
    pub(crate) fn versions(&self) -> (u64, u64) {
        (self.replica.version(), self.retries)
    }

    pub(crate) fn note_cut_pull(&mut self) {
        self.retries += 1;
    }

    pub(crate) fn writes_received(&self) -> u64 {
        self.writes_received
    }

    pub(super) fn count_received(&mut self, writes: u64) {
        self.writes_received += writes;
    }

    pub(crate) fn held_back_warning(&self) -> Option<Warning> {
        let count: usize = self.inherited.iter().map(Run::len).sum();
        let message = format!(
            "writes made through a server follow others that this replica lacks; held back: {count}"
        );
        (count > 0).then(|| Warning::new(WarningKind::HeldBack, message))
    }

    pub(super) fn pin(&mut self, snapshot: &Arc<Moment>) {
        let until = self.replica.host().elapsed_ms() + PIN_MS;
        self.pins.retain(|(pinned, _)| pinned.chain.last() != snapshot.chain.last());
        self.pins.insert(0, (snapshot.clone(), until));
        self.pins.truncate(PINS);
        self.unpin(|_, _| false);
    }

    /// Call this before a transfer begins.
    pub(super) fn drop_dead_pins(&mut self) {
        let openings = self.replica.openings();
        if std::mem::replace(&mut self.pinned_in, openings) != openings {
            self.unpin(|_, _| true);
        }
    }

    pub(super) fn pinned(&self, commit: &Hash) -> Option<Arc<Moment>> {
        self.pins
            .iter()
            .map(|(pinned, _)| pinned)
            .find(|pinned| pinned.chain.last().hash == *commit)
            .cloned()
    }

    /// Lets go of the pins that `done` picks, by commit and end.
    pub(crate) fn unpin(&mut self, done: impl Fn(&Commit, u64) -> bool) {
        self.pins.retain(|(pinned, until)| !done(&pinned.chain.last(), *until));
        self.replica
            .pin_blocks_above(self.pins.iter().map(|(pinned, _)| pinned.chain.last().height).min());
    }

    pub(crate) fn next_unpin_ms(&self) -> Option<u64> {
        self.pins.iter().map(|(_, until)| *until).min()
    }
}
