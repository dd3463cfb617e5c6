//! What the engine hands to its driver.

use std::collections::BTreeSet;

use bayou_certs::CollectionId;
use serde::{Deserialize, Serialize};

use super::serve::Job;
use crate::{Event, Result};

/// Something for the driver to pass on, or to do.
pub enum Output {
    /// For the app.
    Event(CollectionId, Event),
    /// Rows of these tables, or with `None` of any, may have changed. Receipts may have too.
    Changed(CollectionId, Option<BTreeSet<String>>),
    /// The end of a call of [`Engine::sync`](crate::Engine::sync).
    Synced(SyncId, Result<SyncReport>),
    /// To be run on another thread, and the result given to [`Engine::finish_job`](crate::Engine::finish_job).
    Job(Job),
}

/// Names a call of [`Engine::sync`](crate::Engine::sync).
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct SyncId(pub(super) u64);

/// What a finished sync took.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[non_exhaustive]
pub struct SyncReport {
    /// Bytes sent, before encryption.
    pub sent_bytes: u64,
    /// Bytes received, after decryption.
    pub received_bytes: u64,
    /// Whether a snapshot went either way.
    pub snapshot: bool,
}
