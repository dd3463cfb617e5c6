//! What travels between peers: frames, messages and summaries.

pub(crate) mod message;
pub(crate) mod summary;
