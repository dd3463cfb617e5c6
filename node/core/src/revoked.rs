//! The revocations that a device knows: a set that only grows, whatever happens to the commits.

use std::collections::BTreeMap;

use bayou_certs::{Certificate, Revocation, RevocationSet, Rights, Root, format_time};

use crate::log::ids::{ShortHash, short};
use crate::store::names::local;
use crate::store::table::{Readable, Table, Writable};
use crate::{Error, Result, Warning, WarningKind, limits};

/// A certificate is named once it has less than this left.
const EXPIRY_WARNING_SECS: u64 = 14 * 24 * 3600;

#[derive(Clone, Default)]
pub(crate) struct Revoked {
    by_id: BTreeMap<ShortHash, Revocation>,
    set: RevocationSet,
}

impl Revoked {
    pub(crate) fn load(records: &Table<impl Readable>, root: &Root) -> Result<Self> {
        let stored = records.prefixed(local::REVOCATION)?;
        stored.map(|pair| Revocation::verify(root, &pair?.value).map_err(Error::damaged)).collect()
    }

    /// Takes a revocation, and keeps it in the store.
    pub(crate) fn save(
        &mut self,
        records: &mut Table<Writable>,
        revocation: Revocation,
    ) -> Result<()> {
        records.put(&[local::REVOCATION, &revocation.id()].concat(), revocation.bytes())?;
        self.insert(revocation);
        Ok(())
    }

    /// Checks that a certificate is neither revoked nor expired, and gives `right`.
    pub(crate) fn authorize(
        &self,
        certificate: &Certificate,
        right: Rights,
        now_secs: u64,
    ) -> Result<()> {
        Ok(certificate.authorize(certificate.device(), right, now_secs, &self.set)?)
    }

    /// Whether a certificate is neither revoked nor expired.
    pub(crate) fn accepts(&self, certificate: &Certificate, now_secs: u64) -> bool {
        self.authorize(certificate, certificate.rights(), now_secs).is_ok()
    }

    /// What is wrong with this device's own certificate, or soon will be.
    pub(crate) fn warning_for(&self, own: &Certificate, now_secs: u64) -> Option<Warning> {
        if let Err(error) = self.authorize(own, own.rights(), now_secs) {
            return Some(Warning::new(
                WarningKind::Unauthorized,
                format!("this device can no longer write or sync: {error}"),
            ));
        }
        let end = own.expires().filter(|end| *end < now_secs + EXPIRY_WARNING_SECS)?;
        Some(Warning::new(
            WarningKind::Expiring,
            format!(
                "this device's certificate expires at {}; join again with a new one",
                format_time(end)
            ),
        ))
    }

    pub(crate) fn set(&self) -> &RevocationSet {
        &self.set
    }

    pub(crate) fn contains(&self, revocation: &Revocation) -> bool {
        self.by_id.contains_key(&short(&revocation.id()))
    }

    pub(crate) fn insert(&mut self, revocation: Revocation) {
        self.set.insert(&revocation);
        self.by_id.insert(short(&revocation.id()), revocation);
    }

    /// As many as a message can list. A peer sends the rest again, which does no harm.
    pub(crate) fn ids(&self) -> Vec<ShortHash> {
        self.by_id.keys().copied().take(limits::LIST_ITEMS).collect()
    }

    /// The same on two devices exactly if they know the same revocations.
    pub(crate) fn fingerprint(&self) -> ShortHash {
        let mut hasher = blake3::Hasher::new();
        self.by_id.keys().for_each(|id| _ = hasher.update(id));
        short(hasher.finalize().as_bytes())
    }

    /// Those that are not among `known`, which is sorted.
    pub(crate) fn apart_from(&self, known: &[ShortHash]) -> impl Iterator<Item = &Revocation> {
        self.by_id
            .iter()
            .filter(|(id, _)| known.binary_search(id).is_err())
            .map(|(_, revocation)| revocation)
    }

    /// A revocation that voids this chain, to show to its holder.
    pub(crate) fn against(&self, certificate: &Certificate) -> Option<&Revocation> {
        self.by_id.values().find(|revocation| revocation.voids(certificate))
    }
}

impl FromIterator<Revocation> for Revoked {
    fn from_iter<I: IntoIterator<Item = Revocation>>(revocations: I) -> Self {
        let mut revoked = Self::default();
        revocations.into_iter().for_each(|revocation| revoked.insert(revocation));
        revoked
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::codec;
    use crate::testing::World;
    use crate::wire::message::Message;

    #[test]
    fn more_revocations_than_a_message_lists_can_still_be_compared() {
        let world = World::new(1, 1);
        let certificate = world.replica(0).certificate().clone();
        let any = Revocation::issue(&world.root, &world.root_key, None, &[certificate]).unwrap();
        let ids = (0..=limits::LIST_ITEMS as u128).map(u128::to_be_bytes);
        let mut revoked =
            Revoked { by_id: ids.map(|id| (id, any.clone())).collect(), ..Revoked::default() };
        let asked = codec::encode(&Message::KnownRevocations(revoked.ids()));
        codec::decode::<Message>(&asked, "message").unwrap();

        let before = revoked.fingerprint();
        revoked.by_id.pop_last();
        assert_ne!(revoked.fingerprint(), before);
    }
}
