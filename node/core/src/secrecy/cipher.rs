//! Authenticated encryption under one key, with nonces that are drawn at random.
//!
//! ChaCha20-Poly1305 has a nonce of 96 bits, too short to draw for every page that a store will ever
//! write. So, as in XChaCha20, 96 more random bits pick a subkey for each message.

use std::sync::Arc;

use ring::aead::{Aad, CHACHA20_POLY1305, LessSafeKey, NONCE_LEN, Nonce, Tag, UnboundKey};

const SALT_BYTES: usize = 12;
const TAG_START: usize = SALT_BYTES + NONCE_LEN;
const TAG_BYTES: usize = 16;
/// The size of a [`Seal`].
pub const SEAL_BYTES: usize = TAG_START + TAG_BYTES;

/// What it takes, beside the key, to decrypt and check one message: a salt, a nonce and a tag.
pub type Seal = [u8; SEAL_BYTES];

/// A source of bytes that nobody can predict.
pub type Random = Arc<dyn Fn() -> [u8; 32] + Send + Sync>;

/// One secret key. A message opens only with the `context` that it was sealed with.
#[derive(Clone)]
pub struct Cipher {
    pub(super) key: [u8; 32],
    pub(super) random: Random,
}

impl Cipher {
    /// With a key that only this value and its clones will ever know.
    pub fn fresh(random: Random) -> Self {
        Self { key: random(), random }
    }

    pub(super) fn with_key(&self, key: [u8; 32]) -> Self {
        Self { key, random: self.random.clone() }
    }

    /// A cipher whose key says nothing of this one's. No `purpose` may hold a zero byte.
    pub(super) fn derive(&self, purpose: &str, salt: &[u8]) -> Self {
        self.with_key(self.subkey(purpose, salt))
    }

    /// Encrypts in place.
    pub fn encrypt(&self, context: &[u8], message: &mut [u8]) -> Seal {
        let mut seal = [0; SEAL_BYTES];
        seal[..TAG_START].copy_from_slice(&(self.random)()[..TAG_START]);
        let (key, nonce) = self.key_for(&seal);
        let tag = key.seal_in_place_separate_tag(nonce, Aad::from(context), message);
        seal[TAG_START..].copy_from_slice(tag.expect("it is far below 256 GiB").as_ref());
        seal
    }

    /// Decrypts in place, and says whether the message is genuine. If not, what is left is useless.
    #[must_use]
    pub fn decrypt(&self, context: &[u8], message: &mut [u8], seal: &Seal) -> bool {
        let (key, nonce) = self.key_for(seal);
        let tag = Tag::from(*seal.last_chunk::<TAG_BYTES>().expect("a seal ends in its tag"));
        key.open_in_place_separate_tag(nonce, Aad::from(context), tag, message, 0..).is_ok()
    }

    /// The seal, and then the encrypted message.
    pub(crate) fn seal(&self, context: &[u8], message: &[u8]) -> Vec<u8> {
        let mut sealed = [&[0; SEAL_BYTES], message].concat();
        let seal = self.encrypt(context, &mut sealed[SEAL_BYTES..]);
        sealed[..SEAL_BYTES].copy_from_slice(&seal);
        sealed
    }

    pub(crate) fn open(&self, context: &[u8], sealed: &[u8]) -> Option<Vec<u8>> {
        let (seal, message) = sealed.split_first_chunk()?;
        let mut message = message.to_vec();
        self.decrypt(context, &mut message, seal).then_some(message)
    }

    fn key_for(&self, seal: &Seal) -> (LessSafeKey, Nonce) {
        let key = UnboundKey::new(&CHACHA20_POLY1305, &self.subkey("message", &seal[..SALT_BYTES]));
        let nonce = Nonce::try_assume_unique_for_key(&seal[SALT_BYTES..TAG_START]);
        (LessSafeKey::new(key.expect("it has 32 bytes")), nonce.expect("it has 12 bytes"))
    }

    fn subkey(&self, purpose: &str, salt: &[u8]) -> [u8; 32] {
        let mut hasher = blake3::Hasher::new_keyed(&self.key);
        hasher.update(purpose.as_bytes()).update(&[0]).update(salt).finalize().into()
    }
}
