//! Encryption at rest. `docs/formats.md` specifies the bytes.
//!
//! The user's *store key* wraps one random *data key*, from which each file's own key is derived.

mod cipher;
mod keyring;

pub use self::cipher::{Cipher, Random, SEAL_BYTES, Seal};
pub use self::keyring::{Keyring, is_sealed};
pub(crate) use self::keyring::{LABEL_BYTES, Label, key_needed};
