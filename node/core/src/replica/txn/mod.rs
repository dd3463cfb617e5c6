//! One transaction on a replica. It owns no stored data: it calls the parts that do, in the right order.
//!
//! A run enters by [`admit`] from a peer, or by [`author`] from this device. [`commit`] takes it into a
//! block, and [`recover`] deals with snapshots and with what they cost.

mod admit;
mod author;
mod commit;
mod recover;
mod transaction;

pub(super) use self::commit::Received;
pub(crate) use self::recover::Staged;
pub(super) use self::recover::Step;
pub(super) use self::transaction::Txn;
