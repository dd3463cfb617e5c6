//! Makes a small transaction durable with one short write, where redb would write a dozen pages.
//!
//! Such a transaction goes to the journal, and to redb's memory only. A checkpoint is a commit that
//! redb itself makes durable. Each begins a round with an id that no copy of the store shares, and
//! the journal is then written again from its start. `docs/formats.md` specifies the records.
//!
//! A last record that is damaged would look like one that a crash tore, and be dropped. So each is
//! written with a *spare*: a copy on the next page, with every bit inverted so that release 1 does
//! not take it for a record. The next record writes over the spare.
//!
//! Beside an encrypted store, each record's changes are sealed, and bound to its place.

use redb::{BackendError, StorageBackend};
use serde::{Deserialize, Serialize};
use serde_bytes::Bytes;

use super::failure::storage_error;
use crate::secrecy::{Cipher, SEAL_BYTES};
use crate::{Error, Result, codec};

/// A transaction that changes more than this is a checkpoint.
const RECORD_BYTES: usize = 128 << 10;
/// This bounds the work of opening after a crash. It is part of the format: no more is ever read.
const JOURNAL_BYTES: u64 = 1 << 20;
const SMALLEST_FILE_BYTES: u64 = 64 << 10;
/// A change dirties about a page, and redb keeps half of its cache for dirty pages. If a round fits
/// there, it can be replayed on a full disk.
const CACHE_BYTES_PER_CHANGE: usize = 2 * 4096;

const PAGE_BYTES: u64 = 4096;
const ROUND_BYTES: usize = 16;
/// Round, number, length.
const HEADER_BYTES: usize = ROUND_BYTES + 4 + 4;
const CHECKSUM_BYTES: usize = 4;

/// Names a record. A store keeps the place of the first one that it lacks.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Place {
    pub round: [u8; ROUND_BYTES],
    pub number: u32,
}

impl Place {
    pub(super) fn next(self) -> Self {
        Self { number: self.number.wrapping_add(1), ..self }
    }

    /// Whether these bytes are what is left of this record, even if one field of it is damaged.
    fn seems_to_start(self, bytes: &[u8]) -> bool {
        bytes.split_at_checked(ROUND_BYTES).is_some_and(|(round, rest)| {
            round == self.round || rest.starts_with(&self.number.to_be_bytes())
        })
    }
}

/// One entry as a transaction left it.
#[derive(Serialize, Deserialize)]
pub(super) struct Edit<'a> {
    pub table: &'a str,
    pub key: &'a Bytes,
    #[serde(borrow)]
    pub value: Option<&'a Bytes>,
}

/// Encoded changes, in order.
#[derive(Default)]
pub(super) struct Edits {
    bytes: Vec<u8>,
    count: usize,
    /// There are more than a record holds, and none are kept.
    is_bulk: bool,
}

impl Edits {
    pub(super) fn bulk() -> Self {
        Self { is_bulk: true, ..Self::default() }
    }

    pub(super) fn note(&mut self, table: &str, key: &[u8], value: Option<&[u8]>) {
        if self.is_bulk || self.bytes.len() + value.map_or(0, <[u8]>::len) > RECORD_BYTES {
            *self = Self::bulk();
            return;
        }
        let change = Edit { table, key: Bytes::new(key), value: value.map(Bytes::new) };
        self.bytes = codec::encode_onto(std::mem::take(&mut self.bytes), &change);
        self.count += 1;
        if self.bytes.len() > RECORD_BYTES {
            *self = Self::bulk();
        }
    }

    pub(super) fn is_empty(&self) -> bool {
        !self.is_bulk && self.count == 0
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = Result<Edit<'_>>> {
        let mut rest = self.bytes.as_slice();
        std::iter::from_fn(move || {
            let taken = postcard::take_from_bytes(Some(rest).filter(|rest| !rest.is_empty())?);
            rest = taken.as_ref().map_or(&[], |(_, rest)| rest);
            Some(taken.map(|(change, _)| change).map_err(|_| Error::damaged("malformed journal")))
        })
    }
}

pub(super) struct Journal {
    file: Box<dyn StorageBackend>,
    cipher: Option<Cipher>,
    file_bytes: u64,
    most_changes: usize,
    /// `None` until the first checkpoint: a copy of the store may have gone on with the old round.
    round: Option<Round>,
}

struct Round {
    next: Place,
    bytes: u64,
    changes: usize,
}

