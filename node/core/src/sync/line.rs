//! The bytes of one connection: frames in and out, the link's measure, and signs of life.

use super::gauge::Gauge;
use super::inflow::FAST_BYTES;
use super::liveness::{Due, Liveness};
use super::pace::{FAST_PATIENCE_MS, LONGEST_PATIENCE_MS, Pace, SLOW_PATIENCE_MS};
use super::stream::ConnectionInfo;
use crate::wire::message::{self, Deframer, Frame};
use crate::{Host, Result};

/// A stranger may be silent for this many times the link's patience, and take this long in all.
const HANDSHAKE_PATIENCES: u64 = 5;
const LONGEST_HANDSHAKE_MS: u64 = 60_000;

pub(super) struct Line {
    is_dialer: bool,
    least_patience_ms: u64,
    deframer: Deframer,
    outbox: Vec<u8>,
    gauge: Gauge,
    liveness: Liveness,
    opened_ms: u64,
    heard_ms: u64,
    spoke_ms: u64,
    sent_bytes: u64,
    received_bytes: u64,
}

impl Line {
    pub(super) fn new(info: &ConnectionInfo, host: &dyn Host) -> Self {
        let now_ms = host.elapsed_ms();
        Self {
            is_dialer: info.is_dialer,
            least_patience_ms: if info.is_slow { SLOW_PATIENCE_MS } else { FAST_PATIENCE_MS },
            deframer: Deframer::default(),
            outbox: message::preamble(),
            gauge: Gauge::new(host.least_parcel_bytes()),
            liveness: Liveness::Heard(now_ms),
            opened_ms: now_ms,
            heard_ms: now_ms,
            spoke_ms: now_ms,
            sent_bytes: 0,
            received_bytes: 0,
        }
    }

    pub(super) fn pace(&self) -> Pace {
        let sent = self.queued_bytes();
        Pace { sizes: self.gauge.sizes(sent), has_room: self.gauge.has_room(sent) }
    }

    /// How long the peer may stay silent after a message before it is asked for a sign of life.
    pub(super) fn patience_ms(&self) -> u64 {
        (2 * self.gauge.last_trip_ms()).clamp(self.least_patience_ms, LONGEST_PATIENCE_MS)
    }

    pub(super) fn sends_slowly(&self) -> bool {
        self.gauge.is_slower_than(FAST_BYTES as u64)
    }

    pub(super) fn is_suspect(&self) -> bool {
        self.liveness.is_suspect()
    }

    /// Sent, and received.
    pub(super) fn bytes_moved(&self) -> (u64, u64) {
        (self.sent_bytes, self.received_bytes)
    }

    pub(super) fn buffered_bytes(&self) -> usize {
        self.deframer.buffered_bytes() + self.outbox.len()
    }

    pub(super) fn send(&mut self, frame: &Frame) {
        frame.append_to(&mut self.outbox);
    }

    /// Sends a frame to a replica, which must then show a sign of life.
    pub(super) fn send_measured(&mut self, frame: &Frame, now_ms: u64) {
        self.send(frame);
        self.liveness.note_sent(now_ms);
        if self.gauge.wants_ping(self.queued_bytes()) {
            self.ping(now_ms);
        }
    }

    fn ping(&mut self, now_ms: u64) {
        if self.gauge.note_ping(self.queued_bytes(), now_ms) {
            self.send(&Frame::Ping);
        }
    }

    pub(super) fn take_pong(&mut self, now_ms: u64) {
        self.gauge.note_pong(now_ms);
    }

    /// Whether about a piece's worth is waiting to go.
    pub(super) fn is_full(&self) -> bool {
        self.outbox.len() >= self.pace().sizes.piece
    }

    pub(super) fn take_outbox(&mut self, now_ms: u64) -> Vec<u8> {
        if !self.outbox.is_empty() {
            self.spoke_ms = now_ms;
        }
        self.sent_bytes += self.outbox.len() as u64;
        std::mem::take(&mut self.outbox)
    }

    fn queued_bytes(&self) -> u64 {
        self.sent_bytes + self.outbox.len() as u64
    }

    pub(super) fn hear(&mut self, bytes: usize, now_ms: u64) {
        self.received_bytes += bytes as u64;
        (self.liveness, self.heard_ms) = (Liveness::Heard(now_ms), now_ms);
    }

    pub(super) fn push(&mut self, bytes: &[u8]) {
        self.deframer.push(bytes);
    }

    pub(super) fn next_frame(&mut self, limit: usize) -> Result<Option<Frame>> {
        self.deframer.next(limit)
    }

    /// The peer's own ping may be stuck behind a long frame, so it has to hear that this is arriving.
    pub(super) fn reassure(&mut self, now_ms: u64) {
        let is_due = now_ms >= self.spoke_ms + self.least_patience_ms && self.outbox.is_empty();
        if is_due && self.deframer.is_mid_frame() {
            self.ping(now_ms);
        }
    }

    /// The peer is in the middle of an answer, so silence is a bad sign.
    pub(super) fn expect_more(&mut self, now_ms: u64) {
        self.liveness.note_sent(now_ms);
    }

    pub(super) fn drop_input(&mut self) {
        self.deframer = Deframer::default();
    }

    pub(super) fn drop_output(&mut self) {
        self.outbox = Vec::new();
    }

    /// When a peer that has shown no certificate or ticket is given up.
    pub(super) fn handshake_due_ms(&self) -> u64 {
        (self.heard_ms + HANDSHAKE_PATIENCES * self.least_patience_ms)
            .min(self.opened_ms + LONGEST_HANDSHAKE_MS)
    }

    pub(super) fn liveness_due_ms(&self) -> u64 {
        self.liveness.due_ms(self.patience_ms(), self.is_dialer)
    }

    /// Call this at [`liveness_due_ms`](Self::liveness_due_ms), or later. It sends a ping that is due.
    pub(super) fn advance(&mut self, now_ms: u64) -> Due {
        let due = self.liveness.advance(now_ms, self.patience_ms());
        if let Due::Ping = due {
            self.ping(now_ms);
        }
        due
    }
}
