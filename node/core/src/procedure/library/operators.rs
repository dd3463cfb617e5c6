//! Operators. Their operands are copies, except for the left side of an assignment.

use std::cmp::Ordering;

use rhai::Dynamic;

use super::function::{Args, Body, Function, changes, reads};
use super::{collections, numbers, strings};
use crate::procedure::sandbox::{CallResult, Sandbox, Stop, cost};
use crate::procedure::value;

pub(super) const ALL: &[Function] = &[
    reads("==", 2, |sandbox, args| Ok(value::equal(sandbox, args[0], args[1])?.into())),
    reads("!=", 2, |sandbox, args| Ok((!value::equal(sandbox, args[0], args[1])?).into())),
    reads("<", 2, |sandbox, args| compare(sandbox, args, Ordering::is_lt)),
    reads("<=", 2, |sandbox, args| compare(sandbox, args, Ordering::is_le)),
    reads(">", 2, |sandbox, args| compare(sandbox, args, Ordering::is_gt)),
    reads(">=", 2, |sandbox, args| compare(sandbox, args, Ordering::is_ge)),
    reads("!", 1, |_, args| Ok((!args[0].as_bool()?).into())),
    reads("-", 1, negate),
    reads("+", 1, |_, args| value::float(args[0]).map(|_| args[0].clone())),
    reads("+", 2, add),
    reads("-", 2, subtract),
    reads("*", 2, multiply),
    reads("/", 2, divide),
    reads("%", 2, remainder),
    reads("**", 2, power),
    reads("&", 2, and),
    reads("|", 2, or),
    reads("^", 2, xor),
    reads("<<", 2, shift_left),
    reads(">>", 2, shift_right),
    reads("..", 2, |sandbox, args| range(sandbox, args, |start, end| Dynamic::from(start..end))),
    reads("..=", 2, |sandbox, args| range(sandbox, args, |start, end| Dynamic::from(start..=end))),
    changes("+=", 2, add_to),
    changes("-=", 2, |sandbox, args| assign(sandbox, args, subtract)),
    changes("*=", 2, |sandbox, args| assign(sandbox, args, multiply)),
    changes("/=", 2, |sandbox, args| assign(sandbox, args, divide)),
    changes("%=", 2, |sandbox, args| assign(sandbox, args, remainder)),
    changes("**=", 2, |sandbox, args| assign(sandbox, args, power)),
    changes("&=", 2, |sandbox, args| assign(sandbox, args, and)),
    changes("|=", 2, |sandbox, args| assign(sandbox, args, or)),
    changes("^=", 2, |sandbox, args| assign(sandbox, args, xor)),
    changes("<<=", 2, |sandbox, args| assign(sandbox, args, shift_left)),
    changes(">>=", 2, |sandbox, args| assign(sandbox, args, shift_right)),
];

/// Values of different types are neither less nor greater, as a missing field is not.
fn compare(sandbox: &mut Sandbox, args: &mut Args, holds: fn(Ordering) -> bool) -> CallResult {
    sandbox.spend(value::order_cost(args[0]))?;
    match value::order(args[0], args[1]) {
        Some(order) => Ok(holds(order).into()),
        None if args[0].is_unit() || args[0].type_id() != args[1].type_id() => Ok(false.into()),
        None => Err(Stop::WrongTypes),
    }
}

fn add(sandbox: &mut Sandbox, args: &mut Args) -> CallResult {
    let is_text = |value: &Dynamic| value.is_string() || value.is_char();
    if args[0].is_string() || args[1].is_string() || is_text(args[0]) && is_text(args[1]) {
        let (a, b) = (value::display(sandbox, args[0])?, value::display(sandbox, args[1])?);
        sandbox.spend_on_string(a.len() + b.len())?;
        return Ok([a.as_str(), b.as_str()].concat().into());
    }
    if args[0].is_array() && args[1].is_array() || args[0].is_map() && args[1].is_map() {
        return add_to(sandbox, args).map(|_| args[0].take());
    }
    arithmetic(args, i64::checked_add, |a, b| a + b)
}

fn add_to(sandbox: &mut Sandbox, args: &mut Args) -> CallResult {
    if args[0].is_string() {
        strings::append(sandbox, args)
    } else if args[0].is_map() {
        collections::mixin(sandbox, args)
    } else if args[0].is_array() && args[1].is_array() {
        collections::append(sandbox, args)
    } else if args[0].is_array() {
        collections::push(sandbox, args)
    } else if args[0].is_char() {
        // It may be a part of a string, which Rhai would then rebuild unseen.
        Err(Stop::WrongTypes)
    } else {
        assign(sandbox, args, add)
    }
}

