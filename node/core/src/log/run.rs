//! A run: the writes that one author saved together, under one stamp and one signature.

use std::ops::Range;

use bayou_certs::{CertId, CollectionId, DeviceId, DeviceKey};
use serde::{Deserialize, Serialize};
use serde_bytes::Bytes;

use super::ids::{Head, LogId, Position, Term, WriteId, hash_of, short};
use super::op::{Draft, Op};
use super::signed::{Kind, Seal};
use crate::limits::{self, at_most};
use crate::{Error, Level, Result, codec};

const KIND: Kind = Kind { name: "bayou run", newest: Level::NEWEST };
/// A replica's nonce ends in this, and then in the level that its build can reach.
const REACH_TAG: [u8; 5] = *b"reach";

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct RunHeader {
    pub link: Predecessor,
    pub stamp: u64,
    /// The term and CSN of the last commit that the author had seen, if it is news.
    pub after_commit: Option<(Term, u64)>,
    /// The tentative runs of other logs that the author had newly seen.
    #[serde(deserialize_with = "codec::list")]
    pub after: Vec<Head>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Predecessor {
    Opens(Opening),
    Follows(Head),
}

/// Binds a new log to its author's certificate.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Opening {
    pub nonce: [u8; 16],
    pub device: DeviceId,
    #[serde(with = "serde_bytes")]
    pub chain: Vec<u8>,
}

#[derive(Serialize, Deserialize)]
struct RunBody<'a> {
    header: RunHeader,
    #[serde(borrow, deserialize_with = "codec::list")]
    ops: Vec<&'a Bytes>,
}

/// A decoded run. Its signature and its writes are checked apart, since blocks vouch for both.
#[derive(Clone, Debug)]
pub(crate) struct Run {
    pub header: RunHeader,
    pub head: Head,
    pub seal: Seal,
    bytes: Vec<u8>,
    ops: Vec<Range<usize>>,
}

impl Run {
    pub(crate) fn sign(
        collection: CollectionId,
        key: &DeviceKey,
        header: RunHeader,
        drafts: &[Draft],
    ) -> Result<Self> {
        let ops = drafts.iter().map(|draft| Bytes::new(&draft.bytes)).collect();
        let level = drafts.iter().map(|draft| draft.level).max().unwrap_or_default();
        Self::parse(collection, Seal::sign(KIND, level, collection, key, &RunBody { header, ops }))
    }

    pub(crate) fn parse(collection: CollectionId, bytes: Vec<u8>) -> Result<Self> {
        at_most("a run", bytes.len(), limits::RUN_BYTES)?;
        let (RunBody { header, ops }, seal) = Seal::open(KIND, collection, &bytes)?;
        let (log, before) = header.link.start();
        // The bounds leave room to count on from any number or stamp without overflow.
        if ops.is_empty() || before > 1 << 62 || !(1..1 << 63).contains(&header.stamp) {
            return Err(Error::invalid("a run has no writes, or an impossible number or stamp"));
        }
        let head =
            Head { log, seq: before + ops.len() as u64, stamp: header.stamp, hash: seal.hash() };
        let offset = |op: &Bytes| op.as_ptr().addr() - bytes.as_ptr().addr();
        let ops = ops.iter().map(|op| offset(op)..offset(op) + op.len()).collect();
        Ok(Self { header, head, seal, bytes, ops })
    }

    /// A run's log, first number and count of writes, without the cost of hashing it.
    pub(crate) fn peek(bytes: &[u8]) -> Result<(LogId, u64, u64)> {
        let start =
            postcard::take_from_bytes::<(RunHeader, u16)>(bytes.get(1..).unwrap_or_default());
        let (header, count) = start.map_err(|_| Error::invalid("malformed run"))?.0;
        let (log, before) = header.link.start();
        Ok((log, before.saturating_add(1), count.into()))
    }

    /// The checks that need nothing but the run itself.
    pub(crate) fn validate(&self) -> Result<()> {
        let mut named = self.previous().into_iter().chain(&self.header.after);
        if named.any(|head| head.stamp >= self.head.stamp) {
            return Err(Error::invalid("a run is stamped no later than one that it follows"));
        }
        let (mut guarded, mut bytes) = (0, 0);
        for index in 0..self.len() {
            let op = self.op(index)?;
            op.validate(self.op_bytes(index).len())?;
            if op.level() > self.level() {
                return Err(Error::invalid("a run holds a write of a higher level than its own"));
            }
            guarded += usize::from(op.is_guarded());
            bytes += self.op_bytes(index).len() + 1;
        }
        if guarded > limits::RUN_GUARDED_WRITES
            || (self.len() > 1 && bytes > limits::SHARED_RUN_BYTES)
        {
            return Err(Error::invalid("a run holds too many writes"));
        }
        Ok(())
    }

    pub(crate) fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    pub(crate) fn level(&self) -> Level {
        Level::of_record(&self.bytes)
    }

    pub(crate) fn len(&self) -> usize {
        self.ops.len()
    }

    pub(crate) fn previous(&self) -> Option<&Head> {
        match &self.header.link {
            Predecessor::Follows(previous) => Some(previous),
            Predecessor::Opens(_) => None,
        }
    }

    pub(crate) fn opening(&self) -> Option<&Opening> {
        match &self.header.link {
            Predecessor::Opens(opening) => Some(opening),
            Predecessor::Follows(_) => None,
        }
    }

    pub(crate) fn first_seq(&self) -> u64 {
        self.head.seq + 1 - self.len() as u64
    }

    pub(crate) fn id(&self, index: usize) -> WriteId {
        WriteId { log: self.head.log, seq: self.first_seq() + index as u64 }
    }

    pub(crate) fn position(&self, index: usize) -> Position {
        self.head.run_key().write(index)
    }

    pub(crate) fn op_bytes(&self, index: usize) -> &[u8] {
        self.ops.get(index).map_or(&[], |range| &self.bytes[range.clone()])
    }

    pub(crate) fn op(&self, index: usize) -> Result<Op<'_>> {
        Op::decode(self.op_bytes(index))
    }
}

impl Opening {
    pub(crate) fn new(chain: &bayou_certs::Certificate, nonce: [u8; 16]) -> Self {
        Self { nonce, device: chain.device(), chain: chain.bytes().to_vec() }
    }

    /// Also says which level the author's build can reach, at no cost and where release 1 does not look.
    pub(crate) fn of_replica(
        chain: &bayou_certs::Certificate,
        mut nonce: [u8; 16],
        reach: Level,
    ) -> Self {
        if reach > Level::ONE {
            nonce[10..15].copy_from_slice(&REACH_TAG);
            nonce[15] = reach.number();
        }
        Self::new(chain, nonce)
    }

    /// The number that [`of_replica`](Self::of_replica) put in, which may be above this build's levels.
    pub(crate) fn reach(&self) -> Option<u8> {
        (self.nonce[10..15] == REACH_TAG).then_some(self.nonce[15])
    }
}

impl Predecessor {
    /// The log, and the number of the write before the run's first.
    fn start(&self) -> (LogId, u64) {
        match self {
            Self::Follows(previous) => (previous.log, previous.seq),
            Self::Opens(Opening { nonce, device, chain }) => {
                let certificate = CertId::of(chain);
                let parts: [&[u8]; 3] = [nonce, device.as_bytes(), certificate.as_bytes()];
                (LogId(short(&hash_of("bayou log", &parts))), 0)
            }
        }
    }
}
