//! How a function that procedures call is declared.

use rhai::Dynamic;

use crate::procedure::sandbox::{CallResult, Sandbox};

pub(in crate::procedure) type Args<'a> = [&'a mut Dynamic];
pub(super) type Body = fn(&mut Sandbox, &mut Args) -> CallResult;

pub(in crate::procedure) struct Function {
    pub name: &'static str,
    pub arity: usize,
    /// If so, it cannot be called on a constant.
    pub changes_first: bool,
    pub body: Body,
}

pub(in crate::procedure) const fn reads(name: &'static str, arity: usize, body: Body) -> Function {
    Function { name, arity, changes_first: false, body }
}

pub(super) const fn changes(name: &'static str, arity: usize, body: Body) -> Function {
    Function { name, arity, changes_first: true, body }
}
