//! Binary encoding and compression, with the bounds that postcard and zstd leave to their callers.

use std::marker::PhantomData;

use serde::de::{self, Deserialize, Deserializer, SeqAccess, Visitor};
use serde::ser::Serialize;

use crate::limits::LIST_ITEMS;
use crate::{Error, Result};

pub(crate) fn encode<T: Serialize + ?Sized>(value: &T) -> Vec<u8> {
    encode_onto(Vec::new(), value)
}

pub(crate) fn encode_onto<T: Serialize + ?Sized>(out: Vec<u8>, value: &T) -> Vec<u8> {
    postcard::to_extend(value, out).expect("our own types always encode")
}

/// Decodes the whole of `bytes`, which came from outside.
pub(crate) fn decode<'a, T: Deserialize<'a>>(bytes: &'a [u8], what: &str) -> Result<T> {
    match postcard::take_from_bytes(bytes) {
        Ok((value, [])) => Ok(value),
        _ => Err(Error::invalid(format!("malformed {what}"))),
    }
}

/// Decodes what this node stored itself.
pub(crate) fn decode_stored<'a, T: Deserialize<'a>>(bytes: &'a [u8], what: &str) -> Result<T> {
    decode(bytes, what).map_err(Error::damaged)
}

/// Refuses a format version that is not from 1 to `known`.
pub(crate) fn check_version(what: &str, found: u32, known: u32) -> Result<()> {
    if (1..=known).contains(&found) {
        return Ok(());
    }
    let remedy = if found > known { "; upgrade Bayou on this device" } else { "" };
    Err(Error::invalid(format!(
        "{what} has format version {found}, but this build reads version {known}{remedy}"
    )))
}

/// Checks and removes a leading version byte.
pub(crate) fn unversion<'a>(bytes: &'a [u8], what: &str, known: u8) -> Result<&'a [u8]> {
    let (&found, rest) =
        bytes.split_first().ok_or_else(|| Error::invalid(format!("{what} is empty")))?;
    check_version(what, found.into(), known.into())?;
    Ok(rest)
}

/// For `deserialize_with`: items of a byte or two must not become a far larger list in memory.
pub(crate) fn list<'de, D, T>(deserializer: D) -> Result<Vec<T>, D::Error>
where
    D: Deserializer<'de>,
    T: Deserialize<'de>,
{
    struct List<T>(PhantomData<T>);

    impl<'de, T: Deserialize<'de>> Visitor<'de> for List<T> {
        type Value = Vec<T>;

        fn expecting(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
            write!(f, "a list of at most {LIST_ITEMS} items")
        }

        fn visit_seq<A: SeqAccess<'de>>(self, mut seq: A) -> Result<Vec<T>, A::Error> {
            let mut items = Vec::with_capacity(seq.size_hint().unwrap_or(0).min(1024));
            while let Some(item) = seq.next_element()? {
                if items.len() == LIST_ITEMS {
                    return Err(de::Error::custom(format_args!(
                        "the list is too long; the limit is {LIST_ITEMS} items"
                    )));
                }
                items.push(item);
            }
            Ok(items)
        }
    }

    deserializer.deserialize_seq(List(PhantomData))
}

const PLAIN: u8 = 0;
const ZSTD: u8 = 1;
/// Below this, setting up a compressor costs more than it saves.
const COMPRESS_FROM_BYTES: usize = 768;

/// A marker byte, then the bytes, compressed if that makes them smaller.
pub(crate) fn pack(bytes: &[u8]) -> Vec<u8> {
    if bytes.len() >= COMPRESS_FROM_BYTES
        && let Ok(compressed) = zstd::bulk::compress(bytes, 1)
        && compressed.len() < bytes.len()
    {
        return [&[ZSTD], compressed.as_slice()].concat();
    }
    [&[PLAIN], bytes].concat()
}

pub(crate) fn unpack(packed: &[u8], limit: usize) -> Result<Vec<u8>> {
    let malformed = || Error::invalid("malformed compressed data");
    match packed.split_first() {
        Some((&PLAIN, bytes)) => Ok(bytes.to_vec()),
        Some((&ZSTD, bytes)) => {
            let size = zstd::zstd_safe::get_frame_content_size(bytes).ok().flatten();
            let size = size.and_then(|size| usize::try_from(size).ok()).ok_or_else(malformed)?;
            crate::limits::at_most("compressed data", size, limit)?;
            zstd::bulk::decompress(bytes, size).map_err(|_| malformed())
        }
        _ => Err(malformed()),
    }
}

/// A prefix that says what the text is, then a version byte, the value and a checksum in base32.
pub(crate) fn to_text(prefix: &str, version: u8, value: &impl Serialize) -> String {
    let mut bytes = encode_onto(vec![version], value);
    bytes.extend(crc32fast::hash(&bytes).to_be_bytes());
    format!("{prefix}{}", data_encoding::BASE32_NOPAD.encode(&bytes).to_lowercase())
}

/// The reverse of [`to_text`]. Case and white space do not matter, since people copy these by hand.
pub(crate) fn from_text<T: de::DeserializeOwned>(
    prefix: &str,
    version: u8,
    text: &str,
    what: &str,
) -> Result<T> {
    let text: String = text.split_whitespace().collect::<String>().to_uppercase();
    let body = text.strip_prefix(&prefix.to_uppercase()).ok_or_else(|| {
        Error::invalid(format!("{what} must start with `{prefix}`, and this does not"))
    })?;
    let bytes = data_encoding::BASE32_NOPAD.decode(body.as_bytes()).unwrap_or_default();
    match bytes.split_last_chunk() {
        Some((bytes, sum)) if !bytes.is_empty() && crc32fast::hash(bytes).to_be_bytes() == *sum => {
            decode(unversion(bytes, what, version)?, what)
        }
        _ => Err(Error::invalid(format!("{what} is damaged or cut short"))),
    }
}
