//! What protects one page: a checksum, or in an encrypted file a seal. Either is bound to its place.

use std::fmt;

use super::PAGE_BYTES;
use crate::secrecy::{Cipher, Keyring, Label, SEAL_BYTES};

/// A plain file uses only the first bytes.
pub(super) type Check = [u8; SEAL_BYTES];

const CHECKSUM_BYTES: usize = 4;

pub(super) enum Guard {
    Plain,
    Sealed(Label, Cipher),
}

impl Guard {
    pub(super) fn for_new_file(keys: Option<&Keyring>) -> Self {
        keys.map(Keyring::new_file)
            .map_or(Self::Plain, |(label, cipher)| Self::Sealed(label, cipher))
    }

    pub(super) fn is_sealed(&self) -> bool {
        matches!(self, Self::Sealed(..))
    }

    pub(super) fn check_bytes(&self) -> usize {
        if self.is_sealed() { SEAL_BYTES } else { CHECKSUM_BYTES }
    }

    /// Has `store` write whole pages as they are to be stored, and gives their checks.
    pub(super) fn write<E>(
        &self,
        first: u64,
        pages: &[u8],
        store: impl FnOnce(&[u8]) -> Result<(), E>,
    ) -> Result<Vec<Check>, E> {
        let Self::Sealed(_, cipher) = self else {
            let numbered = (first..).zip(pages.chunks(PAGE_BYTES as usize));
            return store(pages).map(|()| numbered.map(|(at, page)| checksum(at, page)).collect());
        };
        let mut sealed = pages.to_vec();
        let numbered = (first..).zip(sealed.chunks_mut(PAGE_BYTES as usize));
        let seals = numbered.map(|(at, page)| cipher.encrypt(&at.to_be_bytes(), page)).collect();
        store(&sealed).map(|()| seals)
    }

    /// Turns what was stored back into the page, and says whether it is the one that was written.
    pub(super) fn admit(&self, number: u64, page: &mut [u8], check: &Check) -> bool {
        match self {
            Self::Plain => checksum(number, page) == *check,
            Self::Sealed(_, cipher) => cipher.decrypt(&number.to_be_bytes(), page, check),
        }
    }
}

pub(super) fn checksum(number: u64, page: &[u8]) -> Check {
    let (mut hasher, mut check) = (crc32fast::Hasher::new(), [0; SEAL_BYTES]);
    hasher.update(&number.to_be_bytes());
    hasher.update(page);
    check[..CHECKSUM_BYTES].copy_from_slice(&hasher.finalize().to_be_bytes());
    check
}

impl fmt::Debug for Guard {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(if self.is_sealed() { "Sealed" } else { "Plain" })
    }
}
