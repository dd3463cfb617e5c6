//! Decides how many items go in one parcel.

use crate::limits;

pub(super) struct Room {
    bytes: usize,
    items: usize,
}

impl Room {
    pub(super) fn of(bytes: usize) -> Self {
        Self { bytes, items: 0 }
    }

    /// An item that is larger than the room goes alone. Its parcel is then the same whatever the room
    /// is, so any later contact can finish it.
    pub(super) fn admits(&mut self, bytes: usize) -> bool {
        let fits = self.items == 0 || (bytes <= self.bytes && self.items < limits::LIST_ITEMS);
        if fits {
            (self.bytes, self.items) = (self.bytes.saturating_sub(bytes), self.items + 1);
        }
        fits
    }
}
