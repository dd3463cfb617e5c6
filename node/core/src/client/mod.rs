//! A device without a replica, which reads and writes through any server, or redeems a ticket.
//!
//! The functions are `async` only over a [`Pipe`] that the caller supplies; there is no runtime here.

mod call;
mod outbox;
mod requests;
mod saved;

pub use self::call::{Call, Pipe, redeem};
pub use self::requests::{Client, Save};
