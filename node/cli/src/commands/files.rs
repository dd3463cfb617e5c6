//! The files that commands write, and the streams that stand in for files.
//!
//! The node may be open in another process, to which `-` and `/dev/stdout` mean something else. So it
//! only ever works on plain files, and the command copies between those and its streams.

use std::io::{self, BufWriter, IsTerminal, Write};
use std::os::unix::fs::FileTypeExt;
use std::path::{Path, PathBuf};

use bayou::call::Operation;
use bayou::call::files::{self, Draft, Output, Readers};
use bayou::{Error, Result};

use super::Context;
use crate::input::{at, name_of, open};
use crate::output;
use crate::terminal::{self, Tamed};

/// The node may be open in a process with another working directory.
pub(super) fn absolute(path: &Path) -> Result<PathBuf> {
    std::path::absolute(path).map_err(|error| Error::invalid(error).at(path.display()))
}

fn is_dash(path: &Path) -> bool {
    path == Path::new("-")
}

/// Whether this is `-`, a pipe, a device or a descriptor.
pub(super) fn is_stream(path: &Path) -> bool {
    is_dash(path) || files::is_stream(path)
}

/// Whether a command that writes to `path` must print nothing else.
pub(super) fn is_standard_output(path: &Path) -> bool {
    is_dash(path) || files::is_standard_output(path)
}

fn create(context: &Context, path: &Path) -> Result<Output> {
    bayou::call::refuse_own(&context.access.dir, path)?;
    Output::create(path, Readers::Anyone.outside(&context.access.dir, path)).map_err(at(path))
}

/// Has `write` fill a file with text. The file is begun first, so that a bad path changes nothing.
pub(super) fn write_text(
    context: &Context,
    path: &Path,
    write: impl FnOnce(&mut dyn Write) -> Result<()>,
) -> Result<()> {
    if is_dash(path) {
        let mut out = BufWriter::new(terminal::stdout());
        return write(&mut out).and_then(|()| out.flush().map_err(output::write_error));
    }
    let mut file = create(context, path)?;
    write(&mut Tamed::when(file.is_terminal(), &mut file))?;
    file.finish().map_err(at(path))
}

/// Runs an operation that writes a binary file, sends that file down a stream, and gives its size.
pub(super) fn send_to_stream<O: Into<Operation>>(
    context: &Context,
    path: &Path,
    operation: impl FnOnce(PathBuf) -> O,
) -> Result<u64> {
    let (is_terminal, mut stream): (_, Box<dyn Write>) = if is_dash(path) {
        (io::stdout().is_terminal(), Box::new(io::stdout()))
    } else {
        create(context, path).map(|file| (file.is_terminal(), Box::new(file) as _))?
    };
    if is_terminal {
        return Err(Error::invalid(
            "this output is binary, and not for a terminal; name a file, or redirect it",
        ));
    }
    let scratch = scratch(context)?;
    context.ask(operation(absolute(scratch.path())?))?;
    context.access.release();
    let mut made = files::open(scratch.path(), false).map_err(at(scratch.path()))?;
    let sent = io::copy(&mut made, &mut stream).and_then(|bytes| stream.flush().map(|()| bytes));
    sent.map_err(|error| {
        if is_standard_output(path) { output::write_error(error) } else { at(path)(error) }
    })
}

/// Copies of the streams that were named as files to read, each with its name.
#[derive(Default)]
pub(super) struct Piped(Vec<(PathBuf, Draft)>);

impl Piped {
    /// Where the node can read `file`.
    pub(super) fn place_of(&mut self, context: &Context, file: &Path) -> Result<PathBuf> {
        // A device may never end, so it is left to the node, which reads only what makes sense.
        let is_device = file.metadata().is_ok_and(|found| {
            let kind = found.file_type();
            kind.is_char_device() || kind.is_block_device()
        });
        if !is_dash(file) && (is_device || !files::is_stream(file)) {
            return absolute(file);
        }
        if let Some((_, copy)) = self.0.iter().find(|(named, _)| named == file) {
            return absolute(copy.path());
        }
        let copy = scratch(context)?;
        io::copy(&mut open(file)?, &mut copy.file()).map_err(at(file))?;
        let place = absolute(copy.path());
        self.0.push((file.into(), copy));
        place
    }

    /// Has an error name what the user gave, rather than its copy.
    pub(super) fn named_in(&self, error: Error) -> Error {
        let is_named = |copy: &Draft| {
            absolute(copy.path()).is_ok_and(|place| error.file() == Some(&place.to_string_lossy()))
        };
        match self.0.iter().find(|(_, copy)| is_named(copy)) {
            Some((file, _)) => error.with_file(name_of(file)),
            None => error,
        }
    }
}

/// Where a piped file waits. A service may have a temporary directory of its own, or another user.
fn scratch(context: &Context) -> Result<Draft> {
    let dir = &context.access.dir;
    let (folder, readers) = if context.access.is_served() || files::other_owner(dir).is_some() {
        (dir.clone(), Readers::FoldersOwner)
    } else {
        (std::env::temp_dir(), Readers::Maker)
    };
    Draft::of(&folder.join("piped"), readers)
        .map_err(|error| Error::failed(error).at(folder.display()))
}
