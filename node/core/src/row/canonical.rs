//! The one way to write each JSON value: compact, with names sorted by their UTF-8 bytes.

use std::borrow::Cow;
use std::ops::Range;

use serde_json::Value;

use super::check::{KEY_FIELD, RESERVED_PREFIX, check_json, reserved_name, too_deep, too_large};
use super::number::Number;
use super::text::{skip_space, unquote, value_end, write_name, write_string};
use crate::limits::{NESTING, WRITE_BYTES};
use crate::{Error, Result};

/// The canonical text of any value within the nesting limit.
pub(crate) fn encode(value: &Value) -> Result<String> {
    let mut out = String::new();
    write_value(&mut out, value, 0)?;
    Ok(out)
}

fn write_value(out: &mut String, value: &Value, depth: usize) -> Result<()> {
    match value {
        Value::Null => out.push_str("null"),
        Value::Bool(truth) => out.push_str(if *truth { "true" } else { "false" }),
        Value::Number(number) => read_number(&number.to_string())?.write(out),
        Value::String(text) => write_string(out, text),
        Value::Array(_) | Value::Object(_) if depth == NESTING => return Err(too_deep()),
        Value::Array(items) => {
            out.push('[');
            for (position, item) in items.iter().enumerate() {
                out.extend((position > 0).then_some(','));
                write_value(out, item, depth + 1)?;
            }
            out.push(']');
        }
        Value::Object(members) => {
            let mut members: Vec<(&String, &Value)> = members.iter().collect();
            members.sort_by_key(|&(name, _)| name);
            out.push('{');
            for (name, member) in members {
                if name.starts_with(RESERVED_PREFIX) {
                    return Err(reserved_name());
                }
                write_name(out, name);
                write_value(out, member, depth + 1)?;
            }
            out.push('}');
        }
    }
    Ok(())
}

pub(super) fn read_number(text: &str) -> Result<Number> {
    Number::parse(text)
        .ok_or_else(|| Error::invalid(format!("{text:.40} is not a number that a row can hold")))
}

/// The canonical text of an object that has passed [`check_json`], without its `_key`.
pub(super) fn row(text: &str) -> Result<String> {
    Rewriter::run(text, Purpose::Store).ok_or_else(too_large)
}

/// The canonical text of any value that has passed [`check_json`].
pub(super) fn value(text: &str) -> Result<String> {
    Rewriter::run(text, Purpose::Carry).ok_or_else(too_large)
}

/// Whether two texts are the same value, as a check's `expect` means it.
///
/// The order of fields is irrelevant, and scalars are equal when SQL's `=` says so: 1, 1.0 and
/// `true` are the same. A condition such as `n > 0` yields 1, where people would expect `true`.
pub(crate) fn same_json(a: &str, b: &str) -> bool {
    let normal = |text| check_json(text).ok().and_then(|()| Rewriter::run(text, Purpose::Compare));
    a == b || normal(a).is_some_and(|a| Some(a) == normal(b))
}

#[derive(Clone, Copy, PartialEq)]
enum Purpose {
    Store,
    /// As `Store`, but `_key` stays.
    Carry,
    Compare,
}

/// Rewrites checked text, whose nesting therefore bounds the recursion. It gives up on text for a
/// write as soon as that cannot fit in one.
struct Rewriter<'a> {
    text: &'a str,
    at: usize,
    purpose: Purpose,
    out: String,
}

impl<'a> Rewriter<'a> {
    fn run(text: &'a str, purpose: Purpose) -> Option<String> {
        let mut rewriter = Self { text, at: 0, purpose, out: String::with_capacity(text.len()) };
        rewriter.value()?;
        Some(rewriter.out)
    }

    fn take(&mut self, token: u8) -> bool {
        self.at = skip_space(self.text.as_bytes(), self.at);
        let found = self.text.as_bytes().get(self.at) == Some(&token);
        self.at += usize::from(found);
        found
    }

    fn scalar(&mut self) -> Option<&'a str> {
        let start = skip_space(self.text.as_bytes(), self.at);
        self.at = value_end(self.text.as_bytes(), start)?;
        self.text.get(start..self.at)
    }

    fn value(&mut self) -> Option<()> {
        let comparing = self.purpose == Purpose::Compare;
        if self.out.len() > WRITE_BYTES && !comparing {
            return None;
        }
        if self.take(b'{') {
            return self.object();
        }
        if self.take(b'[') {
            return self.array();
        }
        match self.scalar()? {
            "true" if comparing => self.out.push('1'),
            "false" if comparing => self.out.push('0'),
            word @ ("true" | "false" | "null") => self.out.push_str(word),
            text if text.starts_with('"') => write_string(&mut self.out, &unquote(text)),
            text if !comparing && Number::is_plainly_canonical(text) => self.out.push_str(text),
            text => match Number::parse(text)? {
                Number::Real(real) if comparing && real.fract() == 0.0 && real.abs() < 1e20 => {
                    Number::Integer(real as i128).write(&mut self.out);
                }
                number => number.write(&mut self.out),
            },
        }
        Some(())
    }

    fn array(&mut self) -> Option<()> {
        self.out.push('[');
        while !self.take(b']') {
            if self.take(b',') {
                self.out.push(',');
            }
            self.value()?;
        }
        self.out.push(']');
        Some(())
    }

    fn object(&mut self) -> Option<()> {
        let start = self.out.len();
        let dropped = (start == 0 && self.purpose == Purpose::Store).then_some(KEY_FIELD);
        let mut members: Vec<(Cow<'a, str>, Range<usize>)> = Vec::new();
        self.out.push('{');
        while !self.take(b'}') {
            self.take(b',');
            let name = unquote(self.scalar()?);
            self.take(b':');
            let before = self.out.len();
            write_name(&mut self.out, &name);
            let from = self.out.len();
            self.value()?;
            if dropped == Some(&name) {
                self.out.truncate(before);
            } else {
                members.push((name, from - start..self.out.len() - start));
            }
        }
        if !members.is_sorted_by(|a, b| a.0 < b.0) {
            // Reversed first, so that the last of a repeated name is the one kept.
            members.reverse();
            members.sort_by(|a, b| a.0.cmp(&b.0));
            members.dedup_by(|a, b| a.0 == b.0);
            let unsorted = self.out.split_off(start);
            self.out.push('{');
            for (name, value) in members {
                write_name(&mut self.out, &name);
                self.out.push_str(&unsorted[value]);
            }
        }
        self.out.push('}');
        Some(())
    }
}
