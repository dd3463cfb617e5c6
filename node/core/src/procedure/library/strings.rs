//! Functions on strings. Positions count chars, not bytes.

use rhai::{Array, Dynamic, ImmutableString};

use super::function::{Args, Function, changes, reads};
use super::positions::{clamped, span};
use crate::procedure::sandbox::{CallResult, Sandbox, Stop, cost};
use crate::procedure::value;

pub(super) const ALL: &[Function] = &[
    reads("to_string", 1, to_string),
    reads("sub_string", 2, sub_string),
    reads("sub_string", 3, sub_string),
    reads("starts_with", 2, |sandbox, args| {
        has_end(sandbox, args, |text, end| text.starts_with(end))
    }),
    reads("ends_with", 2, |sandbox, args| has_end(sandbox, args, |text, end| text.ends_with(end))),
    reads("split", 1, split),
    reads("split", 2, split),
    reads("chars", 1, chars),
    // ASCII only, because Unicode's case tables change with the compiler's version.
    reads("to_upper", 1, |sandbox, args| recased(sandbox, args[0], char::to_ascii_uppercase)),
    reads("to_lower", 1, |sandbox, args| recased(sandbox, args[0], char::to_ascii_lowercase)),
    changes("trim", 1, trim),
    changes("replace", 3, replace),
];

pub(super) fn len(sandbox: &mut Sandbox, text: &str) -> CallResult<usize> {
    sandbox.spend(text.len() as u64 / 4)?;
    Ok(text.chars().count())
}

/// Grows the string in place if nothing shares it, so that building one in a loop is linear.
pub(super) fn append(sandbox: &mut Sandbox, args: &mut Args) -> CallResult {
    let tail = value::display(sandbox, args[1])?;
    let mut text = args[0].as_immutable_string_mut()?;
    sandbox.note_string(text.len() + tail.len());
    let copied = if text.get_mut().is_some() { 0 } else { text.len() };
    sandbox.spend_on_string(copied + tail.len())?;
    text.make_mut().push_str(&tail);
    Ok(Dynamic::UNIT)
}

pub(super) fn index_of(sandbox: &mut Sandbox, args: &Args) -> CallResult<Option<usize>> {
    let (text, wanted) = (scanned(sandbox, args[0])?, scanned(sandbox, args[1])?);
    let start = match args.get(2) {
        Some(start) => clamped(start.as_int()?, text.chars().count()),
        None => 0,
    };
    let rest = &text[byte_offset(&text, start)..];
    Ok(rest.find(wanted.as_str()).map(|found| start + rest[..found].chars().count()))
}

fn to_string(sandbox: &mut Sandbox, args: &mut Args) -> CallResult {
    sandbox.spend(cost::STRING)?;
    Ok(value::display(sandbox, args[0])?.into())
}

fn sub_string(sandbox: &mut Sandbox, args: &mut Args) -> CallResult {
    let text = value::text(args[0])?;
    let span = span(&args[1..], len(sandbox, &text)?)?;
    sandbox.spend_each(span.end, cost::SCANNED_BYTE)?;
    let rest = &text[byte_offset(&text, span.start)..];
    sandbox.string(&rest[..byte_offset(rest, span.len())])
}

fn has_end(sandbox: &mut Sandbox, args: &Args, has: fn(&str, &str) -> bool) -> CallResult {
    sandbox.spend(cost::STRING + value::order_cost(args[1]))?;
    Ok(has(&value::text(args[0])?, &value::text(args[1])?).into())
}

fn split(sandbox: &mut Sandbox, args: &mut Args) -> CallResult {
    let text = scanned(sandbox, args[0])?;
    let separator = args.get(1).map(|separator| scanned(sandbox, separator)).transpose()?;
    sandbox.spend(cost::ARRAY)?;
    let piece = |piece: &str| sandbox.spend(cost::ITEM).and_then(|()| sandbox.string(piece));
    let pieces: CallResult<Array> = match &separator {
        Some(separator) => text.split(separator.as_str()).map(piece).collect(),
        None => text.split_whitespace().map(piece).collect(),
    };
    Ok(Dynamic::from_array(pieces?))
}

fn chars(sandbox: &mut Sandbox, args: &mut Args) -> CallResult {
    let text = value::text(args[0])?;
    let count = len(sandbox, &text)?;
    sandbox.spend(cost::ARRAY + cost::ITEM * count as u64)?;
    Ok(Dynamic::from_array(text.chars().map(Dynamic::from_char).collect()))
}

fn recased(sandbox: &mut Sandbox, value: &Dynamic, recase: fn(&char) -> char) -> CallResult {
    if let Ok(single) = value.as_char() {
        return Ok(recase(&single).into());
    }
    let text = scanned(sandbox, value)?;
    sandbox.spend_on_string(text.len())?;
    Ok(text.chars().map(|single| recase(&single)).collect::<String>().into())
}

fn trim(sandbox: &mut Sandbox, args: &mut Args) -> CallResult {
    let text = args[0].as_immutable_string_ref()?.clone();
    sandbox.spend_each(text.len(), cost::SCANNED_BYTE)?;
    *args[0] = sandbox.string(text.trim())?;
    Ok(Dynamic::UNIT)
}

fn replace(sandbox: &mut Sandbox, args: &mut Args) -> CallResult {
    if !args[0].is_string() {
        return Err(Stop::WrongTypes);
    }
    let (text, old, new) =
        (scanned(sandbox, args[0])?, scanned(sandbox, args[1])?, value::text(args[2])?);
    sandbox.spend_on_string(text.len())?;
    let mut replaced = String::new();
    for (index, kept) in text.split(old.as_str()).enumerate() {
        if index > 0 {
            sandbox.spend(cost::VISIT + cost::NEW_BYTE * new.len() as u64)?;
            replaced.push_str(&new);
        }
        replaced.push_str(kept);
    }
    sandbox.note_string(replaced.len());
    *args[0] = replaced.into();
    Ok(Dynamic::UNIT)
}

/// A string or char, paid for one pass over it.
fn scanned(sandbox: &mut Sandbox, value: &Dynamic) -> CallResult<ImmutableString> {
    let text = value::text(value)?;
    sandbox.spend(cost::VISIT + cost::SCANNED_BYTE * text.len() as u64)?;
    Ok(text)
}

fn byte_offset(text: &str, chars: usize) -> usize {
    text.char_indices().nth(chars).map_or(text.len(), |(offset, _)| offset)
}
