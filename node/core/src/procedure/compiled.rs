//! A procedure that is ready to run.

use rhai::{AST, ImmutableString};

/// The one variable that a procedure starts with.
pub(super) const ARGS: &str = "args";

pub(super) struct Compiled {
    pub source: String,
    pub body: Body,
    pub functions: Vec<Body>,
    pub compile_units: u64,
}

/// The guarded statements of a procedure or of one of its functions.
pub(super) struct Body {
    pub ast: AST,
    pub parameters: Vec<ImmutableString>,
    /// The stack levels that it needs, without the functions that it calls.
    pub depth: usize,
}
