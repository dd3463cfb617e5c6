//! Reads and replaces a node's files as they are on disk, and names them in errors.

use std::io::{self, Write};
use std::path::Path;

use bayou_certs::files::{self, Draft, Readers};
use bayou_core::{Error, Result};

/// Begins one of the node's own files.
pub(crate) fn draft(path: &Path) -> Result<Draft> {
    Draft::of(path, Readers::FoldersOwner).map_err(at(path))
}

pub(super) fn replace_file(path: &Path, bytes: &[u8]) -> Result<()> {
    let draft = draft(path)?;
    draft.file().write_all(bytes).and_then(|()| draft.keep()).map_err(at(path))
}

pub(super) fn read_if_there(path: &Path) -> Result<Option<Vec<u8>>> {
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
