//! One direction of a session, in files.
//!
//! A bundle is a row of parts. Each is signed by its author, and encrypted with a key of its own
//! that HPKE (RFC 9180: X25519, HKDF-SHA256, ChaCha20-Poly1305) wraps for each reader.

use std::convert::Infallible;
use std::io::Read;

use bayou_certs::{Certificate, CollectionId, DeviceId, DeviceKey, Rights};
use chacha20poly1305::aead::{Aead, KeyInit};
use chacha20poly1305::{ChaCha20Poly1305, Nonce};
use hpke::kem::X25519HkdfSha256 as Kem;
use hpke::{Deserializable, OpModeR, OpModeS, Serializable, rand_core};
use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use super::engine::Engine;
use super::inbox::{Inbox, Sender};
use super::message::{Parcel, Piece, Pull, Want};
use super::outgoing::{Outgoing, Sizes, revocation_lists};
use super::summary::Summary;
use crate::log::ids::Commit;
use crate::log::signed::{Kind, Seal};
use crate::replica::standoff::standoff_error;
use crate::store::tables::local;
use crate::{Cause, Error, ErrorKind, Host, Level, Replica, Result, codec, limits};

type Kdf = hpke::kdf::HkdfSha256;
type Wrap = hpke::aead::ChaCha20Poly1305;

const KIND: Kind = Kind { name: "bayou bundle", newest: Level::ONE };
const MAGIC: &[u8; 12] = b"bayou-bundle";
const VERSION: u8 = 1;
const SUMMARY_PREFIX: &str = "bayou-summary-";
/// A part is read into memory whole, so a large file holds several.
pub const LARGEST_PART_BYTES: usize = 4 << 20;
/// More than the framing, signature and encryption of a part, and than a piece's own fields.
const PART_OVERHEAD_BYTES: usize = 128;
const PIECE_OVERHEAD_BYTES: usize = 64;
const READER_BYTES: usize = 82;
const SMALLEST_PAYLOAD_BYTES: usize = 1024;

#[derive(Serialize, Deserialize)]
struct Envelope {
    /// For each reader, HPKE's encapsulated key and the part's key under it. They name nobody.
    #[serde(deserialize_with = "codec::list")]
    readers: Vec<(ByteBuf, ByteBuf)>,
    /// The collection's id, then the signed [`Content`].
    sealed: ByteBuf,
}

#[derive(Serialize, Deserialize)]
struct Content {
    bundle: [u8; 16],
    index: u32,
    is_last: bool,
    chain: ByteBuf,
    /// The author's last commit.
    commit: Commit,
    /// What the reader must hold before the first part. Each later part needs the one before.
    needs: Summary,
    #[serde(deserialize_with = "codec::list")]
    pieces: Vec<Piece>,
}

/// A part that is whole, meant for this device, and signed by a member.
pub struct Part(Content, Certificate);

impl Part {
    /// Sorts the parts of each bundle together, and in order.
    pub fn place(&self) -> ([u8; 16], u32) {
        (self.0.bundle, self.0.index)
    }
}

/// Makes a bundle's parts one at a time, so that other work can go on in between.
pub struct Bundler {
    collection: CollectionId,
    readers: Vec<DeviceId>,
    outgoing: Outgoing,
    /// The next part, so far without pieces; `None` after the last.
    next: Option<Content>,
    part_bytes: usize,
}

impl Engine {
    /// A replica's summary as text, for another device to make a bundle from.
    pub fn summary(&self, id: CollectionId) -> Result<String> {
        let summary = Summary::of(&self.held[self.index_of(id)?].replica);
        Ok(codec::to_text(SUMMARY_PREFIX, VERSION, &(id, summary)))
    }

    /// Starts a bundle of what a replica with the summary `since` lacks, or else of everything.
    ///
    /// With no `readers` it is for every server that this replica knows of.
    pub fn begin_bundle(
        &mut self,
        id: CollectionId,
        since: Option<&str>,
        readers: &[DeviceId],
        part_bytes: usize,
    ) -> Result<Bundler> {
        let index = self.index_of(id)?;
        let held = &mut self.held[index];
        let (of, needs) = since.map_or(Ok((id, Summary::default())), |text| {
            codec::from_text(SUMMARY_PREFIX, VERSION, text, "the summary")
        })?;
        if of != id {
            return Err(Error::invalid("the summary is of another collection"));
        }
        let readers = choose_readers(&held.replica, readers)?;
        held.replica.declare_reach();
        let (peer, wants) = plan(&held.replica, &needs)?;
        let mut outgoing =
            Outgoing::answer(held, &peer, Pull { wants, ..Pull::default() }, usize::MAX)?;
        let replica = &held.replica;
        if needs.revocations != replica.revoked().fingerprint() {
            revocation_lists(replica, &[])
                .into_iter()
                .for_each(|list| outgoing.start_with(&Parcel::Revocations(list)));
        }
        let first = Content {
            bundle: replica.device().host.nonce(),
            index: 0,
            is_last: false,
            chain: replica.certificate().bytes().to_vec().into(),
            commit: replica.meta.commit,
            needs,
            pieces: Vec::new(),
        };
        self.spread_news();
        Ok(Bundler {
            collection: id,
            readers,
            outgoing,
            next: Some(first),
            part_bytes: part_bytes.min(LARGEST_PART_BYTES),
        })
    }

