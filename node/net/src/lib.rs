//! A peer-to-peer replicated database for phones and edge boxes.
//!
//! Every device reads and writes its own copy, offline. A write can carry a dependency check and a
//! merge procedure, so rules like "one booking per room" survive. Any two devices that meet exchange
//! what the other lacks, and one of them, the primary, makes the order final.
//!
//! ```
//! use bayou::{Grant, Network, Node, Outcome, Write};
//! use serde::{Deserialize, Serialize};
//!
//! #[derive(Serialize, Deserialize)]
//! struct Booking {
//!     by: String,
//! }
//!
//! fn book(by: &str) -> Write {
//!     Write::new()
//!         .put("rooms", "blue", &Booking { by: by.into() })
//!         .check_none("SELECT _key FROM rooms WHERE _key = ?", "blue")
//! }
//!
//! # #[tokio::main(flavor = "current_thread")]
//! # async fn main() -> bayou::Result<()> {
//! # let dirs = [tempfile::tempdir()?, tempfile::tempdir()?];
//! let (office, phone) = (Node::open(&dirs[0])?, Node::open(&dirs[1])?);
//! let at_office = office.create("bookings").await?;
//! phone.join(at_office.grant(phone.device(), Grant::new()).await?).await?;
//! let on_phone = phone.collection("bookings")?;
//!
//! // Out of reach of each other, both book the room.
//! at_office.write(book("sales")).await?;
//! let receipt = on_phone.write(book("support")).await?;
//! assert_eq!(receipt.outcome, Outcome::Applied);
//!
//! // They meet. The rule holds, and the write that lost is listed.
//! let addresses = office.serve(Network::new().listen("127.0.0.1:0")).await?;
//! on_phone.sync(&addresses[0]).await?;
//! assert_eq!(on_phone.wait_for_commit(receipt.id).await?.outcome, Outcome::Conflict);
//! assert_eq!(on_phone.get::<Booking>("rooms", "blue")?.unwrap().by, "sales");
//! assert_eq!(on_phone.conflicts()?.len(), 1);
//! # Ok(())
//! # }
//! ```
//!
//! Start at [`Node`], then [`Collection`] and [`Write`]. With [`Network::lan`], nodes find each
//! other and stay in sync by themselves.

#[doc(hidden)]
pub mod call;
mod handles;
mod machinery;
#[cfg(test)]
mod tests;

pub use bayou_certs::{CertError, CollectionId, DeviceId, DeviceKey, Rights, StoreKey};
pub use bayou_core::{
    Entry, EntryKind, Error, ErrorKind, Event, Guarantees, Index, Member, MemberState, Outcome,
    Peer, Procedure, Receipt, Result, Row, Status, SyncReport, Verified, Warning, WarningKind,
    Write, WriteId,
};

pub use self::handles::bundle::Bundle;
pub use self::handles::collection::Collection;
pub use self::handles::founding::Founding;
pub use self::handles::link::Link;
pub use self::handles::live::{Events, Watch};
pub use self::handles::membership::Grant;
pub use self::handles::node::{Membership, Node};
pub use self::handles::options::{Network, Options};
pub use self::handles::rebuild::Rebuilt;
pub use self::handles::remote::Remote;
pub use self::handles::revocation::Access;
pub use self::handles::session::Session;

#[cfg(doctest)]
#[doc = include_str!("../../../docs/rust.md")]
struct Guide;
