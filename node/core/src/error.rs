//! The one error type that the library, the CLI, HTTP and the C ABI share.

use serde::{Deserialize, Serialize};

/// The result of a Bayou operation.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// A failure: a kind that says what the caller can do next, and a message for people.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
#[error("{message}")]
pub struct Error {
    kind: ErrorKind,
    message: String,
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

const REBUILD_ADVICE: &str = "rebuild it from a peer with `bayou rebuild`";

impl Error {
    /// An error of any kind.
    pub fn new(kind: ErrorKind, message: impl ToString) -> Self {
        Self { kind, message: message.to_string() }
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
        Self::failed(format!("the store is damaged ({what}); {REBUILD_ADVICE}"))
    }

    /// What every call gets that meets a node while it is suspended or closed.
    #[doc(hidden)]
    pub fn stopped() -> Self {
        Self::failed("the node is closed or suspended")
    }

    /// The same error of a store that is a backup, which cannot be rebuilt.
    #[doc(hidden)]
    pub fn of_backup(self) -> Self {
        Self::new(self.kind, self.message.replace(REBUILD_ADVICE, "use another backup"))
    }

    /// What the caller can do about it.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }

    /// The same error, saying first where it happened.
    pub fn at(self, place: impl std::fmt::Display) -> Self {
        Self { kind: self.kind, message: format!("{place}: {}", self.message) }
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