impl Journal {
    pub(super) fn open(
        file: Box<dyn StorageBackend>,
        cache_bytes: usize,
        cipher: Option<Cipher>,
    ) -> Result<Self> {
        let file_bytes = file.len().map_err(storage_error)?;
        let most_changes = cache_bytes / CACHE_BYTES_PER_CHANGE;
        Ok(Self { file, cipher, file_bytes, most_changes, round: None })
    }

    pub(super) fn is_empty(&self) -> bool {
        self.file_bytes == 0
    }

    fn read(&self) -> Result<Vec<u8>> {
        let mut bytes = vec![0; self.file_bytes.min(JOURNAL_BYTES) as usize];
        self.file.read(0, &mut bytes).map(|()| bytes).map_err(storage_error)
    }

    /// The changes of every record that can be read, of whatever round, and whether there are signs
    /// of one that cannot. A last record that a crash tore is such a sign too.
    pub(super) fn every_change(&self) -> Result<(Edits, bool)> {
        let (mut bytes, mut changes) = (self.read()?, Edits::default());
        if let Some((first, ..)) = record(&bytes) {
            mend_from_spare(&mut bytes, first);
        }
        let mut rest = bytes.as_slice();
        let mut has_gap = record(rest).is_none() && rest.iter().any(|byte| *byte != 0);
        let mut last = None::<Place>;
        while let Some((place, body, after)) =
            (0..rest.len()).find_map(|start| record(&rest[start..]))
        {
            let skips_some =
                last.is_some_and(|last| last.round == place.round && last.next() != place);
            has_gap |=
                skips_some || (record(after).is_none() && place.next().seems_to_start(after));
            has_gap |= self.take_body(&mut changes, place, body).is_err();
            (rest, last) = (after, Some(place));
        }
        Ok((changes, has_gap))
    }

    /// The changes of the records from `place` on, which it makes sure are on disk, and the place after.
    pub(super) fn backlog(&self, place: Place) -> Result<(Edits, Place)> {
        let mut bytes = self.read()?;
        let spare = mend_from_spare(&mut bytes, place);
        let (mut changes, mut end, mut rest) = (Edits::default(), place, bytes.as_slice());
        let mut expected = Place { number: 0, ..place };
        while let Some((body, after)) = record(rest)
            .and_then(|(found, body, after)| (found == expected).then_some((body, after)))
        {
            if expected.number >= place.number {
                self.take_body(&mut changes, expected, body)?;
                end = expected.next();
            }
            (expected, rest) = (expected.next(), after);
        }
        let is_later = |start| {
            rest[start..].starts_with(&place.round)
                && record(&rest[start..]).is_some_and(|(found, ..)| found.number >= end.number)
        };
        // No crash explains an unreadable record before a later one. A whole record of another round
        // is no damage, though: the journal is that of a later store.
        if record(rest).is_none()
            && (spare.is_some_and(|number| number >= end.number) || (0..rest.len()).any(is_later))
        {
            return Err(Error::damaged("a record of the journal is unreadable"));
        }
        if end != place {
            // After a sync that failed, the system may hold bytes that it will never write.
            let records = &bytes[..bytes.len() - rest.len()];
            self.file
                .write(0, records)
                .and_then(|()| self.file.sync_data())
                .map_err(storage_error)?;
        }
        Ok((changes, end))
    }

    fn take_body(&self, changes: &mut Edits, place: Place, body: &[u8]) -> Result<()> {
        match &self.cipher {
            Some(cipher) => changes.bytes.extend(
                cipher
                    .open(&codec::encode(&place), body)
                    .ok_or_else(|| Error::damaged("a record of the journal was altered"))?,
            ),
            None => changes.bytes.extend(body),
        }
        Ok(())
    }

    /// Call this once a checkpoint that names `first` is on disk.
    pub(super) fn begin_round(&mut self, first: Place) {
        self.round = Some(Round { next: first, bytes: 0, changes: 0 });
    }

    /// Where these changes would go, if there is room.
    pub(super) fn place_for(&self, changes: &Edits) -> Option<Place> {
        let round = self.round.as_ref()?;
        let seal_bytes = if self.cipher.is_some() { SEAL_BYTES } else { 0 };
        let size = (HEADER_BYTES + seal_bytes + changes.bytes.len() + CHECKSUM_BYTES) as u64;
        let fits = !changes.is_bulk
            && spare_offset(round.bytes + size) + size <= JOURNAL_BYTES
            && round.changes + changes.count <= self.most_changes;
        fits.then_some(round.next)
    }

