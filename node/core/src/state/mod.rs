//! The replicated state: its cells, how it is read at any point of the order, and how a write changes it.

pub(crate) mod cell;
mod committed;
pub(crate) mod digest;
pub(crate) mod execute;
pub(crate) mod failures;
mod layer;
pub(crate) mod source;
mod tables;
mod verify;
pub(crate) mod view;

pub(crate) use self::committed::Committed;
pub(crate) use self::tables::{State, StateRecord};
