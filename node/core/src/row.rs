//! Rows, kept as compact JSON text.
//!
//! Replicas must produce the same bytes, and an app can change how `serde_json` orders keys and
//! writes numbers by turning on its features. So this module does both itself.

mod canonical;
mod check;
mod edit;
mod lossless;
pub(crate) mod number;
#[cfg(test)]
pub(crate) mod tests;
pub(crate) mod text;
mod transcode;

use std::fmt;
use std::str::FromStr;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use serde_json::Value;
use serde_json::value::RawValue;

pub(crate) use canonical::{encode, same_json};
pub(crate) use check::{KEY_FIELD, check_json, check_row};
pub(crate) use edit::{add_to_field, set_fields};

use crate::limits::WRITE_BYTES;
use crate::{Error, Result};

/// A JSON object: a row of a table, or of a query's result.
///
/// A table's rows have their fields sorted by name, and a result has its columns in the order
/// selected. Two rows are equal if their text is.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Row(String);

impl Row {
    /// Makes a row from anything that serializes as a JSON object.
    ///
    /// A top-level `_key` field is dropped, so a row that a query returned can be put back.
    ///
    /// # Errors
    ///
    /// If the value is no object, is nested more than 64 deep, or holds NaN, an infinity or an
    /// integer of more than 64 bits. One that is too large for a write may be refused already here.
    pub fn new(value: &impl Serialize) -> Result<Self> {
        serialized(value)?.parse()
    }

    /// The row as JSON text.
    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// Reads the row into a type of the app's.
    ///
    /// # Errors
    ///
    /// If the row does not have the shape of `T`.
    pub fn parse<T: DeserializeOwned>(&self) -> Result<T> {
        serde_json::from_str(&self.0).map_err(|error| {
            Error::invalid(format!("the row does not fit {}: {error}", std::any::type_name::<T>()))
        })
    }

    /// The row as a JSON value.
    pub fn to_value(&self) -> Value {
        // Only a damaged store holds text that does not parse.
        serde_json::from_str(&self.0).unwrap_or_default()
    }

    /// Wraps text that has passed [`check_row`], or that a query produced.
    pub(crate) fn from_stored(text: String) -> Self {
        Self(text)
    }
}

/// Reads JSON text under the rules of [`Row::new`].
impl FromStr for Row {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        check_json(text)?;
        check::check_is_object(text)?;
        canonical::row(text).map(Self)
    }
}

impl fmt::Display for Row {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

/// In JSON a row is the object itself; in a binary format, its text.
impl Serialize for Row {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        if !serializer.is_human_readable() {
            return serializer.serialize_str(&self.0);
        }
        serialize_raw(&self.0, serializer)
    }
}

/// Keeps the order of the fields, and `_key`.
impl<'de> Deserialize<'de> for Row {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let text = if deserializer.is_human_readable() {
            transcode::to_text(deserializer, usize::MAX)?
        } else {
            String::deserialize(deserializer)?
        };
        check_row(&text).map_err(serde::de::Error::custom)?;
        Ok(Self(text))
    }
}

/// Any JSON value of a write, as text. A tree of values can take thirty times the memory.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Json(pub String);

impl Json {
    /// The canonical text.
    pub(crate) fn of(value: &impl Serialize) -> Result<Self> {
        let text = serialized(value)?;
        check_json(&text).and_then(|()| canonical::value(&text)).map(Self)
    }
}

impl Serialize for Json {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serialize_raw(&self.0, serializer)
    }
}

impl<'de> Deserialize<'de> for Json {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        transcode::to_text(deserializer, WRITE_BYTES).map(Self)
    }
}

fn serialized(value: &impl Serialize) -> Result<String> {
    let text = lossless::check(value).and_then(|()| serde_json::to_string(value));
    text.map_err(|error| Error::invalid(format!("the value cannot be stored: {error}")))
}

fn serialize_raw<S: Serializer>(text: &str, serializer: S) -> Result<S::Ok, S::Error> {
    serde_json::from_str::<&RawValue>(text)
        .map_err(serde::ser::Error::custom)?
        .serialize(serializer)
}
