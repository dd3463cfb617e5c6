//! Compares and prints a procedure's values, paying as it goes.
//!
//! A value here may be a variable that no guard has checked, so each walk minds its own depth.

use std::cmp::Ordering;
use std::ops::{Range, RangeInclusive};

use rhai::{Dynamic, ImmutableString};

use super::sandbox::{CallResult, Sandbox, VALUE_NESTING, cost, descend};
use crate::row::number::Number;
use crate::row::text::write_string;

/// The name that `type_of` gives.
pub(super) fn type_name(value: &Dynamic) -> &'static str {
    if value.is::<Range<i64>>() {
        "range"
    } else if value.is::<RangeInclusive<i64>>() {
        "range="
    } else {
        value.type_name()
    }
}

/// A string, or a char as a string.
pub(super) fn text(value: &Dynamic) -> CallResult<ImmutableString> {
    match value.as_char() {
        Ok(single) => Ok((&*single.encode_utf8(&mut [0; char::MAX_LEN_UTF8])).into()),
        Err(_) => Ok(value.as_immutable_string_ref()?.clone()),
    }
}

pub(super) fn float(value: &Dynamic) -> CallResult<f64> {
    match integer(value) {
        Some(integer) => Ok(integer as f64),
        None => Ok(value.as_float()?),
    }
}

/// JSON may hold integers above `i64::MAX`. They are kept exactly, as `u64`.
fn integer(value: &Dynamic) -> Option<i128> {
    match value.as_int() {
        Ok(integer) => Some(integer.into()),
        Err(_) => value.read_lock::<u64>().map(|large| (*large).into()),
    }
}

/// The order of two numbers, two strings or chars, or two bools. The caller pays.
pub(super) fn order(a: &Dynamic, b: &Dynamic) -> Option<Ordering> {
    let exactly = |integer: i128, float: f64| {
        Some((integer as f64).partial_cmp(&float)?.then(integer.cmp(&(float as i128))))
    };
    if let (Ok(a), Ok(b)) = (a.as_immutable_string_ref(), b.as_immutable_string_ref()) {
        return Some(a.cmp(&b));
    }
    match (integer(a), integer(b), a.as_float(), b.as_float()) {
        (Some(a), Some(b), ..) => Some(a.cmp(&b)),
        (Some(a), _, _, Ok(b)) => exactly(a, b),
        (_, Some(b), Ok(a), _) => exactly(b, a).map(Ordering::reverse),
        (_, _, Ok(a), Ok(b)) => a.partial_cmp(&b),
        _ => match (a.as_bool(), b.as_bool(), a.as_char(), b.as_char()) {
            (Ok(a), Ok(b), ..) => Some(a.cmp(&b)),
            (_, _, Ok(a), Ok(b)) => Some(a.cmp(&b)),
            (_, _, Ok(a), _) => Some(char_to_string(a, &b.as_immutable_string_ref().ok()?)),
            (_, _, _, Ok(b)) => {
                Some(char_to_string(b, &a.as_immutable_string_ref().ok()?).reverse())
            }
            _ => None,
        },
    }
}

fn char_to_string(single: char, text: &str) -> Ordering {
    (*single.encode_utf8(&mut [0; char::MAX_LEN_UTF8])).cmp(text)
}

/// The price of passing `value` to [`order`].
pub(super) fn order_cost(value: &Dynamic) -> u64 {
    match value.as_immutable_string_ref() {
        Ok(text) => cost::VISIT + text.len() as u64 / 4,
        Err(_) if value.is_variant() => 4 * cost::VISIT,
        Err(_) => cost::VISIT,
    }
}

pub(super) fn equal(sandbox: &mut Sandbox, a: &Dynamic, b: &Dynamic) -> CallResult<bool> {
    equal_within(sandbox, a, b, VALUE_NESTING)
}

