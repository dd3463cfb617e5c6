//! The one error type that the library, the CLI, HTTP and the C ABI share.

use serde::{Deserialize, Deserializer, Serialize, Serializer};

/// The result of a Bayou operation.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// A failure: a kind that says what the caller can do next, and a message for people.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{message}")]
pub struct Error {
    kind: ErrorKind,
    message: String,
    cause: Option<Cause>,
}

/// What happened, for code that treats it specially, and for a front end that has advice of its own.
///
/// Messages say what to do in words that fit a phone as well as a shell, and name no command or flag.
#[doc(hidden)]
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Cause {
    /// The node is suspended or closed.
    Stopped,
    /// A store fails its checks.
    Damaged,
    /// Bayou's own code panicked.
    Bug,
    /// A bundle does not fit its reader, and one that is made from the reader's summary would.
    BundleMisfits,
    /// A bundle has nobody to be encrypted to.
    NoReader,
    /// A sync ended with writes that only the primary can free.
    WritesWait,
    /// The collection's level is too low for a write.
    LevelTooLow,
    /// An upgrade would leave members behind.
    MembersBehind,
    /// A replica holds out against a rival chain.
    Standoff,
    /// No certificate of the device to revoke is known.
    UnknownDevice,
    /// A revocation would cut off the device that makes it.
    RevokesOwnIssuer,
}

/// What went wrong, in terms of the caller's next move.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum ErrorKind {
    /// The disk or the network failed, or data is damaged.
    Failed,
    /// The input is wrong. Nothing was changed.
    Invalid,
    /// There is no such row, write or collection.
    NotFound,
    /// This replica is behind the session. Nothing was read or written.
    Behind,
    /// A certificate is missing, expired or revoked, or lacks a right.
    Unauthorized,
    /// The commits that the session saw were replaced. Start a new session.
    Replaced,
}

impl ErrorKind {
    /// The command line's exit code for this kind, which is also the C ABI's status.
    pub fn code(self) -> u8 {
        match self {
            Self::Failed => 1,
            Self::Invalid => 2,
            Self::NotFound => 3,
            Self::Behind => 4,
            Self::Unauthorized => 5,
            Self::Replaced => 6,
        }
    }
}

impl Error {
    /// An error of any kind.
    pub fn new(kind: ErrorKind, message: impl ToString) -> Self {
        Self { kind, message: message.to_string(), cause: None }
    }

    /// An error of kind [`ErrorKind::Failed`].
    pub fn failed(message: impl ToString) -> Self {
        Self::new(ErrorKind::Failed, message)
    }

    /// An error of kind [`ErrorKind::Invalid`].
    pub fn invalid(message: impl ToString) -> Self {
        Self::new(ErrorKind::Invalid, message)
    }

    /// An error of kind [`ErrorKind::NotFound`].
    pub fn not_found(message: impl ToString) -> Self {
        Self::new(ErrorKind::NotFound, message)
    }

    /// An error of kind [`ErrorKind::Unauthorized`].
    pub fn unauthorized(message: impl ToString) -> Self {
        Self::new(ErrorKind::Unauthorized, message)
    }

    pub(crate) fn damaged(what: impl std::fmt::Display) -> Self {
        Self::failed(format!("the store is damaged ({what})")).because(Cause::Damaged)
    }

    /// What every call gets that meets a node while it is suspended or closed.
    #[doc(hidden)]
    pub fn stopped() -> Self {
        Self::failed("the node is closed or suspended").because(Cause::Stopped)
    }

    /// The same error, with its cause as data.
    #[doc(hidden)]
    #[must_use]
    pub fn because(self, cause: Cause) -> Self {
        Self { cause: Some(cause), ..self }
    }

    /// The same error of a call that has changed something after all, which `done` says.
    #[doc(hidden)]
    #[must_use]
    pub fn after_changes(self, done: &str) -> Self {
        Self { kind: ErrorKind::Failed, message: format!("{}. {done}", self.message), ..self }
    }

    /// What happened, if that is known beyond its kind.
    #[doc(hidden)]
    pub fn known_cause(&self) -> Option<Cause> {
        self.cause
    }

    /// What the caller can do about it.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }

    /// The same error, saying first where it happened.
    pub fn at(self, place: impl std::fmt::Display) -> Self {
        Self { message: format!("{place}: {}", self.message), ..self }
    }
}

/// How an error travels between peers, which is a released format. The cause stays behind.
#[derive(Serialize, Deserialize)]
struct Sent(ErrorKind, String);

#[derive(Serialize, Deserialize)]
struct Json {
    kind: ErrorKind,
    message: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    cause: Option<Cause>,
}

impl Serialize for Error {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let Self { kind, message, cause } = self.clone();
        if serializer.is_human_readable() {
            Json { kind, message, cause }.serialize(serializer)
        } else {
            Sent(kind, message).serialize(serializer)
        }
    }
}

impl<'de> Deserialize<'de> for Error {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        if deserializer.is_human_readable() {
            Json::deserialize(deserializer).map(|Json { kind, message, cause }| Self {
                kind,
                message,
                cause,
            })
        } else {
            Sent::deserialize(deserializer).map(|Sent(kind, message)| Self::new(kind, message))
        }
    }
}

impl From<bayou_certs::CertError> for Error {
    fn from(error: bayou_certs::CertError) -> Self {
        if error.is_refusal() { Self::unauthorized(error) } else { Self::invalid(error) }
    }
}

impl From<std::io::Error> for Error {
    fn from(error: std::io::Error) -> Self {
        Self::failed(error)
    }
}

/// Reports damage unless what a store holds is as it must be.
pub(crate) fn ensure(holds: bool, fault: &str) -> Result<()> {
    if holds { Ok(()) } else { Err(Error::damaged(fault)) }
}
