//! What a replica knows of other chains of commits, and whether it moves to one.
//!
//! A chain wins by its rank, however little it holds. So a replica *holds out* against a winner that
//! would cost it more commits than the two share, until a person chooses. That is a *standoff*.

use std::collections::BTreeMap;

use bayou_certs::DeviceId;
use serde::{Deserialize, Serialize};

use super::stakes::Stakes;
use crate::log::ids::Commit;
use crate::news::News;
use crate::store::names::local;
use crate::store::table::{Readable, Table, Writable};
use crate::{Cause, Error, Result, Warning, WarningKind};

const SPLIT_ALARM: &str = "one primary handed over to two different devices, so there are two chains of commits; choose one by a take-over";
/// A peer that held out is named for this long after it last said so, since it may never be met again.
const HOLDOUT_NAMED_SECS: u64 = 7 * 24 * 3600;
const MOST_HOLDOUTS: usize = 16;
const MOST_RIVALS: usize = 16;
/// A peer's word on an epoch is not signed. It counts only this far, so that it cannot use epochs up.
const MOST_EPOCHS_ON_HEARSAY: u32 = 1024;

#[derive(Clone, Default)]
pub(crate) struct Rivals {
    standoff: Standoff,
    /// The highest epoch that a peer has spoken of.
    heard_epoch: u32,
    /// One primary handed over twice. This is not stored, since the next sync shows it again.
    has_split: bool,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
struct Standoff {
    own: Option<Hold>,
    /// Every rival that this replica has held out against since the hold began. With several about, a
    /// person who gave way only to the latest would be asked for ever.
    resisted: Vec<Appointment>,
    /// The peers that hold out against this replica's chain, each with when it last said so.
    holdouts: BTreeMap<DeviceId, (Stakes, u64)>,
}

/// Names a chain, whatever is committed on it.
type Appointment = (u32, [u8; 8]);

fn appointment(commit: &Commit) -> Appointment {
    (commit.term.epoch, commit.term.appointment)
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
struct Hold {
    rival: Commit,
    stakes: Stakes,
    /// A person has chosen the rivals.
    gives_way: bool,
}

impl Rivals {
    pub(crate) fn load(records: &Table<impl Readable>) -> Result<Self> {
        Ok(Self {
            standoff: records.record(local::STANDOFF)?.unwrap_or_default(),
            heard_epoch: records.record(local::EPOCH)?.unwrap_or_default(),
            has_split: false,
        })
    }

    /// The epoch that a take-over opens on a replica at `own`.
    pub(crate) fn next_epoch(&self, own: &Commit) -> u32 {
        own.term.epoch.max(self.heard_epoch).saturating_add(1)
    }

    /// As much of a peer's word on its epoch as counts, if that is news.
    pub(crate) fn hearsay(&self, own: &Commit, claimed: u32) -> Option<u32> {
        Some(claimed.min(own.term.epoch.saturating_add(MOST_EPOCHS_ON_HEARSAY)))
            .filter(|epoch| self.is_news(own, *epoch))
    }

    /// Every take-over opens an epoch above the first, so that one is never news.
    fn is_news(&self, own: &Commit, epoch: u32) -> bool {
        epoch > own.term.epoch.max(self.heard_epoch).max(1)
    }

    pub(crate) fn hear_of_epoch(
        &mut self,
        records: &mut Table<Writable>,
        own: &Commit,
        epoch: u32,
    ) -> Result<()> {
        if !self.is_news(own, epoch) {
            return Ok(());
        }
        self.heard_epoch = epoch;
        records.put_record(local::EPOCH, &epoch)
    }

    pub(crate) fn note_split(&mut self, news: &mut News) {
        if !std::mem::replace(&mut self.has_split, true) {
            news.alarm(SPLIT_ALARM);
        }
    }

    /// Call this when a new epoch opens.
    pub(crate) fn end_split(&mut self) {
        self.has_split = false;
    }

    pub(crate) fn split_warning(&self) -> Option<Warning> {
        self.has_split.then(|| Warning::new(WarningKind::TwoPrimaries, SPLIT_ALARM))
    }

    /// A hold ends once this replica's chain is the rival's, or has overtaken it.
    fn hold(&self, own: &Commit) -> Option<Hold> {
        self.standoff.own.filter(|hold| hold.rival.outranks(own))
    }

    /// The rival and the stakes, if a replica at `own` waits for a person to choose.
    pub(crate) fn open_hold(&self, own: &Commit) -> Option<(Commit, Stakes)> {
        self.hold(own).filter(|hold| !hold.gives_way).map(|hold| (hold.rival, hold.stakes))
    }

    /// Whether a replica at `own` holds out, rather than move to `rival` at these stakes.
    pub(crate) fn resists(&self, own: &Commit, rival: &Commit, stakes: Stakes) -> bool {
        match self.hold(own) {
            None => stakes.lost > stakes.shared,
            Some(hold)
                if hold.gives_way && self.standoff.resisted.contains(&appointment(rival)) =>
            {
                false
            }
            // While a person is choosing, a take-over on the wrong one of several holders must cost nothing.
            Some(_) => stakes.lost > 0,
        }
    }

    pub(crate) fn hold_out(
        &mut self,
        records: &mut Table<Writable>,
        (own, rival): (&Commit, Commit),
        stakes: Stakes,
    ) -> Result<()> {
        let is_holding = self.hold(own).is_some();
        let resisted = &mut self.standoff.resisted;
        resisted.retain(|other| is_holding && *other != appointment(&rival));
        resisted.insert(0, appointment(&rival));
        resisted.truncate(MOST_RIVALS);
        self.standoff.own = Some(Hold { rival, stakes, gives_way: false });
        self.save(records)
    }

    pub(crate) fn give_way(&mut self, records: &mut Table<Writable>, own: &Commit) -> Result<()> {
        let hold = self.hold(own).ok_or_else(|| {
            Error::invalid("this replica is not holding out against a rival chain of commits")
        })?;
        self.standoff.own = Some(Hold { gives_way: true, ..hold });
        self.save(records)
    }

    /// Whether this peer was last known to hold out against this replica's chain.
    pub(crate) fn is_holdout(&self, peer: DeviceId) -> bool {
        self.standoff.holdouts.contains_key(&peer)
    }

    pub(crate) fn note_holdout(
        &mut self,
        records: &mut Table<Writable>,
        peer: DeviceId,
        stakes: Stakes,
        now_secs: u64,
    ) -> Result<()> {
        let holdouts = &mut self.standoff.holdouts;
        if !holdouts.contains_key(&peer) && holdouts.len() == MOST_HOLDOUTS {
            let oldest = holdouts.iter().min_by_key(|(_, (_, secs))| *secs);
            oldest.map(|(device, _)| *device).map(|device| holdouts.remove(&device));
        }
        holdouts.insert(peer, (stakes, now_secs));
        self.save(records)
    }

    /// Call this when a peer shows that it is on this chain.
    pub(crate) fn forget_holdout(
        &mut self,
        records: &mut Table<Writable>,
        peer: DeviceId,
    ) -> Result<()> {
        self.standoff.holdouts.remove(&peer).map_or(Ok(()), |_| self.save(records))
    }

    /// Call this when the chain that peers held out against has itself lost.
    pub(crate) fn forget_holdouts(&mut self, records: &mut Table<Writable>) -> Result<()> {
        self.standoff.holdouts.clear();
        self.save(records)
    }

    fn save(&self, records: &mut Table<Writable>) -> Result<()> {
        records.put_record(local::STANDOFF, &self.standoff)
    }

    /// For the device `me`, whose replica is at `own`.
    pub(crate) fn standoff_warnings(
        &self,
        me: DeviceId,
        own: &Commit,
        now_secs: u64,
    ) -> impl Iterator<Item = Warning> {
        let peers = self.standoff.holdouts.iter().filter_map(move |(peer, (stakes, secs))| {
            (now_secs.abs_diff(*secs) < HOLDOUT_NAMED_SECS).then_some((*peer, *stakes))
        });
        let all = self.open_hold(own).map(|(_, stakes)| (me, stakes)).into_iter().chain(peers);
        all.map(|(holder, stakes)| {
            Warning::new(WarningKind::Standoff, standoff_error(holder, stakes).to_string())
        })
    }
}

/// It reads the same on both sides, and a peer on release 1 shows it too.
pub(crate) fn standoff_error(holder: DeviceId, Stakes { shared, lost }: Stakes) -> Error {
    let message = format!(
        "{holder} will not move to a rival chain of commits, which would cost it {lost} commits and shares \
         {shared}. To keep them, that device needs a take-over; if several say this, the one with the most commits \
         does. To give them up, it needs a give-way. Then sync again"
    );
    Error::failed(message).because(Cause::Standoff)
}
