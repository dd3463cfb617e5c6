//! The header of a store's file: redb's own, and where the checks are.
//!
//! It fills one sector, which a disk writes whole or not at all. In a plain file redb's part is where
//! redb would put it, so that release 1 can open the file far enough to refuse it by its version.

use std::ops::Range;

use super::FORMAT;
use super::guard::Guard;
use crate::secrecy::{Keyring, LABEL_BYTES, SEAL_BYTES, key_needed};
use crate::{Error, ErrorKind, Result, codec};

pub(super) const SECTOR_BYTES: usize = 512;
pub(super) type Sector = [u8; SECTOR_BYTES];

pub(super) const REDB_BYTES: usize = 320;
const REDB_MAGIC: &[u8] = b"redb\x1a\n\xa9\r\n";
const FLAGS: usize = 9;
/// Set from opening a file until closing it cleanly.
const OPEN_FLAG: u8 = 2;
const TWO_PHASE_FLAG: u8 = 4;
/// In each of redb's two commit slots, the transaction's number and the slot's checksum.
const SLOTS: [[Range<usize>; 2]; 2] = [[168..176, 176..192], [296..304, 304..320]];

const PLAIN: &[u8] = b"bayou-checked";
const SEALED: &[u8] = b"bayou-sealed\0";
const FIELD_BYTES: usize = 3 * 8 + 1;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Header {
    pub redb: [u8; REDB_BYTES],
    /// The length of the file as redb sees it.
    pub len: u64,
    /// Where the table of checks starts, which is at or after `len`.
    pub checks_at: u64,
    /// A page that has failed its check, or 0.
    pub suspect: u64,
    /// False while the checks only say how a file of release 1 was found.
    pub is_verified: bool,
}

impl Header {
    pub(super) const EMPTY: Self =
        Self { redb: [0; REDB_BYTES], len: 0, checks_at: 0, suspect: 0, is_verified: true };

    pub(super) fn was_left_open(&self) -> bool {
        self.redb[FLAGS] & OPEN_FLAG != 0
    }

    /// Whether redb would still start from `saved`'s commit, as in the first phase of the next.
    pub(super) fn keeps_commit_of(&self, saved: &Self) -> bool {
        saved.redb[FLAGS] & TWO_PHASE_FLAG != 0 && self.redb[FLAGS] == saved.redb[FLAGS]
    }

    /// Whether this copy stands for a first sector that fails its checksum. It does not if release 1
    /// has opened the file since, which commits and leaves the rest of the sector as it was.
    pub(super) fn stands_for(&self, first: &Sector) -> bool {
        let has_new_commit = SLOTS
            .iter()
            .any(|slot| slot.iter().all(|part| first[part.clone()] != self.redb[part.clone()]));
        !is_plain(first) || (!has_new_commit && first[REDB_BYTES..].iter().any(|byte| *byte != 0))
    }

    pub(super) fn encode(&self, guard: &Guard) -> Sector {
        let numbers = [self.len, self.checks_at, self.suspect].map(u64::to_be_bytes);
        let (fields, version) =
            ([numbers.as_flattened(), &[self.is_verified.into()]].concat(), [FORMAT as u8]);
        let bytes = match guard {
            Guard::Plain => [&self.redb[..], PLAIN, &version, &fields].concat(),
            Guard::Sealed(label, cipher) => {
                let sealed = cipher.seal(SEALED, &[&self.redb[..], &fields].concat());
                [SEALED, &version, label, &sealed].concat()
            }
        };
        let mut sector = [0; SECTOR_BYTES];
        sector[..bytes.len()].copy_from_slice(&bytes);
        let (rest, sum) = sector.split_last_chunk_mut().expect("4 of 512 bytes");
        *sum = crc32fast::hash(rest).to_be_bytes();
        sector
    }

    /// Gives `None` for a sector that is no whole header, and an error for a whole one that cannot be read.
    pub(super) fn decode(sector: &Sector, keys: Option<&Keyring>) -> Result<Option<(Self, Guard)>> {
        let (rest, sum) = sector.split_last_chunk().expect("4 of 512 bytes");
        if crc32fast::hash(rest).to_be_bytes() != *sum {
            return Ok(None);
        }
        let unversion = |bytes| {
            codec::unversion(bytes, "the store", FORMAT as u8)
                .map_err(|error| Error::new(ErrorKind::Failed, error))
        };
        if let Some(versioned) = rest.strip_prefix(SEALED) {
            let (label, sealed) =
                unversion(versioned)?.split_first_chunk::<LABEL_BYTES>().expect("it fits");
            let sealed = &sealed[..SEAL_BYTES + REDB_BYTES + FIELD_BYTES];
            return keys.ok_or_else(key_needed)?.read_file(label, |cipher| {
                let bytes = cipher.open(SEALED, sealed)?;
                Some(Some((Self::of(&bytes, &bytes[REDB_BYTES..]), Guard::Sealed(*label, cipher))))
            });
        }
        let Some(versioned) = rest[REDB_BYTES..].strip_prefix(PLAIN) else { return Ok(None) };
        Ok(Some((Self::of(rest, unversion(versioned)?), Guard::Plain)))
    }

    fn of(redb: &[u8], fields: &[u8]) -> Self {
        let number = |index: usize| u64::from_be_bytes(fields.as_chunks().0[index]);
        Self {
            redb: *redb.first_chunk().expect("it fits"),
            len: number(0),
            checks_at: number(1),
            suspect: number(2),
            is_verified: fields[FIELD_BYTES - 1] != 0,
        }
    }
}

/// Whether a file that starts with these bytes is a store that is not encrypted.
pub(in crate::store) fn is_plain(start: &[u8]) -> bool {
    start.starts_with(REDB_MAGIC)
}
