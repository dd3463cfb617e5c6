//! The one vocabulary of requests and replies behind the command line, HTTP and the C ABI.
//!
//! Its JSON form is a promise to users. These Rust types are not: they serve Bayou's own crates.
//!
//! To add a request, declare it with `request!` in a file of [`op`], write its handler below that,
//! and list it in `operation.rs`. The compiler asks for whatever is left out.

mod declare;
#[cfg(feature = "schema")]
mod description;
pub mod op;
mod operation;
mod request;
mod results;
pub mod route;
mod scope;
mod target;
mod text;

pub use bayou_certs::{decode_text, files, format_time, parse_duration};
pub use bayou_core::{Cause, limits};

pub use self::declare::Uses;
#[cfg(feature = "schema")]
pub use self::description::Description;
pub use self::operation::Operation;
pub use self::request::{Request, call};
pub use self::results::{Count, Sink};
pub use self::scope::Scope;
pub use self::target::Reach;
pub use self::text::{Millis, Text};
pub use crate::machinery::advice::{Advisor, Trouble, advise_in_log};
pub use crate::machinery::storage::directory::refuse_own;
pub use crate::machinery::storage::scratch::Scratch;
pub use crate::machinery::storage::vault::{check_store_key, unseal};

/// Whether this text is meant as a ticket, rather than as a file's name.
pub fn is_ticket(text: &str) -> bool {
    bayou_core::Ticket::is_meant_by(text)
}