fn assign(sandbox: &mut Sandbox, args: &mut Args, operator: Body) -> CallResult {
    *args[0] = operator(sandbox, args)?;
    Ok(Dynamic::UNIT)
}

fn negate(_: &mut Sandbox, args: &mut Args) -> CallResult {
    match args[0].as_int() {
        Ok(integer) => numbers::fitting(integer.checked_neg()),
        Err(_) => Ok((-args[0].as_float()?).into()),
    }
}

fn subtract(_: &mut Sandbox, args: &mut Args) -> CallResult {
    arithmetic(args, i64::checked_sub, |a, b| a - b)
}

fn multiply(_: &mut Sandbox, args: &mut Args) -> CallResult {
    arithmetic(args, i64::checked_mul, |a, b| a * b)
}

fn divide(_: &mut Sandbox, args: &mut Args) -> CallResult {
    divisor(args[1])?;
    arithmetic(args, i64::checked_div, |a, b| a / b)
}

/// A float remainder is exact, so it does not depend on the platform's maths library.
fn remainder(sandbox: &mut Sandbox, args: &mut Args) -> CallResult {
    let divisor = divisor(args[1])?;
    if args[0].is_float() || args[1].is_float() {
        sandbox.spend(cost::float(value::float(args[0])?) + cost::float(divisor))?;
    }
    arithmetic(args, i64::checked_rem, |a, b| a % b)
}

fn divisor(value: &Dynamic) -> CallResult<f64> {
    let divisor = value::float(value)?;
    if divisor == 0.0 { Err(Stop::mistake("division by zero")) } else { Ok(divisor) }
}

/// For integers only: powers of floats differ between platforms.
fn power(_: &mut Sandbox, args: &mut Args) -> CallResult {
    let (base, exponent) = (args[0].as_int()?, args[1].as_int()?);
    let exponent = u32::try_from(exponent)
        .map_err(|_| Stop::mistake(format!("the exponent {exponent} is out of range")))?;
    numbers::fitting(base.checked_pow(exponent))
}

fn arithmetic(
    args: &Args,
    on_integers: fn(i64, i64) -> Option<i64>,
    on_floats: fn(f64, f64) -> f64,
) -> CallResult {
    if args[0].is_float() || args[1].is_float() {
        return numbers::finite(on_floats(value::float(args[0])?, value::float(args[1])?));
    }
    numbers::fitting(on_integers(args[0].as_int()?, args[1].as_int()?))
}

fn and(_: &mut Sandbox, args: &mut Args) -> CallResult {
    bitwise(args, |a, b| a & b)
}

fn or(_: &mut Sandbox, args: &mut Args) -> CallResult {
    bitwise(args, |a, b| a | b)
}

fn xor(_: &mut Sandbox, args: &mut Args) -> CallResult {
    bitwise(args, |a, b| a ^ b)
}

fn bitwise(args: &Args, operator: fn(i64, i64) -> i64) -> CallResult {
    if let (Ok(a), Ok(b)) = (args[0].as_bool(), args[1].as_bool()) {
        return Ok((operator(a.into(), b.into()) != 0).into());
    }
    Ok(operator(args[0].as_int()?, args[1].as_int()?).into())
}

fn shift_left(_: &mut Sandbox, args: &mut Args) -> CallResult {
    Ok((args[0].as_int()? << shift(args[1])?).into())
}

fn shift_right(_: &mut Sandbox, args: &mut Args) -> CallResult {
    Ok((args[0].as_int()? >> shift(args[1])?).into())
}

fn shift(bits: &Dynamic) -> CallResult<i64> {
    match bits.as_int()? {
        bits @ 0..64 => Ok(bits),
        bits => Err(Stop::mistake(format!("cannot shift by {bits} bits"))),
    }
}

/// The parser gives `()` for an end that is left out.
fn range(sandbox: &mut Sandbox, args: &mut Args, make: fn(i64, i64) -> Dynamic) -> CallResult {
    sandbox.spend(cost::ARRAY)?;
    let start = if args[0].is_unit() { 0 } else { args[0].as_int()? };
    let end = if args[1].is_unit() { i64::MAX } else { args[1].as_int()? };
    Ok(make(start, end))
}
