//! A node's data directory: its lock, its keys, and the files of each collection.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use bayou_certs::files::{self, Draft, Output, Readers, name_of_draft};
use bayou_certs::{CollectionId, DeviceKey};
use bayou_core::{Cause, Error, Result};
use rustix::fs::{FlockOperation, flock};

pub(crate) const STORE: &str = "bayou";
pub(crate) const CERTIFICATE: &str = "pem";
pub(crate) const RENEWAL: &str = "renewed.pem";
pub(crate) const CLIENT: &str = "client";
pub(crate) const ROOT_KEY: &str = "root-key";
pub(crate) const REBUILDING: &str = "rebuilding";
pub(crate) const RESTORING: &str = "restoring";
pub(crate) const STREAMING: &str = "streaming";
const DEVICE_KEY: &str = "device.key";
const COLLECTIONS: &str = "collections";
const LOCK: &str = "lock";
const OWN_FILES: [&str; 7] =
    [DEVICE_KEY, COLLECTIONS, LOCK, "peers", "control.sock", "http-token", "bayou.toml"];

#[derive(Clone, Debug)]
pub(crate) struct Directory(PathBuf);

/// Held for as long as the stores are open.
pub(crate) struct Lock(#[expect(dead_code, reason = "closing the file unlocks it")] File);

impl Directory {
    pub(crate) fn open(path: &Path, create: bool) -> Result<Self> {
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
        fs::canonicalize(path).map(Self).map_err(at(path))
    }

    pub(crate) fn path(&self) -> &Path {
        &self.0
    }

    /// Gives `None` if another process, or another open node, has the lock.
    ///
    /// This is `flock` itself, because on Android neither redb nor the standard library locks at all.
    pub(crate) fn try_lock(&self) -> Result<Option<Lock>> {
        let path = self.0.join(LOCK);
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
        drafts_in(&self.0.join(COLLECTIONS)).for_each(|(_, draft)| drop(fs::remove_file(draft)));
        for (name, draft) in drafts_in(&self.0) {
            match name.as_str() {
                RESTORING | STREAMING => drop(fs::remove_file(draft)),
                // A rebuild lets go of the node's lock for a moment, but not of its own.
                REBUILDING if matches!(Self(draft.clone()).try_lock(), Ok(Some(_))) => {
                    drop(fs::remove_dir_all(draft))
                }
                _ => {}
            }
        }
    }

    /// The device's key, made on first use.
    pub(crate) fn device_key(&self) -> Result<DeviceKey> {
        let path = self.0.join(DEVICE_KEY);
        if !path.exists() {
            if !self.list(STORE)?.is_empty() {
                return Err(Error::failed(format!(
                    "{} is missing, and the stores here need it",
                    path.display()
                )));
            }
            match DeviceKey::generate()?.save_for(&path, Readers::FoldersOwner) {
                Err(error) if error.kind() != io::ErrorKind::AlreadyExists => {
                    return Err(error.into());
                }
                _ => {}
            }
        }
        Ok(DeviceKey::load(&path)?)
    }

    /// Begins a file that a user asked for, and that no terminal could show.
    pub(crate) fn binary_output(&self, path: &Path) -> Result<Output> {
        refuse_own(&self.0, path)?;
        let output =
            Output::create(path, Readers::Maker.outside(&self.0, path)).map_err(at(path))?;
        if output.is_terminal() {
            return Err(Error::invalid(format!("{} is a terminal", path.display())));
        }
        Ok(output)
    }

    pub(crate) fn file(&self, collection: CollectionId, kind: &str) -> PathBuf {
        self.0.join(COLLECTIONS).join(format!("{collection}.{kind}"))
    }

    /// The collections that have a file of this kind.
    pub(crate) fn list(&self, kind: &str) -> Result<Vec<CollectionId>> {
        let folder = self.0.join(COLLECTIONS);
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

/// Begins one of the node's own files.
pub(crate) fn draft(path: &Path) -> Result<Draft> {
    Draft::of(path, Readers::FoldersOwner).map_err(at(path))
}

pub(crate) fn replace_file(path: &Path, bytes: &[u8]) -> Result<()> {
    let draft = draft(path)?;
    draft.file().write_all(bytes).and_then(|()| draft.keep()).map_err(at(path))
}

pub(crate) fn read_if_there(path: &Path) -> Result<Option<Vec<u8>>> {
    match files::read(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        other => other.map(Some).map_err(at(path)),
    }
}

/// Names the file in an I/O error. A path that leads nowhere is the caller's mistake.
pub(crate) fn at(path: &Path) -> impl Fn(io::Error) -> Error {
    move |error| {
        use io::ErrorKind::{IsADirectory, NotADirectory, NotFound};
        let is_mistake = matches!(error.kind(), NotFound | IsADirectory | NotADirectory)
            || files::is_refusal(&error);
        if is_mistake { Error::invalid(error) } else { Error::failed(error) }
            .in_file(path.display())
    }
}

/// What a node gets whose directory another one has locked.
pub(crate) fn in_use(dir: &Path) -> Error {
    Error::failed(format!(
        "the node in {} is already open, in this process or another",
        dir.display()
    ))
}
