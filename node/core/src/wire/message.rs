//! What travels between peers, and how it is framed. Variants and fields are a format: only append.

use bayou_certs::{Certificate, DeviceId, Revocation, Root};
use serde::{Deserialize, Serialize};
use serde_bytes::{ByteBuf, Bytes};

use crate::log::block::Block;
use crate::log::ids::{Commit, Hash, Head, LogId, ShortHash, hash_of, short};
use crate::ranges::{Patch, Question};
use crate::recovery::Stakes;
use crate::session::{Frontier, Guarantees, Token};
use crate::staging::{Cells, Offer};
use crate::{Error, ErrorKind, Level, Receipt, Result, View, WriteId, codec, limits};

/// Each side starts with this, then the version, before any frame.
const MAGIC: &[u8] = b"bayou";
const VERSION: u8 = 1;
const LENGTH_BYTES: usize = 4;
const REACH_PREFIX: &[u8; 15] = b"bayou can reach";

#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Frame {
    /// Sent first, and again, with the list made longer, when the sender joins another collection.
    Hello {
        /// Tells two running copies of one device from two connections to one.
        instance: u64,
        wall_secs: u64,
        /// One [`tag`] for each collection.
        #[serde(deserialize_with = "codec::list")]
        tags: Vec<ShortHash>,
    },
    Ping,
    Pong,
    Goodbye(Error),
    /// Trades a ticket's secret for a certificate.
    Redeem([u8; 16]),
    Welcome {
        root: ByteBuf,
        certificate: ByteBuf,
    },
    /// For the collection at this index of the sender's tags.
    Channel(u16, Message),
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Message {
    /// The dialer sends its certificate first, and the other side answers only a good one.
    Open {
        certificate: ByteBuf,
        as_client: bool,
    },
    Refused {
        error: Error,
        revocation: Option<ByteBuf>,
    },
    /// The sender's summary, as a change to the one before.
    Summary {
        commit: Commit,
        revocations: ShortHash,
        #[serde(deserialize_with = "codec::list")]
        added: Vec<Head>,
        #[serde(deserialize_with = "codec::list")]
        removed: Vec<ShortHash>,
    },
    /// Asks for all other revocations.
    KnownRevocations(#[serde(deserialize_with = "codec::list")] Vec<ShortHash>),
    Revocations {
        #[serde(deserialize_with = "codec::list")]
        list: Vec<ByteBuf>,
        is_last: bool,
    },
    /// Asks for the commits after the sender's summary, then for these runs.
    Pull(Pull),
    Piece(Piece),
    /// Ends a pull early; it is still answered with `Done`.
    Stop,
    Done,
    /// Asks to be told when all of the sender's summary is on the receiver's disk.
    Flush(u64),
    Flushed {
        round: u64,
        complete: bool,
    },
    Ask(Ask),
    Answer(Result<Answer>),
    /// Level 2: the sender holds out against the receiver's chain. The receiver answers with a refusal.
    Standoff(Stakes),
    /// Level 2: asks where a snapshot differs from the mixed table of its receiver.
    Compare(Question),
    /// Level 2: the ranges of the last `Compare` that are to be cut further. It follows the patches for
    /// the others, and the last cells for a mixed table. The receiver answers with `Compare` or `Stop`.
    Compared(#[serde(deserialize_with = "codec::list")] Vec<u32>),
}

#[derive(Debug, Default, Serialize, Deserialize)]
pub(crate) struct Pull {
    #[serde(deserialize_with = "codec::list")]
    pub wants: Vec<Want>,
    /// A commit notice has failed, so send none.
    pub whole_runs: bool,
    /// How much commit notices could save.
    pub tentative_bytes: u64,
    /// Parcels of which this many bytes are already here.
    #[serde(deserialize_with = "codec::list")]
    pub partials: Vec<(ShortHash, u32)>,
    /// A snapshot that is here up to this cell.
    pub staged: Option<(Hash, ByteBuf)>,
}

/// The tentative runs of a log that end above `after` and not above `through`.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Want {
    pub log: LogId,
    pub after: u64,
    pub through: u64,
}

/// Part of a compressed [`Parcel`], or all of it.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Piece {
    /// The hash of the whole, so that any peer with the same parcel can continue it.
    pub parcel: ShortHash,
    pub size: u32,
    pub offset: u32,
    pub bytes: ByteBuf,
    /// Bytes of the whole transfer so far, and an estimate of all.
    pub progress: (u64, u64),
}

#[cfg(any(test, feature = "testing"))]
impl Piece {
    pub(crate) fn whole(packed: Vec<u8>) -> Self {
        let (parcel, size) = (short(blake3::hash(&packed).as_bytes()), packed.len() as u32);
        Self { parcel, size, offset: 0, bytes: packed.into(), progress: (0, 0) }
    }
}

