//! Points an error at its place in a procedure's source.

use rhai::Position;

use crate::Error;

pub(super) fn placed(error: Error, position: Position) -> Error {
    match (position.line(), position.position()) {
        (Some(line), column) => error.at(format!("line {line}, column {}", column.unwrap_or(1))),
        (None, _) => error,
    }
}
