//! Encrypts a part to its readers, and frames it in a file.

use std::convert::Infallible;
use std::io::Read;

use bayou_certs::{DeviceId, DeviceKey};
use chacha20poly1305::aead::{Aead, KeyInit};
use chacha20poly1305::{ChaCha20Poly1305, Nonce};
use hpke::kem::X25519HkdfSha256 as Kem;
use hpke::{Deserializable, OpModeR, OpModeS, Serializable, rand_core};
use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use super::content::KIND;
use crate::{Error, Host, Result, codec, limits};

type Kdf = hpke::kdf::HkdfSha256;
type Wrap = hpke::aead::ChaCha20Poly1305;

const MAGIC: &[u8; 12] = b"bayou-bundle";
const VERSION: u8 = 1;
/// A part is read into memory whole, so a large file holds several.
pub const LARGEST_PART_BYTES: usize = 4 << 20;

#[derive(Serialize, Deserialize)]
struct Envelope {
    /// For each reader, HPKE's encapsulated key and the part's key under it. They name nobody.
    #[serde(deserialize_with = "codec::list")]
    readers: Vec<(ByteBuf, ByteBuf)>,
    /// The collection's id, then the signed [`Content`].
    sealed: ByteBuf,
}

/// The magic, the version, a length, the envelope, and a checksum that tells damage from a wrong key.
pub(super) fn seal(plain: &[u8], readers: &[DeviceId], host: &dyn Host) -> Result<Vec<u8>> {
    let key = host.random();
    let wrap = |reader: &DeviceId| {
        let public = <Kem as hpke::Kem>::PublicKey::from_bytes(&reader.exchange_key()?).ok()?;
        let sealed = hpke::single_shot_seal_with_rng::<Wrap, Kdf, Kem>(
            &OpModeS::Base,
            &public,
            KIND.name.as_bytes(),
            &key,
            &[],
            &mut HostRng(host),
        );
        sealed.ok().map(|(encapsulated, wrapped)| {
            (encapsulated.to_bytes().to_vec().into(), wrapped.into())
        })
    };
    let failed = || Error::failed("the bundle could not be encrypted");
    // The key is used once, so the nonce can be fixed.
    let sealed = ChaCha20Poly1305::new(&key.into())
        .encrypt(&Nonce::default(), plain)
        .map_err(|_| failed())?;
    let envelope = codec::encode(&Envelope {
        readers: readers.iter().map(wrap).collect::<Option<_>>().ok_or_else(failed)?,
        sealed: sealed.into(),
    });
    let (length, checksum) =
        ((envelope.len() as u32).to_be_bytes(), crc32fast::hash(&envelope).to_be_bytes());
    Ok([MAGIC.as_slice(), &[VERSION], &length, &envelope, &checksum].concat())
}

/// Reads the next part of a file, or `None` at its end.
pub fn read_part(file: &mut impl Read) -> Result<Option<Vec<u8>>> {
    let mut take = |bytes: usize| {
        let mut read = Vec::new();
        file.take(bytes as u64).read_to_end(&mut read).map(|_| read)
    };
    let start = take(MAGIC.len() + 5)?;
    if start.is_empty() {
        return Ok(None);
    }
    let damaged = || Error::failed("the bundle is damaged or cut short");
    let rest = start
        .strip_prefix(MAGIC)
        .ok_or_else(|| Error::invalid("this is not a bundle, or it is damaged"))?;
    let length = u32::from_be_bytes(
        codec::unversion(rest, "the bundle", VERSION)?.try_into().map_err(|_| damaged())?,
    ) as usize;
    limits::at_most("a part of the bundle", length, LARGEST_PART_BYTES).map_err(|_| damaged())?;
    let (envelope, checksum) = (take(length)?, take(4)?);
    if envelope.len() != length || checksum != crc32fast::hash(&envelope).to_be_bytes() {
        return Err(damaged());
    }
    Ok(Some(envelope))
}

pub(super) fn unseal(envelope: &[u8], device: &DeviceKey) -> Result<Vec<u8>> {
    let Envelope { readers, sealed } = codec::decode(envelope, "bundle")?;
    let unwrap = |(encapsulated, wrapped): &(ByteBuf, ByteBuf)| -> Option<[u8; 32]> {
        let secret = <Kem as hpke::Kem>::PrivateKey::from_bytes(&device.exchange_secret()).ok()?;
        let encapsulated = <Kem as hpke::Kem>::EncappedKey::from_bytes(encapsulated).ok()?;
        hpke::single_shot_open::<Wrap, Kdf, Kem>(
            &OpModeR::Base,
            &secret,
            &encapsulated,
            KIND.name.as_bytes(),
            wrapped,
            &[],
        )
        .ok()?
        .try_into()
        .ok()
    };
    let key = readers.iter().find_map(unwrap).ok_or_else(|| {
        Error::unauthorized("the bundle is not for this device: it is of another collection, or was made for other devices")
    })?;
    ChaCha20Poly1305::new(&key.into())
        .decrypt(&Nonce::default(), sealed.as_slice())
        .map_err(|_| Error::failed("the bundle is damaged"))
}

/// The host's randomness, in the shape that HPKE asks for.
struct HostRng<'a>(&'a dyn Host);

impl rand_core::TryRng for HostRng<'_> {
    type Error = Infallible;

    fn try_next_u32(&mut self) -> Result<u32, Infallible> {
        rand_core::utils::next_word_via_fill(self)
    }

    fn try_next_u64(&mut self) -> Result<u64, Infallible> {
        rand_core::utils::next_word_via_fill(self)
    }

    fn try_fill_bytes(&mut self, out: &mut [u8]) -> Result<(), Infallible> {
        out.chunks_mut(32).for_each(|chunk| chunk.copy_from_slice(&self.0.random()[..chunk.len()]));
        Ok(())
    }
}

impl rand_core::TryCryptoRng for HostRng<'_> {}
