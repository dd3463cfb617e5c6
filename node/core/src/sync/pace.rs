//! How fast an exchange expects its link to be, and how it takes turns with the replica's others.

use crate::transfer::Sizes;

/// What a link can be expected to do.
#[derive(Clone, Copy, Debug)]
pub(super) struct Pace {
    pub sizes: Sizes,
    /// A pull holds back the replica's other exchanges while it brings this much in each period.
    pub lively_bytes: usize,
    pub lively_ms: u64,
    /// How long a peer may stay silent after a message before it is asked for a sign of life.
    pub patience_ms: u64,
}

impl Pace {
    pub(super) const FAST: Self =
        Self { sizes: Sizes::FAST, lively_bytes: 64 << 10, lively_ms: 1_000, patience_ms: 2_000 };
    pub(super) const SLOW: Self =
        Self { sizes: Sizes::SLOW, lively_bytes: 4 << 10, lively_ms: 3_000, patience_ms: 8_000 };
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
