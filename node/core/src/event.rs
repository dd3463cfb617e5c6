//! What a node tells its app.

use bayou_certs::DeviceId;
use serde::{Deserialize, Serialize};

use crate::{Error, Receipt};

/// Something that happened in a collection.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema), schemars(inline))]
#[serde(tag = "event", rename_all = "snake_case")]
#[non_exhaustive]
pub enum Event {
    /// A write arrived, changed its outcome, committed, or became tentative again.
    Write(Receipt),
    /// The committed state was replaced by a newer one. The writes that it brought are not told one by one.
    #[non_exhaustive]
    Snapshot {
        /// Where the committed state now stands.
        csn: u64,
    },
    /// Commits that this replica held lost to a rival chain. Each write that moved is told too.
    CommitsReplaced,
    /// Another device, or this one, became primary.
    #[non_exhaustive]
    Primary {
        /// The new primary.
        device: DeviceId,
    },
    /// This device's certificate was revoked.
    #[non_exhaustive]
    Revoked {
        /// Which certificate, and by whom.
        reason: String,
    },
    /// Something needs the operator's attention.
    #[non_exhaustive]
    Alarm {
        /// What is wrong, and what to do.
        message: String,
    },
    /// A session with a peer opened.
    #[non_exhaustive]
    Connected {
        /// The peer.
        device: DeviceId,
    },
    /// A session with a peer ended, or was refused.
    #[non_exhaustive]
    Disconnected {
        /// The peer.
        device: DeviceId,
        /// Why, unless it just hung up.
        error: Option<Error>,
    },
    /// A long transfer from or to a peer got further.
    #[non_exhaustive]
    Progress {
        /// The peer.
        device: DeviceId,
        /// Whether this device is the one that sends.
        sending: bool,
        /// Bytes so far, before compression.
        done: u64,
        /// An estimate of all bytes.
        total: u64,
    },
    /// The app fell behind and events were dropped. Read afresh whatever matters.
    Lagged,
}
