//! Every request, as JSON spells it. `docs/requests.md` describes the replies.

use std::collections::BTreeMap;
use std::path::PathBuf;

use serde::{Deserialize, Serialize};
use serde_json::Value;
use serde_json::value::RawValue;

/// A request, apart from its writes.
const REQUEST_BYTES: usize = 1 << 20;

/// An operation, and the collection and session that it is for.
#[derive(Clone, Debug, Serialize)]
pub struct Request {
    /// What to do.
    #[serde(flatten)]
    pub operation: Operation,
    /// Where and how.
    #[serde(flatten)]
    pub scope: Scope,
}

/// The fields that any request may have.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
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
    pub guarantees: Option<String>,
    /// How long to wait for the replica to catch up with the session.
    pub catch_up_ms: u64,
    /// The address of a server to go through, for `get`, `query`, `write` and `receipt`.
    pub server: Option<String>,
}

/// What a new member may do.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(default, deny_unknown_fields)]
pub struct Terms {
    /// From `read`, `write` and `server`, with commas. The default is all three.
    pub rights: Option<String>,
    /// Whether it may let others in.
    pub delegate: bool,
    /// How long the certificate lasts, such as `30d`. The default is for good.
    pub expires_in: Option<String>,
    /// A name for the device.
    pub name: Option<String>,
}

/// What to do. Each gives a list of results.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(tag = "op", rename_all = "snake_case", deny_unknown_fields)]
#[allow(missing_docs, reason = "the name of each field says what it is")]
pub enum Operation {
    /// This device's id.
    Id {},
    /// The collections that the node belongs to.
    Collections {},
    /// Makes a collection, with this device as its primary. A `root_key` in PEM form is not kept.
    /// Its `level` is the newest, unless one is given.
    Create { name: String, root_key: Option<String>, level: Option<u8> },
    /// Becomes a member by a `certificate` in PEM form, or by a `ticket`.
    Join { certificate: Option<String>, ticket: Option<String> },
    /// Starts to listen and dial. With no `listen`, it listens on every interface.
    Serve {
        listen: Option<Vec<String>>,
        #[serde(default)]
        peers: Vec<String>,
        #[serde(default)]
        relays: Vec<String>,
        #[serde(default)]
        mdns: bool,
        #[serde(default)]
        passive: bool,
    },
    /// The addresses at which this node is reached.
    Addresses {},
    /// Tells the node where another may be.
    AddAddress { address: String },
    /// Syncs with every node in reach, for at most this long.
    SyncNow { limit_ms: u64 },

    /// One row. If it is missing that is an error, or with `optional` no result.
    Get {
        table: String,
        key: String,
        #[serde(default)]
        optional: bool,
    },
    /// The rows of a query.
    Query {
        sql: String,
        #[serde(default)]
        params: Vec<Value>,
    },
    /// A query's rows now, and again whenever they change.
    Watch {
        sql: String,
        #[serde(default)]
        params: Vec<Value>,
    },
    /// What happens from now on. With `quiet`, writes are not told one by one.
    Events {
        #[serde(default)]
        quiet: bool,
    },
    /// Saves writes, all or none, and gives a receipt for each.
    Write {
        #[cfg_attr(feature = "schema", schemars(with = "Vec<Value>"))]
        writes: Vec<bayou_core::Write>,
    },
    /// A write's state. With `wait`, once it is committed.
    Receipt {
        id: String,
        #[serde(default)]
        wait: bool,
    },
    /// The writes held, in the order in which they take effect; or only the `last` so many.
    Log { last: Option<u64> },
    /// The writes that ended as a conflict or were denied.
    Conflicts {},
    /// Takes a write off the list of conflicts.
    Dismiss { id: String },
    /// Takes the writes with these `ids` off the list of conflicts, or `all` that are committed.
    DismissMany {
        #[serde(default)]
        ids: Vec<String>,
        #[serde(default)]
        all: bool,
    },
    /// Makes the listed writes with these `ids` again, or `all` of this device's own committed conflicts.
    Redo {
        #[serde(default)]
        ids: Vec<String>,
        #[serde(default)]
        all: bool,
    },
    /// The tables that have rows.
    Tables {},
    /// The merge procedures.
    Procedures {},
    /// Stores a merge procedure.
    AddProcedure { name: String, source: String },
    /// Frees a merge procedure's name.
    RemoveProcedure { name: String },
    /// The indexes.
    Indexes {},
    /// Adds an index.
    AddIndex { table: String, columns: Vec<String> },
    /// Removes an index.
    RemoveIndex { table: String, columns: Vec<String> },

