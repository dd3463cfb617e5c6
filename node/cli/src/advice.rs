//! Says which command or flag does what a message calls for. The library's messages name none.

use bayou::call::{Cause, Trouble};
use bayou::{Error, WarningKind};

const STANDOFF: &str =
    "a take-over is `bayou primary take-over`, and a give-way is `bayou primary give-way`";
const WRONG_DIGEST: &str = "`bayou verify` checks a replica; then run `bayou rebuild ADDR` or \
    `bayou primary take-over`";
const TAKE_OVER: &str = "run `bayou primary take-over`";

/// An error's message, and what to type.
pub fn with_error(error: &Error) -> String {
    joined(&error.to_string(), error.known_cause().and_then(on_cause))
}

/// A warning's message, and what to type. A newer `serve` may know a kind that this command does not.
pub fn with_warning(message: &str, kind: Option<WarningKind>) -> String {
    joined(message, kind.and_then(on_warning))
}

pub fn on(trouble: Trouble) -> Option<&'static str> {
    match trouble {
        Trouble::Error(cause) => on_cause(cause),
        Trouble::Warning(kind) => on_warning(kind),
    }
}

fn joined(message: &str, advice: Option<&str>) -> String {
    advice.map_or_else(|| message.into(), |advice| format!("{message} ({advice})"))
}

fn on_cause(cause: Cause) -> Option<&'static str> {
    Some(match cause {
        Cause::Damaged => "run `bayou rebuild ADDR`",
        Cause::WrongDigest => WRONG_DIGEST,
        Cause::NoStoreKey => "give --store-key FILE, or name the file in BAYOU_STORE_KEY",
        Cause::NotEncrypted => "to encrypt it, run `bayou store-key set FILE`",
        Cause::OnlyHere => "to erase it all the same, use --force",
        Cause::BundleMisfits => "give the output of `bayou bundle summary` to its maker's --since",
        Cause::NoReader => "use --for",
        Cause::WritesWait => "see `bayou status`",
        Cause::LevelTooLow => "run `bayou upgrade` there",
        Cause::MembersBehind => "to force it, use --force",
        Cause::Standoff => STANDOFF,
        Cause::UnknownDevice => "or revoke its file with `bayou-cert revoke`",
        Cause::RevokesOwnIssuer => "run `bayou grant` with the root key, and then `bayou join`",
        Cause::NotANode | Cause::NoCollection => "run `bayou init NAME` or `bayou join`",
        Cause::NoPlaceAtRelay => "it must run with --relay-server",
        Cause::Stopped
        | Cause::DiskFull
        | Cause::DamagedBackup
        | Cause::Bug
        | Cause::BadProcedure
        | Cause::BadSummary
        | Cause::OutputClosed => return None,
    })
}

fn on_warning(kind: WarningKind) -> Option<&'static str> {
    match kind {
        WarningKind::PrimaryGone | WarningKind::TwoPrimaries => Some(TAKE_OVER),
        WarningKind::Standoff => Some(STANDOFF),
        WarningKind::Damaged => Some("run `bayou rebuild ADDR`"),
        WarningKind::WrongDigest => Some(WRONG_DIGEST),
        WarningKind::Unencrypted => Some("run `bayou store-key set FILE`"),
        WarningKind::Retiring => Some("run `bayou retire`"),
        WarningKind::StoreUnopened | WarningKind::Disk => {
            Some("if the store is damaged, run `bayou rebuild ADDR`")
        }
        // The enum is open to new kinds, so the compiler cannot check this list.
        _ => None,
    }
}
