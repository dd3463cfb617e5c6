//! Where and how a request is carried out.

use bayou_core::{Guarantees, Result};
use serde::{Deserialize, Serialize};

use super::text::{Millis, Text};
use crate::handles::session::Session;

/// The fields that any request may have.
#[derive(Clone, Default, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(default)]
pub struct Scope {
    /// The collection's name or id. It is needed only if the node has several.
    pub collection: Option<String>,
    /// Reads only what is committed.
    pub committed: bool,
    /// A session token, or an empty text to start a session.
    pub session: Option<String>,
    /// The session's guarantees, from `ryw`, `mr`, `wfr` and `mw`, with commas. The default is all four.
    pub guarantees: Option<Text<Guarantees>>,
    /// How long to wait for the replica to catch up with the session.
    pub catch_up_ms: Millis,
    /// The address of a server to go through, for `get`, `query`, `write` and `receipt`.
    pub server: Option<String>,
}

impl Scope {
    /// The names of the fields.
    pub const FIELDS: [&str; 6] =
        ["collection", "committed", "session", "guarantees", "catch_up_ms", "server"];

    pub(super) fn open_session(&self) -> Result<Option<Session>> {
        let guarantees = self.guarantees.as_ref().map_or(Ok(Guarantees::ALL), Text::read)?;
        self.session.as_deref().map(|token| Session::resume(token, guarantees)).transpose()
    }
}
