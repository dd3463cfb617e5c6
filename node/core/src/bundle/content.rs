//! What a part of a bundle says, under its author's signature.

use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use crate::log::ids::Commit;
use crate::log::signed::Kind;
use crate::wire::message::Piece;
use crate::wire::summary::Summary;
use crate::{Level, codec};

pub(super) const KIND: Kind = Kind { name: "bayou bundle", newest: Level::ONE };

#[derive(Serialize, Deserialize)]
pub(super) struct Content {
    pub bundle: [u8; 16],
    pub index: u32,
    pub is_last: bool,
    pub certificate: ByteBuf,
    /// The author's last commit.
    pub commit: Commit,
    /// What the reader must hold before the first part. Each later part needs the one before.
    pub needs: Summary,
    #[serde(deserialize_with = "codec::list")]
    pub pieces: Vec<Piece>,
}
