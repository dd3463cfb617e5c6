//! Getting files and their names onto the disk.

use std::fs::{DirBuilder, File};
use std::io::{self, ErrorKind};
use std::os::unix::fs::DirBuilderExt;
use std::path::Path;

use rustix::io::Errno;

use super::folder_of;

/// Syncs a file's content.
pub fn sync_data(file: &File) -> io::Result<()> {
    or_plain_sync(file.sync_data(), || fsync(file))
}

pub(super) fn sync_all(file: &File) -> io::Result<()> {
    or_plain_sync(file.sync_all(), || fsync(file))
}

/// Syncs the name of a file or folder that was made or renamed.
pub fn sync_parent(path: &Path) -> io::Result<()> {
    match File::open(folder_of(path)).and_then(|folder| sync_all(&folder)) {
        // Nothing more can be done for a drop box, or where folders cannot be synced at all.
        Err(error) if error.kind() == ErrorKind::PermissionDenied || is_unsupported(&error) => {
            Ok(())
        }
        synced => synced,
    }
}

/// Makes a private folder and those above it that are missing, and syncs the name of each.
pub fn create_folders(path: &Path) -> io::Result<()> {
    let is_missing = |level: &&Path| !level.as_os_str().is_empty() && !level.is_dir();
    let missing: Vec<&Path> = path.ancestors().take_while(is_missing).collect();
    DirBuilder::new().recursive(true).mode(0o700).create(path)?;
    missing.into_iter().try_for_each(sync_parent)
}

/// On Apple systems std syncs with `F_FULLFSYNC`, which network and FUSE file systems refuse.
///
/// Any other failure stands: a second sync could succeed although the data was dropped.
fn or_plain_sync(full: io::Result<()>, plain: impl FnOnce() -> io::Result<()>) -> io::Result<()> {
    full.or_else(|error| if is_unsupported(&error) { plain() } else { Err(error) })
}

fn is_unsupported(error: &io::Error) -> bool {
    let refusals = [Errno::NOTSUP, Errno::OPNOTSUPP, Errno::NOTTY, Errno::INVAL, Errno::NOSYS];
    Errno::from_io_error(error).is_some_and(|errno| refusals.contains(&errno))
}

fn fsync(file: &File) -> io::Result<()> {
    Ok(rustix::io::retry_on_intr(|| rustix::fs::fsync(file))?)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn outcome(full: Result<(), Errno>, plain: Result<(), Errno>) -> Option<Errno> {
        let synced = or_plain_sync(full.map_err(Into::into), || Ok(plain?));
        Errno::from_io_error(&synced.err()?)
    }

    #[test]
    fn a_refused_full_sync_falls_back_to_a_plain_one() {
        for refusal in [Errno::NOTSUP, Errno::NOTTY, Errno::INVAL] {
            assert_eq!(outcome(Err(refusal), Ok(())), None);
            assert_eq!(outcome(Err(refusal), Err(Errno::IO)), Some(Errno::IO));
        }
    }

    #[test]
    fn a_full_sync_that_ran_is_not_repeated() {
        assert_eq!(outcome(Ok(()), Err(Errno::IO)), None);
        for failure in [Errno::IO, Errno::NOSPC] {
            assert_eq!(outcome(Err(failure), Ok(())), Some(failure));
        }
    }
}
