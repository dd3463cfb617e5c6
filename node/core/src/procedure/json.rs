//! Turns JSON into a procedure's values and back, paying before memory is taken.

use std::fmt;

use rhai::{Array, Dynamic, Map};
use serde::de::{self, DeserializeSeed, MapAccess, SeqAccess, Visitor};
use serde_json::Value;

use super::sandbox::{CallResult, Sandbox, Stop, VALUE_NESTING, cost, descend};
use super::value;
use crate::Error;
use crate::row::number::Number;

/// If an app turns on `arbitrary_precision`, `serde_json` hands over a float as a map of this key.
const NUMBER_KEY: &str = "$serde_json::private::Number";

pub(super) fn parse(sandbox: &mut Sandbox, text: &str) -> CallResult {
    sandbox.spend_each(text.len(), cost::JSON_BYTE)?;
    let mut stop = None;
    let mut reader = serde_json::Deserializer::from_str(text);
    let parsed = Builder { sandbox, stop: &mut stop, room: VALUE_NESTING }.deserialize(&mut reader);
    parsed.and_then(|value| reader.end().map(|()| value)).map_err(|error| {
        stop.unwrap_or_else(|| Error::invalid(format!("bad JSON: {error}")).into())
    })
}

pub(super) fn export(sandbox: &mut Sandbox, value: &Dynamic) -> CallResult<Value> {
    export_within(sandbox, value, VALUE_NESTING)
}

/// The price covers encoding the result as text, too.
fn export_within(sandbox: &mut Sandbox, value: &Dynamic, room: usize) -> CallResult<Value> {
    sandbox.spend(cost::EXPORT)?;
    if let Ok(items) = value.as_array_ref() {
        sandbox.spend(cost::ARRAY)?;
        let room = descend(room)?;
        items.iter().map(|item| export_within(sandbox, item, room)).collect()
    } else if let Ok(map) = value.as_map_ref() {
        sandbox.spend(cost::MAP + map.len() as u64 * 2 * cost::depth(map.len()))?;
        let room = descend(room)?;
        let mut object = serde_json::Map::new();
        for (key, item) in map.iter() {
            sandbox.spend_on_entry(key)?;
            value::spend_on_escaping(sandbox, key)?;
            object.insert(key.to_string(), export_within(sandbox, item, room)?);
        }
        Ok(object.into())
    } else if let Ok(text) = value::text(value) {
        value::spend_on_escaping(sandbox, &text)?;
        Ok(text.as_str().into())
    } else if let Ok(integer) = value.as_int() {
        Ok(integer.into())
    } else if let Some(large) = value.read_lock::<u64>() {
        Ok((*large).into())
    } else if let Ok(float) = value.as_float() {
        sandbox.spend(4 * cost::float(float))?;
        Ok(float.into())
    } else if let Ok(truth) = value.as_bool() {
        Ok(truth.into())
    } else if value.is_unit() {
        Ok(Value::Null)
    } else {
        Err(Stop::mistake(format!("JSON cannot hold a {}", value::type_name(value))))
    }
}

struct Builder<'a, 'h> {
    sandbox: &'a mut Sandbox<'h>,
    /// Carries our own error past serde, which keeps only text.
    stop: &'a mut Option<Stop>,
    room: usize,
}

impl<'h> Builder<'_, 'h> {
    fn with_host<T, E: de::Error>(
        &mut self,
        work: impl FnOnce(&mut Sandbox<'h>) -> CallResult<T>,
    ) -> Result<T, E> {
        work(self.sandbox).map_err(|stop| {
            *self.stop = Some(stop);
            E::custom("stopped")
        })
    }

    /// Pays for an array or a map and steps into it.
    fn open<E: de::Error>(&mut self, units: u64) -> Result<(), E> {
        let room = self.room;
        self.room = self.with_host(|sandbox| sandbox.spend(units).and_then(|()| descend(room)))?;
        Ok(())
    }

    fn inner(&mut self) -> Builder<'_, 'h> {
        Builder { sandbox: self.sandbox, stop: self.stop, room: self.room }
    }
}

impl<'de> DeserializeSeed<'de> for Builder<'_, '_> {
    type Value = Dynamic;

    fn deserialize<D: de::Deserializer<'de>>(self, reader: D) -> Result<Dynamic, D::Error> {
        reader.deserialize_any(self)
    }
}

impl<'de> Visitor<'de> for Builder<'_, '_> {
    type Value = Dynamic;

    fn expecting(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str("a JSON value")
    }

    fn visit_unit<E>(self) -> Result<Dynamic, E> {
        Ok(Dynamic::UNIT)
    }

    fn visit_bool<E>(self, truth: bool) -> Result<Dynamic, E> {
        Ok(truth.into())
    }

    fn visit_i64<E>(self, integer: i64) -> Result<Dynamic, E> {
        Ok(integer.into())
    }

    fn visit_u64<E>(self, integer: u64) -> Result<Dynamic, E> {
        Ok(i64::try_from(integer).map_or_else(|_| Dynamic::from(integer), Dynamic::from_int))
    }

    fn visit_f64<E: de::Error>(mut self, float: f64) -> Result<Dynamic, E> {
        self.with_host(|sandbox| sandbox.spend(cost::float(float)))?;
        Ok(float.into())
    }

    fn visit_str<E: de::Error>(mut self, text: &str) -> Result<Dynamic, E> {
        self.with_host(|sandbox| sandbox.string(text))
    }

    fn visit_seq<A: SeqAccess<'de>>(mut self, mut reader: A) -> Result<Dynamic, A::Error> {
        self.open(cost::ARRAY)?;
        let mut items = Array::new();
        while let Some(item) = reader.next_element_seed(self.inner())? {
            self.with_host(|sandbox| sandbox.spend(cost::ITEM))?;
            items.push(item);
        }
        Ok(Dynamic::from_array(items))
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut reader: A) -> Result<Dynamic, A::Error> {
        let mut next_key = reader.next_key::<String>()?;
        if next_key.as_deref() == Some(NUMBER_KEY) {
            let number = Number::parse(&reader.next_value::<String>()?);
            return self.visit_f64(number.ok_or_else(|| de::Error::custom("bad number"))?.to_f64());
        }
        self.open(cost::MAP)?;
        let mut map = Map::new();
        while let Some(key) = next_key {
            self.with_host(|sandbox| {
                sandbox
                    .spend(cost::ENTRY + cost::depth(map.len()))
                    .and_then(|()| sandbox.spend_on_entry(&key))
            })?;
            map.insert(key.into(), reader.next_value_seed(self.inner())?);
            next_key = reader.next_key()?;
        }
        Ok(Dynamic::from_map(map))
    }
}
