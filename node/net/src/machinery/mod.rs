//! The threads, sockets and files behind the handles. Nothing here knows of a handle.
//!
//! Each folder uses only those after it: `node`, `network`, `writer`, `storage`. Any may use
//! the two files beside them.

pub(crate) mod advice;
pub(crate) mod lock;
pub(crate) mod network;
pub(crate) mod node;
pub(crate) mod storage;
pub(crate) mod writer;
