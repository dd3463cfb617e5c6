//! The replicated state: its cells, how it is read at any point of the order, and how a write changes it.

pub(crate) mod cell;
pub(crate) mod digest;
pub(crate) mod execute;
pub(crate) mod failures;
pub(crate) mod layer;
pub(crate) mod source;
pub(crate) mod view;
