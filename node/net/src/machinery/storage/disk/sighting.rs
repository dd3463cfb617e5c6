//! Looks at a file without asking for its times.
//!
//! Once they have been asked for, Linux 6.13 and later stamps the next write exactly. That write then
//! changes the inode too, which made each flush of the journal half as slow again.

use std::fs::{File, Metadata};
use std::io::{self, Seek, SeekFrom};
use std::os::unix::fs::MetadataExt;
use std::path::Path;

/// Which file was found, and how long it was.
#[derive(Debug)]
pub(super) struct Sighting {
    device: u64,
    inode: u64,
    len: u64,
}

impl Sighting {
    pub(super) fn at(path: &Path) -> io::Result<Self> {
        // Not on Android, where older versions kill a process for this call.
        #[cfg(target_os = "linux")]
        {
            use rustix::fs::{AtFlags, CWD, StatxFlags, makedev, statx};
            let wanted = StatxFlags::INO | StatxFlags::SIZE;
            if let Ok(found) = statx(CWD, path, AtFlags::empty(), wanted)
                && StatxFlags::from_bits_retain(found.stx_mask).contains(wanted)
            {
                let device = makedev(found.stx_dev_major, found.stx_dev_minor);
                return Ok(Self { device, inode: found.stx_ino, len: found.stx_size });
            }
        }
        path.metadata().map(Self::from)
    }

    pub(super) fn is_same_file(&self, other: &Self) -> bool {
        (self.device, self.inode) == (other.device, other.inode)
    }

    pub(super) fn len(&self) -> u64 {
        self.len
    }
}

impl From<Metadata> for Sighting {
    fn from(found: Metadata) -> Self {
        Self { device: found.dev(), inode: found.ino(), len: found.len() }
    }
}

/// This moves the file's position, which reads and writes at an offset do not use.
pub(super) fn len_of(mut file: &File) -> io::Result<u64> {
    file.seek(SeekFrom::End(0))
}
