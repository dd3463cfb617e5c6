//! How much an exchange may send, and how it takes turns with the replica's others.

use crate::transfer::Sizes;

/// The least time for which a peer may stay silent, on a link that is said to be fast or slow.
pub(super) const FAST_PATIENCE_MS: u64 = 2_000;
pub(super) const SLOW_PATIENCE_MS: u64 = 8_000;
pub(super) const LONGEST_PATIENCE_MS: u64 = 30_000;

/// What a link can take just now.
#[derive(Clone, Copy, Debug)]
pub(super) struct Pace {
    pub sizes: Sizes,
    /// Without it, pieces wait until the peer has answered for more of what was sent.
    pub has_room: bool,
}

/// What the engine tells an exchange about the replica's other ones.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct OtherExchanges {
    /// No pull may start before this, as another is bringing the same.
    pub pull_from_ms: u64,
    /// But it waits no longer than this, since that other may be sending what is of no use.
    pub longest_wait_ms: u64,
    /// Another exchange is receiving a snapshot, and there is room for only one.
    pub snapshot_taken: bool,
    /// A faster link to the same device is open.
    pub has_faster_twin: bool,
}
