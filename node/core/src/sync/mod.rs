//! The sync protocol, as state machines that take bytes and return bytes.
//!
//! Peers announce summaries, and whoever lacks something asks one of them for it. Because the
//! receiver chooses, a payload reaches a node about once however many neighbours have it; and
//! because anything unusable is dropped and asked for again, no state has to survive a cut.

#[path = "../bundle/parts.rs"]
pub(crate) mod bundle;
#[path = "../client/mod.rs"]
pub(crate) mod client;
mod connection;
pub(crate) mod engine;
#[path = "../transfer/held.rs"]
mod held;
#[path = "../transfer/inbox.rs"]
mod inbox;
#[path = "../wire/message.rs"]
pub(crate) mod message;
#[path = "../transfer/outgoing.rs"]
mod outgoing;
pub(crate) mod serve;
#[path = "exchange.rs"]
mod session;
#[path = "../status.rs"]
pub(crate) mod status;
#[path = "../wire/summary.rs"]
pub(crate) mod summary;
pub(crate) mod syncing;
