//! The keys of one data directory, and the small files that are sealed whole under them.
//!
//! A *portable* file also carries its own key, wrapped by the store key. So a backup or a root key
//! can be read where the directory's data key is not, and gives away no other file.

use std::fmt;

use bayou_certs::{SEALED_KEY, StoreKey};

use super::cipher::{Cipher, Random, SEAL_BYTES};
use crate::{Cause, Error, Result, codec};

const SEALED_FILE: &[u8] = b"bayou-sealed-rec";
const VERSION: u8 = 1;
const ID_BYTES: usize = 16;
const WRAP_BYTES: usize = SEAL_BYTES + 32;
pub(crate) const LABEL_BYTES: usize = ID_BYTES + WRAP_BYTES;
const DATA_KEY: &[u8] = b"data key";
/// Every file depends on the data key, so its file holds it twice, in different blocks of the disk.
const COPY_OFFSET: usize = 4096;

/// A file's random id, and then its wrapped key if it is portable, or else zeros.
pub(crate) type Label = [u8; LABEL_BYTES];

/// A store key, and the data key that it wraps.
#[derive(Clone)]
pub struct Keyring {
    store_key: Cipher,
    data_key: Cipher,
    is_portable: bool,
}

impl Keyring {
    /// With a new data key.
    pub fn new(key: &StoreKey, random: Random) -> Self {
        let data_key = Cipher::fresh(random);
        Self { store_key: data_key.with_key(key.to_bytes()), data_key, is_portable: false }
    }

    /// Reads what [`lock`](Self::lock) gave, with its note.
    pub fn unlock(key: &StoreKey, random: Random, file: &[u8]) -> Result<(Self, u8)> {
        let (first, copy) = file.split_at(file.len().min(COPY_OFFSET));
        let first = &first[..first.len().min(SEALED_KEY.len() + 1 + WRAP_BYTES + 1 + 4)];
        let sealed = unframe(SEALED_KEY, first).or_else(|_| unframe(SEALED_KEY, copy))?;
        let store_key = Cipher { key: key.to_bytes(), random };
        let opened = store_key.open(DATA_KEY, sealed).ok_or_else(|| {
            Error::unauthorized("wrong store key: this data directory is encrypted under another")
        })?;
        let Some((data_key, &[note])) = opened.split_first_chunk() else {
            return Err(unreadable());
        };
        Ok((Self { data_key: store_key.with_key(*data_key), store_key, is_portable: false }, note))
    }

    /// The content of the file that keeps the data key, together with a note of the caller's.
    pub fn lock(&self, note: u8) -> Vec<u8> {
        let sealed = self.store_key.seal(DATA_KEY, &[&self.data_key.key[..], &[note]].concat());
        let copy = frame(SEALED_KEY, &sealed);
        [&copy[..], &vec![0; COPY_OFFSET - copy.len()], &copy].concat()
    }

    /// The same data key, under another store key.
    #[must_use]
    pub fn under(&self, key: &StoreKey) -> Self {
        Self { store_key: self.store_key.with_key(key.to_bytes()), ..self.clone() }
    }

    /// The same keys, for making portable files.
    #[must_use]
    pub fn portable(&self) -> Self {
        Self { is_portable: true, ..self.clone() }
    }

    /// Encrypts a small file. Only private keys are portable, and they are marked as such.
    pub fn seal_file(&self, content: &[u8]) -> Vec<u8> {
        let (label, cipher) = self.new_file();
        let magic = if self.is_portable { SEALED_KEY } else { SEALED_FILE };
        frame(magic, &[&label[..], &cipher.seal(&[], content)].concat())
    }

    /// Decrypts a file that [`is_sealed`].
    pub fn open_file(keys: Option<&Self>, file: &[u8]) -> Result<Vec<u8>> {
        let (label, sealed) = split_file(file)?;
        keys.ok_or_else(key_needed)?.read_file(label, |cipher| cipher.open(&[], sealed))
    }

    /// Whether a file is portable, and opens with this store key or this data key alone.
    pub fn has_wrapped(&self, file: &[u8]) -> bool {
        split_file(file).is_ok_and(|(label, _)| {
            self.unwrapped(label).is_some_and(|cipher| cipher.key == self.derived(label).key)
        })
    }

    pub(crate) fn new_file(&self) -> (Label, Cipher) {
        let mut label = [0; LABEL_BYTES];
        label[..ID_BYTES].copy_from_slice(&(self.data_key.random)()[..ID_BYTES]);
        let cipher = self.derived(&label);
        if self.is_portable {
            let (id, wrap) = label.split_at_mut(ID_BYTES);
            wrap.copy_from_slice(&self.store_key.seal(id, &cipher.key));
        }
        (label, cipher)
    }

    /// Offers `open` each key that a file may have. The caller has ruled out damage by a checksum.
    pub(crate) fn read_file<R>(
        &self,
        label: &Label,
        open: impl Fn(Cipher) -> Option<R>,
    ) -> Result<R> {
        open(self.derived(label)).or_else(|| open(self.unwrapped(label)?)).ok_or_else(|| {
            Error::unauthorized("wrong store key: this file is encrypted under another")
        })
    }

    /// One for all journals, so that a journal can be read however damaged its store is.
    pub(crate) fn for_journals(&self) -> Cipher {
        self.data_key.derive("journal", &[])
    }

    fn derived(&self, label: &Label) -> Cipher {
        self.data_key.derive("file", &label[..ID_BYTES])
    }

    fn unwrapped(&self, label: &Label) -> Option<Cipher> {
        let (id, wrap) = label.split_at(ID_BYTES);
        Some(self.store_key.with_key(self.store_key.open(id, wrap)?.try_into().ok()?))
    }
}

impl fmt::Debug for Keyring {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Keyring(secret)")
    }
}

/// Whether a file that starts with these bytes is encrypted, be it small or a store.
pub fn is_sealed(start: &[u8]) -> bool {
    start.starts_with(b"bayou-sealed")
}

pub(crate) fn key_needed() -> Error {
    Error::unauthorized("this is encrypted, and no store key was given").because(Cause::NoStoreKey)
}

/// The checksum tells damage from a wrong key.
fn frame(magic: &[u8], body: &[u8]) -> Vec<u8> {
    let mut file = [magic, &[VERSION], body].concat();
    file.extend(crc32fast::hash(&file).to_be_bytes());
    file
}

fn unframe<'f>(magic: &[u8], file: &'f [u8]) -> Result<&'f [u8]> {
    let whole =
        file.split_last_chunk().filter(|(rest, sum)| crc32fast::hash(rest).to_be_bytes() == **sum);
    let versioned = whole.and_then(|(rest, _)| rest.strip_prefix(magic)).ok_or_else(unreadable)?;
    codec::unversion(versioned, "an encrypted file", VERSION)
}

fn split_file(file: &[u8]) -> Result<(&Label, &[u8])> {
    let magic = if file.starts_with(SEALED_KEY) { SEALED_KEY } else { SEALED_FILE };
    unframe(magic, file)?.split_first_chunk().ok_or_else(unreadable)
}

fn unreadable() -> Error {
    Error::failed("this encrypted file is damaged; put back a copy of it")
}