    /// Writes changes that have a [place](Self::place_for). They are on disk when this returns `Ok`.
    pub(super) fn append(&mut self, changes: &Edits) -> Result<()> {
        let Round { next, bytes: start, changes: count } =
            self.round.take().expect("the changes have a place");
        let sealed =
            self.cipher.as_ref().map(|cipher| cipher.seal(&codec::encode(&next), &changes.bytes));
        let body = sealed.as_ref().unwrap_or(&changes.bytes);
        let (number, length) = (next.number.to_be_bytes(), (body.len() as u32).to_be_bytes());
        let mut record = [&next.round[..], &number, &length, body].concat();
        record.extend(crc32fast::hash(&record).to_be_bytes());
        let end = start + record.len() as u64;
        let spare = inverted(&record);
        record.resize((spare_offset(end) - start) as usize, 0);
        record.extend(spare);
        self.grow_to(start + record.len() as u64)
            .and_then(|()| self.file.write(start, &record))
            .and_then(|()| self.file.sync_data())
            .map_err(storage_error)?;
        self.round = Some(Round { next: next.next(), bytes: end, changes: count + changes.count });
        Ok(())
    }

    /// Fills ahead with zeros, since a sync is far quicker if it allocates nothing.
    fn grow_to(&mut self, end: u64) -> Result<(), BackendError> {
        if end > self.file_bytes {
            let size = end.next_power_of_two().max(SMALLEST_FILE_BYTES);
            self.file.set_len(size)?;
            self.file.write(self.file_bytes, &vec![0; (size - self.file_bytes) as usize])?;
            self.file_bytes = size;
        }
        Ok(())
    }

    /// Gives the file's space back. Call this right after a checkpoint.
    pub(super) fn truncate(&mut self) -> Result<()> {
        self.file.set_len(0).map_err(storage_error)?;
        self.file_bytes = 0;
        Ok(())
    }
}

/// The place and the changes of the record at the start of `bytes`, and what follows it.
fn record(bytes: &[u8]) -> Option<(Place, &[u8], &[u8])> {
    let (round, rest) = bytes.split_first_chunk()?;
    let (number, rest) = rest.split_first_chunk()?;
    let (length, rest) = rest.split_first_chunk()?;
    let (body, rest) = rest.split_at_checked(u32::from_be_bytes(*length) as usize)?;
    let (checksum, rest) = rest.split_first_chunk::<CHECKSUM_BYTES>()?;
    let place = Place { round: *round, number: u32::from_be_bytes(*number) };
    (crc32fast::hash(&bytes[..HEADER_BYTES + body.len()]).to_be_bytes() == *checksum)
        .then_some((place, body, rest))
}

fn spare_offset(record_end: u64) -> u64 {
    record_end.next_multiple_of(PAGE_BYTES)
}

fn inverted(bytes: &[u8]) -> Vec<u8> {
    bytes.iter().map(|byte| !byte).collect()
}

/// Puts the newest spare of `of`'s round in the place of the first unreadable record, if it is a copy of
/// that. Gives the spare's number.
fn mend_from_spare(bytes: &mut [u8], of: Place) -> Option<u32> {
    let start = inverted(&of.round);
    let pages = (0..bytes.len()).step_by(PAGE_BYTES as usize);
    let spares = pages.filter(|page| bytes[*page..].starts_with(&start)).filter_map(|page| {
        let longest =
            bytes.len().min(page + HEADER_BYTES + SEAL_BYTES + RECORD_BYTES + CHECKSUM_BYTES);
        let mut copy = inverted(&bytes[page..longest]);
        let (number, unused) = record(&copy).map(|(place, _, rest)| (place.number, rest.len()))?;
        copy.truncate(copy.len() - unused);
        Some((number, copy))
    });
    let (number, copy) = spares.max_by_key(|(number, _)| *number)?;
    let (mut expected, mut rest) = (Place { number: 0, ..of }, &*bytes);
    while let Some((_, _, after)) = record(rest).filter(|(found, ..)| *found == expected) {
        (expected, rest) = (expected.next(), after);
    }
    if number == expected.number && record(rest).is_none() {
        let offset = bytes.len() - rest.len();
        bytes.get_mut(offset..offset + copy.len())?.copy_from_slice(&copy);
    }
    Some(number)
}
