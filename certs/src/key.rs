//! Secret keys and their files.

use std::io::{self, Read, Write};
use std::path::Path;
use std::{fmt, fs};

use ed25519_dalek::{Signer, SigningKey};

use crate::error::malformed;
use crate::files::{Draft, Readers};
use crate::text::{PRIVATE_KEY, Pem, encode_pem};
use crate::{CertError, DeviceId};

/// In PKCS#8 (RFC 8410), what stands between the version and an Ed25519 seed.
const PKCS8_ED25519: [u8; 11] = [0x30, 5, 6, 3, 0x2b, 0x65, 0x70, 4, 0x22, 4, 0x20];
/// Far more than any key file, so that a wrong path cannot exhaust memory.
pub(crate) const MAX_KEY_FILE_BYTES: u64 = 1 << 20;
/// How a file starts that holds a key of an encrypted data directory.
pub const SEALED_KEY: &[u8] = b"bayou-sealed-key";

/// An Ed25519 secret key: a device's, or a collection's root key.
#[derive(Clone)]
pub struct DeviceKey(SigningKey);

impl DeviceKey {
    /// Makes a key from the operating system's randomness.
    pub fn generate() -> io::Result<Self> {
        random_secret().map(Self::from_seed)
    }

    /// The key that this secret seed stands for.
    pub fn from_seed(seed: [u8; 32]) -> Self {
        Self(SigningKey::from_bytes(&seed))
    }

    /// The secret seed.
    pub fn seed(&self) -> [u8; 32] {
        self.0.to_bytes()
    }

    /// The public half.
    pub fn id(&self) -> DeviceId {
        DeviceId::from_bytes(self.0.verifying_key().to_bytes())
    }

    /// Signs `message`. Begin it with a tag for its purpose, as this key also signs certificates.
    #[doc(hidden)]
    pub fn sign(&self, message: &[u8]) -> [u8; 64] {
        self.0.sign(message).to_bytes()
    }

    /// The X25519 secret, not yet clamped, that matches [`DeviceId::exchange_key`].
    #[doc(hidden)]
    pub fn exchange_secret(&self) -> [u8; 32] {
        self.0.to_scalar_bytes()
    }

    /// The key as unencrypted PKCS#8.
    pub fn to_pem(&self) -> String {
        encode_pem(
            PRIVATE_KEY,
            &[&[0x30, 0x2e, 2, 1, 0][..], &PKCS8_ED25519, &self.seed()].concat(),
        )
    }

    /// Reads an unencrypted PKCS#8 key, such as `openssl genpkey -algorithm ed25519` writes.
    pub fn from_pem(bytes: &[u8]) -> Result<Self, CertError> {
        if bytes.starts_with(SEALED_KEY) {
            return Err(malformed(
                "this key is encrypted under a store key, and must be unsealed first",
            ));
        }
        let pem = Pem::parse(bytes)?;
        Self::from_pkcs8(pem.one(PRIVATE_KEY)?)
            .ok_or_else(|| malformed("the private key is damaged, or is not an Ed25519 key"))
    }

    /// Writes the key whole or not at all, for its owner's eyes only, and never over another file.
    pub fn save(&self, path: &Path) -> io::Result<()> {
        self.save_for(path, Readers::Maker)
    }

    /// As [`save`](Self::save), for a key that may belong in a data directory.
    #[doc(hidden)]
    pub fn save_for(&self, path: &Path, readers: Readers) -> io::Result<()> {
        save_file(path, readers, self.to_pem().as_bytes())
    }

    /// Reads a key file. One that holds no key gives [`io::ErrorKind::InvalidData`].
    pub fn load(path: &Path) -> io::Result<Self> {
        load_file(path, Self::from_pem)
    }

    fn from_pkcs8(der: &[u8]) -> Option<Self> {
        let [0x30, length, 2, 1, version, body @ ..] = der else { return None };
        let (seed, rest) = body.strip_prefix(&PKCS8_ED25519)?.split_first_chunk()?;
        let key = Self::from_seed(*seed);
        // The second version of the format appends the public key.
        let consistent = match version {
            0 => rest.is_empty(),
            1 => rest.ends_with(key.id().as_bytes()),
            _ => false,
        };
        (consistent && usize::from(*length) + 2 == der.len()).then_some(key)
    }
}

impl fmt::Debug for DeviceKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "DeviceKey(secret of {})", self.id())
    }
}

pub(crate) fn random_secret() -> io::Result<[u8; 32]> {
    let mut secret = [0; 32];
    getrandom::fill(&mut secret).map_err(|error| io::Error::other(error.to_string()))?;
    Ok(secret)
}

/// Writes a key's file whole or not at all, and never over another.
pub fn save_file(path: &Path, readers: Readers, bytes: &[u8]) -> io::Result<()> {
    let write = || {
        let draft = Draft::of(path, readers)?;
        draft.file().write_all(bytes)?;
        draft.keep_if_new()
    };
    write().map_err(|error| name_file(path, &error))
}

pub(crate) fn load_file<K>(path: &Path, parse: fn(&[u8]) -> Result<K, CertError>) -> io::Result<K> {
    let read = || {
        let mut bytes = Vec::new();
        fs::File::open(path)?.take(MAX_KEY_FILE_BYTES).read_to_end(&mut bytes)?;
        parse(&bytes).map_err(|error| io::Error::new(io::ErrorKind::InvalidData, error))
    };
    read().map_err(|error| name_file(path, &error))
}

/// Whether a file holds a private key of any kind, even one that would need mending to be read.
pub(crate) fn holds_private_key(bytes: &[u8]) -> bool {
    /// Fewer characters than any key's body has. A row that quotes a key has `\n` in their place.
    const BODY_CHARS: usize = 16;
    // Without its zero bytes, PEM in UTF-16 or UTF-32 is ASCII.
    let text = String::from_utf8_lossy(bytes).replace('\0', "");
    let starts_body = |rest: &str| {
        let body = rest.chars().filter(|c| !c.is_whitespace()).take(BODY_CHARS);
        body.filter(|c| c.is_ascii_alphanumeric() || "+/-:,".contains(*c)).count() == BODY_CHARS
    };
    let is_key = |block: &str| {
        let parts = block.split_once("-----");
        parts.is_some_and(|(label, rest)| label.ends_with(PRIVATE_KEY) && starts_body(rest))
    };
    text.split("-----BEGIN ").skip(1).any(is_key)
        || bytes.starts_with(SEALED_KEY)
        || DeviceKey::from_pkcs8(bytes).is_some()
        || DeviceKey::from_text(bytes).is_ok()
}

fn name_file(path: &Path, error: &io::Error) -> io::Error {
    io::Error::new(error.kind(), format!("{}: {error}", path.display()))
}
