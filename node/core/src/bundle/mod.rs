//! One direction of a sync, in files.
//!
//! A bundle is a row of parts. Each is signed by its author, and encrypted with a key of its own
//! that HPKE (RFC 9180: X25519, HKDF-SHA256, ChaCha20-Poly1305) wraps for each reader.

mod apply;
mod content;
mod envelope;
mod make;

pub use self::apply::Part;
pub use self::envelope::{LARGEST_PART_BYTES, read_part};
pub use self::make::Bundler;
