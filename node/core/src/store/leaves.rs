//! Finds entries in a damaged file without redb, by looking at every page as if it were a leaf.
//!
//! This needs neither the file's header nor any branch. It also finds the older copies of entries
//! that free pages hold, and cannot tell which table an entry is from. In a plain file it goes by the
//! entries' own checksums, and so saves the rest of a page that fails its check.

use std::collections::BTreeMap;
use std::ops::Range;

use redb::{BackendError, StorageBackend};

use super::failure::{disk_error, storage_error};
use super::pages::{Found, Pages, Suspect};
use super::table::unsealed;
use crate::{Disk, Result};

const PAGE_BYTES: usize = 4096;
/// redb starts a leaf with this byte, a spare one, and the number of entries. Then come where each
/// key ends, where each value ends, the keys, and the values.
const LEAF: u8 = 1;
const COUNT_END: usize = 4;
const OFFSET_BYTES: usize = 4;
/// Its one key sorts last, and its value is too short for a checksum.
pub(super) const UNREADABLE_LEAF: [u8; 13] = [LEAF, 0, 1, 0, 13, 0, 0, 0, 13, 0, 0, 0, 0xff];
/// Several times the largest block.
const LARGEST_LEAF_BYTES: usize = 64 << 20;

pub(crate) struct Leaves {
    file: Source,
    /// Where each value is, by its key and its hash.
    places: BTreeMap<(Vec<u8>, [u8; 32]), (u64, usize)>,
}

impl Leaves {
    /// Notes the entries whose checksums hold, and that are wanted.
    pub(crate) fn search(
        disk: &dyn Disk,
        is_wanted: impl Fn(&[u8], &[u8]) -> bool,
    ) -> Result<Self> {
        let file = Source::open(disk)?;
        let (size, mut places) = (file.len().map_err(storage_error)?, BTreeMap::new());
        for start in (0..size).step_by(PAGE_BYTES) {
            let Some((leaf, parts)) = leaf_at(&file, start, size) else { continue };
            let (keys, values) = parts.split_at(parts.len() / 2);
            for (key, sealed) in keys.iter().map(|key| &leaf[key.clone()]).zip(values) {
                let value = unsealed(key, &leaf[sealed.clone()]);
                if let Some(value) = value.filter(|value| is_wanted(key, value)) {
                    let place = (start + sealed.start as u64, value.len());
                    places.insert((key.to_vec(), *blake3::hash(value).as_bytes()), place);
                }
            }
        }
        Ok(Self { file, places })
    }

    /// The values under the keys of one shape, in the order of those keys.
    pub(crate) fn values(
        &self,
        fits: impl Fn(&[u8]) -> bool,
    ) -> impl Iterator<Item = Result<Vec<u8>>> {
        self.places.iter().filter(move |((key, _), _)| fits(key)).map(|(_, &(start, length))| {
            let mut value = vec![0; length];
            self.file.read(start, &mut value).map(|()| value).map_err(storage_error)
        })
    }
}

enum Source {
    Plain(Box<dyn StorageBackend>),
    Encrypted(Box<Pages>),
}

impl Source {
    fn open(disk: &dyn Disk) -> Result<Self> {
        let open = || disk.open().map_err(disk_error);
        Ok(match Pages::open(open()?, disk.keys().as_ref(), Suspect::default()) {
            Ok(Found::Checked(pages)) if pages.is_encrypted() => Self::Encrypted(pages),
            _ => Self::Plain(open()?),
        })
    }

    fn len(&self) -> Result<u64, BackendError> {
        match self {
            Self::Plain(file) => file.len(),
            Self::Encrypted(pages) => pages.len(),
        }
    }

    fn read(&self, start: u64, out: &mut [u8]) -> Result<(), BackendError> {
        let pages = match self {
            Self::Plain(file) => return file.read(start, out),
            Self::Encrypted(pages) => pages,
        };
        let skipped = start as usize % PAGE_BYTES;
        let mut whole = vec![0; (skipped + out.len()).next_multiple_of(PAGE_BYTES)];
        pages.read(start - skipped as u64, &mut whole)?;
        out.copy_from_slice(&whole[skipped..][..out.len()]);
        Ok(())
    }
}

/// For each entry of a page that is laid out as a leaf, whether its checksum holds.
pub(super) fn soundness_of_entries(page: &[u8]) -> Vec<bool> {
    let (leaf, parts) =
        leaf_from(|length| page.get(..length).map(<[u8]>::to_vec)).unwrap_or_default();
    let (keys, values) = parts.split_at(parts.len() / 2);
    let entries = keys.iter().cloned().zip(values.iter().cloned());
    entries.map(|(key, value)| unsealed(&leaf[key], &leaf[value]).is_some()).collect()
}

/// The bytes of what looks like a leaf, and where in them each key and then each value is.
type Leaf = (Vec<u8>, Vec<Range<usize>>);

fn leaf_at(file: &Source, start: u64, size: u64) -> Option<Leaf> {
    leaf_from(|length| {
        let fits = length <= LARGEST_LEAF_BYTES && start + length as u64 <= size;
        let mut bytes = fits.then(|| vec![0; length])?;
        file.read(start, &mut bytes).ok().map(|()| bytes)
    })
}

/// `read` gives so many of its first bytes.
fn leaf_from(read: impl Fn(usize) -> Option<Vec<u8>>) -> Option<Leaf> {
    let [LEAF, _, low, high] = read(COUNT_END)?[..] else { return None };
    let mut end = COUNT_END + 2 * OFFSET_BYTES * usize::from(u16::from_le_bytes([low, high]));
    let mut parts = Vec::new();
    for offset in read(end)?[COUNT_END..].as_chunks().0 {
        let next = Some(u32::from_le_bytes(*offset) as usize).filter(|next| *next >= end)?;
        parts.push(std::mem::replace(&mut end, next)..next);
    }
    Some((read(end)?, parts))
}
