//! Keeps the start of a parcel whose transfer was cut, for any later exchange or bundle to go on with.

use bayou_certs::DeviceId;

use crate::contents::Moment;
use crate::log::ids::ShortHash;
use crate::store::names::local;
use crate::store::table::{Readable, Table};
use crate::{Replica, Result};

/// Cut parcels kept on disk. One more pushes out the smallest.
const KEPT_PARTIALS: usize = 4;

/// The start of a compressed parcel.
pub(super) struct Partial {
    pub id: ShortHash,
    pub bytes: Vec<u8>,
    /// The peer that was sending it; `None` for a bundle.
    pub from: Option<DeviceId>,
    /// Whether some of it is on disk.
    is_stored: bool,
}

impl Partial {
    pub(super) fn empty(id: ShortHash) -> Self {
        Self { id, bytes: Vec::new(), from: None, is_stored: false }
    }

    pub(super) fn load(now: &Moment, id: ShortHash) -> Result<Self> {
        let Some((_, key)) = kept(&now.local)?.into_iter().find(|(_, key)| key.ends_with(&id))
        else {
            return Ok(Self::empty(id));
        };
        let bytes = now.local.get(&key)?.map(|bytes| bytes.to_vec()).unwrap_or_default();
        Ok(Self { id, bytes, from: None, is_stored: true })
    }

    pub(super) fn keep(self, replica: &mut Replica) -> Result<()> {
        replica.keep_progress(|records| {
            let (same, others): (Vec<_>, Vec<_>) =
                kept(records)?.into_iter().partition(|(_, key)| key.ends_with(&self.id));
            for (_, key) in others.iter().rev().skip(KEPT_PARTIALS - 1).chain(&same) {
                records.remove(key)?;
            }
            records.put(&[&prefix_of(self.from), &self.id[..]].concat(), &self.bytes).map(drop)
        })
    }

    /// Gives the bytes, and leaves none of them on disk.
    pub(super) fn finish(self, replica: &mut Replica) -> Result<Vec<u8>> {
        if self.is_stored {
            replica.keep_progress(|records| {
                let same = kept(records)?.into_iter().filter(|(_, key)| key.ends_with(&self.id));
                same.into_iter().try_for_each(|(_, key)| records.remove(&key).map(drop))
            })?;
        }
        Ok(self.bytes)
    }
}

/// Each parcel, with how many of its bytes are here.
pub(super) fn listed(now: &Moment) -> Result<Vec<(ShortHash, u32)>> {
    let kept = kept(&now.local)?;
    Ok(kept.iter().filter_map(|(bytes, key)| Some((*key.last_chunk()?, *bytes as u32))).collect())
}

/// Call this when a peer has sent all that it has, so that what it once began is of no more use.
pub(crate) fn forget_partials_from(replica: &mut Replica, peer: DeviceId) -> Result<()> {
    let prefix = prefix_of(Some(peer));
    if replica.moment()?.local.prefixed(&prefix)?.next().is_none() {
        return Ok(());
    }
    replica.keep_progress(|records| records.remove_prefixed(&prefix))
}

/// The size and the key of each, smallest first.
fn kept(records: &Table<impl Readable>) -> Result<Vec<(usize, Vec<u8>)>> {
    let all = records.prefixed(local::PARTIAL)?;
    let all = all.map(|entry| entry.map(|entry| (entry.value.len(), entry.key().to_vec())));
    let mut all = all.collect::<Result<Vec<_>>>()?;
    all.sort_unstable();
    Ok(all)
}

fn prefix_of(peer: Option<DeviceId>) -> Vec<u8> {
    [local::PARTIAL, peer.as_ref().map_or(&[][..], |peer| peer.as_bytes())].concat()
}
