//! Removes every file of a collection, so that a kill leaves either all of it or, in the end, none.

use std::fs;

use bayou_certs::{CollectionId, files};
use bayou_core::Result;

use super::directory::Directory;
use super::names::{COLLECTIONS, FORGETTING, STORE};
use super::plain::{at, replace_file};

impl Directory {
    /// Call it with the store closed.
    pub(crate) fn erase(&self, id: CollectionId) -> Result<()> {
        let (mark, folder) = (self.file(id, FORGETTING), self.path().join(COLLECTIONS));
        // A full disk may have no room for the mark, and is a good reason to erase.
        if let Err(error) = replace_file(&mark, &[]) {
            tracing::debug!(%error, "erasing without a mark");
        }
        let prefix = format!("{id}.");
        for entry in fs::read_dir(&folder).map_err(at(&folder))? {
            let entry = entry.map_err(at(&folder))?;
            let path = entry.path();
            if path == mark || !entry.file_name().to_string_lossy().starts_with(&prefix) {
                continue;
            }
            // A store may lie on another disk. A root key that is kept elsewhere stays there.
            if path == self.file(id, STORE) && path.is_symlink() && path.exists() {
                files::destination(&path).and_then(fs::remove_file).map_err(at(&path))?;
            }
            fs::remove_file(&path).map_err(at(&path))?;
        }
        files::sync_parent(&mark).map_err(at(&folder))?;
        let _ = fs::remove_file(&mark);
        // A mark that came back after a power cut would erase the collection that was joined anew.
        files::sync_parent(&mark).map_err(at(&folder))
    }

    /// Goes on where a process was killed. Call it with the lock held, and no store open.
    pub(crate) fn finish_erasing(&self) -> Result<()> {
        self.list(FORGETTING)?.into_iter().try_for_each(|id| self.erase(id))
    }
}
