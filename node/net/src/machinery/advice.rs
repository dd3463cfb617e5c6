//! Lets a front end add its own advice to the log, whose lines name no command or flag.
//!
//! Like the log's subscriber, the advisor is one for the whole process.

use std::sync::OnceLock;

use bayou_core::{Cause, Error, WarningKind};

/// Something that a front end may have advice on.
#[derive(Clone, Copy, Debug)]
pub enum Trouble {
    /// An error with this cause.
    Error(Cause),
    /// A warning of this kind.
    Warning(WarningKind),
}

/// Says what to do, in a front end's own terms.
pub type Advisor = fn(Trouble) -> Option<&'static str>;

static ADVISOR: OnceLock<Advisor> = OnceLock::new();

/// From now on, a log line about trouble has the field `advice`. Only the first call counts.
pub fn advise_in_log(advisor: Advisor) {
    let _ = ADVISOR.set(advisor);
}

pub(crate) fn on(trouble: Trouble) -> Option<&'static str> {
    ADVISOR.get()?(trouble)
}

pub(crate) fn on_error(error: &Error) -> Option<&'static str> {
    on(Trouble::Error(error.known_cause()?))
}
