//! The types of those fields that JSON has no type for.

use std::marker::PhantomData;
use std::str::FromStr;
use std::time::Duration;

use bayou_certs::{DeviceId, DeviceKey, Rights, StoreKey, parse_duration};
use bayou_core::{Error, Guarantees, Result, WriteId};
use serde::{Deserialize, Serialize};

/// A `T` as a request spells it.
///
/// It is read when the request runs, not when its JSON is parsed. So a mistake in it is the request's
/// own failure: it reaches a C caller through the callback, and an HTTP client with the session's token.
#[derive(Clone, Serialize, Deserialize)]
#[serde(transparent, bound = "")]
pub struct Text<T>(String, #[serde(skip)] PhantomData<fn() -> T>);

/// What a [`Text`] can spell.
pub trait Spelled: Sized {
    /// Whether it must stay off a connection that is not encrypted.
    const IS_SECRET: bool = false;

    /// Reads it, or says what is wrong with the text.
    fn read(text: &str) -> Result<Self>;
}

impl<T: Spelled> Text<T> {
    /// The value, or what is wrong with the text.
    pub fn read(&self) -> Result<T> {
        T::read(&self.0)
    }
}

impl<T> From<String> for Text<T> {
    fn from(text: String) -> Self {
        Self(text, PhantomData)
    }
}

pub(super) fn read_if_given<T: Spelled>(text: Option<Text<T>>) -> Result<Option<T>> {
    text.as_ref().map(Text::read).transpose()
}

fn parse<T: FromStr<Err: Into<Error>>>(text: &str) -> Result<T> {
    text.parse::<T>().map_err(Into::into)
}

macro_rules! spelled_as_from_str {
    ($($name:ty),*) => {$(
        impl Spelled for $name {
            fn read(text: &str) -> Result<Self> {
                parse(text)
            }
        }
    )*};
}

spelled_as_from_str!(DeviceId, Guarantees, Rights, WriteId);

impl Spelled for Duration {
    fn read(text: &str) -> Result<Self> {
        Ok(parse_duration(text)?)
    }
}

impl Spelled for StoreKey {
    const IS_SECRET: bool = true;

    fn read(text: &str) -> Result<Self> {
        Self::from_text(text).map_err(|error| Error::from(error).at("the store key"))
    }
}

/// The only such key that a request can hold is a root key, in PEM form or as a recovery phrase.
impl Spelled for DeviceKey {
    const IS_SECRET: bool = true;

    fn read(text: &str) -> Result<Self> {
        Self::from_text(text.as_bytes()).map_err(|error| Error::from(error).at("the root key"))
    }
}

#[cfg(feature = "schema")]
impl<T: Spelled> schemars::JsonSchema for Text<T> {
    fn inline_schema() -> bool {
        true
    }

    fn schema_name() -> std::borrow::Cow<'static, str> {
        std::any::type_name::<Self>().into()
    }

    fn json_schema(_: &mut schemars::SchemaGenerator) -> schemars::Schema {
        let mut schema = schemars::json_schema!({"type": "string"});
        if T::IS_SECRET {
            schema.insert("writeOnly".into(), true.into());
        }
        schema
    }
}

/// A duration that a request gives as a number of milliseconds.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(transparent)]
pub struct Millis(u64);

impl Millis {
    /// The same length of time.
    pub fn duration(self) -> Duration {
        Duration::from_millis(self.0)
    }
}

impl From<Duration> for Millis {
    fn from(duration: Duration) -> Self {
        Self(duration.as_millis() as u64)
    }
}
