//! Limits on writes, queries and frames. What one node accepts, every node and link can carry.

use crate::{Error, Result};

const KIB: usize = 1024;
const MIB: usize = 1024 * KIB;

/// A row's key.
pub const KEY_BYTES: usize = KIB;
/// The name of a table, column or procedure.
pub const NAME_BYTES: usize = 128;
/// One encoded write, and so one row.
pub const WRITE_BYTES: usize = 8 * MIB;
/// Nesting of JSON values and of SQL expressions.
pub const NESTING: usize = 64;
/// The text of a query or of a merge procedure.
pub const SOURCE_BYTES: usize = 64 * KIB;
/// Columns of one index.
pub const INDEX_COLUMNS: usize = 8;
/// What a merge procedure may write beyond the size of its own write.
pub const MERGE_OUTPUT_BYTES: usize = 256 * KIB;
/// The reason recorded for a conflict; a longer one is cut.
pub const REASON_BYTES: usize = KIB;
/// Work for one write's checks and merge, in units of about a nanosecond on a small server.
pub const BUDGET_UNITS: u64 = 40_000_000;
/// Updates in one write, and items of any other list that a peer sends.
pub const LIST_ITEMS: usize = 65_536;
/// Logs with tentative writes that a replica takes from peers. More wait until some have committed.
pub const TENTATIVE_LOGS: usize = 8192;
/// Indexes of one collection.
pub const INDEXES: usize = 64;
/// Collections of one node.
pub const COLLECTIONS: usize = 256;
/// The result of a query that a client sends to a server.
pub const REMOTE_RESULT_BYTES: usize = WRITE_BYTES + 64 * KIB;

/// Writes saved together share a run up to this size. Its block then fits 64 KiB, and redb rounds
/// a large value up to a power of two.
pub(crate) const RUN_TARGET_BYTES: usize = 60 * KIB;
/// The writes of a run that has several. Release 1 fills runs this far.
pub(crate) const SHARED_RUN_BYTES: usize = 64 * KIB;
/// Writes with a check or a merge in one run. This bounds a run's time and its block's size.
pub(crate) const RUN_GUARDED_WRITES: usize = 32;
/// A run: one largest write, with room for its dependencies and its certificates.
pub(crate) const RUN_BYTES: usize = WRITE_BYTES + MIB;
/// The primary closes a block once it has this size. A block takes effect only when it is whole.
pub(crate) const BLOCK_TARGET_BYTES: usize = 48 * KIB;
/// The room in a parcel on a link that is slow, or not yet measured.
pub(crate) const LEAST_PARCEL_BYTES: usize = 16 * KIB;
/// Blocks, runs or snapshot rows sent as one, after decompression.
pub(crate) const PARCEL_BYTES: usize = 28 * MIB;
/// A frame from a peer that has shown no valid certificate.
pub(crate) const STRANGER_FRAME_BYTES: usize = 96 * KIB;
/// A frame from a member.
pub(crate) const FRAME_BYTES: usize = RUN_BYTES + MIB;
/// Unfinished frames and parcels, and unsent replies, over all of a node's connections.
pub(crate) const BUFFERED_BYTES: usize = 64 * MIB;

// The largest block is one that was nearly full, plus a run and all that its merges may write.
const _: () = assert!(
    BLOCK_TARGET_BYTES + 2 * RUN_BYTES + RUN_GUARDED_WRITES * MERGE_OUTPUT_BYTES + MIB
        < PARCEL_BYTES
);
// A run may name the head of every such log, at 68 bytes each.
const _: () = assert!(WRITE_BYTES + 68 * TENTATIVE_LOGS + 256 * KIB < RUN_BYTES);
const _: () = assert!(REMOTE_RESULT_BYTES + MIB < FRAME_BYTES);

/// Refuses `size` above `limit`, naming both.
pub(crate) fn at_most(what: &str, size: usize, limit: usize) -> Result<()> {
    if size > limit {
        return Err(Error::invalid(format!("{what} takes {size} bytes; the limit is {limit}")));
    }
    Ok(())
}

pub(crate) fn check_key(key: &str) -> Result<()> {
    at_most("the key", key.len(), KEY_BYTES)
}

/// Names hold no control characters, which leaves those bytes free as separators in stored keys.
pub(crate) fn check_name(what: &str, name: &str) -> Result<()> {
    at_most(what, name.len(), NAME_BYTES)?;
    if name.is_empty() || name.chars().any(char::is_control) {
        return Err(Error::invalid(format!(
            "{what} {name:?} must not be empty or hold control characters"
        )));
    }
    Ok(())
}
