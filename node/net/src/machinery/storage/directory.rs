//! A node's data directory: its lock, its keys, and the files of each collection.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use bayou_certs::files::{self, Output, Readers, name_of_draft};
use bayou_certs::{CollectionId, DeviceKey, save_key_file};
use bayou_core::{Cause, Error, Keyring, Result, is_sealed};
use rustix::fs::{FlockOperation, flock};

use super::names::{
    COLLECTIONS, DATA_KEY, DEVICE_KEY, LOCK, OWN_FILES, PEERS, REBUILDING, RESTORING, STORE,
    STREAMING,
};
use super::plain::{at, read_if_there, replace_file};
use super::vault::{Secret, Vault, check_store_key};

#[derive(Clone, Debug)]
pub(crate) struct Directory {
    path: PathBuf,
    vault: Vault,
}

/// Held for as long as the stores are open.
pub(crate) struct Lock(#[expect(dead_code, reason = "closing the file unlocks it")] File);

impl Directory {
    pub(crate) fn open(path: &Path, create: bool, secret: Secret) -> Result<Self> {
        match &secret {
            Secret::None => _ = check_store_key(path, None)?,
            Secret::StoreKey(key) => _ = check_store_key(path, Some(key))?,
            Secret::Borrowed(_) => {}
        }
        let collections = path.join(COLLECTIONS);
        if !collections.is_dir() {
            if !create {
                return Err(Error::invalid(format!(
                    "{} is not a Bayou node; start one there",
                    path.display()
                ))
                .because(Cause::NotANode));
            }
            if path.exists() && !path.is_dir() {
                return Err(Error::invalid(format!("{} is not a directory", path.display())));
            }
            files::create_folders(path)
                .and_then(|()| files::create_folder(&collections))
                .map_err(at(path))?;
        }
        if let Some(owner) = files::other_owner(path)
            && collections.is_symlink()
            && collections.metadata().map_err(at(path))?.uid() != owner
        {
            return Err(at(&collections)(files::planted_link()));
        }
        Ok(Self { path: fs::canonicalize(path).map_err(at(path))?, vault: Vault::new(secret) })
    }

    pub(crate) fn path(&self) -> &Path {
        &self.path
    }

    pub(crate) fn vault(&self) -> &Vault {
        &self.vault
    }

    /// One of the node's small files, decrypted.
    pub(crate) fn read(&self, path: &Path) -> Result<Option<Vec<u8>>> {
        match read_if_there(path)? {
            Some(file) if is_sealed(&file) => Keyring::open_file(self.vault.keys().as_ref(), &file)
                .map(Some)
                .map_err(|error| error.in_file(path.display())),
            plain => Ok(plain),
        }
    }

    /// Replaces one of the node's small files, encrypted if the directory is.
    pub(crate) fn write(&self, path: &Path, content: &[u8]) -> Result<()> {
        let sealed = self.vault.keys().map(|keys| keys.seal_file(content));
        replace_file(path, sealed.as_deref().unwrap_or(content))
    }

    pub(crate) fn load_key(&self, path: &Path) -> Result<DeviceKey> {
        if !super::vault::starts_sealed(path) {
            return Ok(DeviceKey::load(path)?);
        }
        DeviceKey::from_pem(&self.read(path)?.unwrap_or_default())
            .map_err(|error| Error::from(error).at(path.display()))
    }

    /// Never over another file.
    pub(crate) fn save_key(&self, path: &Path, key: &DeviceKey) -> io::Result<()> {
        let pem = key.to_pem().into_bytes();
        let sealed = self.vault.keys().map(|keys| keys.portable().seal_file(&pem));
        save_key_file(path, Readers::FoldersOwner, &sealed.unwrap_or(pem))
    }

    /// Gives `None` if another process, or another open node, has the lock.
    ///
    /// This is `flock` itself, because on Android neither redb nor the standard library locks at all.
    pub(crate) fn try_lock(&self) -> Result<Option<Lock>> {
        let path = self.path.join(LOCK);
        let file = files::open_or_create(&path, Readers::FoldersOwner).map_err(at(&path))?;
        match flock(&file, FlockOperation::NonBlockingLockExclusive) {
            Ok(()) => Ok(Some(Lock(file))),
            Err(rustix::io::Errno::WOULDBLOCK) => Ok(None),
            Err(error) => Err(at(&path)(error.into())),
        }
    }

    /// Removes the drafts of a process that was killed. Call it with the lock held.
    pub(crate) fn clear_drafts(&self) {
        let drafts_in = |folder: &Path| {
            let paths =
                fs::read_dir(folder).into_iter().flatten().flatten().map(|entry| entry.path());
            paths.filter_map(|path| Some((name_of_draft(&path)?.to_owned(), path)))
        };
        // What is left of them only takes up room.
        drafts_in(&self.path.join(COLLECTIONS)).for_each(|(_, draft)| drop(fs::remove_file(draft)));
        for (name, draft) in drafts_in(&self.path) {
            match name.as_str() {
                RESTORING | STREAMING | DATA_KEY | DEVICE_KEY | PEERS => {
                    drop(fs::remove_file(draft))
                }
                // A rebuild lets go of the node's lock for a moment, but not of its own.
                REBUILDING
                    if matches!(
                        Self { path: draft.clone(), vault: Vault::default() }.try_lock(),
                        Ok(Some(_))
                    ) =>
                {
                    drop(fs::remove_dir_all(draft))
                }
                _ => {}
            }
        }
    }

    /// The device's key, made on first use.
    pub(crate) fn device_key(&self) -> Result<DeviceKey> {
        let path = self.path.join(DEVICE_KEY);
        if !path.exists() {
            if !self.list(STORE)?.is_empty() {
                return Err(Error::failed(format!(
                    "{} is missing, and the stores here need it",
                    path.display()
                )));
            }
            match self.save_key(&path, &DeviceKey::generate()?) {
                Err(error) if error.kind() != io::ErrorKind::AlreadyExists => {
                    return Err(error.into());
                }
                _ => {}
            }
        }
        self.load_key(&path)
    }

    /// Begins a file that a user asked for, and that no terminal could show.
    pub(crate) fn binary_output(&self, path: &Path) -> Result<Output> {
        refuse_own(&self.path, path)?;
        let output =
            Output::create(path, Readers::Maker.outside(&self.path, path)).map_err(at(path))?;
        if output.is_terminal() {
            return Err(Error::invalid(format!("{} is a terminal", path.display())));
        }
        Ok(output)
    }

    pub(crate) fn file(&self, collection: CollectionId, kind: &str) -> PathBuf {
        self.path.join(COLLECTIONS).join(format!("{collection}.{kind}"))
    }

    /// The collections that have a file of this kind.
    pub(crate) fn list(&self, kind: &str) -> Result<Vec<CollectionId>> {
        let folder = self.path.join(COLLECTIONS);
        let mut ids = Vec::new();
        let entries = match fs::read_dir(&folder) {
            // It was removed under the node, which `status` must still be able to say.
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(ids),
            entries => entries.map_err(at(&folder))?,
        };
        for entry in entries {
            let name = entry.map_err(at(&folder))?.file_name();
            let stem = name.to_str().and_then(|name| name.strip_suffix(kind)?.strip_suffix('.'));
            ids.extend(stem.and_then(|stem| stem.parse::<CollectionId>().ok()));
        }
        ids.sort_unstable();
        Ok(ids)
    }
}

/// Refuses to let a user's output take the place of a file of the node in `directory`.
pub fn refuse_own(directory: &Path, output: &Path) -> Result<()> {
    let is = |folder: &Path, own: &Path| own.canonicalize().is_ok_and(|own| own == folder);
    let is_own = |path: &Path| {
        let is_reserved =
            path.file_name().is_some_and(|name| OWN_FILES.iter().any(|own| name == *own));
        let folder = path.parent().and_then(|folder| folder.canonicalize().ok());
        folder.is_some_and(|folder| {
            is(&folder, &directory.join(COLLECTIONS)) || (is_reserved && is(&folder, directory))
        })
    };
    // The name may be a link to one of the node's files, or be one of them and a link.
    let names = [std::path::absolute(output), files::destination(output)];
    if names.iter().flatten().any(|path| is_own(path)) {
        return Err(Error::invalid(format!(
            "{} is kept for the node's own files",
            output.display()
        )));
    }
    Ok(())
}

/// What a node gets whose directory another one has locked.
pub(crate) fn in_use(dir: &Path) -> Error {
    Error::failed(format!(
        "the node in {} is already open, in this process or another",
        dir.display()
    ))
}
