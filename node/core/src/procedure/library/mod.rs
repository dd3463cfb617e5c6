//! Every function and operator that a procedure can call.
//!
//! Each pays before it works, by a price that depends on its arguments alone. The first argument
//! may be a variable itself; the others are paid-for copies that may be taken.

mod collections;
mod data;
mod function;
mod numbers;
mod operators;
mod positions;
mod strings;

pub(super) use self::function::{Args, Function, reads};

pub(super) fn all() -> impl Iterator<Item = &'static Function> {
    [operators::ALL, data::ALL, collections::ALL, strings::ALL, numbers::ALL].into_iter().flatten()
}

pub(super) fn has(name: &str, arity: usize) -> bool {
    // Rhai answers `type_of` itself.
    (name, arity) == ("type_of", 1)
        || all().any(|function| function.arity == arity && function.name == name)
}
