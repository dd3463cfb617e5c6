//! Root at work in another user's directory.
//!
//! What root makes there goes to that user, who could not use the directory otherwise. Only what was
//! just made is given away, and no link leads root to a file that the user does not already own.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Read};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt, fchown};
use std::path::Path;

use rustix::fs::{AtFlags, Mode, OFlags};

use super::{folder_of, is_same_file, refusal, sync_parent};

/// Whom a new file is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Readers {
    /// Only the user who makes it.
    Maker,
    /// Only its folder's owner if root makes it, and otherwise its maker.
    FoldersOwner,
    /// Whoever the umask allows.
    Anyone,
}

impl Readers {
    /// The same, unless `path` is inside the data directory, whose files are all its owner's.
    #[must_use]
    pub fn outside(self, directory: &Path, path: &Path) -> Self {
        match (directory.canonicalize(), super::destination(path)) {
            (Ok(directory), Ok(path)) if path.starts_with(&directory) => Self::FoldersOwner,
            _ => self,
        }
    }
}

/// The owner of a folder, if that is another user and this process is root's.
pub fn other_owner(folder: &Path) -> Option<u32> {
    let found = is_root().then(|| folder.metadata().ok())??;
    Some(found.uid()).filter(|owner| *owner != 0)
}

pub(super) fn is_root() -> bool {
    rustix::process::geteuid().is_root()
}

/// Opens a file of a data directory.
pub fn open(path: &Path, to_write: bool) -> io::Result<File> {
    let mut options = File::options();
    options.read(true).write(to_write);
    let Some(owner) = other_owner(folder_of(path)) else { return options.open(path) };
    let file =
        options.custom_flags((OFlags::NONBLOCK | OFlags::NOCTTY).bits() as i32).open(path)?;
    let found = file.metadata()?;
    let is_no_link = found.nlink() == 1 && is_same_file(&found, &fs::symlink_metadata(path)?);
    if found.uid() == owner || is_no_link { Ok(file) } else { Err(planted_link()) }
}

/// Why root stays away from where a link leads.
pub fn planted_link() -> io::Error {
    refusal("root does not follow a user's link to what is not that user's")
}

/// The content of a file of a data directory.
pub fn read(path: &Path) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    open(path, false)?.read_to_end(&mut bytes).map(|_| bytes)
}

/// Opens a file to read and write, and makes it if there is none.
pub fn open_or_create(path: &Path, readers: Readers) -> io::Result<File> {
    match open(path, true) {
        Err(error) if error.kind() == ErrorKind::NotFound => {}
        opened => return opened,
    }
    match create(&super::destination(path)?, readers) {
        Err(error) if error.kind() == ErrorKind::AlreadyExists => open(path, true),
        created => created,
    }
}

/// Makes a file under a name that nothing has, not even a link.
pub(super) fn create(path: &Path, readers: Readers) -> io::Result<File> {
    if readers != Readers::FoldersOwner || !is_root() {
        let mode = if readers == Readers::Anyone { 0o666 } else { 0o600 };
        return File::options().read(true).write(true).create_new(true).mode(mode).open(path);
    }
    let (folder, name) = (File::open(folder_of(path))?, path.file_name().unwrap_or_default());
    let flags = OFlags::RDWR | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
    let file = File::from(rustix::fs::openat(&folder, name, flags, Mode::RUSR | Mode::WUSR)?);
    give(&file, &folder)
        .inspect_err(|_| _ = rustix::fs::unlinkat(&folder, name, AtFlags::empty()))
        .map(|()| file)
}

/// Makes a private folder inside a data directory, unless it is there, and syncs its name.
pub fn create_folder(path: &Path) -> io::Result<()> {
    let (folder, name) = (File::open(folder_of(path))?, path.file_name().unwrap_or_default());
    match rustix::fs::mkdirat(&folder, name, Mode::RWXU) {
        Err(rustix::io::Errno::EXIST) if path.is_dir() => return Ok(()),
        made => made?,
    }
    if is_root() {
        let flags = OFlags::DIRECTORY | OFlags::NOFOLLOW | OFlags::CLOEXEC;
        give(&rustix::fs::openat(&folder, name, flags, Mode::empty())?.into(), &folder)
            .inspect_err(|_| _ = rustix::fs::unlinkat(&folder, name, AtFlags::REMOVEDIR))?;
    }
    sync_parent(path)
}

/// Works on descriptors, since the folder's owner could change what a path means at any moment.
fn give(made: &File, folder: &File) -> io::Result<()> {
    let folder = folder.metadata()?;
    if folder.uid() == 0 || folder.uid() == made.metadata()?.uid() {
        return Ok(());
    }
    fchown(made, Some(folder.uid()), Some(folder.gid())).map_err(|error| {
        let advice = "cannot give it to the directory's owner; run this as that user";
        io::Error::new(error.kind(), format!("{advice} ({error})"))
    })
}
