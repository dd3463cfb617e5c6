//! Keys, certificates and revocations for Bayou collections.
//!
//! A collection is founded on a [`Root`]. The root key grants [`Rights`] to devices, which may
//! delegate some of them in turn. A [`Certificate`] or a [`Revocation`] exists only once its signatures
//! have been checked. What changes with time, expiry and revocation, is judged by
//! [`Certificate::authorize`]; nothing here reads the clock.
//!
//! Apps use the types that the crate `bayou` re-exports. The rest may change in any release.
//!
//! ```
//! use bayou_certs::{DeviceKey, Revocation, RevocationSet, Rights, Root, Terms};
//!
//! let root_key = DeviceKey::generate()?;
//! let root = Root::create(&root_key, "survey")?;
//! let phone = DeviceKey::generate()?.id();
//! let grant = root.grant(&root_key, phone, &Terms::default())?;
//!
//! let now_secs = 1_800_000_000;
//! let mut revoked = RevocationSet::default();
//! let presented = root.verify(grant.bytes())?;
//! presented.authorize(phone, Rights::WRITE, now_secs, &revoked)?;
//!
//! revoked.insert(&Revocation::issue(&root, &root_key, None, &[grant])?);
//! assert!(presented.authorize(phone, Rights::WRITE, now_secs, &revoked).is_err());
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod certificate;
mod error;
#[doc(hidden)]
pub mod files;
mod id;
mod key;
mod phrase;
mod revocation;
mod root;
#[cfg(feature = "schema")]
mod schema;
mod store_key;
mod terms;
#[cfg(test)]
mod tests;
mod text;
mod x509;

pub use certificate::Certificate;
pub use error::{CertError, CertLabel};
pub use id::{CertId, CollectionId, DeviceId, Serial, Verifier};
pub use key::DeviceKey;
#[doc(hidden)]
pub use key::{SEALED_KEY, save_file as save_key_file};
pub use revocation::{Revocation, RevocationSet};
pub use root::Root;
pub use store_key::StoreKey;
pub use terms::{Rights, Terms, expiry_after, format_time, parse_duration};
pub use text::decode_text;
