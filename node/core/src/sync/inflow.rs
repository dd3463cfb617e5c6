//! Judges whether a pull brings enough to hold back the replica's other exchanges.

/// A fast link brings this much in each period.
pub(super) const FAST_BYTES: usize = 64 << 10;
const FAST_MS: u64 = 1_000;
/// A slow one brings this much within twice the time that it last took, between these bounds.
const SLOW_BYTES: usize = 1 << 10;
const SLOW_MS: (u64, u64) = (3_000, 30_000);

#[derive(Clone, Copy, Default)]
pub(super) struct Inflow {
    fast: Period,
    slow: Period,
    slow_period_ms: u64,
    /// Whether the last period of a fast link brought too little.
    has_lagged: bool,
}

#[derive(Clone, Copy, Default)]
struct Period {
    since_ms: u64,
    bytes: usize,
}

impl Inflow {
    pub(super) fn begin(&mut self, now_ms: u64) {
        self.fast = Period { since_ms: now_ms, bytes: 0 };
        self.slow = self.fast;
    }

    pub(super) fn add(&mut self, bytes: usize, now_ms: u64) {
        let fresh = Period { since_ms: now_ms, bytes: 0 };
        (self.fast.bytes, self.slow.bytes) = (self.fast.bytes + bytes, self.slow.bytes + bytes);
        let is_late = now_ms > self.fast.since_ms + FAST_MS;
        if is_late || self.fast.bytes >= FAST_BYTES {
            (self.has_lagged, self.fast) = (is_late, fresh);
        }
        if self.slow.bytes >= SLOW_BYTES {
            (self.slow_period_ms, self.slow) = (2 * (now_ms - self.slow.since_ms), fresh);
        }
    }

    /// A pull that took less than a period is no sign of a slow link.
    pub(super) fn end(&mut self, took_ms: u64) {
        self.has_lagged &= took_ms > FAST_MS;
    }

    pub(super) fn has_lagged(&self) -> bool {
        self.has_lagged
    }

    pub(super) fn lively_until_ms(&self, is_slow: bool) -> u64 {
        if is_slow {
            self.slow.since_ms + self.slow_period_ms.clamp(SLOW_MS.0, SLOW_MS.1)
        } else {
            self.fast.since_ms + FAST_MS
        }
    }
}
