//! The keys of an encrypted data directory: finding them, making them and changing them.
//!
//! A directory is encrypted from the moment that it has its `data.key`. Each file says by its first
//! bytes whether it is encrypted yet, so a node that is killed halfway reads both kinds, and goes on.

use std::io::Read;
use std::path::Path;
use std::sync::{Arc, PoisonError, RwLock};

use bayou_certs::{StoreKey, files};
use bayou_core::{Cause, Error, Keyring, Random, Result, is_sealed};

use super::names::{CLIENT, COLLECTIONS, DATA_KEY, DEVICE_KEY, STORE};
use super::plain::{at, read_if_there, replace_file};

/// What a node is given to open its directory with.
#[derive(Clone, Debug, Default)]
pub(crate) enum Secret {
    #[default]
    None,
    /// A directory that is not encrypted yet becomes so.
    StoreKey(StoreKey),
    /// Another directory's keys, for making a store that is to be moved there.
    Borrowed(Keyring),
}

/// Shared by all that works on one directory.
#[derive(Clone, Debug, Default)]
pub(crate) struct Vault(Arc<RwLock<State>>);

#[derive(Debug, Default)]
struct State {
    secret: Secret,
    keys: Option<Keyring>,
    /// Some files may still be plain.
    is_encrypting: bool,
}

impl Vault {
    pub(super) fn new(secret: Secret) -> Self {
        Self(Arc::new(RwLock::new(State { secret, ..State::default() })))
    }

    pub(crate) fn keys(&self) -> Option<Keyring> {
        self.0.read().unwrap_or_else(PoisonError::into_inner).keys.clone()
    }

    pub(crate) fn is_encrypting(&self) -> bool {
        self.0.read().unwrap_or_else(PoisonError::into_inner).is_encrypting
    }

    /// Reads the keys, or makes them. Call it each time that the directory's lock has been taken.
    pub(super) fn unlock(&self, directory: &Path) -> Result<()> {
        let mut state = self.0.write().unwrap_or_else(PoisonError::into_inner);
        (state.keys, state.is_encrypting) = match &state.secret {
            Secret::None => (find_keys(directory, None)?.map(|(keys, _)| keys), false),
            Secret::Borrowed(keys) => (Some(keys.clone()), false),
            Secret::StoreKey(key) => match find_keys(directory, Some(key))? {
                Some((keys, is_encrypting)) => (Some(keys), is_encrypting),
                None => (Some(save(directory, Keyring::new(key, system_random()), true)?), true),
            },
        };
        Ok(())
    }

    /// Wraps the data key under another store key, or makes one. This one write is the whole change.
    pub(crate) fn set_key(&self, directory: &Path, key: StoreKey) -> Result<()> {
        let mut state = self.0.write().unwrap_or_else(PoisonError::into_inner);
        let (keys, is_encrypting) = match &state.keys {
            Some(keys) => (keys.under(&key), state.is_encrypting),
            None => (Keyring::new(&key, system_random()), true),
        };
        let keys = Some(save(directory, keys, is_encrypting)?);
        *state = State { secret: Secret::StoreKey(key), keys, is_encrypting };
        Ok(())
    }

    pub(super) fn note_encrypted(&self, directory: &Path) -> Result<()> {
        let mut state = self.0.write().unwrap_or_else(PoisonError::into_inner);
        state.keys.clone().map(|keys| save(directory, keys, false)).transpose()?;
        state.is_encrypting = false;
        Ok(())
    }
}

/// Refuses a key that is wrong for a directory, or missing, and changes nothing. Says whether the
/// directory is encrypted.
pub fn check_store_key(directory: &Path, key: Option<&StoreKey>) -> Result<bool> {
    find_keys(directory, key).map(|found| found.is_some())
}

/// The content of a key's file, decrypted if it is from an encrypted directory, this one or another.
pub fn unseal(directory: &Path, key: Option<&StoreKey>, file: Vec<u8>) -> Result<Vec<u8>> {
    if !is_sealed(&file) {
        return Ok(file);
    }
    let own = find_keys(directory, key).ok().flatten().map(|(keys, _)| keys);
    let keys = own.or_else(|| key.map(|key| Keyring::new(key, system_random())));
    Keyring::open_file(keys.as_ref(), &file)
}

/// Gives the keys of an encrypted directory, and whether some of its files may still be plain.
fn find_keys(directory: &Path, key: Option<&StoreKey>) -> Result<Option<(Keyring, bool)>> {
    let path = directory.join(DATA_KEY);
    // Whoever may not look into the directory is told so by what they try next.
    let Some(file) = path.exists().then(|| read_if_there(&path)).transpose()?.flatten() else {
        return check_without_data_key(directory, key).map(|()| None);
    };
    let key = key.ok_or_else(|| {
        let message = format!("{} is encrypted, and no store key was given", directory.display());
        Error::unauthorized(message).because(Cause::NoStoreKey)
    })?;
    let (keys, note) =
        Keyring::unlock(key, system_random(), &file).map_err(|error| error.at(path.display()))?;
    Ok(Some((keys, note != 0)))
}

/// A new data key must not take the place of a lost one, nor lock in a device key that it cannot open.
fn check_without_data_key(directory: &Path, key: Option<&StoreKey>) -> Result<()> {
    let path = directory.join(DEVICE_KEY);
    if starts_sealed(&path) {
        let keys = key.map(|key| Keyring::new(key, system_random()));
        Keyring::open_file(keys.as_ref(), &files::read(&path).map_err(at(&path))?)
            .map_err(|error| error.at(path.display()))?;
    }
    let mut held = std::fs::read_dir(directory.join(COLLECTIONS)).into_iter().flatten().flatten();
    let is_locked = |path: &Path| {
        path.extension().is_some_and(|kind| kind == STORE || kind == CLIENT) && starts_sealed(path)
    };
    if key.is_some() && held.any(|entry| is_locked(&entry.path())) {
        return Err(Error::failed(format!(
            "{} is missing, and the encrypted files here need it",
            directory.join(DATA_KEY).display()
        )));
    }
    Ok(())
}

pub(super) fn starts_sealed(path: &Path) -> bool {
    let mut start = [0; 16];
    files::open(path, false).and_then(|mut file| file.read_exact(&mut start)).is_ok()
        && is_sealed(&start)
}

fn save(directory: &Path, keys: Keyring, is_encrypting: bool) -> Result<Keyring> {
    replace_file(&directory.join(DATA_KEY), &keys.lock(is_encrypting.into())).map(|()| keys)
}

pub(super) fn random_bytes() -> [u8; 32] {
    let mut bytes = [0; 32];
    getrandom::fill(&mut bytes).expect("the system has a source of randomness");
    bytes
}

pub(super) fn system_random() -> Random {
    Arc::new(random_bytes)
}
