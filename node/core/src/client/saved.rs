//! A client's file. The fields and their order are a format.

use bayou_certs::CertId;
use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use crate::log::ids::{Hash, Head, WriteId};
use crate::{Error, Result, codec};

const VERSION: u8 = 1;

/// What a client keeps on disk.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct Saved {
    pub root: ByteBuf,
    pub certificate: ByteBuf,
    pub revocations: Vec<ByteBuf>,
    pub own_log: Option<(Head, CertId)>,
    /// Signed, and not yet known to be committed; oldest first.
    pub runs: Vec<SavedRun>,
    /// The calls that no server has acknowledged, by the hash of their writes; oldest first.
    pub unanswered: Vec<(Hash, Signed)>,
}

/// Where some writes were put.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct Signed {
    pub ids: Vec<WriteId>,
    /// A run that is, or follows, the one with the last of them.
    pub head: Option<Head>,
}

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct SavedRun {
    pub head: Head,
    pub bytes: ByteBuf,
    /// Then it was meant for another server, and reaches the device's own replica as any run does.
    pub had_replica: bool,
}

impl Saved {
    pub(super) fn decode(stored: &[u8]) -> Result<Self> {
        match stored.split_last_chunk() {
            Some((bytes, sum)) if crc32fast::hash(bytes).to_be_bytes() == *sum => codec::decode(
                codec::unversion(bytes, "the client's file", VERSION)?,
                "client's file",
            ),
            _ => Err(Error::failed("the client's file is damaged")),
        }
    }

    pub(super) fn encode(&self) -> Vec<u8> {
        let mut bytes = codec::encode_onto(vec![VERSION], self);
        bytes.extend(crc32fast::hash(&bytes).to_be_bytes());
        bytes
    }
}
