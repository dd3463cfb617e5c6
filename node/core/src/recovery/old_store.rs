//! Reads from a damaged store whatever still proves itself: revocations, blocks and runs are all signed.

use std::sync::Arc;

use bayou_certs::Root;

use crate::chain::StoredBlock;
use crate::contents::{Moment, own_certificate};
use crate::log::ids::RunKey;
use crate::panics::unpanicked;
use crate::pending::StoredRun;
use crate::store::leaves::Leaves;
use crate::store::names::{self, local};
use crate::store::table::{ReadOnly, Table};
use crate::store::{Store, journal_entries};
use crate::{Disk, Error, Result, codec};

pub(crate) struct OldStore {
    disk: Arc<dyn Disk>,
    store: Option<Store<Moment>>,
    /// `None` if redb cannot read the file.
    file: Option<Arc<Moment>>,
}

/// A kind of signed entry.
#[derive(Clone, Copy)]
pub(crate) enum SignedKind {
    Revocation,
    Block,
    Run,
}

impl SignedKind {
    /// In the order in which they must be taken.
    const ALL: [Self; 3] = [Self::Revocation, Self::Block, Self::Run];

    /// The name of their table, and how their keys start.
    fn place(self) -> (&'static str, &'static [u8]) {
        match self {
            Self::Revocation => (names::LOCAL, local::REVOCATION),
            Self::Block => (names::BLOCKS, &[]),
            Self::Run => (names::RUNS, &[]),
        }
    }

    /// Says whether all could be read.
    fn each_in(self, file: &Moment, mut take: impl FnMut(&[u8])) -> bool {
        let table = match self {
            Self::Revocation => &file.local,
            Self::Block => file.chain.stored_blocks(),
            Self::Run => file.pending.stored_runs(),
        };
        each_readable(table, self.place().1, |_, value| {
            take(value);
            Ok(())
        })
    }

    /// This and [`fits_value`](Self::fits_value) tell it from the entries of other tables.
    fn fits_key(self, key: &[u8]) -> bool {
        match self {
            Self::Revocation => key.starts_with(local::REVOCATION),
            Self::Block => key.len() == size_of::<u64>(),
            Self::Run => key.len() == size_of::<RunKey>(),
        }
    }

    fn fits_value(self, value: &[u8]) -> bool {
        match self {
            Self::Revocation => true,
            Self::Block => StoredBlock::decode(value).is_ok(),
            Self::Run => codec::decode_stored::<StoredRun>(value, "run").is_ok(),
        }
    }
}

impl OldStore {
    pub(crate) fn open(disk: Arc<dyn Disk>, root: &Root, cache_bytes: usize) -> Self {
        let store =
            Store::open_damaged(disk.clone(), cache_bytes).inspect_err(warn_unreadable).ok();
        let file = store
            .as_ref()
            .and_then(|store| Moment::latest(store, root).inspect_err(warn_unreadable).ok());
        // A file that was cut to nothing opens as a new store.
        let file =
            file.filter(|file| !matches!(unpanicked(|| own_certificate(&file.local)), Ok(None)));
        // Without its bookkeeping, it would seem to be one too.
        let file = file.filter(|_| !store.as_ref().is_some_and(Store::has_patched));
        Self { disk, store, file }
    }

    /// Whether a read has come to a page that fails its check, on which entries may be missing.
    pub(crate) fn has_met_damage(&self) -> bool {
        self.store.as_ref().is_some_and(Store::has_patched)
    }

    pub(crate) fn file(&self) -> Option<&Moment> {
        self.file.as_deref()
    }

    /// Hands over each signed entry, from the tables or else from any page, and from the journal.
    ///
    /// `take` says whether all that an entry follows was there. This says whether there was no gap at all.
    pub(crate) fn each_signed(
        &self,
        mut take: impl FnMut(SignedKind, &[u8]) -> Result<bool>,
    ) -> bool {
        let file = self
            .file()
            .filter(|file| SignedKind::ALL.iter().all(|kind| kind.each_in(file, |_| {})))
            .filter(|_| !self.has_met_damage());
        let is_signed = |key: &[u8], value: &[u8]| {
            SignedKind::ALL.iter().any(|kind| kind.fits_key(key) && kind.fits_value(value))
        };
        let leaves = file
            .is_none()
            .then(|| Leaves::search(&*self.disk, is_signed).inspect_err(warn_unreadable));
        let journal = journal_entries(&*self.disk).inspect_err(warn_unreadable);
        let (journal, has_gap) = journal.unwrap_or((Default::default(), true));
        let mut is_whole = file.is_some() && !has_gap;
        for kind in SignedKind::ALL {
            let mut take = |value: Result<&[u8]>| {
                let taken = value.and_then(|value| take(kind, value));
                is_whole &= taken.inspect_err(warn_unreadable) == Ok(true);
            };
            if let Some(file) = file {
                kind.each_in(file, |value| take(Ok(value)));
            }
            for value in
                leaves.iter().flatten().flat_map(|leaves| leaves.values(|key| kind.fits_key(key)))
            {
                take(value.as_deref().map_err(Error::clone));
            }
            let (name, prefix) = kind.place();
            for ((table, key), values) in &journal {
                if table == name && key.starts_with(prefix) {
                    values.iter().for_each(|value| take(Ok(value)));
                }
            }
        }
        is_whole
    }
}

impl Drop for OldStore {
    fn drop(&mut self) {
        self.file = None;
        self.store.iter().for_each(Store::close);
    }
}

fn warn_unreadable(error: &Error) {
    tracing::warn!(%error, "part of the old store could not be used");
}

/// Passes over entries that fail, and stops only where the table itself cannot be walked further.
/// Says whether it did neither.
pub(crate) fn each_readable(
    table: &Table<ReadOnly>,
    prefix: &[u8],
    mut take: impl FnMut(&[u8], &[u8]) -> Result<()>,
) -> bool {
    let walked = unpanicked(|| {
        let (mut is_whole, mut entries) = (true, table.prefixed(prefix)?);
        // A damaged branch can lead round in a circle, or past entries.
        let mut unseen = table.len()?;
        for entry in entries.by_ref().take(unseen as usize) {
            unseen -= 1;
            let taken = entry.and_then(|entry| take(entry.key(), &entry.value));
            is_whole &= taken.inspect_err(warn_unreadable).is_ok();
        }
        Ok(is_whole && entries.next().is_none() && (unseen == 0 || !prefix.is_empty()))
    });
    walked.inspect_err(warn_unreadable) == Ok(true)
}
