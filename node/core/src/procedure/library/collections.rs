//! Functions on arrays and maps, and those that take strings as well.

use std::cmp::Ordering;
use std::mem::take;

use rhai::{Array, Dynamic};

use super::function::{Args, Function, changes, reads};
use super::positions::{clamped, span};
use super::strings;
use crate::procedure::sandbox::{CallResult, Sandbox, Stop, cost};
use crate::procedure::value;

/// Moving an item along its array.
const MOVE: u64 = 2;

pub(super) const ALL: &[Function] = &[
    reads("len", 1, len),
    reads("get$len", 1, len),
    reads("is_empty", 1, is_empty),
    reads("get$is_empty", 1, is_empty),
    reads("contains", 2, contains),
    reads("index_of", 2, index_of),
    reads("index_of", 3, index_of),
    reads("extract", 2, extract),
    reads("extract", 3, extract),
    reads("keys", 1, keys),
    reads("values", 1, values),
    changes("push", 2, push),
    changes("append", 2, append),
    changes("insert", 3, insert),
    changes("pop", 1, |sandbox, args| remove_item(sandbox, args[0], -1)),
    changes("shift", 1, |sandbox, args| remove_item(sandbox, args[0], 0)),
    changes("remove", 2, remove),
    changes("truncate", 2, truncate),
    changes("clear", 1, clear),
    changes("reverse", 1, reverse),
    changes("sort", 1, sort),
    changes("mixin", 2, mixin),
];

/// An item or a field, or `()` if there is none.
pub(super) fn get(sandbox: &mut Sandbox, args: &mut Args) -> CallResult {
    if let Ok(map) = args[0].as_map_ref() {
        let key = args[1].as_immutable_string_ref()?;
        sandbox.spend_on_entry(&key)?;
        return sandbox.copy(map.get(key.as_str()).unwrap_or(&Dynamic::UNIT));
    }
    let items = args[0].as_array_ref()?;
    let index = existing(args[1].as_int()?, items.len());
    sandbox.copy(index.map_or(&Dynamic::UNIT, |index| &items[index]))
}

pub(super) fn push(sandbox: &mut Sandbox, args: &mut Args) -> CallResult {
    let (first, rest) = args.split_at_mut(1);
    sandbox.spend(cost::ITEM)?;
    first[0].as_array_mut()?.push(rest[0].take());
    Ok(Dynamic::UNIT)
}

pub(super) fn append(sandbox: &mut Sandbox, args: &mut Args) -> CallResult {
    if args[0].is_string() {
        return strings::append(sandbox, args);
    }
    let (first, rest) = args.split_at_mut(1);
    let (mut items, mut more) = (first[0].as_array_mut()?, rest[0].as_array_mut()?);
    sandbox.spend_each(more.len(), cost::ITEM)?;
    items.append(&mut more);
    Ok(Dynamic::UNIT)
}

pub(super) fn mixin(sandbox: &mut Sandbox, args: &mut Args) -> CallResult {
    let (first, rest) = args.split_at_mut(1);
    let (mut map, mut more) = (first[0].as_map_mut()?, rest[0].as_map_mut()?);
    for (key, item) in take(&mut *more) {
        sandbox.spend_on_entry(&key)?;
        sandbox.spend(cost::depth(map.len()))?;
        map.insert(key, item);
    }
    Ok(Dynamic::UNIT)
}

fn len(sandbox: &mut Sandbox, args: &mut Args) -> CallResult {
    let len = match (args[0].as_array_ref(), args[0].as_map_ref()) {
        (Ok(items), _) => items.len(),
        (_, Ok(map)) => map.len(),
        _ => strings::len(sandbox, &args[0].as_immutable_string_ref()?)?,
    };
    Ok((len as i64).into())
}

fn is_empty(_: &mut Sandbox, args: &mut Args) -> CallResult {
    Ok(Dynamic::from_bool(match (args[0].as_array_ref(), args[0].as_map_ref()) {
        (Ok(items), _) => items.is_empty(),
        (_, Ok(map)) => map.is_empty(),
        _ => args[0].as_immutable_string_ref()?.is_empty(),
    }))
}

fn contains(sandbox: &mut Sandbox, args: &mut Args) -> CallResult {
    if let Ok(map) = args[0].as_map_ref() {
        let key = args[1].as_immutable_string_ref()?;
        sandbox.spend_on_entry(&key)?;
        return Ok(map.contains_key(key.as_str()).into());
    }
    if let Some((start, end, inclusive)) = value::bounds(args[0]) {
        let wanted = args[1].as_int()?;
        return Ok(
            ((start..end).contains(&wanted) || inclusive && start <= end && wanted == end).into()
        );
    }
    Ok(find(sandbox, args)?.is_some().into())
}

fn index_of(sandbox: &mut Sandbox, args: &mut Args) -> CallResult {
    Ok(find(sandbox, args)?.map_or(-1, |index| index as i64).into())
}

