//! Lets a rebuild read past the pages of an old store that fail their checks.
//!
//! After one failed read redb refuses all others. So it is given, in the place of such a page, a leaf
//! that is safe to walk: the page itself if that still is one, and else one whose only entry is unreadable.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use redb::{BackendError, StorageBackend};

use super::backend::FileHealth;
use super::leaves::{UNREADABLE_LEAF, soundness_of_entries};
use super::pages::{Found, PAGE_BYTES};

#[derive(Debug)]
pub(super) struct Patched {
    pub file: Found,
    /// Not set while redb reads its own tables, whose entries have no checksums.
    pub may_patch: Arc<AtomicBool>,
    pub health: Arc<FileHealth>,
}

impl Patched {
    fn file(&self) -> &dyn StorageBackend {
        match &self.file {
            Found::Checked(pages) => &**pages,
            Found::Unchecked(file) => &**file,
        }
    }
}

impl StorageBackend for Patched {
    fn len(&self) -> Result<u64, BackendError> {
        self.file().len()
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Result<(), BackendError> {
        let may_patch = offset > 0 && self.may_patch.load(Ordering::Acquire);
        let (Found::Checked(pages), true) = (&self.file, may_patch) else {
            return self.file().read(offset, out);
        };
        if pages.read_pages(offset / PAGE_BYTES, out)?.is_some() {
            let sound = soundness_of_entries(out);
            if !sound.contains(&true) {
                out[..UNREADABLE_LEAF.len()].copy_from_slice(&UNREADABLE_LEAF);
            }
            // A leaf with a bad entry among good ones tells of its damage by itself.
            if !sound.contains(&true) || !sound.contains(&false) {
                self.health.has_patched.store(true, Ordering::Release);
            }
        }
        Ok(())
    }

    fn set_len(&self, len: u64) -> Result<(), BackendError> {
        self.file().set_len(len)
    }

    fn sync_data(&self) -> Result<(), BackendError> {
        self.file().sync_data()
    }

    fn write(&self, offset: u64, data: &[u8]) -> Result<(), BackendError> {
        self.file().write(offset, data)
    }
}
