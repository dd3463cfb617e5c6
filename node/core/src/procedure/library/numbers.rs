//! Functions on numbers. Only those that IEEE 754 defines exactly are here.

use std::cmp::Ordering;

use rhai::{Array, Dynamic};

use super::function::{Args, Function, reads};
use crate::procedure::sandbox::{CallResult, Sandbox, Stop, cost};
use crate::procedure::value;

pub(super) const ALL: &[Function] = &[
    reads("abs", 1, abs),
    reads("min", 2, |sandbox, args| extreme(sandbox, args, Ordering::Less)),
    reads("max", 2, |sandbox, args| extreme(sandbox, args, Ordering::Greater)),
    reads("floor", 1, |_, args| rounded(args[0], f64::floor)),
    reads("ceiling", 1, |_, args| rounded(args[0], f64::ceil)),
    reads("round", 1, |_, args| rounded(args[0], f64::round)),
    reads("to_int", 1, to_int),
    reads("to_float", 1, |_, args| Ok(value::float(args[0])?.into())),
    reads("to_char", 1, to_char),
    reads("parse_int", 1, parse_int),
    reads("parse_int", 2, parse_int),
    reads("parse_float", 1, parse_float),
    reads("range", 2, range),
    reads("range", 3, stepped_range),
];

pub(super) fn fitting(integer: Option<i64>) -> CallResult {
    integer.map(Dynamic::from_int).ok_or_else(|| Stop::mistake("integer overflow"))
}

/// JSON holds no infinity or NaN, and processors disagree on the bits of a NaN.
pub(super) fn finite(float: f64) -> CallResult {
    if float.is_finite() { Ok(float.into()) } else { Err(Stop::mistake("float overflow")) }
}

fn abs(_: &mut Sandbox, args: &mut Args) -> CallResult {
    match args[0].as_int() {
        Ok(integer) => fitting(integer.checked_abs()),
        Err(_) => Ok(args[0].as_float()?.abs().into()),
    }
}

fn extreme(sandbox: &mut Sandbox, args: &mut Args, wanted: Ordering) -> CallResult {
    sandbox.spend(value::order_cost(args[0]))?;
    let order = value::order(args[1], args[0]).ok_or(Stop::WrongTypes)?;
    sandbox.copy(args[usize::from(order == wanted)])
}

fn rounded(number: &Dynamic, round: fn(f64) -> f64) -> CallResult {
    if number.is_int() { Ok(number.clone()) } else { Ok(round(number.as_float()?).into()) }
}

fn to_int(_: &mut Sandbox, args: &mut Args) -> CallResult {
    if let Ok(single) = args[0].as_char() {
        return Ok(i64::from(u32::from(single)).into());
    }
    match args[0].as_float() {
        Ok(float) => fitting(i64::try_from(float as i128).ok()),
        Err(_) => Ok(args[0].as_int()?.into()),
    }
}

fn to_char(_: &mut Sandbox, args: &mut Args) -> CallResult {
    let code = args[0].as_int()?;
    let single = u32::try_from(code).ok().and_then(char::from_u32);
    single.map(Dynamic::from_char).ok_or_else(|| Stop::mistake(format!("{code} is not a char")))
}

fn parse_int(sandbox: &mut Sandbox, args: &mut Args) -> CallResult {
    let text = value::text(args[0])?;
    sandbox.spend_each(text.len(), cost::SCANNED_BYTE)?;
    let radix = match args.get(1).map_or(Ok(10), |radix| radix.as_int())? {
        radix @ 2..=36 => radix as u32,
        radix => return Err(Stop::mistake(format!("the radix {radix} is not from 2 to 36"))),
    };
    let parsed = i64::from_str_radix(text.trim(), radix);
    parsed.map(Dynamic::from_int).map_err(|_| unparsable(&text, "an integer"))
}

fn parse_float(sandbox: &mut Sandbox, args: &mut Args) -> CallResult {
    let text = value::text(args[0])?;
    sandbox.spend_each(text.len(), 20 * cost::SCANNED_BYTE)?;
    let parsed = text.trim().parse().ok().filter(|float: &f64| float.is_finite());
    // A number halfway between two floats takes long, even if the result is zero or too large.
    sandbox.spend(4 * cost::float(parsed.filter(|float| *float != 0.0).unwrap_or(f64::MAX)))?;
    parsed.map(Dynamic::from_float).ok_or_else(|| unparsable(&text, "a number"))
}

fn unparsable(text: &str, wanted: &str) -> Stop {
    Stop::mistake(format!("\"{}\" is not {wanted}", &text[..text.floor_char_boundary(40)]))
}

fn range(sandbox: &mut Sandbox, args: &mut Args) -> CallResult {
    sandbox.spend(cost::ARRAY)?;
    Ok(Dynamic::from(args[0].as_int()?..args[1].as_int()?))
}

fn stepped_range(sandbox: &mut Sandbox, args: &mut Args) -> CallResult {
    let (start, end, step) = (args[0].as_int()?, args[1].as_int()?, args[2].as_int()?);
    if step == 0 {
        return Err(Stop::mistake("a range's step must not be zero"));
    }
    sandbox.spend(cost::ARRAY)?;
    let mut items = Array::new();
    let all = std::iter::successors(Some(start), |item| item.checked_add(step));
    for item in all.take_while(|item| if step > 0 { *item < end } else { *item > end }) {
        sandbox.spend(cost::ITEM)?;
        items.push(item.into());
    }
    Ok(Dynamic::from_array(items))
}
