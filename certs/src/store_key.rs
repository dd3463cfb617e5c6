//! The key that encrypts a data directory.

use std::path::Path;
use std::{fmt, io};

use data_encoding::BASE64;

use crate::CertError;
use crate::error::malformed;
use crate::files::Readers;
use crate::key::{load_file, random_secret, save_file};
use crate::text::{Pem, encode_pem};

/// Ends as the label of any private key does, so that no command overwrites the file.
const LABEL: &str = "BAYOU STORE PRIVATE KEY";

/// The secret under which a node encrypts its data directory. Keep it outside that directory.
#[derive(Clone)]
pub struct StoreKey([u8; 32]);

impl StoreKey {
    /// Makes a key from the operating system's randomness.
    pub fn generate() -> io::Result<Self> {
        random_secret().map(Self)
    }

    /// The key of these bytes. They must be random: a password is not stretched.
    pub fn from_bytes(bytes: [u8; 32]) -> Self {
        Self(bytes)
    }

    /// The secret bytes.
    pub fn to_bytes(&self) -> [u8; 32] {
        self.0
    }

    /// The key as the text of a key file.
    pub fn to_pem(&self) -> String {
        encode_pem(LABEL, &self.0)
    }

    /// Reads the text of a key file.
    pub fn from_pem(bytes: &[u8]) -> Result<Self, CertError> {
        let bytes = Pem::parse(bytes)?.one(LABEL)?.try_into();
        bytes.map(Self).map_err(|_| malformed("a store key has 32 bytes; copy the file again"))
    }

    /// Reads the text of a key file, or only the base64 within it.
    #[doc(hidden)]
    pub fn from_text(text: &str) -> Result<Self, CertError> {
        let bare =
            BASE64.decode(text.trim().as_bytes()).ok().and_then(|bytes| bytes.try_into().ok());
        bare.map_or_else(|| Self::from_pem(text.as_bytes()), |bytes| Ok(Self(bytes)))
    }

    /// Writes the key whole or not at all, for its owner's eyes only, and never over another file.
    pub fn save(&self, path: &Path) -> io::Result<()> {
        save_file(path, Readers::Maker, self.to_pem().as_bytes())
    }

    /// Reads a key file. One that holds no store key gives [`io::ErrorKind::InvalidData`].
    pub fn load(path: &Path) -> io::Result<Self> {
        load_file(path, Self::from_pem)
    }
}

impl fmt::Debug for StoreKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("StoreKey(secret)")
    }
}
