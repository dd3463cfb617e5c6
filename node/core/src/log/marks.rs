//! Facts about levels, written so that release 1 stores them without knowing what they mean.
//!
//! Each is a declaration that a run is void, for a run that cannot exist: its stamp is 0.

use bayou_certs::DeviceId;

use super::ids::{Head, LogId, hash_of};

const REACH: LogId = LogId(*b"bayou reach\0\0\0\0\0");
const UPGRADE: LogId = LogId(*b"bayou upgrade\0\0\0");

/// What a mark says.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Mark {
    /// Its author runs a build that can follow this level.
    Reach(u64),
    /// The primary is to sign its blocks at this level.
    Upgrade(u64),
}

pub(crate) fn reach(device: DeviceId, level: u8) -> Head {
    let hash = hash_of("bayou reach", &[device.as_bytes(), &[level]]);
    Head { log: REACH, seq: level.into(), stamp: 0, hash }
}

pub(crate) fn upgrade(level: u8) -> Head {
    Head { log: UPGRADE, seq: level.into(), stamp: 0, hash: hash_of("bayou upgrade", &[&[level]]) }
}

impl Mark {
    /// The mark that a declaration of these void runs is, if it is one.
    pub(crate) fn among(runs: &[Head]) -> Option<Self> {
        match runs {
            [Head { log: REACH, seq, stamp: 0, .. }] => Some(Self::Reach(*seq)),
            [Head { log: UPGRADE, seq, stamp: 0, .. }] => Some(Self::Upgrade(*seq)),
            _ => None,
        }
    }
}
