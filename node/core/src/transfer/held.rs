//! A replica as the engine holds it, with the snapshots that it keeps for peers.

use std::collections::BTreeSet;
use std::sync::Arc;

use crate::log::ids::{Commit, Hash};
use crate::log::loss::Loss;
use crate::log::run::Run;
use crate::replica::Admission;
use crate::store::Snapshot;
use crate::{Replica, Result, Warning, WarningKind};

/// A pin keeps the file from reusing space, so it outlasts a short cut and no more.
const PIN_MS: u64 = 120_000;
const PINS: usize = 2;

pub(super) struct Held {
    pub replica: Replica,
    /// Each with the time at which it ends.
    pins: Vec<(Arc<Snapshot>, u64)>,
    /// Grows when a pull is cut off, so that sessions which had given up try again.
    pub retries: u64,
    /// The store's count of openings when the pins were made. A snapshot does not outlive its opening.
    pinned_in: u64,
    /// Writes that peers have sent whole, counting each time.
    pub writes_received: u64,
    /// Runs that this device signed as a client, which wait until the replica holds what they name.
    inherited: Vec<Run>,
}

impl Held {
    pub(super) fn new(replica: Replica) -> Self {
        Self {
            replica,
            pins: Vec::new(),
            retries: 0,
            pinned_in: 0,
            writes_received: 0,
            inherited: Vec::new(),
        }
    }

    pub(super) fn inherit(&mut self, runs: Vec<Vec<u8>>) -> Result<()> {
        if self.replica.has_left() {
            return Ok(());
        }
        let id = self.replica.id();
        self.inherited = runs.into_iter().map(|run| Run::parse(id, run)).collect::<Result<_>>()?;
        self.place_inherited()
    }

    pub(super) fn place_inherited(&mut self) -> Result<()> {
        if self.inherited.is_empty() {
            return Ok(());
        }
        let me = self.replica.certificate().device();
        self.inherited = self.replica.transact(|txn| {
            let (mut waiting, mut forked) = (Vec::new(), BTreeSet::new());
            for run in &self.inherited {
                let admission = txn.admit_last_copy(run, me, &mut forked)?;
                if matches!(admission, Admission::Early | Admission::Unlinked) {
                    waiting.push(run.clone());
                }
            }
            Ok(waiting)
        })?;
        Ok(())
    }

    /// Lists the inherited writes that still wait, since a device that retires takes them with it.
    pub(super) fn list_inherited(&mut self) -> Result<()> {
        let me = self.replica.certificate().device();
        self.replica.transact(|txn| {
            self.inherited.iter().try_for_each(|run| txn.list_stranded(run, me, Loss::HeldBack))
        })?;
        self.inherited.clear();
        Ok(())
    }

    pub(super) fn held_back_warning(&self) -> Option<Warning> {
        let count: usize = self.inherited.iter().map(Run::len).sum();
        let message = format!(
            "writes made through a server follow others that this replica lacks; held back: {count}"
        );
        (count > 0).then(|| Warning::new(WarningKind::HeldBack, message))
    }

    pub(super) fn pin(&mut self, snapshot: &Arc<Snapshot>) {
        let until = self.replica.device().host.elapsed_ms() + PIN_MS;
        self.pins.retain(|(pinned, _)| pinned.meta.commit != snapshot.meta.commit);
        self.pins.insert(0, (snapshot.clone(), until));
        self.pins.truncate(PINS);
        self.unpin(|_, _| false);
    }

    /// Call this before a transfer begins.
    pub(super) fn drop_dead_pins(&mut self) {
        let openings = self.replica.store.openings();
        if std::mem::replace(&mut self.pinned_in, openings) != openings {
            self.unpin(|_, _| true);
        }
    }

    pub(super) fn pinned(&self, commit: &Hash) -> Option<Arc<Snapshot>> {
        self.pins
            .iter()
            .map(|(pinned, _)| pinned)
            .find(|pinned| pinned.meta.commit.hash == *commit)
            .cloned()
    }

    /// Lets go of the pins that `done` picks, by commit and end.
    pub(super) fn unpin(&mut self, done: impl Fn(&Commit, u64) -> bool) {
        self.pins.retain(|(pinned, until)| !done(&pinned.meta.commit, *until));
        self.replica
            .pin_blocks_above(self.pins.iter().map(|(pinned, _)| pinned.meta.commit.height).min());
    }

    pub(super) fn next_unpin_ms(&self) -> Option<u64> {
        self.pins.iter().map(|(_, until)| *until).min()
    }
}