    /// The bundle's next part, of at most the size that was asked for.
    pub fn next_part(&mut self, bundler: &mut Bundler) -> Result<Option<Vec<u8>>> {
        let index = self.index_of(bundler.collection)?;
        let held = &mut self.held[index];
        let Some(mut content) = bundler.next.take() else { return Ok(None) };
        let fixed = codec::encode(&content).len()
            + bundler.readers.len() * READER_BYTES
            + 2 * PART_OVERHEAD_BYTES;
        let least = fixed + SMALLEST_PAYLOAD_BYTES;
        if bundler.part_bytes < least {
            return Err(Error::invalid(format!(
                "a part of this bundle takes at least {least} bytes; allow larger ones"
            )));
        }
        let mut room = bundler.part_bytes - fixed;
        while room > PIECE_OVERHEAD_BYTES && !content.is_last {
            match bundler
                .outgoing
                .next_piece(held, Sizes { piece: room - PIECE_OVERHEAD_BYTES, ..Sizes::FAST })?
            {
                Some(piece) => {
                    room -= piece.bytes.len() + PIECE_OVERHEAD_BYTES;
                    content.pieces.push(piece);
                }
                None => content.is_last = true,
            }
        }
        let device = held.replica.device();
        let signed = Seal::sign(KIND, Level::ONE, bundler.collection, &device.key, &content);
        let part = seal(
            &[bundler.collection.as_bytes(), signed.as_slice()].concat(),
            &bundler.readers,
            &*device.host,
        )?;
        if !content.is_last {
            bundler.next = Some(Content {
                index: content.index + 1,
                needs: Summary::default(),
                pieces: Vec::new(),
                ..content
            });
        }
        Ok(Some(part))
    }

    /// Decrypts a part from [`read_part`], and checks who made it. This changes nothing.
    pub fn open_part(&self, id: CollectionId, part: &[u8]) -> Result<Part> {
        let replica = &self.held[self.index_of(id)?].replica;
        let plain = unseal(part, &replica.device().key)?;
        let signed = plain
            .strip_prefix(id.as_bytes())
            .ok_or_else(|| Error::unauthorized("wrong collection: the bundle is of another one"))?;
        let (content, seal): (Content, Seal) = Seal::open(KIND, id, signed)?;
        let chain = replica.root().verify(&content.chain)?;
        if !seal.is_by(chain.device()) {
            return Err(Error::unauthorized(
                "the bundle is not signed by the device that it names",
            ));
        }
        chain.authorize(
            chain.device(),
            Rights::SERVER,
            replica.device().host.wall_secs(),
            replica.revoked().set(),
        )?;
        Ok(Part(content, chain))
    }

    /// Refuses a part that builds on something that this replica lacks.
    pub fn check_part(&self, id: CollectionId, Part(part, _): &Part) -> Result<()> {
        let replica = &self.held[self.index_of(id)?].replica;
        if replica.has_left() {
            return Err(Error::unauthorized("this device has retired from the collection"));
        }
        if part.index > 0 && !was_applied(replica, &part.bundle, part.index - 1)? {
            return Err(Error::invalid(format!(
                "premature: this is part {} of its bundle, and part {} has not been applied",
                u64::from(part.index) + 1,
                part.index
            )));
        }
        if part.needs.exceeds(replica)? {
            return Err(Error::invalid(
                "premature: the bundle was made for a replica that holds more than this one; apply the earlier \
                 bundles first, or have one made from this replica's summary",
            ).because(Cause::BundleMisfits));
        }
        Ok(())
    }

    /// Applies a part. Doing so again is harmless.
    pub fn apply_part(&mut self, id: CollectionId, part: Part) -> Result<()> {
        self.check_part(id, &part)?;
        let index = self.index_of(id)?;
        let version = self.held[index].replica.version;
        let applied = apply(&mut self.held[index], part);
        let is_changed = self.held[index].replica.version != version;
        self.spread_news();
        applied.map_err(|error| match error.kind() {
            // That kind says that nothing was changed.
            ErrorKind::Invalid if is_changed => {
                error.after_changes("What could be used of it was applied")
            }
            _ => error,
        })
    }
}