    /// How the replica stands.
    Status {},
    /// The known certificates.
    Members {},
    /// Issues a certificate for a device.
    Grant {
        device: String,
        #[serde(default)]
        terms: Terms,
        root_key: Option<String>,
    },
    /// Makes a ticket that lets one device join. It is `valid_for` an hour, or as given, such as `10m`.
    Invite {
        #[serde(default)]
        terms: Terms,
        valid_for: Option<String>,
    },
    /// Revokes a `device`, or publishes a `revocation` in PEM form.
    Revoke {
        device: Option<String>,
        revocation: Option<String>,
        root_key: Option<String>,
        /// Revokes the device in every collection where this node can.
        #[serde(default)]
        all_collections: bool,
    },
    /// The valid certificates of a device, over all of the node's replicas.
    Access { device: String },
    /// Leaves for good through the node at an address.
    Retire { address: String },
    /// Makes another device the primary.
    HandOver { device: String },
    /// Makes this device the primary, in place of a lost one.
    TakeOver { root_key: Option<String> },
    /// Lets the replica give up its commits for the rival chain that it holds out against.
    GiveWay {},
    /// Raises the collection's level, on the primary.
    Upgrade {
        /// Goes on even if members have not been seen on a build that can follow.
        #[serde(default)]
        force: bool,
    },

    /// Syncs both ways with the node at an address.
    Sync { address: String },
    /// What the replica holds, for another device to make a bundle from.
    Summary {},
    /// Writes a bundle.
    CreateBundle {
        file: PathBuf,
        since: Option<String>,
        #[serde(default)]
        readers: Vec<String>,
        max_bytes: Option<u64>,
    },
    /// Applies bundles.
    ApplyBundles { files: Vec<PathBuf> },
    /// Drops committed writes but the last `keep` from the log.
    Compact {
        #[serde(default)]
        keep: u64,
    },
    /// Checks the store.
    Verify {},
    /// Copies the store to a file.
    Backup { file: PathBuf },
    /// Takes a backup as the store of a collection that the node lacks.
    Restore { file: PathBuf },
    /// Replaces a damaged store with the data of the node at an address.
    Rebuild { address: String },
}

impl Operation {
    /// Whether its results go on until the caller stops listening.
    pub fn is_endless(&self) -> bool {
        matches!(self, Self::Watch { .. } | Self::Events { .. })
    }
}

impl Request {
    /// A request with no scope.
    pub fn new(operation: Operation) -> Self {
        Self { operation, scope: Scope::default() }
    }

    /// Reads a request, and refuses a field that it does not know.
    pub fn parse(text: &str) -> bayou_core::Result<Self> {
        const SCOPE: [&str; 6] =
            ["collection", "committed", "session", "guarantees", "catch_up_ms", "server"];
        let wrong = |error: serde_json::Error| bayou_core::Error::invalid(error).at("the request");
        let mut fields: BTreeMap<String, &RawValue> = serde_json::from_str(text).map_err(wrong)?;
        // Writes can be large, so they are read as text and never become a tree of values.
        let no_writes = serde_json::from_str("[]").map_err(wrong)?;
        let is_write = fields.get("op").is_some_and(|op| op.get() == "\"write\"");
        let writes = fields
            .get_mut("writes")
            .filter(|_| is_write)
            .map(|writes| std::mem::replace(writes, no_writes));
        if text.len() - writes.map_or(0, |writes| writes.get().len()) > REQUEST_BYTES {
            return Err(bayou_core::Error::invalid(format!(
                "the request is too large; the limit is {REQUEST_BYTES} bytes"
            )));
        }
        let mut fields: serde_json::Map<String, Value> =
            serde_json::to_value(fields).and_then(serde_json::from_value).map_err(wrong)?;
        let scope = SCOPE
            .iter()
            .filter_map(|name| fields.remove_entry(*name))
            .filter(|(_, value)| !value.is_null());
        let scope = serde_json::from_value(Value::Object(scope.collect())).map_err(wrong)?;
        let mut operation = serde_json::from_value(Value::Object(fields)).map_err(wrong)?;
        if let Some(writes) = writes {
            operation = Operation::Write {
                writes: serde_json::from_str(writes.get())
                    .map_err(|error| wrong(error).at("`writes`"))?,
            };
        }
        Ok(Self { operation, scope })
    }
}
