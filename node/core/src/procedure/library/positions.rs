//! Positions in an array or a string, as a procedure gives them.

use std::ops::Range;

use super::function::Args;
use crate::procedure::sandbox::CallResult;
use crate::procedure::value;

/// A position among `len` things, counted from the end if negative, and kept within `0..=len`.
pub(super) fn clamped(position: i64, len: usize) -> usize {
    let distance = position.unsigned_abs().min(len as u64) as usize;
    if position < 0 { len - distance } else { distance }
}

/// The part of `len` things that a start and an optional count, or a range, selects.
pub(super) fn span(args: &Args, len: usize) -> CallResult<Range<usize>> {
    let (start, count) = match (value::bounds(args[0]), args.get(1)) {
        (Some((start, end, inclusive)), None) => {
            let start = start.max(0);
            (start, end.saturating_sub(start).saturating_add(inclusive.into()))
        }
        (_, None) => (args[0].as_int()?, i64::MAX),
        (_, Some(count)) => (args[0].as_int()?, count.as_int()?),
    };
    let start = clamped(start, len);
    Ok(start..start + clamped(count.max(0), len - start))
}