/// A device that is named may be one that this replica has not heard of, as when it has never synced.
fn choose_readers(replica: &Replica, named: &[DeviceId]) -> Result<Vec<DeviceId>> {
    let (members, servers) = (replica.members()?, replica.servers()?);
    let is_barred = |device: &&DeviceId| {
        !servers.contains(device) && members.iter().any(|member| member.device == **device)
    };
    if let Some(barred) = named.iter().find(is_barred) {
        return Err(Error::unauthorized(format!(
            "{barred} lacks the `server` right, or has retired, expired or been revoked"
        )));
    }
    if named.is_empty() && servers.iter().all(|server| *server == replica.certificate().device()) {
        return Err(Error::invalid(
            "this replica knows of no other server to encrypt a bundle to; name its reader",
        )
        .because(Cause::NoReader));
    }
    let readers: std::collections::BTreeSet<DeviceId> =
        if named.is_empty() { &servers } else { named }.iter().copied().collect();
    Ok(readers.into_iter().collect())
}

/// Works out for the reader, who cannot be asked, what it would pull and which notices it can use.
fn plan(replica: &Replica, reader: &Summary) -> Result<(Summary, Vec<Want>)> {
    let now = replica.store.snapshot()?;
    let mut known = Summary { tips: Default::default(), ..reader.clone() };
    for tip in &reader.tips {
        let committed = now
            .tables
            .committed_run(tip.last_write())?
            .is_some_and(|run| tip.hash.starts_with(&run.hash));
        if committed || (now.tables.holds(tip)? && now.meta.tips_of(tip.log).count() == 1) {
            known.tips.insert(*tip);
        }
    }
    let reach = known.reach();
    let wants = now.meta.tips.iter().map(|tip| Want {
        log: tip.log,
        after: reach.get(&tip.log).copied().unwrap_or(0),
        through: u64::MAX,
    });
    Ok((known, wants.collect()))
}

fn apply(held: &mut super::held::Held, Part(part, author): Part) -> Result<()> {
    held.replica.hear_of(author.device(), &part.commit)?;
    let is_repeat = was_applied(&held.replica, &part.bundle, part.index)?;
    let has_lost = held.replica.has_beaten(&part.commit)?;
    if has_lost && !is_repeat && skips_lost_commits(&held.replica, &part)? {
        return Err(lacks_lost_writes());
    }
    let sender = Sender {
        chain: &author,
        commit: &part.commit,
        is_bundle: true,
        may_begin_snapshot: true,
        may_continue_snapshot: true,
    };
    let mut inbox = Inbox::default();
    for piece in part.pieces {
        let delivery = inbox.take(held, piece, sender)?;
        if let Some(stakes) = delivery.held_out {
            return Err(standoff_error(held.replica.certificate().device(), stakes));
        }
        if delivery.declined_snapshot && has_lost && !is_repeat {
            return Err(lacks_lost_writes());
        }
        if delivery.is_stray && !is_repeat {
            return Err(Error::invalid(
                "premature: what the bundle's earlier parts began is gone; apply all parts again",
            ));
        }
    }
    inbox.keep(&mut held.replica)?;
    held.replica.transact(|txn| {
        txn.changed = true;
        txn.layer.tables.local.put(&applied_key(&part.bundle, part.index), &[]).map(drop)
    })?;
    held.replica.finish_upgrade()?;
    if part.is_last && part.commit.outranks(&held.replica.meta.commit) {
        return Err(Error::invalid(
            "the bundle's commits do not continue this replica's; have one made from this replica's summary",
        ).because(Cause::BundleMisfits));
    }
    Ok(())
}

/// Whether a part from a losing chain begins after commits whose writes this replica never had.
fn skips_lost_commits(replica: &Replica, part: &Content) -> Result<bool> {
    let start = &part.needs.commit;
    let was_held = replica.store.snapshot()?.tables.has_abandoned(&start.hash)?;
    Ok(start.outranks(&part.commit) || (replica.has_beaten(start)? && !was_held))
}

fn lacks_lost_writes() -> Error {
    Error::invalid(
        "the bundle's author had commits that lost to this replica's, and the bundle lacks their writes; bring \
         the author up to date, by a sync or a bundle from here, and have it make another",
    )
}

fn applied_key(bundle: &[u8; 16], index: u32) -> Vec<u8> {
    [local::BUNDLE, bundle, &index.to_be_bytes()].concat()
}

fn was_applied(replica: &Replica, bundle: &[u8; 16], index: u32) -> Result<bool> {
    Ok(replica.store.snapshot()?.tables.local.get(&applied_key(bundle, index))?.is_some())
}

/// The magic, the version, a length, the envelope, and a checksum that tells damage from a wrong key.
fn seal(plain: &[u8], readers: &[DeviceId], host: &dyn Host) -> Result<Vec<u8>> {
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

fn unseal(envelope: &[u8], device: &DeviceKey) -> Result<Vec<u8>> {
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