fn equal_within(sandbox: &mut Sandbox, a: &Dynamic, b: &Dynamic, room: usize) -> CallResult<bool> {
    let (a_cost, b_cost) = (order_cost(a), order_cost(b));
    // Comparing two strings ends with the shorter.
    let both_strings = a.is_string() && b.is_string();
    sandbox.spend(if both_strings { cost::VISIT + a_cost.min(b_cost) } else { a_cost + b_cost })?;
    if let Some(order) = order(a, b) {
        return Ok(order.is_eq());
    }
    if let (Ok(a), Ok(b)) = (a.as_array_ref(), b.as_array_ref()) {
        if a.len() != b.len() {
            return Ok(false);
        }
        for (a, b) in a.iter().zip(b.iter()) {
            if !equal_within(sandbox, a, b, descend(room)?)? {
                return Ok(false);
            }
        }
        return Ok(true);
    }
    if let (Ok(a), Ok(b)) = (a.as_map_ref(), b.as_map_ref()) {
        if a.len() != b.len() {
            return Ok(false);
        }
        for ((a_key, a), (b_key, b)) in a.iter().zip(b.iter()) {
            sandbox.spend(cost::VISIT + a_key.len() as u64)?;
            if a_key != b_key || !equal_within(sandbox, a, b, descend(room)?)? {
                return Ok(false);
            }
        }
        return Ok(true);
    }
    Ok(a.is_unit() && b.is_unit() || bounds(a).is_some_and(|a| Some(a) == bounds(b)))
}

/// A range's start and end, and whether it includes the end.
pub(super) fn bounds(value: &Dynamic) -> Option<(i64, i64, bool)> {
    if let Some(range) = value.read_lock::<Range<i64>>() {
        return Some((range.start, range.end, false));
    }
    value.read_lock::<RangeInclusive<i64>>().map(|range| (*range.start(), *range.end(), true))
}

/// Pays for hashing the strings of a value whose copy has been paid for.
pub(super) fn spend_on_scan(sandbox: &mut Sandbox, value: &Dynamic) -> CallResult<()> {
    sandbox.spend(cost::VISIT)?;
    if let Ok(items) = value.as_array_ref() {
        items.iter().try_for_each(|item| spend_on_scan(sandbox, item))
    } else if let Ok(map) = value.as_map_ref() {
        map.values().try_for_each(|item| spend_on_scan(sandbox, item))
    } else {
        sandbox.spend_each(value.as_immutable_string_ref().map_or(0, |text| text.len()), 1)
    }
}

/// What `to_string`, interpolation and `+` on a string make of a value.
pub(super) fn display(sandbox: &mut Sandbox, value: &Dynamic) -> CallResult<ImmutableString> {
    if let Ok(text) = text(value) {
        return Ok(text);
    }
    let mut shown = String::new();
    if !value.is_unit() {
        show(sandbox, value, &mut shown, VALUE_NESTING)?;
    }
    sandbox.spend_on_string(shown.len())?;
    Ok(shown.into())
}

fn show(sandbox: &mut Sandbox, value: &Dynamic, out: &mut String, room: usize) -> CallResult<()> {
    sandbox.spend(5 * cost::VISIT)?;
    if let Ok(items) = value.as_array_ref() {
        out.push('[');
        for (index, item) in items.iter().enumerate() {
            out.push_str(if index == 0 { "" } else { ", " });
            show(sandbox, item, out, descend(room)?)?;
        }
        out.push(']');
    } else if let Ok(map) = value.as_map_ref() {
        out.push_str("#{");
        for (index, (key, item)) in map.iter().enumerate() {
            out.push_str(if index == 0 { "" } else { ", " });
            quote(sandbox, key, out)?;
            out.push_str(": ");
            show(sandbox, item, out, descend(room)?)?;
        }
        out.push('}');
    } else if let Ok(text) = text(value) {
        quote(sandbox, &text, out)?;
    } else if let Some(integer) = integer(value) {
        Number::Integer(integer).write(out);
    } else if let Ok(float) = value.as_float() {
        sandbox.spend(4 * cost::float(float))?;
        Number::Real(float).write(out);
    } else if let Some((start, end, inclusive)) = bounds(value) {
        sandbox.spend(cost::STRING)?;
        out.push_str(&format!("{start}..{}{end}", if inclusive { "=" } else { "" }));
    } else {
        out.push_str(value.as_bool().map_or("()", |truth| if truth { "true" } else { "false" }));
    }
    Ok(())
}

/// Quotes as JSON does, since Rust's own escaping changes with its version of Unicode.
fn quote(sandbox: &mut Sandbox, text: &str, out: &mut String) -> CallResult<()> {
    spend_on_escaping(sandbox, text)?;
    write_string(out, text);
    Ok(())
}

/// Pays for writing `text` as a JSON string, where a control character takes up to six bytes.
pub(super) fn spend_on_escaping(sandbox: &mut Sandbox, text: &str) -> CallResult<()> {
    sandbox.spend(cost::STRING + cost::SCANNED_BYTE * text.len() as u64)?;
    let escapes = text.bytes().filter(|byte| matches!(byte, ..b' ' | b'"' | b'\\')).count();
    sandbox.spend_each(escapes, 3 * cost::SCANNED_BYTE)
}
