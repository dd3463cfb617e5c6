//! Moves what one replica lacks to another, in pieces, over a connection or in a bundle.

mod held;
mod inbox;
mod incoming;
mod outgoing;
mod partials;
mod room;
mod snapshot;
mod unsent;

pub(crate) use self::held::Held;
pub(crate) use self::inbox::{Delivery, Inbox, Route, Sender, resuming_pull, take_revocations};
pub(crate) use self::incoming::{SnapshotStep, Turn};
pub(crate) use self::outgoing::{Outgoing, Sizes, revocation_lists};
pub(crate) use self::partials::forget_partials_from;
pub(crate) use self::unsent::NO_HEIGHTS;
