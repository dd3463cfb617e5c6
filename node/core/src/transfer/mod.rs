//! Moves what one replica lacks to another, in pieces, over a connection or in a bundle.

mod held;
mod inbox;
mod outgoing;

pub(crate) use self::held::Held;
pub(crate) use self::inbox::{
    Delivery, Inbox, Route, Sender, SnapshotStep, resuming_pull, take_revocations,
};
pub(crate) use self::outgoing::{NO_HEIGHTS, Outgoing, Sizes, revocation_lists};
