//! The one error type that the library, the CLI, HTTP and the C ABI share.

use std::fmt;

use serde::{Deserialize, Deserializer, Serialize, Serializer};

/// The result of a Bayou operation.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// A failure: a kind that says what the caller can do next, and a message for people.
#[derive(Clone)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema), schemars(with = "Released"))]
pub struct Error(Parts);

/// An error's message is its `file`, its `fact` and its `remedy`, in that order.
#[derive(Clone, Serialize, Deserialize)]
struct Parts {
    kind: ErrorKind,
    file: Option<Box<str>>,
    fact: Box<str>,
    remedy: Option<Remedy>,
    cause: Option<Cause>,
}

/// What to do about damage, which depends on whose store it is.
#[derive(Clone, Copy, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Remedy {
    Rebuild,
    AnotherBackup,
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
    /// A backup fails its checks.
    DamagedBackup,
    /// There is no room on the disk.
    DiskFull,
    /// The committed state is not what the primary's last block says.
    WrongDigest,
    /// Something is encrypted, and no store key was given.
    NoStoreKey,
    /// A store key was given for a data directory that is not encrypted.
    NotEncrypted,
    /// Forgetting a collection would lose what no other device has.
    OnlyHere,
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
    /// A directory holds no node.
    NotANode,
    /// The node belongs to no collection.
    NoCollection,
    /// A relay would not let this node listen through it.
    NoPlaceAtRelay,
    /// The source of a merge procedure is at fault.
    BadProcedure,
    /// The summary from which a bundle was to be made is at fault.
    BadSummary,
    /// Whoever was reading the results has gone.
    OutputClosed,
}

/// What went wrong, in terms of the caller's next move.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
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
    /// A certificate is missing, expired or revoked, or lacks a right; or the store key is missing or wrong.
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
        Self(Parts {
            kind,
            file: None,
            fact: message.to_string().into(),
            remedy: None,
            cause: None,
        })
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

    pub(crate) fn damaged(what: impl fmt::Display) -> Self {
        let error = Self::failed(format!("the store is damaged ({what})"));
        Self(Parts { remedy: Some(Remedy::Rebuild), cause: Some(Cause::Damaged), ..error.0 })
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
        Self(Parts { cause: Some(cause), ..self.0 })
    }

    /// The same error of a call that has changed something after all, which `done` says.
    #[doc(hidden)]
    #[must_use]
    pub fn after_changes(self, done: &str) -> Self {
        let fact = format!("{}{}. {done}", self.0.fact, self.remedy()).into();
        Self(Parts { fact, remedy: None, ..self.0 }).into_failure()
    }

    /// The same error as [`ErrorKind::Failed`], which does not promise that nothing was changed.
    #[doc(hidden)]
    #[must_use]
    pub fn into_failure(self) -> Self {
        Self(Parts { kind: ErrorKind::Failed, ..self.0 })
    }

    /// The same error of a store that is a backup, which cannot be rebuilt.
    #[doc(hidden)]
    #[must_use]
    pub fn of_backup(self) -> Self {
        if self.0.cause != Some(Cause::Damaged) {
            return self;
        }
        Self(Parts { remedy: Some(Remedy::AnotherBackup), ..self.0 }).because(Cause::DamagedBackup)
    }

    /// What happened, if that is known beyond its kind.
    #[doc(hidden)]
    pub fn known_cause(&self) -> Option<Cause> {
        self.0.cause
    }

    /// What the caller can do about it.
    pub fn kind(&self) -> ErrorKind {
        self.0.kind
    }

    /// The same error, saying first where it happened.
    pub fn at(self, place: impl fmt::Display) -> Self {
        let fact = match &self.0.file {
            Some(file) => format!("{place}: {file}: {}", self.0.fact),
            None => format!("{place}: {}", self.0.fact),
        };
        Self(Parts { file: None, fact: fact.into(), ..self.0 })
    }

    /// As [`at`](Self::at), but keeps the file's name apart, for a front end that knows it by another.
    #[doc(hidden)]
    #[must_use]
    pub fn in_file(mut self, name: impl fmt::Display) -> Self {
        if let Some(inner) = self.0.file.take() {
            self = self.at(inner);
        }
        self.with_file(name)
    }

    /// The file that the message starts with.
    #[doc(hidden)]
    pub fn file(&self) -> Option<&str> {
        self.0.file.as_deref()
    }

    /// The same error, with this in the place of its [`file`](Self::file).
    #[doc(hidden)]
    #[must_use]
    pub fn with_file(self, name: impl fmt::Display) -> Self {
        Self(Parts { file: Some(name.to_string().into()), ..self.0 })
    }

    /// All that the error knows, for another of Bayou's processes. The form may change in any release.
    #[doc(hidden)]
    pub fn to_parts(&self) -> serde_json::Value {
        serde_json::json!(self.0)
    }

    /// Gives `None` for the parts of a release that this one does not understand.
    #[doc(hidden)]
    pub fn from_parts(parts: serde_json::Value) -> Option<Self> {
        serde_json::from_value(parts).ok().map(Self)
    }

    fn remedy(&self) -> &'static str {
        match self.0.remedy {
            Some(Remedy::Rebuild) => "; rebuild it from a peer",
            Some(Remedy::AnotherBackup) => "; use another backup",
            None => "",
        }
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.0.file.iter().try_for_each(|file| write!(f, "{file}: "))?;
        write!(f, "{}{}", self.0.fact, self.remedy())
    }
}

impl fmt::Debug for Error {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let Released { kind, message } = self.into();
        f.debug_struct("Error").field("kind", &kind).field("message", &message).finish()
    }
}

impl std::error::Error for Error {}

/// An error equals its copy that went through JSON or to a peer.
impl PartialEq for Error {
    fn eq(&self, other: &Self) -> bool {
        Released::from(self) == Released::from(other)
    }
}

impl Eq for Error {}

/// A failure.
// This is its form in JSON and between peers. Both are released, so the cause stays behind.
#[derive(PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(rename = "Error")]
struct Released {
    /// What the caller can do about it.
    kind: ErrorKind,
    /// For people.
    message: String,
}

impl From<&Error> for Released {
    fn from(error: &Error) -> Self {
        Self { kind: error.kind(), message: error.to_string() }
    }
}

impl Serialize for Error {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        Released::from(self).serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Error {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Released::deserialize(deserializer)
            .map(|Released { kind, message }| Self::new(kind, message))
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

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn only_kind_and_message_are_released() {
        let error = Error::damaged("a page").in_file("a.bayou");
        let message = "a.bayou: the store is damaged (a page); rebuild it from a peer";
        assert_eq!(json!(error), json!({"kind": "failed", "message": message}));
        let sent = postcard::to_stdvec(&error).unwrap();
        assert_eq!(sent, postcard::to_stdvec(&(ErrorKind::Failed, message)).unwrap());
        assert_eq!(postcard::from_bytes::<Error>(&sent).unwrap(), error);
    }

    #[test]
    fn parts_keep_the_cause_and_the_file() {
        let error = Error::damaged("a page").of_backup().in_file("copy").after_changes("Done");
        let read = Error::from_parts(error.to_parts()).unwrap();
        assert_eq!((read.known_cause(), read.file()), (Some(Cause::DamagedBackup), Some("copy")));
        assert_eq!(
            read.with_file("input").at("here").to_string(),
            "here: input: the store is damaged (a page); use another backup. Done"
        );
        assert_eq!(Error::from_parts(json!({"kind": "failed", "fact": "", "cause": "new"})), None);
    }
}
