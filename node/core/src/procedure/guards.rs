//! Functions that the rewrite calls to pay for work done inside Rhai. A procedure cannot name them.

use rhai::{Dynamic, Scope};

use super::library::{Args, Function, reads};
use super::sandbox::{CallResult, STACK_LEVELS, Sandbox, Stop, cost};
use super::value;
use crate::Error;

/// A guard, numbered by its place in [`ALL`].
#[derive(Clone, Copy)]
pub(super) enum Guard {
    /// Reads a variable, paying before the copy is made.
    Read,
    /// Pays for a value that Rhai has just copied or built from a literal.
    Made,
    /// Pays for finding an index.
    Index,
    /// Pays for assigning a value to an index.
    Stored,
    /// Turns a piece of an interpolated string into text.
    Piece,
    /// Notes the length of an interpolated string.
    Joined,
    /// Pays for choosing a `switch` case, given how many it may have to try.
    Subject,
    /// Pays for catching an error, given the caught value.
    Caught,
    /// Calls a `fn`, given its number and an array of arguments.
    Call,
}

pub(super) const ALL: &[Function] = &[
    reads("guard_read", 1, |sandbox, args| sandbox.copy(args[0])),
    reads("guard_made", 1, made),
    reads("guard_index", 1, index),
    reads("guard_stored", 1, stored),
    reads("guard_piece", 1, piece),
    reads("guard_joined", 1, joined),
    reads("guard_subject", 2, subject),
    reads("guard_caught", 1, caught),
    reads("guard_call", 2, call),
];

fn made(sandbox: &mut Sandbox, args: &mut Args) -> CallResult {
    sandbox.spend_on_copy(args[0])?;
    Ok(args[0].take())
}

/// What is being indexed is unknown here, so an integer pays as if it were the longest string.
fn index(sandbox: &mut Sandbox, args: &mut Args) -> CallResult {
    if let Ok(key) = args[0].as_immutable_string_ref() {
        sandbox.spend_on_entry(&key)?;
    } else if let Ok(index) = args[0].as_int() {
        let chars = index.unsigned_abs().min(sandbox.tally.longest_string as u64);
        sandbox.spend(chars * if index < 0 { cost::SCANNED_BYTE } else { 2 })?;
    } else {
        let found = value::type_name(args[0]);
        return Err(Stop::mistake(format!("an index must be an integer or a string, not {found}")));
    }
    Ok(args[0].take())
}

/// To assign a char to an index of a string, Rhai builds the whole string anew.
fn stored(sandbox: &mut Sandbox, args: &mut Args) -> CallResult {
    if args[0].is_char() {
        let bytes = sandbox.tally.longest_string + char::MAX_LEN_UTF8;
        sandbox.note_string(bytes);
        sandbox.spend_each(bytes, 2 * cost::SCANNED_BYTE)?;
    }
    Ok(args[0].take())
}

fn piece(sandbox: &mut Sandbox, args: &mut Args) -> CallResult {
    let text = value::display(sandbox, args[0])?;
    sandbox.spend_on_string(text.len())?;
    Ok(text.into())
}

fn joined(sandbox: &mut Sandbox, args: &mut Args) -> CallResult {
    sandbox.note_string(args[0].as_immutable_string_ref()?.len());
    Ok(args[0].take())
}

fn subject(sandbox: &mut Sandbox, args: &mut Args) -> CallResult {
    sandbox.spend(args[1].as_int()?.unsigned_abs() * 10)?;
    value::spend_on_scan(sandbox, args[0])?;
    Ok(args[0].take())
}

fn caught(sandbox: &mut Sandbox, args: &mut Args) -> CallResult {
    sandbox.spend(cost::ERROR)?;
    sandbox.spend_on_copy(args[0])?;
    Ok(Dynamic::UNIT)
}

/// Rhai lets no one change the body of a `fn`, so each is run as a script of its own.
fn call(sandbox: &mut Sandbox, args: &mut Args) -> CallResult {
    let procedure = sandbox.tally.procedure.clone();
    let function = &procedure.functions[args[0].as_int()? as usize];
    if sandbox.tally.depth + function.depth > STACK_LEVELS {
        return Err(Error::invalid("functions call each other too deeply").into());
    }
    sandbox.spend(cost::FUNCTION)?;
    let mut scope = Scope::new();
    for (name, arg) in function.parameters.iter().zip(args[1].take().into_array()?) {
        sandbox.spend_on_entry(name)?;
        scope.push_dynamic(name.as_str(), arg);
    }
    sandbox.tally.depth += function.depth;
    let result = sandbox.evaluate(function, &mut scope);
    sandbox.tally.depth -= function.depth;
    result.map_err(Stop::Raised)
}
