//! Encrypts the files that a directory had before its store key, each in one step that a kill cannot cut.

use std::fs;
use std::path::{Path, PathBuf};

use bayou_certs::{CollectionId, files};
use bayou_core::{Cause, Disk, Keyring, Result, copy_store, settle_store};

use super::directory::Directory;
use super::disk::{FileDisk, ReadOnly, journal_of};
use super::names::{
    CERTIFICATE, CLIENT, COLLECTIONS, DEVICE_KEY, JOURNAL, PEERS, RENEWAL, ROOT_KEY, STORE,
};
use super::plain::{at, read_if_there, replace_file};
use super::vault::{random_bytes, starts_sealed};

impl Directory {
    /// Takes up the directory's keys. Call it with the lock held, and no store open.
    ///
    /// A file that cannot be encrypted yet stays in use as it is, and is tried again the next time.
    pub(crate) fn unlock(&self) -> Result<()> {
        self.vault().unlock(self.path())?;
        if let Err(error) = self.finish_encrypting().and_then(|()| self.wrap_private_keys()) {
            tracing::warn!(%error, "some files are not encrypted under the store key yet");
        }
        Ok(())
    }

    /// Goes on past a file that fails. Call it with the lock held, and no store open.
    pub(crate) fn finish_encrypting(&self) -> Result<()> {
        let Some(keys) = self.vault().keys().filter(|_| self.vault().is_encrypting()) else {
            return Ok(());
        };
        let mut done = self.wrap_private_keys().and(seal_whole(&self.path().join(PEERS), &keys));
        for (kind, path) in self.files_of_collections()? {
            let sealed = match kind.as_str() {
                _ if starts_sealed(&path) => Ok(()),
                ROOT_KEY => Ok(()),
                STORE => seal_store(&path, &keys),
                _ if kind == format!("{STORE}.{JOURNAL}") => Ok(()),
                CERTIFICATE | RENEWAL | CLIENT => seal_whole(&path, &keys),
                _ if kind.ends_with(JOURNAL) => seal_whole(&path, &keys),
                _ => seal_old_store(&path, &keys),
            };
            done = done.and(sealed.map_err(|error| error.at(path.display())));
        }
        done.and_then(|()| self.vault().note_encrypted(self.path()))
    }

    /// Has each private key's file open with the present store key, and with no earlier one.
    pub(crate) fn wrap_private_keys(&self) -> Result<()> {
        let Some(keys) = self.vault().keys() else { return Ok(()) };
        let roots = self.list(ROOT_KEY)?.into_iter().map(|id| self.file(id, ROOT_KEY));
        // A link leads to a key that its owner keeps elsewhere.
        for path in roots.chain([self.path().join(DEVICE_KEY)]).filter(|path| !path.is_symlink()) {
            if read_if_there(&path)?.is_some_and(|file| !keys.has_wrapped(&file)) {
                let pem = self.load_key(&path)?.to_pem();
                replace_file(&path, &keys.portable().seal_file(pem.as_bytes()))?;
            }
        }
        Ok(())
    }

    /// Each with what follows the id in its name.
    fn files_of_collections(&self) -> Result<Vec<(String, PathBuf)>> {
        let (folder, mut found) = (self.path().join(COLLECTIONS), Vec::new());
        for entry in fs::read_dir(&folder).map_err(at(&folder))? {
            let path = entry.map_err(at(&folder))?.path();
            let name = path.file_name().and_then(|name| name.to_str()?.split_once('.'));
            let own = name.filter(|(id, _)| id.parse::<CollectionId>().is_ok() && path.is_file());
            found.extend(own.map(|(_, kind)| (kind.to_owned(), path.clone())));
        }
        Ok(found)
    }
}

fn seal_store(path: &Path, keys: &Keyring) -> Result<()> {
    let nonce = *random_bytes().first_chunk().expect("16 of 32 bytes");
    settle_store(FileDisk::journalled(path, None), nonce)?;
    // Emptying the journal was not synced, and a power cut must not bring its rows back.
    replace_file(&journal_of(path), &[])?;
    seal_pages(path, keys)
}

/// A kept backup stays one that can be restored. Of a store too damaged for that, the bytes are kept.
fn seal_old_store(path: &Path, keys: &Keyring) -> Result<()> {
    match seal_pages(path, keys) {
        Err(error) if error.known_cause() == Some(Cause::Damaged) => seal_whole(path, keys),
        sealed => sealed,
    }
}

fn seal_pages(path: &Path, keys: &Keyring) -> Result<()> {
    FileDisk::alone(path, Some(keys.clone())).replace(&|copy| {
        copy_store(ReadOnly::boxed(files::open(path, false).map_err(at(path))?), &*copy)
    })
}

fn seal_whole(path: &Path, keys: &Keyring) -> Result<()> {
    match read_if_there(path)? {
        Some(plain) if !starts_sealed(path) => replace_file(path, &keys.seal_file(&plain)),
        _ => Ok(()),
    }
}
