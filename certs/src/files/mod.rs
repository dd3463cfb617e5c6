//! How Bayou's own crates make files: whole, on disk, with the right owner, and never over a key.

mod draft;
mod durable;
mod output;
mod owner;

use std::fs::Metadata;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

pub use self::draft::{ClosedDraft, Draft, draft_of, name_of_draft};
pub use self::durable::{create_folders, sync_data, sync_parent};
pub use self::output::{Output, destination, is_standard_output, is_stream};
pub use self::owner::{
    Readers, create_folder, open, open_or_create, other_owner, planted_link, read,
};

/// Whether this error refuses a path that the user should not have given.
pub fn is_refusal(error: &io::Error) -> bool {
    error.kind() == io::ErrorKind::InvalidInput && error.raw_os_error().is_none()
}

fn refusal(why: &str) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidInput, why)
}

/// Whether two names or descriptors stand for one file.
pub fn is_same_file(one: &Metadata, other: &Metadata) -> bool {
    (one.dev(), one.ino()) == (other.dev(), other.ino())
}

fn folder_of(path: &Path) -> &Path {
    path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."))
}
