//! What the files of a data directory are called. `docs/operations.md` says what each is for.

pub(super) const DEVICE_KEY: &str = "device.key";
pub(super) const DATA_KEY: &str = "data.key";
pub(super) const COLLECTIONS: &str = "collections";
pub(super) const LOCK: &str = "lock";
pub(crate) const PEERS: &str = "peers";
pub(super) const OWN_FILES: [&str; 8] =
    [DEVICE_KEY, DATA_KEY, COLLECTIONS, LOCK, PEERS, "control.sock", "http-token", "bayou.toml"];

// Drafts.
pub(crate) const REBUILDING: &str = "rebuilding";
pub(crate) const RESTORING: &str = "restoring";
pub(crate) const STREAMING: &str = "streaming";

// What follows a collection's id.
pub(crate) const STORE: &str = "bayou";
pub(super) const JOURNAL: &str = "journal";
pub(super) const CERTIFICATE: &str = "pem";
pub(super) const RENEWAL: &str = "renewed.pem";
pub(crate) const CLIENT: &str = "client";
pub(crate) const ROOT_KEY: &str = "root-key";
/// Is there from the first step of erasing a collection until the last.
pub(super) const FORGETTING: &str = "forgetting";
