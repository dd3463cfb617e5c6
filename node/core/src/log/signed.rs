//! The envelope of every signed record: a version byte, the content, and an Ed25519 signature.

use bayou_certs::{CollectionId, DeviceId, DeviceKey};
use serde::{Deserialize, Serialize};

use super::ids::{Hash, hash_of};
use crate::{Error, Level, Result, codec};

/// What checking a record's signature takes, and the record's name.
#[derive(Clone, Debug)]
pub(crate) struct Seal {
    /// Covers the kind of record and its collection, so that it counts nowhere else.
    message: Hash,
    signature: [u8; 64],
}

/// A kind of record.
#[derive(Clone, Copy)]
pub(crate) struct Kind {
    pub name: &'static str,
    /// The highest version byte that such a record can have.
    pub newest: Level,
}

impl Seal {
    pub(crate) fn sign(
        kind: Kind,
        level: Level,
        collection: CollectionId,
        key: &DeviceKey,
        content: &impl Serialize,
    ) -> Vec<u8> {
        let mut bytes = codec::encode_onto(vec![level.number()], content);
        bytes.extend(key.sign(&hash_of(kind.name, &[collection.as_bytes(), &bytes])));
        bytes
    }

    /// Decodes a record. Its signature is not yet checked.
    pub(crate) fn open<'a, T: Deserialize<'a>>(
        Kind { name: kind, newest }: Kind,
        collection: CollectionId,
        bytes: &'a [u8],
    ) -> Result<(T, Self)> {
        let (signed, signature) =
            bytes.split_last_chunk().ok_or_else(|| Error::invalid(format!("malformed {kind}")))?;
        let content = codec::decode(codec::unversion(signed, kind, newest.number())?, kind)?;
        let message = hash_of(kind, &[collection.as_bytes(), signed]);
        Ok((content, Self { message, signature: *signature }))
    }

    /// Covers the signature too, so whatever names a record vouches for every byte of it.
    pub(crate) fn hash(&self) -> Hash {
        hash_of("bayou record", &[&self.message, &self.signature])
    }

    pub(crate) fn is_by(&self, device: DeviceId) -> bool {
        device.verify(&self.message, &self.signature)
    }

    pub(crate) fn is_verified_by(&self, verifier: &bayou_certs::Verifier) -> bool {
        verifier.verify(&self.message, &self.signature)
    }
}
