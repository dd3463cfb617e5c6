//! Validates JSON text in one pass, without allocating.

use super::text::{describe, next_special, read_escape, skip_space};
use crate::limits::{NESTING, WRITE_BYTES};
use crate::{Error, Result};

/// The name under which queries show a row's key. It is never stored in the row.
pub(crate) const KEY_FIELD: &str = "_key";

/// `serde_json` gives objects with such field names a meaning of its own, which varies with its
/// features.
pub(super) const RESERVED_PREFIX: &str = "$serde_json::private::";

/// Accepts JSON that is within the nesting limit and that `serde_json` can read into a value.
pub(crate) fn check_json(text: &str) -> Result<()> {
    Checker::run(text).map(|_| ())
}

/// Like [`check_json`], for an object on one line: rows are printed as they are stored, one a line.
pub(crate) fn check_row(text: &str) -> Result<()> {
    let checker = Checker::run(text)?;
    check_is_object(text)?;
    if checker.has_space && text.contains(['\n', '\r']) {
        return Err(Error::invalid("a stored row must be on one line"));
    }
    Ok(())
}

pub(super) fn check_is_object(text: &str) -> Result<()> {
    if text.trim_start().starts_with('{') {
        return Ok(());
    }
    Err(Error::invalid(format!("a row must be a JSON object, and this is {}", describe(text))))
}

pub(super) fn too_deep() -> Error {
    Error::invalid(format!("JSON is nested too deeply; the limit is {NESTING} levels"))
}

pub(super) fn too_large() -> Error {
    Error::invalid(format!("the value is too large for a write; the limit is {WRITE_BYTES} bytes"))
}

pub(super) fn reserved_name() -> Error {
    Error::invalid(format!("a field's name must not begin with {RESERVED_PREFIX}"))
}

enum Fault {
    Expected(&'static str),
    TooDeep,
    ReservedName,
}

struct Checker<'a> {
    text: &'a str,
    at: usize,
    has_space: bool,
}

impl<'a> Checker<'a> {
    fn run(text: &'a str) -> Result<Self> {
        let mut checker = Self { text, at: 0, has_space: false };
        match checker.value(0).map(|()| checker.next_token()) {
            Ok(None) => Ok(checker),
            Ok(Some(_)) => Err(checker.error(Fault::Expected("nothing more"))),
            Err(fault) => Err(checker.error(fault)),
        }
    }

    #[cold]
    fn error(&self, fault: Fault) -> Error {
        let place = super::text::place(self.text, self.at);
        match fault {
            Fault::Expected(what) => {
                Error::invalid(format!("bad JSON at {place}: expected {what}"))
            }
            Fault::TooDeep => too_deep().at(place),
            Fault::ReservedName => reserved_name().at(place),
        }
    }

    #[inline]
    fn peek(&self) -> Option<u8> {
        self.text.as_bytes().get(self.at).copied()
    }

    #[inline]
    fn next_token(&mut self) -> Option<u8> {
        if self.peek()? <= b' ' {
            self.has_space = true;
            self.at = skip_space(self.text.as_bytes(), self.at);
        }
        self.peek()
    }

    #[inline]
    fn take(&mut self, token: u8) -> bool {
        let found = self.next_token() == Some(token);
        self.at += usize::from(found);
        found
    }

    #[inline]
    fn value(&mut self, depth: usize) -> Result<(), Fault> {
        match self.next_token() {
            Some(b'"') => self.string(),
            Some(b'-' | b'0'..=b'9') => self.number(),
            Some(b'{' | b'[') if depth == NESTING => Err(Fault::TooDeep),
            Some(b'{') => self.object(depth + 1),
            Some(b'[') => self.array(depth + 1),
            _ => {
                let rest = &self.text.as_bytes()[self.at..];
                let word =
                    ["true", "false", "null"].iter().find(|w| rest.starts_with(w.as_bytes()));
                self.at += word.ok_or(Fault::Expected("a value"))?.len();
                Ok(())
            }
        }
    }

    fn object(&mut self, depth: usize) -> Result<(), Fault> {
        self.at += 1;
        if self.take(b'}') {
            return Ok(());
        }
        loop {
            if self.next_token() != Some(b'"') {
                return Err(Fault::Expected("a field name in double quotes"));
            }
            if is_reserved(&self.text.as_bytes()[self.at + 1..]) {
                return Err(Fault::ReservedName);
            }
            self.string()?;
            if !self.take(b':') {
                return Err(Fault::Expected("':'"));
            }
            self.value(depth)?;
            if !self.take(b',') {
                return self.take(b'}').then_some(()).ok_or(Fault::Expected("',' or '}'"));
            }
        }
    }

    fn array(&mut self, depth: usize) -> Result<(), Fault> {
        self.at += 1;
        if self.take(b']') {
            return Ok(());
        }
        loop {
            self.value(depth)?;
            if !self.take(b',') {
                return self.take(b']').then_some(()).ok_or(Fault::Expected("',' or ']'"));
            }
        }
    }

    #[inline]
    fn string(&mut self) -> Result<(), Fault> {
        let bytes = self.text.as_bytes();
        self.at += 1;
        loop {
            self.at = next_special(bytes, self.at);
            match self.peek() {
                Some(b'"') => break,
                Some(b'\\') => {
                    let escape = read_escape(&bytes[self.at..]);
                    self.at += escape.ok_or(Fault::Expected("the escape of a character"))?.1;
                }
                Some(_) => return Err(Fault::Expected("an escape, not a control character")),
                None => return Err(Fault::Expected("a closing quote")),
            }
        }
        self.at += 1;
        Ok(())
    }

    fn number(&mut self) -> Result<(), Fault> {
        let start = self.at;
        self.at += usize::from(self.peek() == Some(b'-'));
        if self.peek() == Some(b'0') {
            self.at += 1;
        } else {
            self.digits()?;
        }
        if self.peek() == Some(b'.') {
            self.at += 1;
            self.digits()?;
        }
        let has_exponent = matches!(self.peek(), Some(b'e' | b'E'));
        if has_exponent {
            self.at += 1;
            self.at += usize::from(matches!(self.peek(), Some(b'+' | b'-')));
            self.digits()?;
        }
        let may_overflow = has_exponent || self.at - start > f64::MAX_10_EXP as usize;
        if may_overflow && !self.text[start..self.at].parse().is_ok_and(f64::is_finite) {
            self.at = start;
            return Err(Fault::Expected("a number within the range of a 64-bit float"));
        }
        Ok(())
    }

    #[inline]
    fn digits(&mut self) -> Result<(), Fault> {
        let start = self.at;
        while self.peek().is_some_and(|byte| byte.is_ascii_digit()) {
            self.at += 1;
        }
        (self.at > start).then_some(()).ok_or(Fault::Expected("a digit"))
    }
}

/// Whether a name, which may have escapes, begins with the reserved prefix.
#[inline]
fn is_reserved(mut name: &[u8]) -> bool {
    RESERVED_PREFIX.bytes().all(|wanted| {
        let plain = || name.first().map(|&byte| (char::from(byte), 1));
        let Some((found, length)) = read_escape(name).or_else(plain) else { return false };
        name = &name[length..];
        found == char::from(wanted)
    })
}
