//! One node's copy of one collection.
//!
//! Every change is one transaction, on disk before its result is returned, so nothing is acknowledged
//! or sent that a crash could take back.

mod audit;
mod conflicts;
mod device;
mod handle;
mod health;
mod members;
mod memory;
mod naming;
mod primary;
mod reader;
mod readiness;
mod receive;
mod renewals;
mod salvage;
mod sharing;
mod soundness;
mod txn;
mod upgrade;
mod upkeep;
mod verify;
mod warnings;
mod write;

pub use self::audit::Audit;
pub use self::conflicts::Redoing;
pub use self::device::Device;
pub use self::handle::Replica;
pub use self::members::{Member, MemberState};
pub(crate) use self::naming::next_stamp;
pub use self::reader::{Index, Procedure, Reader, Reading};
#[cfg(any(test, feature = "testing"))]
pub(crate) use self::readiness::Admission;
pub use self::salvage::Salvaged;
pub(crate) use self::txn::Staged;
pub use self::verify::Verified;
pub use self::write::{Batch, Written};
