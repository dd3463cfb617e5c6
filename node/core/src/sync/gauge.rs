//! Measures a link by how soon pings come back, and sizes what is sent to suit it.
//!
//! A peer answers each ping in order, once it has dealt with all that came before. So a pong is a
//! receipt, and the rate is that of the link and the peer's disk together.

use std::collections::VecDeque;

use crate::transfer::Sizes;

/// A parcel takes about this long to cross, and a piece this long.
const PARCEL_MS: u64 = 2_000;
const PIECE_MS: u64 = 100;
/// What is unanswered takes this long, beyond two round trips. Urgent messages wait behind no more.
const WINDOW_MS: u64 = 250;
/// A cut loses one piece, so that is at most this fraction of what the connection has carried.
const PIECES_SO_FAR: u64 = 16;
/// A peer that never answers cannot make the list of pings grow for ever.
const MOST_PINGS: usize = 4096;

pub(super) struct Gauge {
    /// The smallest piece. Every other size is a multiple of it.
    unit: u64,
    pings: VecDeque<Ping>,
    /// How far the stream had come at the last ping.
    pinged: u64,
    answered: Mark,
    /// In bytes a second: the best of the recent measurements, or 0.
    rate: u64,
    least_trip_ms: Option<u64>,
    last_trip_ms: u64,
}

/// A place in the stream, and when the peer was known to have come that far.
#[derive(Clone, Copy, Default)]
struct Mark {
    bytes: u64,
    at_ms: u64,
}

struct Ping {
    bytes: u64,
    sent_ms: u64,
    /// What was answered when it was sent.
    behind: Mark,
}

impl Gauge {
    pub(super) fn new(least_parcel_bytes: usize) -> Self {
        Self {
            unit: least_parcel_bytes as u64 / 8,
            pings: VecDeque::new(),
            pinged: 0,
            answered: Mark::default(),
            rate: 0,
            least_trip_ms: None,
            last_trip_ms: 0,
        }
    }

    /// Whether enough has been sent since the last ping to be worth measuring.
    pub(super) fn wants_ping(&self, sent: u64) -> bool {
        sent - self.pinged >= self.unit
    }

    /// Says whether the ping may be sent.
    pub(super) fn note_ping(&mut self, sent: u64, now_ms: u64) -> bool {
        if self.pings.len() == MOST_PINGS {
            return false;
        }
        if self.pings.is_empty() {
            // The time for which the link stood idle says nothing of its rate.
            self.answered.at_ms = now_ms;
        }
        self.pinged = sent;
        self.pings.push_back(Ping { bytes: sent, sent_ms: now_ms, behind: self.answered });
        true
    }

    pub(super) fn note_pong(&mut self, now_ms: u64) {
        let Some(Ping { bytes, sent_ms, behind }) = self.pings.pop_front() else { return };
        self.answered = Mark { bytes, at_ms: now_ms };
        self.last_trip_ms = now_ms.saturating_sub(sent_ms);
        self.least_trip_ms = Some(self.last_trip_ms.min(self.least_trip_ms.unwrap_or(u64::MAX)));
        if bytes - behind.bytes >= self.unit {
            let rate = (bytes - behind.bytes) * 1000 / now_ms.saturating_sub(behind.at_ms).max(1);
            self.rate = rate.max(self.rate - self.rate / 8);
        }
    }

    pub(super) fn last_trip_ms(&self) -> u64 {
        self.last_trip_ms
    }

    /// Whether the link is known to carry less than this in a second.
    pub(super) fn is_slower_than(&self, bytes: u64) -> bool {
        (1..bytes).contains(&self.rate)
    }

    /// Whether another piece may follow the `sent` bytes before the next pong.
    pub(super) fn has_room(&self, sent: u64) -> bool {
        let trips_ms = 2 * self.least_trip_ms.unwrap_or(0);
        let window = self.bytes_in(WINDOW_MS + trips_ms).clamp(4 * self.unit, 2048 * self.unit);
        // The first pongs say little, since a link may let a burst through and then slow down.
        let window = window.min(8 * self.unit + 3 * self.answered.bytes);
        self.pings.is_empty() || sent - self.answered.bytes < window
    }

    pub(super) fn sizes(&self, sent: u64) -> Sizes {
        let parcel = self.bytes_in(PARCEL_MS).clamp(8 * self.unit, 256 * self.unit);
        let piece = self.bytes_in(PIECE_MS).min(sent / PIECES_SO_FAR);
        Sizes { parcel: parcel as usize, piece: piece.clamp(self.unit, 128 * self.unit) as usize }
    }

    fn bytes_in(&self, ms: u64) -> u64 {
        self.rate.saturating_mul(ms) / 1000
    }
}
