//! Functions on strings. Positions count chars, not bytes.

use rhai::{Array, Dynamic, ImmutableString};

use super::function::{Args, Function, changes, reads};
use super::positions::{clamped, span};
use crate::procedure::sandbox::{Host, Outcome, Stop, cost};
use crate::procedure::value;

pub(super) const ALL: &[Function] = &[
    reads("to_string", 1, to_string),
    reads("sub_string", 2, sub_string),
    reads("sub_string", 3, sub_string),
    reads("starts_with", 2, |host, args| has_end(host, args, |text, end| text.starts_with(end))),
    reads("ends_with", 2, |host, args| has_end(host, args, |text, end| text.ends_with(end))),
    reads("split", 1, split),
    reads("split", 2, split),
    reads("chars", 1, chars),
    // ASCII only, because Unicode's case tables change with the compiler's version.
    reads("to_upper", 1, |host, args| recased(host, args[0], char::to_ascii_uppercase)),
    reads("to_lower", 1, |host, args| recased(host, args[0], char::to_ascii_lowercase)),
    changes("trim", 1, trim),
    changes("replace", 3, replace),
];

pub(super) fn len(host: &mut Host, text: &str) -> Outcome<usize> {
    host.spend(text.len() as u64 / 4)?;
    Ok(text.chars().count())
}

/// Grows the string in place if nothing shares it, so that building one in a loop is linear.
pub(super) fn append(host: &mut Host, args: &mut Args) -> Outcome {
    let tail = value::display(host, args[1])?;
    let mut text = args[0].as_immutable_string_mut()?;
    host.note_string(text.len() + tail.len());
    let copied = if text.get_mut().is_some() { 0 } else { text.len() };
    host.spend_on_string(copied + tail.len())?;
    text.make_mut().push_str(&tail);
    Ok(Dynamic::UNIT)
}

pub(super) fn index_of(host: &mut Host, args: &Args) -> Outcome<Option<usize>> {
    let (text, wanted) = (scanned(host, args[0])?, scanned(host, args[1])?);
    let start = match args.get(2) {
        Some(start) => clamped(start.as_int()?, text.chars().count()),
        None => 0,
    };
    let rest = &text[byte_offset(&text, start)..];
    Ok(rest.find(wanted.as_str()).map(|found| start + rest[..found].chars().count()))
}

fn to_string(host: &mut Host, args: &mut Args) -> Outcome {
    host.spend(cost::STRING)?;
    Ok(value::display(host, args[0])?.into())
}

fn sub_string(host: &mut Host, args: &mut Args) -> Outcome {
    let text = value::text(args[0])?;
    let span = span(&args[1..], len(host, &text)?)?;
    host.spend_each(span.end, cost::SCANNED_BYTE)?;
    let rest = &text[byte_offset(&text, span.start)..];
    host.string(&rest[..byte_offset(rest, span.len())])
}

fn has_end(host: &mut Host, args: &Args, has: fn(&str, &str) -> bool) -> Outcome {
    host.spend(cost::STRING + value::order_cost(args[1]))?;
    Ok(has(&value::text(args[0])?, &value::text(args[1])?).into())
}

fn split(host: &mut Host, args: &mut Args) -> Outcome {
    let text = scanned(host, args[0])?;
    let separator = args.get(1).map(|separator| scanned(host, separator)).transpose()?;
    host.spend(cost::ARRAY)?;
    let piece = |piece: &str| host.spend(cost::ITEM).and_then(|()| host.string(piece));
    let pieces: Outcome<Array> = match &separator {
        Some(separator) => text.split(separator.as_str()).map(piece).collect(),
        None => text.split_whitespace().map(piece).collect(),
    };
    Ok(Dynamic::from_array(pieces?))
}

fn chars(host: &mut Host, args: &mut Args) -> Outcome {
    let text = value::text(args[0])?;
    let count = len(host, &text)?;
    host.spend(cost::ARRAY + cost::ITEM * count as u64)?;
    Ok(Dynamic::from_array(text.chars().map(Dynamic::from_char).collect()))
}

fn recased(host: &mut Host, value: &Dynamic, recase: fn(&char) -> char) -> Outcome {
    if let Ok(single) = value.as_char() {
        return Ok(recase(&single).into());
    }
    let text = scanned(host, value)?;
    host.spend_on_string(text.len())?;
    Ok(text.chars().map(|single| recase(&single)).collect::<String>().into())
}

fn trim(host: &mut Host, args: &mut Args) -> Outcome {
    let text = args[0].as_immutable_string_ref()?.clone();
    host.spend_each(text.len(), cost::SCANNED_BYTE)?;
    *args[0] = host.string(text.trim())?;
    Ok(Dynamic::UNIT)
}

fn replace(host: &mut Host, args: &mut Args) -> Outcome {
    if !args[0].is_string() {
        return Err(Stop::WrongTypes);
    }
    let (text, old, new) =
        (scanned(host, args[0])?, scanned(host, args[1])?, value::text(args[2])?);
    host.spend_on_string(text.len())?;
    let mut replaced = String::new();
    for (index, kept) in text.split(old.as_str()).enumerate() {
        if index > 0 {
            host.spend(cost::VISIT + cost::NEW_BYTE * new.len() as u64)?;
            replaced.push_str(&new);
        }
        replaced.push_str(kept);
    }
    host.note_string(replaced.len());
    *args[0] = replaced.into();
    Ok(Dynamic::UNIT)
}

/// A string or char, paid for one pass over it.
fn scanned(host: &mut Host, value: &Dynamic) -> Outcome<ImmutableString> {
    let text = value::text(value)?;
    host.spend(cost::VISIT + cost::SCANNED_BYTE * text.len() as u64)?;
    Ok(text)
}

fn byte_offset(text: &str, chars: usize) -> usize {
    text.char_indices().nth(chars).map_or(text.len(), |(offset, _)| offset)
}
