//! The `set` and `add` updates. Fields that they do not change keep their text.

use std::borrow::Cow;
use std::collections::BTreeMap;

use super::canonical::read_number;
use super::check::{KEY_FIELD, RESERVED_PREFIX, check_is_object, reserved_name};
use super::number::Number;
use super::text::{Members, describe, write_name};
use crate::limits::{WRITE_BYTES, at_most};
use crate::{Error, Result};

type Fields<'a> = BTreeMap<Cow<'a, str>, &'a str>;

/// The row with the top-level `fields` replaced or added.
pub(crate) fn set_fields(row: Option<&str>, fields: &str) -> Result<String> {
    let mut all = read(row)?;
    all.extend(read(Some(fields))?);
    write(&all)
}

/// The row with the JSON number `by` added to a top-level field, which is 0 if missing or null.
pub(crate) fn add_to_field(row: Option<&str>, field: &str, by: &str) -> Result<String> {
    let mut all = read(row)?;
    let sum = add(field, all.get(field).copied(), by)
        .map_err(|error| error.at(format_args!("cannot add to the field {field:?}")))?
        .to_string();
    all.insert(field.into(), &sum);
    write(&all)
}

fn add(field: &str, held: Option<&str>, by: &str) -> Result<Number> {
    if field == KEY_FIELD {
        return Err(Error::invalid("it is the row's key"));
    }
    if field.starts_with(RESERVED_PREFIX) {
        return Err(reserved_name());
    }
    let held = match held {
        None | Some("null") => Number::Integer(0),
        Some(text) => Number::parse(text)
            .ok_or_else(|| Error::invalid(format!("it is {}, not a number", describe(text))))?,
    };
    let by = read_number(by.trim())?;
    let sum = match (held, by) {
        (Number::Integer(a), Number::Integer(b)) => {
            i64::try_from(a + b).is_ok().then_some(Number::Integer(a + b))
        }
        _ => Some(held.to_f64() + by.to_f64()).filter(|sum| sum.is_finite()).map(Number::Real),
    };
    sum.ok_or_else(|| Error::invalid(format!("{held} + {by} overflows 64 bits")))
}

fn read(row: Option<&str>) -> Result<Fields<'_>> {
    let row = row.unwrap_or("{}");
    check_is_object(row)?;
    let mut fields = Fields::new();
    fields.extend(Members::of(row).filter(|(name, _)| name != KEY_FIELD));
    Ok(fields)
}

fn write(fields: &Fields<'_>) -> Result<String> {
    let size: usize = fields.iter().map(|(name, value)| name.len() + value.len() + 4).sum();
    let mut out = String::with_capacity(size + 2);
    out.push('{');
    for (name, value) in fields {
        write_name(&mut out, name);
        out.push_str(value);
    }
    out.push('}');
    at_most("the row", out.len(), WRITE_BYTES)?;
    Ok(out)
}
