//! Why a key, certificate or revocation was not accepted.

use std::fmt;

use crate::certificate::MAX_DEPTH;
use crate::{CollectionId, DeviceId, Rights, format_time};

/// A refusal or a piece of bad input; [`CertError::is_refusal`] tells which.
///
/// Its variants serve Bayou's own crates, and may change in any release.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum CertError {
    /// The input is not what it should be; the text says what and where.
    #[doc(hidden)]
    #[error("{0}")]
    Malformed(String),
    /// An expiry cannot be counted from this clock.
    #[doc(hidden)]
    #[error("this device's clock reads {}; set it, or issue without an expiry", format_time(*now_secs))]
    ClockUnset { now_secs: u64 },
    /// The operating system gave no random bytes.
    #[doc(hidden)]
    #[error("the system has no random numbers to give: {0}")]
    NoRandomness(String),
    /// A certificate's lifetime is over.
    #[doc(hidden)]
    #[error("{cert} expired at {}", format_time(*at_secs))]
    Expired { cert: CertLabel, at_secs: u64 },
    /// A certificate was revoked by a key above it.
    #[doc(hidden)]
    #[error("{cert} was revoked by {by}")]
    Revoked { cert: CertLabel, by: DeviceId },
    /// A certificate belongs to another collection.
    #[doc(hidden)]
    #[error("wrong collection: {cert} is for {found}, not {expected}")]
    WrongCollection { cert: CertLabel, found: CollectionId, expected: CollectionId },
    /// A revocation belongs to another collection.
    #[doc(hidden)]
    #[error("wrong collection: the revocation was not made for {expected}")]
    ForeignRevocation { expected: CollectionId },
    /// A certificate was used with a key that it does not name.
    #[doc(hidden)]
    #[error("wrong device: {cert} does not belong to {presenter}")]
    WrongDevice { cert: CertLabel, presenter: DeviceId },
    /// Another key was offered as the root key.
    #[doc(hidden)]
    #[error("wrong device: the root key of this collection is {expected}, not {found}")]
    WrongRootKey { found: DeviceId, expected: DeviceId },
    /// A certificate lacks a right that the action needs.
    #[doc(hidden)]
    #[error("right not held: {cert} gives {held}, but this needs {needed}")]
    RightNotHeld { cert: CertLabel, held: Rights, needed: Rights },
    /// The holder of a certificate may neither delegate nor revoke.
    #[doc(hidden)]
    #[error("right not held: {cert} does not allow delegating or revoking")]
    MayNotDelegate { cert: CertLabel },
    /// A delegation gives more rights than its issuer has.
    #[doc(hidden)]
    #[error("right not held: {cert} widens its issuer's rights from {held} to {claimed}")]
    WidensRights { cert: CertLabel, held: Rights, claimed: Rights },
    /// A delegation outlives its issuer's certificate.
    #[doc(hidden)]
    #[error("{cert} widens its issuer's lifetime, which ends at {}", format_time(*limit_secs))]
    WidensLifetime { cert: CertLabel, limit_secs: u64 },
    /// A chain has too many delegations.
    #[doc(hidden)]
    #[error("the chain is too deep: at most {MAX_DEPTH} certificates may stand below the root")]
    TooDeep,
    /// A certificate or revocation was altered, or signed by another key.
    #[doc(hidden)]
    #[error("bad signature: {what} was altered, or not signed by {signer}")]
    BadSignature { what: String, signer: DeviceId },
    /// A certificate was moved from another chain, or its issuer chose its serial number.
    #[doc(hidden)]
    #[error("{cert} has an issuer name or serial number that does not follow from its chain")]
    BrokenLink { cert: CertLabel },
    /// Only a certificate's issuer, or someone above that, may revoke it.
    #[doc(hidden)]
    #[error("right not held: {signer} is not above {cert}, and so cannot revoke it")]
    NotAbove { cert: CertLabel, signer: DeviceId },
}

impl CertError {
    /// Whether the input was understood and is not authorized, as opposed to unusable.
    pub fn is_refusal(&self) -> bool {
        !matches!(self, Self::Malformed(_) | Self::ClockUnset { .. } | Self::NoRandomness(_))
    }
}

pub(crate) fn malformed(message: impl Into<String>) -> CertError {
    CertError::Malformed(message.into())
}

/// Names the certificate that an error is about: its device, its name and its place in the chain.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct CertLabel(Box<(DeviceId, Option<String>, Place)>);

impl CertLabel {
    pub(crate) fn new(device: DeviceId, name: Option<&str>, place: Place) -> Self {
        Self(Box::new((device, name.map(str::to_owned), place)))
    }
}

impl fmt::Display for CertLabel {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &*self.0 {
            (device, Some(name), place) => write!(f, "{place} ({name:?}, device {device})"),
            (device, None, place) => write!(f, "{place} (device {device})"),
        }
    }
}

/// A position in a chain, counted from the leaf as in a file, and leaving out the root.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Place {
    pub(crate) index: usize,
    pub(crate) depth: usize,
}

impl fmt::Display for Place {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "certificate {} of {}", self.index + 1, self.depth)
    }
}
