//! A file that a user named for a command's output.
//!
//! A plain file is replaced whole or not at all, and never if it holds a private key. A symbolic link
//! stays, and the output goes where it leads. A pipe, a device or an open descriptor is written to.

use std::fs::{self, File, Metadata, Permissions};
use std::io::{self, ErrorKind, IsTerminal, Read, Write};
use std::os::fd::AsFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};

use super::draft::{ClosedDraft, Draft, already_exists};
use super::owner::{Readers, is_root, planted_link};
use super::{folder_of, is_same_file, refusal};
use crate::key::{MAX_KEY_FILE_BYTES, holds_private_key};

/// As many as Linux follows.
const MOST_LINKS: usize = 40;

/// An output under way. Dropping it leaves a plain file as it was.
#[derive(Debug)]
pub struct Output {
    place: Place,
    may_replace: bool,
}

#[derive(Debug)]
enum Place {
    Plain(Draft),
    Stream(File),
}

impl Output {
    /// Begins an output that may take the place of an earlier one. A pipe waits for its reader.
    pub fn create(path: &Path, readers: Readers) -> io::Result<Self> {
        Self::begin(path, readers, true)
    }

    /// As [`create`](Self::create), but fails with [`ErrorKind::AlreadyExists`] at any plain file.
    pub fn create_new(path: &Path, readers: Readers) -> io::Result<Self> {
        Self::begin(path, readers, false)
    }

    fn begin(path: &Path, readers: Readers, may_replace: bool) -> io::Result<Self> {
        let (target, is_stream) = (destination(path)?, is_stream(path));
        let found = match path.metadata() {
            Err(error) if error.kind() == ErrorKind::NotFound => None,
            found => Some(found?),
        };
        if found.as_ref().is_some_and(Metadata::is_dir)
            || path.as_os_str().as_bytes().ends_with(b"/")
        {
            return Err(io::Error::new(ErrorKind::IsADirectory, "this is a directory"));
        }
        let earlier = found.filter(Metadata::is_file);
        if earlier.is_some() && !may_replace && !is_stream {
            return Err(already_exists());
        }
        if earlier.as_ref().is_some_and(|earlier| earlier.len() > 0) {
            refuse_key(path)?;
        }
        refuse_store(path)?;
        if is_stream {
            let stream = if is_standard_output(path) {
                standard_output()
            } else {
                File::options().append(true).open(path)
            };
            return Ok(Self { place: Place::Stream(stream?), may_replace });
        }
        let draft = Draft::of(&target, readers)?;
        if let Some(earlier) = earlier {
            let mode = draft.file().metadata()?.mode() & (earlier.mode() | 0o600) & 0o777;
            // What was private stays so. FAT has no modes to set.
            let _ = draft.file().set_permissions(Permissions::from_mode(mode));
        }
        Ok(Self { place: Place::Plain(draft), may_replace })
    }

    /// Where a plain file is until it is finished, for a writer that must seek.
    pub fn draft_path(&self) -> Option<&Path> {
        match &self.place {
            Place::Plain(draft) => Some(draft.path()),
            Place::Stream(_) => None,
        }
    }

    /// Whether it goes to a terminal.
    pub fn is_terminal(&self) -> bool {
        self.file().is_terminal()
    }

    /// Gives a plain file its name.
    pub fn finish(self) -> io::Result<()> {
        match self.place {
            Place::Plain(draft) if self.may_replace => draft.keep(),
            Place::Plain(draft) => draft.keep_if_new(),
            Place::Stream(_) => Ok(()),
        }
    }

    /// Ends one of many outputs that are all to take their names together. A stream needs no more.
    pub fn close(self) -> io::Result<Option<ClosedDraft>> {
        match self.place {
            Place::Plain(draft) => draft.close().map(Some),
            Place::Stream(_) => Ok(None),
        }
    }

    fn file(&self) -> &File {
        match &self.place {
            Place::Plain(draft) => draft.file(),
            Place::Stream(file) => file,
        }
    }
}

impl Write for Output {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.file().write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// A backup looks like a store, and may be replaced. Only one that a node uses has a journal.
fn refuse_store(path: &Path) -> io::Result<()> {
    let Ok(file) = path.canonicalize() else { return Ok(()) };
    let is_journal = file.extension().is_some_and(|end| end == "journal");
    let store = if is_journal { file.with_extension("") } else { file };
    if store.extension().is_some_and(|end| end == "bayou")
        && store.exists()
        && store.with_added_extension("journal").exists()
    {
        return Err(refusal("this is part of a node's store; choose another name"));
    }
    Ok(())
}

fn refuse_key(path: &Path) -> io::Result<()> {
    let mut start = Vec::new();
    match File::open(path).and_then(|file| file.take(MAX_KEY_FILE_BYTES).read_to_end(&mut start)) {
        Err(error) if error.kind() == ErrorKind::PermissionDenied => Err(refusal(
            "this file cannot be read, and so may hold a private key; choose another name",
        )),
        Ok(_) if holds_private_key(&start) => Err(refusal(
            "this file holds a private key, which is never overwritten; choose another name",
        )),
        read => read.map(drop),
    }
}

/// Whether `path` is a pipe, a device or a descriptor of this process, such as `/dev/stdout`.
pub fn is_stream(path: &Path) -> bool {
    let is_descriptor = |step: &PathBuf| {
        let folder = folder_of(step);
        folder.ends_with("fd") && (folder.starts_with("/proc") || folder.starts_with("/dev"))
    };
    path.metadata().is_ok_and(|found| !found.is_file() && !found.is_dir())
        || steps(path).is_ok_and(|steps| steps.iter().any(is_descriptor))
}

/// Whether `path` is a name for this process's standard output.
pub fn is_standard_output(path: &Path) -> bool {
    match (path.metadata(), standard_output().and_then(|output| output.metadata())) {
        (Ok(named), Ok(output)) => is_same_file(&named, &output) && is_stream(path),
        _ => false,
    }
}

fn standard_output() -> io::Result<File> {
    io::stdout().as_fd().try_clone_to_owned().map(File::from)
}

/// The absolute path to which all links lead. The file need not exist, but its folder must.
pub fn destination(path: &Path) -> io::Result<PathBuf> {
    let mut links = steps(path)?;
    let end = links.pop().unwrap_or_default();
    if is_root() {
        let owner = end.metadata().or_else(|_| folder_of(&end).metadata())?.uid();
        let is_planted = |link: &PathBuf| {
            link.symlink_metadata().is_ok_and(|link| link.uid() != 0 && link.uid() != owner)
        };
        if links.iter().any(is_planted) {
            return Err(planted_link());
        }
    }
    Ok(end)
}

/// Each link on the way, and then the end.
fn steps(path: &Path) -> io::Result<Vec<PathBuf>> {
    let (mut steps, mut next) = (Vec::new(), path.to_owned());
    while steps.len() <= MOST_LINKS {
        let folder = folder_of(&next).canonicalize()?;
        let step = folder.join(next.file_name().ok_or(ErrorKind::IsADirectory)?);
        let link = fs::read_link(&step);
        steps.push(step);
        let Ok(link) = link else { return Ok(steps) };
        next = folder.join(link);
    }
    Err(refusal("its symbolic links go round in a circle"))
}
