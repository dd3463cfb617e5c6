//! Bayou's replica and sync protocol, without sockets, an executor or a clock of its own.
//!
//! Apps use the `bayou` crate, which drives this one and re-exports the types that they need. The
//! rest of what is public here serves that crate, and may change in any release.
//!
//! A [`Replica`] owns one collection's store, and a [`Reader`] reads it. The [`Engine`] syncs a
//! node's replicas over byte streams. A [`Host`] and a [`Disk`] stand for the world outside.
//!
//! The modules form floors, and each uses only those below it. `docs/architecture.md` draws them.

mod budget;
mod bundle;
mod chain;
mod client;
mod codec;
mod contents;
mod entry;
mod error;
mod event;
mod host;
mod invariant;
mod level;
mod levels;
pub mod limits;
mod log;
mod news;
mod panics;
mod parallel;
mod pending;
mod procedure;
mod ranges;
mod recovery;
mod replica;
mod revoked;
mod row;
mod secrecy;
mod session;
mod sql;
mod staging;
mod state;
mod status;
mod store;
mod sync;
#[cfg(any(test, feature = "testing"))]
#[doc(hidden)]
pub mod testing;
#[cfg(test)]
mod tests;
mod ticket;
mod transfer;
mod warning;
mod wire;
mod write;

pub use self::bundle::{Bundler, LARGEST_PART_BYTES, Part, read_part};
pub use self::chain::Retention;
pub use self::client::{Call, Client, Pipe, Save, redeem};
pub use self::entry::{Entry, EntryKind};
pub use self::error::{Cause, Error, ErrorKind, Result};
pub use self::event::Event;
pub use self::host::{Disk, Host};
pub use self::level::Level;
pub use self::log::ids::WriteId;
pub use self::log::op::Draft;
pub use self::log::receipt::{Outcome, Receipt};
pub use self::replica::{
    Audit, Batch, Device, Index, Member, MemberState, Procedure, Reader, Reading, Redoing, Replica,
    Salvaged, Verified, Written,
};
pub use self::row::Row;
pub use self::secrecy::{Cipher, Keyring, Random, SEAL_BYTES, Seal, is_sealed};
pub use self::session::{Frontier, Guarantees, Token, View};
pub use self::status::{Peer, Status};
pub use self::store::{copy_store, settle_store};
pub use self::sync::{
    ConnectionId, ConnectionInfo, Engine, FinishedJob, Job, Output, Standing, SyncId, SyncReport,
    Transmit,
};
pub use self::ticket::Ticket;
pub use self::warning::{Warning, WarningKind};
pub use self::write::{Write, params_of};
