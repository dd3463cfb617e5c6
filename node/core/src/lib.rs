//! Bayou's replica and sync protocol, without sockets, an executor or a clock of its own.
//!
//! Apps use the `bayou` crate, which drives this one and re-exports the types that they need. The
//! rest of what is public here serves that crate, and may change in any release.
//!
//! A [`Replica`] owns one collection's store, and a [`Reader`] reads it. The [`Engine`] syncs a
//! node's replicas over byte streams. A [`Host`] and a [`Disk`] stand for the world outside.

mod budget;
mod codec;
mod error;
mod event;
mod host;
mod level;
pub mod limits;
mod log;
mod parallel;
mod procedure;
#[path = "sql/cache.rs"]
mod query_cache;
mod receipt;
mod replica;
mod row;
mod session;
mod sql;
mod state;
mod store;
mod sync;
#[cfg(any(test, feature = "testing"))]
#[doc(hidden)]
pub mod testing;
#[cfg(test)]
mod tests;
mod ticket;
mod warning;
mod write;

pub use self::error::{Cause, Error, ErrorKind, Result};
pub use self::event::Event;
pub use self::host::{Disk, Host};
pub use self::level::Level;
pub use self::log::ids::WriteId;
pub use self::log::op::Draft;
pub use self::receipt::{Entry, EntryKind, Outcome, Receipt};
pub use self::replica::{
    Batch, Device, Index, Member, MemberState, Procedure, Reader, Reading, Redoing, Replica,
    Retention, Salvaged, Verified, View, Written,
};
pub use self::row::Row;
pub use self::session::{Frontier, Guarantees, Token};
pub use self::sync::bundle::{Bundler, LARGEST_PART_BYTES, Part, read_part};
pub use self::sync::client::{Call, Client, Pipe, Save, redeem};
pub use self::sync::engine::{ConnectionId, ConnectionInfo, Engine, Output, Standing, Transmit};
pub use self::sync::serve::{FinishedJob, Job};
pub use self::sync::status::{Peer, Status};
pub use self::sync::syncing::{SyncId, SyncReport};
pub use self::ticket::Ticket;
pub use self::warning::{Warning, WarningKind};
pub use self::write::{Write, params_of};
