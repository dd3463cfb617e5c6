//! The revocations that a device knows: a set that only grows, whatever happens to the commits.

use std::collections::BTreeMap;
use std::sync::Arc;

use bayou_certs::{Certificate, Revocation, RevocationSet};

use super::{Replica, Txn};
use crate::log::ids::{ShortHash, short};
use crate::store::tables::local;
use crate::{Error, Event, Result, limits};

#[derive(Clone, Default)]
pub(crate) struct Revoked {
    by_id: BTreeMap<ShortHash, Revocation>,
    set: RevocationSet,
}

impl Revoked {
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
    pub(crate) fn against(&self, chain: &Certificate) -> Option<&Revocation> {
        self.by_id.values().find(|revocation| revocation.voids(chain))
    }
}

impl FromIterator<Revocation> for Revoked {
    fn from_iter<I: IntoIterator<Item = Revocation>>(revocations: I) -> Self {
        let mut revoked = Self::default();
        revocations.into_iter().for_each(|revocation| revoked.insert(revocation));
        revoked
    }
}

impl Replica {
    /// Every revocation that this replica knows, encoded.
    pub fn revocations(&self) -> Vec<Vec<u8>> {
        self.revoked().apart_from(&[]).map(|revocation| revocation.bytes().to_vec()).collect()
    }

    /// Takes revocations, whoever carried them. Every uncommitted write that they cover is denied.
    pub fn add_revocations(&mut self, mut revocations: Vec<Revocation>) -> Result<()> {
        if self.has_left() {
            return Err(Error::unauthorized(
                "this device has retired from the collection, so no sync would carry a revocation from here; \
                 revoke on a member, with the root key if need be",
            ));
        }
        revocations.retain(|revocation| !self.revoked().contains(revocation));
        for revocation in &revocations {
            Revocation::verify(self.root(), revocation.bytes())
                .map_err(|error| Error::from(error).at("the revocation"))?;
        }
        if revocations.is_empty() { Ok(()) } else { self.transact(|txn| txn.revoke(revocations)) }
    }
}

impl Txn<'_, '_> {
    fn revoke(&mut self, revocations: Vec<Revocation>) -> Result<()> {
        let before = self.memory.revoked.clone();
        for revocation in revocations {
            self.layer
                .tables
                .local
                .put(&[local::REVOCATION, &revocation.id()].concat(), revocation.bytes())?;
            Arc::make_mut(&mut self.memory.revoked).insert(revocation);
        }
        self.changed = true;
        let now = self.memory.revoked.clone();
        if let (Ok(()), Err(error)) =
            (before.set.check(&self.context.chain), now.set.check(&self.context.chain))
        {
            self.news.events.push(Event::Revoked { reason: error.to_string() });
        }
        for tip in self.layer.meta.tips.clone() {
            // A further revocation can change the reason, which every replica must give alike.
            if now
                .set
                .check(&self.layer.tables.chain_of(self.context.chain.root(), tip.log)?)
                .is_ok()
            {
                continue;
            }
            for key in self.run_keys_of(tip.log)? {
                if let Some((run, _)) = self.layer.tables.run(self.collection(), key)? {
                    self.spoil_run(&run);
                }
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::codec;
    use crate::sync::message::Message;
    use crate::testing::World;

    #[test]
    fn more_revocations_than_a_message_lists_can_still_be_compared() {
        let world = World::new(1, 1);
        let chain = world.replica(0).certificate().clone();
        let any = Revocation::issue(&world.root, &world.root_key, None, &[chain]).unwrap();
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
