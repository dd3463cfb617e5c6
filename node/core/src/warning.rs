//! What is wrong with a replica, and needs attention.

use bayou_certs::{Certificate, format_time};
use serde::{Deserialize, Serialize};

use crate::replica::Revoked;
use crate::store::tables::Retirement;
use crate::{Peer, Replica};

/// A peer's clock is named once it is this far off.
const CLOCK_WARNING_SECS: u64 = 300;
/// A certificate is named once it has less than this left.
const EXPIRY_WARNING_SECS: u64 = 14 * 24 * 3600;
/// Tentative writes are named once no commit has come for this long.
const PRIMARY_WARNING_SECS: u64 = 60;
/// Tentative writes are named, in any case, from this number.
const BACKLOG_WARNING_WRITES: u64 = 10_000;

/// Something that needs attention: a kind for programs, and a message for people.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[non_exhaustive]
pub struct Warning {
    /// What is wrong.
    pub kind: WarningKind,
    /// The particulars, and what to do.
    pub message: String,
}

/// What a [`Warning`] is about.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum WarningKind {
    /// No commit has reached this replica yet.
    NoCommit,
    /// Writes are tentative, and no commit has come for a while.
    PrimaryUnseen,
    /// Writes are tentative, and the primary has retired or been revoked.
    PrimaryGone,
    /// Writes that this device made through a server follow others that its replica lacks.
    HeldBack,
    /// Very many writes are tentative.
    Backlog,
    /// A peer's clock is far from this device's.
    PeerClock,
    /// This device's certificate expires soon.
    Expiring,
    /// This device's certificate has expired, or was revoked.
    Unauthorized,
    /// Retiring began, and did not finish.
    Retiring,
    /// Another running copy of this primary is committing, so this one has stopped.
    ClonedPrimary,
    /// One primary handed over to two different devices.
    TwoPrimaries,
    /// The store would not open.
    StoreUnopened,
    /// The store's files were removed or replaced while they were open.
    StoreDisplaced,
    /// The last attempt to save something failed, as on a full disk.
    Disk,
    /// The store was not closed cleanly, and its journal was gone.
    JournalMissing,
    /// This replica, or a peer, will not give up most of its commits to a rival chain.
    Standoff,
    /// An upgrade was lost with a chain of commits, and has not committed again.
    LevelLost,
    /// This primary's clock has leapt ahead, and no peer agrees with it.
    ClockAhead,
}

impl Warning {
    pub(crate) fn new(kind: WarningKind, message: impl Into<String>) -> Self {
        Self { kind, message: message.into() }
    }
}

pub(crate) fn warnings(replica: &Replica, peers: &[Peer]) -> Vec<Warning> {
    let (chain, meta, now_secs) =
        (replica.certificate(), &replica.meta, replica.device().host.wall_secs());
    let mut warnings: Vec<Warning> = replica.alarms().chain(replica.standoff_warnings()).collect();
    warnings.extend(replica.file_warnings());
    warnings.extend(replica.level_warning().into_iter().chain(replica.clock_warning()));
    warnings.extend(certificate_warning(chain, replica.revoked(), now_secs));
    let mut warn = |kind, message| warnings.push(Warning { kind, message });
    let waiting = meta.tentative_writes;
    if meta.commit.height == 0 {
        warn(
            WarningKind::NoCommit,
            "no commit has reached this replica yet; sync with another member".into(),
        );
    } else if waiting > 0 && replica.is_primary_gone() == Ok(true) {
        warn(
            WarningKind::PrimaryGone,
            "the primary has retired or been revoked; unless another has taken its place, a device must take over".into(),
        );
    } else if waiting > 0 && now_secs.abs_diff(meta.last_commit_secs) >= PRIMARY_WARNING_SECS {
        warn(
            WarningKind::PrimaryUnseen,
            format!(
                "the primary has not been heard from since {}; tentative writes: {waiting}",
                format_time(meta.last_commit_secs)
            ),
        );
    }
    if waiting >= BACKLOG_WARNING_WRITES {
        warn(
            WarningKind::Backlog,
            format!("a backlog of {waiting} tentative writes waits for the primary"),
        );
    }
    if meta.retirement == Retirement::Leaving {
        warn(WarningKind::Retiring, "retiring has not finished; retire again".into());
    }
    for peer in
        peers.iter().filter(|peer| peer.clock_offset_secs.unsigned_abs() >= CLOCK_WARNING_SECS)
    {
        let side = if peer.clock_offset_secs > 0 { "ahead of" } else { "behind" };
        warn(
            WarningKind::PeerClock,
            format!(
                "the clock of {} is {} s {side} this device's",
                peer.device,
                peer.clock_offset_secs.unsigned_abs()
            ),
        );
    }
    warnings
}

pub(crate) fn certificate_warning(
    chain: &Certificate,
    revoked: &Revoked,
    now_secs: u64,
) -> Option<Warning> {
    if let Err(error) = chain.authorize(chain.device(), chain.rights(), now_secs, revoked.set()) {
        return Some(Warning::new(
            WarningKind::Unauthorized,
            format!("this device can no longer write or sync: {error}"),
        ));
    }
    let end = chain.expires().filter(|end| *end < now_secs + EXPIRY_WARNING_SECS)?;
    Some(Warning::new(
        WarningKind::Expiring,
        format!(
            "this device's certificate expires at {}; join again with a new one",
            format_time(end)
        ),
    ))
}
