//! How many old blocks a replica keeps. A peer that needs older ones gets a snapshot.

use std::time::Duration;

/// Age alone never takes the log below this, since a clock can jump by decades.
const KEPT_WHATEVER_THE_AGE_BYTES: u64 = 1 << 20;

/// How much of the committed log a replica keeps on its own.
#[derive(Clone, Copy, Debug)]
pub struct Retention {
    /// The oldest blocks go once the log is larger than this.
    pub bytes: u64,
    /// Blocks go once they have been held for this long.
    pub age: Duration,
}

impl Default for Retention {
    fn default() -> Self {
        Self { bytes: 32 << 20, age: Duration::from_secs(30 * 24 * 3600) }
    }
}

impl Retention {
    pub(super) fn is_exceeded(&self, block_bytes: u64, oldest_age_secs: u64) -> bool {
        let is_too_old = oldest_age_secs > self.age.as_secs();
        block_bytes > self.bytes || (is_too_old && block_bytes > KEPT_WHATEVER_THE_AGE_BYTES)
    }
}
