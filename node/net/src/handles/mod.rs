//! What apps hold and call. A handle has no thread, socket or store of its own: it asks the machinery.

pub(crate) mod bundle;
pub(crate) mod client;
pub(crate) mod collection;
mod conflicts;
pub(crate) mod founding;
pub(crate) mod link;
pub(crate) mod live;
pub(crate) mod membership;
pub(crate) mod node;
pub(crate) mod options;
pub(crate) mod rebuild;
pub(crate) mod remote;
pub(crate) mod revocation;
mod root_key;
mod secrecy;
pub(crate) mod session;
mod upkeep;
