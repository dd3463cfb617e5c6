//! What is wrong with a replica, and needs attention.

use bayou_certs::format_time;

use super::handle::Replica;
use crate::contents::Retirement;
use crate::{Warning, WarningKind};

/// Tentative writes are named once no commit has come for this long.
const PRIMARY_WARNING_SECS: u64 = 60;
/// Tentative writes are named, in any case, from this number.
const BACKLOG_WARNING_WRITES: u64 = 10_000;

impl Replica {
    /// What is wrong with the chain of commits, so that only the operator can make it go on.
    pub(crate) fn alarms(&self) -> impl Iterator<Item = Warning> {
        self.memory.clones.warning().into_iter().chain(self.memory.rivals.split_warning())
    }

    /// Whether this device has stopped writing for good, or begun to.
    pub(crate) fn is_retired(&self) -> bool {
        !self.meta.own.is_active()
    }

    /// When a commit last arrived or was made, by this device's clock.
    pub(crate) fn last_commit_secs(&self) -> Option<u64> {
        (self.last_commit().height > 0).then_some(self.meta.own.last_commit_secs)
    }

    pub(crate) fn warnings(&self) -> Vec<Warning> {
        let (memory, own, now_secs) = (&self.memory, self.meta.own, self.host().wall_secs());
        let mut warnings = Vec::from_iter(self.alarms());
        warnings.extend(memory.rivals.standoff_warnings(self.me(), &self.last_commit(), now_secs));
        warnings.extend(self.health.warnings(&self.store, now_secs));
        warnings.extend(memory.finding.warning(self.last_commit().term.epoch));
        warnings.extend(memory.level.warning(&self.meta.chain));
        warnings.extend(memory.clock.warning(now_secs).filter(|_| self.is_primary()));
        warnings.extend(self.revoked().warning_for(self.certificate(), now_secs));
        let mut warn = |kind, message| warnings.push(Warning { kind, message });
        let waiting = self.backlog().writes();
        if self.last_commit().height == 0 {
            warn(
                WarningKind::NoCommit,
                "no commit has reached this replica yet; sync with another member".into(),
            );
        } else if waiting > 0 && self.is_primary_gone() == Ok(true) {
            warn(
            WarningKind::PrimaryGone,
            "the primary has retired or been revoked; unless another has taken its place, a device must take over".into(),
        );
        } else if waiting > 0 && now_secs.abs_diff(own.last_commit_secs) >= PRIMARY_WARNING_SECS {
            warn(
                WarningKind::PrimaryUnseen,
                format!(
                    "the primary has not been heard from since {}; tentative writes: {waiting}",
                    format_time(own.last_commit_secs)
                ),
            );
        }
        if waiting >= BACKLOG_WARNING_WRITES {
            warn(
                WarningKind::Backlog,
                format!("a backlog of {waiting} tentative writes waits for the primary"),
            );
        }
        if own.retirement == Retirement::Leaving {
            warn(WarningKind::Retiring, "retiring has not finished; retire again".into());
        }
        warnings
    }
}
