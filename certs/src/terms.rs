//! What a certificate allows, and for how long.

use std::fmt;
use std::ops::BitOr;
use std::str::FromStr;
use std::time::Duration;

use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

use crate::CertError;
use crate::error::malformed;
use crate::id::excerpt;

/// The last second of 9999, which X.509 reads as "no expiry".
pub(crate) const NEVER_SECS: u64 = 253_402_300_799;
/// The start of 2026. A clock that reads less than the age of this software has not been set.
const EARLIEST_CLOCK_SECS: u64 = 1_767_225_600;
/// X.509's bound on a common name.
const MAX_NAME_CHARS: usize = 64;

/// What a new certificate says about its device.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Terms {
    /// What the device may do.
    pub rights: Rights,
    /// Whether it may pass rights on, and revoke what it has passed on.
    pub delegate: bool,
    /// The first second, in Unix time, at which the certificate no longer holds.
    pub expires: Option<u64>,
    /// A label for people, of at most 64 characters.
    pub name: Option<String>,
    /// The level that the collection had reached, as far as the issuer knew.
    pub level: u8,
}

impl Default for Terms {
    fn default() -> Self {
        Self { rights: Rights::ALL, delegate: false, expires: None, name: None, level: 1 }
    }
}

impl Terms {
    pub(crate) fn validate(&self) -> Result<(), CertError> {
        if self.expires.is_some_and(|secs| secs >= NEVER_SECS) {
            return Err(too_late());
        }
        self.name.as_deref().map_or(Ok(()), validate_name)
    }
}

/// Names come from peers and end up on terminals, so they may not steer one.
pub(crate) fn validate_name(name: &str) -> Result<(), CertError> {
    let steers =
        |c: char| c.is_control() || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
    let fault = if name.trim().is_empty() {
        "is blank".to_owned()
    } else if name.chars().count() > MAX_NAME_CHARS {
        format!("is longer than {MAX_NAME_CHARS} characters")
    } else if name.contains(steers) {
        "has a control character".to_owned()
    } else {
        return Ok(());
    };
    Err(malformed(format!("the name {} {fault}", excerpt(name))))
}

/// One or more of `read`, `write` and `server`.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Rights(u8);

impl Rights {
    /// Query through a server.
    pub const READ: Self = Self(0b001);
    /// Submit writes.
    pub const WRITE: Self = Self(0b010);
    /// Hold a replica and sync it, which includes reading.
    pub const SERVER: Self = Self(0b101);
    /// Every right.
    pub const ALL: Self = Self(0b111);

    const NAMED: [(&str, Self); 3] =
        [("read", Self::READ), ("write", Self::WRITE), ("server", Self::SERVER)];

    /// Whether every right in `other` is among these.
    pub const fn contains(self, other: Self) -> bool {
        self.0 & other.0 == other.0
    }
}

impl BitOr for Rights {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

impl FromStr for Rights {
    type Err = CertError;

    fn from_str(text: &str) -> Result<Self, CertError> {
        text.split(',').map(str::trim).try_fold(Self(0), |rights, word| {
            match Self::NAMED.iter().find(|(name, _)| name.eq_ignore_ascii_case(word)) {
                Some(&(_, right)) => Ok(rights | right),
                None => Err(malformed(format!(
                    "{} is not a right; list one or more of read,write,server",
                    excerpt(word)
                ))),
            }
        })
    }
}

impl fmt::Display for Rights {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let held = Self::NAMED.iter().filter(|(_, right)| self.contains(*right));
        f.pad(&held.map(|(name, _)| *name).collect::<Vec<_>>().join(","))
    }
}

impl fmt::Debug for Rights {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Rights({self})")
    }
}

impl Serialize for Rights {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(&self.to_string())
    }
}

impl<'de> Deserialize<'de> for Rights {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        String::deserialize(deserializer)?.parse().map_err(de::Error::custom)
    }
}

/// Reads a whole number and a unit: `s`, `m` (minutes), `h`, `d`, `w` or `y` (365 days).
pub fn parse_duration(text: &str) -> Result<Duration, CertError> {
    const DAY: u64 = 86_400;
    const UNITS: [(char, u64); 6] =
        [('s', 1), ('m', 60), ('h', 3600), ('d', DAY), ('w', 7 * DAY), ('y', 365 * DAY)];
    let secs = UNITS.iter().find_map(|&(unit, unit_secs)| {
        let count: u64 = text.trim().strip_suffix(unit)?.trim_end().parse().ok()?;
        count.checked_mul(unit_secs).filter(|&secs| secs > 0)
    });
    secs.map(Duration::from_secs).ok_or_else(|| {
        malformed(format!(
            "{} is not a duration; give a whole number above zero and one of s, m, h, d, w, y, \
             as in 30d",
            excerpt(text)
        ))
    })
}

/// When a certificate issued now for `lifetime` expires. Refuses a clock that is plainly unset.
pub fn expiry_after(now_secs: u64, lifetime: Duration) -> Result<u64, CertError> {
    if now_secs < EARLIEST_CLOCK_SECS {
        return Err(CertError::ClockUnset { now_secs });
    }
    now_secs.checked_add(lifetime.as_secs()).filter(|&secs| secs < NEVER_SECS).ok_or_else(too_late)
}

/// Writes a Unix time for people, as in `2027-01-15 08:00:00 UTC`.
pub fn format_time(secs: u64) -> String {
    let time = rcgen::date_time_ymd(1970, 1, 1) + Duration::from_secs(secs.min(NEVER_SECS));
    let (hour, minute, second) = time.to_hms();
    format!("{} {hour:02}:{minute:02}:{second:02} UTC", time.date())
}

fn too_late() -> CertError {
    malformed("the expiry lies beyond the year 9999; leave it out for no expiry")
}