/// What a receiver applies in one transaction.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Parcel<'a> {
    Blocks(#[serde(borrow, deserialize_with = "codec::list")] Vec<Block<'a>>),
    Runs(#[serde(borrow, deserialize_with = "codec::list")] Vec<&'a Bytes>),
    Offer(Offer),
    Cells(#[serde(borrow)] Cells<'a>),
    Revocations(#[serde(deserialize_with = "codec::list")] Vec<ByteBuf>),
    /// Level 2.
    Patches(#[serde(borrow, deserialize_with = "codec::list")] Vec<Patch<'a>>),
}

/// A client's request. It has one at a time.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Ask {
    Read {
        lookup: Lookup,
        view: View,
        token: Token,
        guarantees: Guarantees,
    },
    /// Comes before a write is signed.
    Prepare {
        needs: Frontier,
        #[serde(deserialize_with = "codec::list")]
        procedures: Vec<String>,
        #[serde(deserialize_with = "codec::list")]
        saved: Vec<Head>,
    },
    Offer(ByteBuf),
    Receipts(#[serde(deserialize_with = "codec::list")] Vec<WriteId>),
}

/// What a client can read.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Lookup {
    Row {
        table: String,
        key: String,
    },
    /// `params` is a JSON array.
    Query {
        sql: String,
        params: String,
    },
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Answer {
    Rows {
        rows: Vec<String>,
        token: Token,
    },
    Prepared {
        stamp: u64,
        #[serde(deserialize_with = "codec::list")]
        procedures: Vec<Option<Hash>>,
        #[serde(deserialize_with = "codec::list")]
        saved: Vec<RunState>,
    },
    Offered(RunState),
    Receipts(#[serde(deserialize_with = "codec::list")] Vec<Option<Receipt>>),
}

/// Where a client's run stands on a server.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum RunState {
    Missing,
    Held,
    Committed,
    /// Another version of its log was committed.
    Forked,
}

/// Names a collection to someone who has its root certificate, and to nobody else.
///
/// It differs for each direction between each two devices, so it can be neither tracked nor echoed.
pub(crate) fn tag(root: &Root, from: DeviceId, to: DeviceId) -> ShortHash {
    short(&hash_of("bayou hello", &[from.as_bytes(), to.as_bytes(), root.der()]))
}

/// Says which level the sender's build can reach. It goes among the `removed` of a first summary,
/// where release 1 takes it for a run that it never heard of.
pub(crate) fn reach_tag(level: Level) -> ShortHash {
    let mut tag = [level.number(); 16];
    tag[..REACH_PREFIX.len()].copy_from_slice(REACH_PREFIX);
    tag
}

pub(crate) fn reach_among(removed: &[ShortHash]) -> Level {
    let level = |tag: &ShortHash| tag.starts_with(REACH_PREFIX).then(|| Level::at_most(tag[15]));
    removed.iter().find_map(level).unwrap_or_default()
}

pub(crate) fn preamble() -> Vec<u8> {
    [MAGIC, &[VERSION]].concat()
}

impl Frame {
    pub(crate) fn append_to(&self, out: &mut Vec<u8>) {
        let start = out.len();
        out.extend([0; LENGTH_BYTES]);
        *out = codec::encode_onto(std::mem::take(out), self);
        let length = (out.len() - start - LENGTH_BYTES) as u32;
        out[start..start + LENGTH_BYTES].copy_from_slice(&length.to_be_bytes());
    }
}

/// Cuts a byte stream into frames.
#[derive(Default)]
pub(crate) struct Deframer {
    buffer: Vec<u8>,
    consumed: usize,
    greeted: bool,
}

impl Deframer {
    pub(crate) fn push(&mut self, bytes: &[u8]) {
        self.buffer.extend(bytes);
    }

    pub(crate) fn buffered_bytes(&self) -> usize {
        self.buffer.len()
    }

    /// Whether a frame has begun to arrive, and [`next`](Self::next) could not give it.
    pub(crate) fn is_mid_frame(&self) -> bool {
        self.buffer.len() > self.consumed
    }

    /// The next whole frame. One that is announced as larger than `limit` is refused at once.
    pub(crate) fn next(&mut self, limit: usize) -> Result<Option<Frame>> {
        if !self.greeted {
            let Some((version, magic)) =
                self.buffer.get(..=MAGIC.len()).and_then(<[u8]>::split_last)
            else {
                return Ok(None);
            };
            if magic != MAGIC {
                return Err(Error::invalid("the peer does not speak Bayou's protocol"));
            }
            codec::check_version("the peer's protocol", (*version).into(), VERSION.into())?;
            (self.greeted, self.consumed) = (true, MAGIC.len() + 1);
        }
        if let Some((length, rest)) = self.buffer[self.consumed..].split_first_chunk() {
            let length = u32::from_be_bytes(*length) as usize;
            limits::at_most("a frame", length, limit)?;
            if let Some(frame) = rest.get(..length) {
                self.consumed += LENGTH_BYTES + length;
                return codec::decode(frame, "frame").map(Some);
            }
        }
        if self.consumed > 0 {
            self.buffer = self.buffer.split_off(std::mem::take(&mut self.consumed));
        }
        Ok(None)
    }
}

/// A peer's error, made safe to show.
pub(crate) fn quoted(error: &Error, kind: ErrorKind, lead: &str) -> Error {
    let text: String =
        error.to_string().chars().filter(|c| !c.is_control()).take(limits::REASON_BYTES).collect();
    Error::new(kind, format!("{lead}{text}"))
}

/// Why a peer ended an exchange: a refusal stays one, and all else is a failure.
pub(crate) fn peers_reason(error: &Error) -> Error {
    match error.kind() {
        ErrorKind::Unauthorized => quoted(error, ErrorKind::Unauthorized, "the peer refused: "),
        _ => quoted(error, ErrorKind::Failed, "the peer hung up: "),
    }
}

/// The revocation in a refusal, if it is this device's own. Its sender may have shown no certificate.
pub(crate) fn own_revocation(
    certificate: &Certificate,
    bytes: Option<ByteBuf>,
) -> Option<Revocation> {
    Revocation::verify(certificate.root(), &bytes?)
        .ok()
        .filter(|revocation| revocation.voids(certificate))
}

pub(crate) fn out_of_turn() -> Error {
    Error::failed("the peer sent a message out of turn")
}

pub(crate) fn no_shared_collection() -> Error {
    Error::unauthorized(
        "wrong collection: the peer does not hold this collection, or this device is a stranger to it",
    )
}
