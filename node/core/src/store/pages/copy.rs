//! Copies a store page by page, without redb: to encrypt it, or to take in a backup.

use redb::StorageBackend;

use super::PAGE_BYTES;
use super::file::{Found, Pages, Suspect, unchecked_header};
use crate::store::failure::{disk_error, storage_error};
use crate::{Disk, Error, Result};

/// Copies the store in `from`, which it only reads, into the empty file of `to`, under `to`'s keys.
///
/// A page that fails its check is left out, and so fails in the copy too. Most such pages are free.
pub fn copy_store(from: Box<dyn StorageBackend>, to: &dyn Disk) -> Result<()> {
    let keys = to.keys();
    let source = Pages::open(from, keys.as_ref(), Suspect::default())?;
    let header = match &source {
        Found::Checked(pages) => pages.header(),
        Found::Unchecked(file) => unchecked_header(file)?,
    };
    if header.len == 0 {
        return Err(Error::damaged("it is empty"));
    }
    let copy = Pages::open(to.open().map_err(disk_error)?, keys.as_ref(), Suspect::default())?;
    let Found::Checked(copy) = copy else { return Err(Error::failed("the copy's file is in use")) };
    copy.take_after(&header).map_err(storage_error)?;
    let mut page = [0; PAGE_BYTES as usize];
    for number in 1..header.len / PAGE_BYTES {
        let is_sound = match &source {
            Found::Checked(pages) => pages.read_pages(number, &mut page).map(|bad| bad.is_none()),
            Found::Unchecked(file) => file.read(number * PAGE_BYTES, &mut page).map(|()| true),
        };
        if is_sound.map_err(storage_error)? {
            copy.write(number * PAGE_BYTES, &page).map_err(storage_error)?;
        }
    }
    copy.sync_data().map_err(storage_error)
}
