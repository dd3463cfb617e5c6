//! The sync protocol, as state machines that take bytes and return bytes.
//!
//! Peers announce summaries, and whoever lacks something asks one of them for it. Because the
//! receiver chooses, a payload reaches a node about once however many neighbours have it; and
//! because anything unusable is dropped and asked for again, no state has to survive a cut.
//!
//! The [`Engine`] has a *connection* for each byte stream. That has a *channel* for each collection that
//! both ends hold, and between two replicas a channel carries an *exchange*.

mod channel;
mod connection;
mod convergence;
mod engine;
mod exchange;
mod gauge;
mod inflow;
mod line;
mod liveness;
mod output;
mod pace;
mod puller;
mod sender;
mod serve;
mod status;
mod stream;
mod syncing;

pub use self::engine::Engine;
pub use self::output::{Output, SyncId, SyncReport};
pub use self::serve::{FinishedJob, Job};
pub use self::stream::{ConnectionId, ConnectionInfo, Standing, Transmit};
