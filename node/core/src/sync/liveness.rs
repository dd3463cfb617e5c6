//! Notices a peer that has fallen silent.

/// The dialer asks for a sign of life after this much silence, which also keeps NATs open.
const KEEP_ALIVE_MS: u64 = 120_000;
/// A peer that was asked for a sign of life is given up after this. Its disk may be very busy.
const GIVE_UP_MS: u64 = 45_000;

/// Each state holds the time at which its wait began.
#[derive(Clone, Copy)]
pub(super) enum Liveness {
    /// The peer has been heard since anything was last sent.
    Heard(u64),
    Unanswered(u64),
    Pinged(u64),
    /// It is late with the answer to a ping.
    Suspect(u64),
}

/// What to do when the time is up.
pub(super) enum Due {
    Ping,
    Suspect,
    GiveUp,
}

impl Liveness {
    pub(super) fn note_sent(&mut self, now_ms: u64) {
        if let Self::Heard(_) = self {
            *self = Self::Unanswered(now_ms);
        }
    }

    pub(super) fn is_suspect(self) -> bool {
        matches!(self, Self::Suspect(_))
    }

    pub(super) fn due_ms(self, patience_ms: u64, is_dialer: bool) -> u64 {
        match self {
            // One side asking is enough for both to hear; the other only stands in if it does not.
            Self::Heard(since) if is_dialer => since + KEEP_ALIVE_MS,
            Self::Heard(since) => since + KEEP_ALIVE_MS + 2 * patience_ms,
            Self::Unanswered(since) => since + patience_ms,
            Self::Pinged(since) => since + 2 * patience_ms,
            Self::Suspect(since) => since + GIVE_UP_MS,
        }
    }

    /// Call this at [`due_ms`](Self::due_ms), or later.
    pub(super) fn advance(&mut self, now_ms: u64, patience_ms: u64) -> Due {
        let due;
        (*self, due) = match *self {
            // Counted from the ping, since this node may have been asleep until now.
            Self::Heard(_) | Self::Unanswered(_) => {
                (Self::Pinged(now_ms.saturating_sub(patience_ms)), Due::Ping)
            }
            Self::Pinged(since) => (Self::Suspect(since), Due::Suspect),
            suspect @ Self::Suspect(_) => (suspect, Due::GiveUp),
        };
        due
    }
}
