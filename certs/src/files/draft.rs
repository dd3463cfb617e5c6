//! A file that takes its name only once it is whole and on disk.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::hash::{BuildHasher, RandomState};
use std::io::{self, ErrorKind};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use super::durable::{sync_all, sync_parent};
use super::owner::{Readers, create};

/// Leaves room for a draft's suffix within the 255 bytes that a name may have.
const NAME_BYTES: usize = 240;

/// A new file beside the place that it is meant for. Dropping it removes it.
#[derive(Debug)]
pub struct Draft {
    file: File,
    name: ClosedDraft,
}

/// A draft that is on disk and takes up no descriptor. Dropping it removes it.
#[derive(Debug)]
pub struct ClosedDraft {
    path: PathBuf,
    target: PathBuf,
}

impl Draft {
    /// Makes an empty draft of `target`.
    pub fn of(target: &Path, readers: Readers) -> io::Result<Self> {
        let path = draft_of(target);
        Ok(Self {
            file: create(&path, readers)?,
            name: ClosedDraft { path, target: target.into() },
        })
    }

    /// Where it is until it is kept.
    pub fn path(&self) -> &Path {
        &self.name.path
    }

    /// The file, open to read and write.
    pub fn file(&self) -> &File {
        &self.file
    }

    /// Gives it its name, in place of whatever has that.
    pub fn keep(self) -> io::Result<()> {
        self.close()?.keep()
    }

    /// As [`keep`](Self::keep), under another name on the same file system.
    pub fn keep_as(mut self, target: &Path) -> io::Result<()> {
        self.name.target = target.into();
        self.keep()
    }

    /// Gives it its name, or fails with [`ErrorKind::AlreadyExists`].
    pub fn keep_if_new(self) -> io::Result<()> {
        let closed = self.close()?;
        let ClosedDraft { path, target } = &closed;
        match fs::hard_link(path, target) {
            Ok(()) => fs::remove_file(path).and_then(|()| sync_parent(target)),
            Err(_) if target.symlink_metadata().is_ok() => Err(already_exists()),
            // FAT and Android allow no hard links.
            Err(_) => closed.keep(),
        }
    }

    pub(super) fn close(self) -> io::Result<ClosedDraft> {
        sync_all(&self.file).map(|()| self.name)
    }
}

impl ClosedDraft {
    /// Gives it its name, in place of whatever has that.
    pub fn keep(self) -> io::Result<()> {
        fs::rename(&self.path, &self.target).and_then(|()| sync_parent(&self.target))
    }
}

impl Drop for ClosedDraft {
    fn drop(&mut self) {
        // It is already gone if it was kept.
        let _ = fs::remove_file(&self.path);
    }
}

pub(super) fn already_exists() -> io::Error {
    io::Error::new(ErrorKind::AlreadyExists, "the file exists")
}

/// A place beside `path` that nothing else has.
pub fn draft_of(path: &Path) -> PathBuf {
    let name = path.file_name().unwrap_or_default().as_bytes();
    let name = if name.len() > NAME_BYTES { b"draft" } else { name };
    let number = RandomState::new().hash_one(()) as u32;
    let mut name = OsStr::from_bytes(name).to_owned();
    name.push(format!(".{number:08x}.part"));
    path.with_file_name(name)
}

/// The name from which [`draft_of`] made this one, if it did.
pub fn name_of_draft(draft: &Path) -> Option<&str> {
    let (name, number) = draft.file_name()?.to_str()?.strip_suffix(".part")?.rsplit_once('.')?;
    (number.len() == 8 && number.bytes().all(|digit| digit.is_ascii_hexdigit())).then_some(name)
}
