//! The X.509 profile: what Bayou puts into certificates and CRLs, and how it reads them back.

pub(crate) mod read;
pub(crate) mod write;

use data_encoding::HEXUPPER;

use crate::{CollectionId, DeviceId, Serial, Terms};

/// The URI that marks a root, which cannot hold its own hash.
const ROOT_URI: &str = "bayou:root";
/// Names the extension that holds the collection's level. It is a UUID under an arc that is open to
/// all, cut into parts that every parser can hold. Release 1 ignores it, since it is not critical.
const LEVEL_OID: [u64; 14] =
    [1, 2, 840, 113556, 1, 8000, 2554, 39851, 21500, 22764, 19541, 44563, 13920484, 7616233];
/// What comes before the level in that extension: the header of a DER integer of one byte.
const LEVEL_HEADER: [u8; 2] = [2, 1];
/// A serial number is this much hash, and then the nonce.
const SERIAL_HASH_BYTES: usize = 12;

/// What a device's certificate says.
#[derive(Debug)]
pub(crate) struct Claims {
    pub(crate) collection: CollectionId,
    pub(crate) device: DeviceId,
    pub(crate) terms: Terms,
    pub(crate) serial: Serial,
}

impl Claims {
    /// `parent` is the id of the issuer's chain, or for a grant that of the collection.
    ///
    /// The serial number is derived, so no issuer can borrow another certificate's number, and no
    /// certificate can be moved from under a revoked parent to a fresh one for the same key.
    pub(crate) fn new(
        collection: CollectionId,
        parent: &[u8; 32],
        device: DeviceId,
        terms: Terms,
        nonce: [u8; 8],
    ) -> Self {
        let mut claims = Self { collection, device, terms, serial: Serial([0; 20]) };
        claims.serial.0[SERIAL_HASH_BYTES..].copy_from_slice(&nonce);
        claims.serial = claims.derive_serial(parent);
        claims
    }

    pub(crate) fn derive_serial(&self, parent: &[u8; 32]) -> Serial {
        let mut serial = self.serial;
        let (hash, nonce) = serial.0.split_at_mut(SERIAL_HASH_BYTES);
        blake3::Hasher::new_derive_key("bayou certificate serial v1")
            .update(parent)
            .update(nonce)
            .update(self.device.as_bytes())
            .update(&self.terms.expires.unwrap_or(u64::MAX).to_be_bytes())
            .update(&[u8::from(self.terms.delegate)])
            .update(self.terms.rights.to_string().as_bytes())
            .finalize_xof()
            .fill(hash);
        // Positive and with no leading zero, so that DER keeps exactly these 20 bytes.
        hash[0] = hash[0] & 0x3f | 0x40;
        serial
    }

    pub(crate) fn subject(&self) -> Name {
        Name { unit: Some(HEXUPPER.encode(&self.serial.0[..8])), common: self.terms.name.clone() }
    }

    fn uri(&self) -> String {
        format!("bayou:{}/{}", self.collection, self.terms.rights)
    }
}

/// A distinguished name. The unit keeps apart devices that have the same name, or none.
#[derive(Debug, Default, PartialEq, Eq)]
pub(crate) struct Name {
    unit: Option<String>,
    common: Option<String>,
}

impl Name {
    pub(crate) fn of_root(name: &str) -> Self {
        Self { unit: None, common: Some(name.to_owned()) }
    }
}

pub(crate) fn key_identifier(key: DeviceId) -> Vec<u8> {
    key.as_bytes()[..8].to_vec()
}