fn find(sandbox: &mut Sandbox, args: &Args) -> CallResult<Option<usize>> {
    let Ok(items) = args[0].as_array_ref() else { return strings::index_of(sandbox, args) };
    let start = args.get(2).map_or(Ok(0), |start| start.as_int())?;
    for index in clamped(start, items.len())..items.len() {
        if value::equal(sandbox, &items[index], args[1])? {
            return Ok(Some(index));
        }
    }
    Ok(None)
}

fn extract(sandbox: &mut Sandbox, args: &mut Args) -> CallResult {
    let items = args[0].as_array_ref()?;
    copies(sandbox, items[span(&args[1..], items.len())?].iter())
}

fn keys(sandbox: &mut Sandbox, args: &mut Args) -> CallResult {
    let map = args[0].as_map_ref()?;
    sandbox.spend(cost::ARRAY + cost::ITEM * map.len() as u64)?;
    let keys: CallResult<Array> = map.keys().map(|key| sandbox.string(key)).collect();
    Ok(Dynamic::from_array(keys?))
}

fn values(sandbox: &mut Sandbox, args: &mut Args) -> CallResult {
    copies(sandbox, args[0].as_map_ref()?.values())
}

fn copies<'a>(
    sandbox: &mut Sandbox,
    items: impl ExactSizeIterator<Item = &'a Dynamic>,
) -> CallResult {
    sandbox.spend(cost::ARRAY + cost::ITEM * items.len() as u64)?;
    let copies: CallResult<Array> = items.map(|item| sandbox.copy(item)).collect();
    Ok(Dynamic::from_array(copies?))
}

fn insert(sandbox: &mut Sandbox, args: &mut Args) -> CallResult {
    let (first, rest) = args.split_at_mut(1);
    let mut items = first[0].as_array_mut()?;
    let index = clamped(rest[0].as_int()?, items.len());
    sandbox.spend(cost::ITEM + MOVE * (items.len() - index) as u64)?;
    items.insert(index, rest[1].take());
    Ok(Dynamic::UNIT)
}

fn remove(sandbox: &mut Sandbox, args: &mut Args) -> CallResult {
    if !args[0].is_map() {
        let position = args[1].as_int()?;
        return remove_item(sandbox, args[0], position);
    }
    let key = args[1].as_immutable_string_ref()?.clone();
    sandbox.spend_on_entry(&key)?;
    let removed = args[0].as_map_mut()?.remove(key.as_str());
    moved_out(sandbox, removed.unwrap_or_default())
}

fn remove_item(sandbox: &mut Sandbox, array: &mut Dynamic, position: i64) -> CallResult {
    let mut items = array.as_array_mut()?;
    let Some(index) = existing(position, items.len()) else { return Ok(Dynamic::UNIT) };
    sandbox.spend_each(items.len() - index, MOVE)?;
    moved_out(sandbox, items.remove(index))
}

/// Checks the depth, or moving a value from one array into another could nest it without end.
fn moved_out(sandbox: &mut Sandbox, item: Dynamic) -> CallResult {
    sandbox.spend_on_copy(&item)?;
    Ok(item)
}

/// Dropping is free here and elsewhere: it was paid for when the value was made.
fn truncate(_: &mut Sandbox, args: &mut Args) -> CallResult {
    let len = args[1].as_int()?.max(0);
    args[0].as_array_mut()?.truncate(usize::try_from(len).unwrap_or(usize::MAX));
    Ok(Dynamic::UNIT)
}

fn clear(_: &mut Sandbox, args: &mut Args) -> CallResult {
    if args[0].is_map() {
        args[0].as_map_mut()?.clear();
    } else {
        args[0].as_array_mut()?.clear();
    }
    Ok(Dynamic::UNIT)
}

fn reverse(sandbox: &mut Sandbox, args: &mut Args) -> CallResult {
    let mut items = args[0].as_array_mut()?;
    sandbox.spend_each(items.len(), MOVE)?;
    items.reverse();
    Ok(Dynamic::UNIT)
}

/// Priced by the input, because the comparisons that a sort makes vary with the standard library.
fn sort(sandbox: &mut Sandbox, args: &mut Args) -> CallResult {
    let mut items = args[0].as_array_mut()?;
    let passes = items.len().max(1).ilog2() as usize + 2;
    for item in items.iter() {
        sandbox.spend_each(passes, value::order_cost(item))?;
        if value::order(&items[0], item).is_none() {
            return Err(Stop::mistake("`sort` needs all numbers, all strings or all bools"));
        }
    }
    items.sort_by(|a, b| value::order(a, b).unwrap_or(Ordering::Equal));
    Ok(Dynamic::UNIT)
}

/// The index of an item, counted from the end if negative.
fn existing(position: i64, len: usize) -> Option<usize> {
    let index = if position < 0 { position + len as i64 } else { position };
    usize::try_from(index).ok().filter(|index| *index < len)
}
