//! The state is one ordered map of cells. Rows and the collection's own records share it, so one
//! mechanism undoes, commits, digests and transfers them all.

use std::collections::BTreeMap;

use bayou_certs::{CertId, DeviceId};
use serde::{Deserialize, Serialize};

use crate::log::ids::{Hash, Head, LogId, WriteId, hash_of};
use crate::{Error, Outcome, Result};

/// Name → the hash of a procedure.
pub(crate) const PROCEDURE_NAME: u8 = 1;
/// Hash → its source.
pub(crate) const PROCEDURE: u8 = 2;
/// Table and columns → nothing.
pub(crate) const INDEX: u8 = 3;
/// Certificate id → its chain.
pub(crate) const CERTIFICATE: u8 = 4;
/// Device → `JOINED` or `RETIRED`.
pub(crate) const DEVICE: u8 = 5;
/// Log → [`LogRecord`]. Only commits change these.
pub(crate) const LOG: u8 = 6;
/// Write → [`Failure`]: the error log.
pub(crate) const FAILURE: u8 = 7;
/// Run hash → nothing: it will never commit.
pub(crate) const VOID: u8 = 8;
/// A redo's claim → nothing: the write has taken effect through a redo.
const CLAIM: u8 = 9;
/// Entry of the error log → the redo that dismissed it.
pub(crate) const REDONE: u8 = 10;
/// Rows start here, because table names hold no control characters.
pub(crate) const FIRST_ROW: u8 = b' ';

pub(crate) const JOINED: &[u8] = &[0];
pub(crate) const RETIRED: &[u8] = &[1];

/// Ends a table's name in a row's cell, and each column's in an index's.
const SEPARATOR: u8 = 0x1f;

/// New values of cells; `None` removes one.
pub(crate) type Changes = BTreeMap<Vec<u8>, Option<Vec<u8>>>;

pub(crate) fn row(table: &str, key: impl AsRef<[u8]>) -> Vec<u8> {
    [table.as_bytes(), &[SEPARATOR], key.as_ref()].concat()
}

/// The first cell after the rows of `table`.
pub(crate) fn table_end(table: &str) -> Vec<u8> {
    [table.as_bytes(), &[SEPARATOR + 1]].concat()
}

/// The table and key, if this cell is a row.
pub(crate) fn as_row(cell: &[u8]) -> Option<(&str, &str)> {
    let text = std::str::from_utf8(cell).ok().filter(|_| cell.first() >= Some(&FIRST_ROW))?;
    text.split_once(char::from(SEPARATOR))
}

pub(crate) fn text(value: &[u8]) -> Result<&str> {
    std::str::from_utf8(value).map_err(|_| Error::damaged("a row or name is not text"))
}

fn tagged(tag: u8, name: &[u8]) -> Vec<u8> {
    [&[tag], name].concat()
}

pub(crate) fn procedure_name(name: &str) -> Vec<u8> {
    tagged(PROCEDURE_NAME, name.as_bytes())
}

pub(crate) fn procedure(hash: &[u8]) -> Vec<u8> {
    tagged(PROCEDURE, hash)
}

pub(crate) fn procedure_hash(source: &str) -> Hash {
    hash_of("bayou procedure", &[source.as_bytes()])
}

pub(crate) fn index(table: &str, columns: &[&str]) -> Vec<u8> {
    tagged(INDEX, &row(table, columns.join("\x1f")))
}

/// The table and columns of an index's cell.
pub(crate) fn as_index(cell: &[u8]) -> Result<(String, Vec<String>)> {
    let mut names =
        text(cell.get(1..).unwrap_or_default())?.split(char::from(SEPARATOR)).map(String::from);
    Ok((names.next().unwrap_or_default(), names.collect()))
}

pub(crate) fn certificate(id: CertId) -> Vec<u8> {
    tagged(CERTIFICATE, id.as_bytes())
}

pub(crate) fn device(id: DeviceId) -> Vec<u8> {
    tagged(DEVICE, id.as_bytes())
}

pub(crate) fn log(id: LogId) -> Vec<u8> {
    tagged(LOG, &id.0)
}

pub(crate) fn failure(id: WriteId) -> Vec<u8> {
    tagged(FAILURE, &id.key())
}

pub(crate) fn claim(claim: WriteId) -> Vec<u8> {
    tagged(CLAIM, &claim.key())
}

pub(crate) fn redone(listed: WriteId) -> Vec<u8> {
    tagged(REDONE, &listed.key())
}

pub(crate) fn void(run: &Head) -> Vec<u8> {
    tagged(VOID, &run.hash)
}

/// How far a log is committed, and whose it is.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct LogRecord {
    pub head: Head,
    /// The CSN of the write at `head`.
    pub csn: u64,
    pub device: DeviceId,
    pub certificate: CertId,
}

impl LogRecord {
    /// Whether a run is among those that led to this head, as far as a head alone can show.
    pub(crate) fn covers(&self, run: &Head) -> bool {
        *run == self.head || (run.seq < self.head.seq && run.stamp < self.head.stamp)
    }
}

/// An entry of the error log.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Failure<'a> {
    pub denied: bool,
    pub csn: Option<u64>,
    /// Gone once the entry is dismissed. The rest stays, or the write would seem to have succeeded.
    #[serde(borrow)]
    pub listing: Option<Listing<'a>>,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct Listing<'a> {
    pub author: DeviceId,
    pub reason: &'a str,
    #[serde(with = "serde_bytes")]
    pub op: &'a [u8],
}

impl<'a> Failure<'a> {
    pub(crate) fn decode(value: &'a [u8]) -> Result<Self> {
        crate::codec::decode_stored(value, "entry of the error log")
    }

    pub(crate) fn receipt(&self, id: WriteId) -> crate::Receipt {
        let outcome = if self.denied { Outcome::Denied } else { Outcome::Conflict };
        crate::Receipt { id, outcome, csn: self.csn }
    }
}
