//! The sandbox that runs merge procedures, which are written in Rhai.
//!
//! A procedure must end alike on every replica and must not hold up the writer. Rhai counts
//! operations, but one operation may copy, hash or compare a value of any size. So [`rewrite`]
//! puts a guard around each place where Rhai does such work, and every function and operator is
//! one of our own from [`library`], which pays for what it touches.

mod compile;
mod compiled;
mod dialect;
mod engine;
mod guards;
#[cfg(any(test, feature = "testing"))]
mod hostile;
mod json;
mod library;
mod merge_data;
mod position;
mod rewrite;
mod sandbox;
#[cfg(test)]
mod tests;
mod tokens;
mod value;

use std::any::type_name;
use std::ops::{Range, RangeInclusive};
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};

use rhai::{EvalAltResult, Scope};

use self::compile::Compiler;
use self::compiled::ARGS;
#[cfg(any(test, feature = "testing"))]
pub use self::hostile::HOSTILE;
pub(crate) use self::merge_data::MergeData;
use self::position::placed;
use self::sandbox::{Sandbox, Stop, Tally};
use crate::budget::Budget;
use crate::limits::REASON_BYTES;
use crate::{Error, ErrorKind, Result};

thread_local! {
    static COMPILER: Compiler = Compiler::new();
}

/// Refuses a procedure that does not compile, naming the line and column.
pub(crate) fn check(source: &str) -> Result<()> {
    COMPILER.with(|compiler| compiler.compile(source).map(drop))
}

/// Runs a procedure on `args`, which is JSON text.
///
/// An `Invalid` error's message is the conflict's reason. An error from `data` keeps its kind.
pub(crate) fn run(
    source: &str,
    args: &str,
    data: &mut dyn MergeData,
    budget: &mut Budget,
) -> Result<()> {
    COMPILER.with(|compiler| {
        let procedure = compiler.compile(source)?;
        // Paid even if it was cached, since replicas have different caches.
        budget.spend(procedure.compile_units)?;
        let mut tally = Tally::new(procedure.clone());
        let mut sandbox = Sandbox { engine: &compiler.engine, data, budget, tally: &mut tally };

        let args = json::parse(&mut sandbox, args).map_err(|stop| stop.into_error().at(ARGS))?;
        let mut scope = Scope::new();
        scope.push_dynamic(ARGS, args);
        match catch_unwind(AssertUnwindSafe(|| sandbox.evaluate(&procedure.body, &mut scope))) {
            Ok(Ok(_)) => Ok(()),
            Ok(Err(error)) => Err(explain(&mut sandbox, *error)),
            Err(panic) if sandbox.tally.in_data => resume_unwind(panic),
            // Every replica runs this write, so a bug in Rhai would otherwise stop them all.
            Err(_) => Err(Error::invalid("the procedure met a fault in the interpreter")),
        }
    })
}

fn explain(sandbox: &mut Sandbox, mut error: EvalAltResult) -> Error {
    let position = error.take_position();
    let error = match (sandbox.tally.fatal.take(), error) {
        (Some(fatal), _) if fatal.kind() != ErrorKind::Invalid => return fatal,
        (Some(fatal), _) => placed(fatal, position),
        (None, EvalAltResult::ErrorRuntime(thrown, _)) => match value::display(sandbox, &thrown) {
            Ok(text) if text.is_empty() => {
                placed(Error::invalid("the procedure gave up"), position)
            }
            Ok(text) => Error::invalid(text),
            Err(stop) => placed(Stop::into_error(stop), position),
        },
        (None, other) => {
            // The compiler is free to spell these types otherwise in another build.
            let text = other.to_string().replace(type_name::<Range<i64>>(), "range");
            let text = text.replace(type_name::<RangeInclusive<i64>>(), "range=");
            placed(Error::invalid(text), position)
        }
    };
    let reason = error.to_string();
    Error::invalid(&reason[..reason.floor_char_boundary(REASON_BYTES)])
}
