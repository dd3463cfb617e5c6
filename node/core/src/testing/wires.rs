//! The wires between a world's nodes, and a clock that jumps from event to event.

use std::sync::atomic::Ordering::Relaxed;

use bayou_certs::DeviceId;

use super::world::{Node, World};
use crate::{ConnectionId, ConnectionInfo, Error, Output, Result, SyncReport, Transmit};

/// Longer than any wait that the protocol makes on its own account.
const QUIET_US: u64 = 10_000_000;
const EVENTS_BEFORE_QUIET: usize = 50_000_000;

/// What a wire is like.
#[derive(Clone, Copy, Debug)]
pub struct Line {
    /// One way.
    pub latency_us: u64,
    pub bytes_per_second: u64,
    /// Cuts the wire once this many frames have crossed it, in both directions together.
    pub frames: Option<usize>,
    /// Likewise, after this many bytes.
    pub bytes: Option<usize>,
    /// What a sender can hand over before it has to wait, as to a socket.
    pub buffer_bytes: u64,
    /// Whether the nodes are told that it is slow.
    pub is_slow: bool,
}

impl Line {
    pub const LAN: Self = Self {
        latency_us: 1_000,
        bytes_per_second: 100_000_000,
        frames: None,
        bytes: None,
        buffer_bytes: 0,
        is_slow: false,
    };
    pub const BLUETOOTH: Self =
        Self { latency_us: 100_000, bytes_per_second: 22_000, is_slow: true, ..Self::LAN };

    fn time_for(&self, bytes: u64) -> u64 {
        bytes * 1_000_000 / self.bytes_per_second
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Wire(usize);

pub(super) struct Ends {
    line: Line,
    /// The dialer first.
    ends: [(usize, ConnectionId); 2],
    busy_until_us: [u64; 2],
}

pub(super) enum Happening {
    /// Bytes, or with `None` the end of the stream, reach one end.
    Arrival(Wire, usize, Option<Vec<u8>>),
    Wake(usize),
}

impl World {
    pub fn connect(&mut self, dialer: usize, listener: usize, line: Line) -> Wire {
        let mut attach = |node: usize, peer: usize| {
            let link = ConnectionInfo {
                is_dialer: node == dialer,
                is_slow: line.is_slow,
                ..link_from(self.device(peer))
            };
            (node, self.nodes[node].engine.as_mut().expect("the node is up").connect(link))
        };
        let ends = [attach(dialer, listener), attach(listener, dialer)];
        let wire = Wire(self.fresh_id());
        self.wires.insert(wire, Ends { line, ends, busy_until_us: [0; 2] });
        for node in [dialer, listener] {
            self.nodes[node].wires.insert(wire);
            self.flush(node);
        }
        wire
    }

    /// What is on its way is lost.
    pub fn cut(&mut self, wire: Wire) {
        for (node, connection) in self.wires.remove(&wire).into_iter().flat_map(|wire| wire.ends) {
            self.nodes[node].wires.remove(&wire);
            if self.nodes[node].engine.is_some() {
                self.with_engine(node, |engine, _| engine.disconnect(connection, None));
            }
        }
    }

    pub fn open_wires(&self) -> Vec<Wire> {
        self.wires.keys().copied().collect()
    }

    /// Waits on a wire's dialer until both ends hold the same, for at most `limit_us`.
    pub fn level(&mut self, wire: Wire, limit_us: u64) -> Result<SyncReport> {
        self.level_watched(wire, limit_us, |_| {})
    }

    pub(super) fn level_watched(
        &mut self,
        wire: Wire,
        limit_us: u64,
        mut after_step: impl FnMut(&mut Self),
    ) -> Result<SyncReport> {
        let (node, connection) =
            self.wires.get(&wire).ok_or_else(|| Error::failed("the wire is cut"))?.ends[0];
        let (sync, end_us) = (
            self.with_engine(node, |engine, id| engine.sync(connection, id))?,
            self.now_us().saturating_add(limit_us),
        );
        while !self.nodes[node].synced.contains_key(&sync) && self.step(end_us) {
            after_step(self);
        }
        self.nodes[node].synced.remove(&sync).unwrap_or_else(|| Err(Error::failed("out of time")))
    }

    /// One whole session.
    pub fn sync(&mut self, dialer: usize, listener: usize) -> Result<SyncReport> {
        let wire = self.connect(dialer, listener, Line::LAN);
        let report = self.level(wire, 3_600_000_000);
        self.cut(wire);
        report
    }

    /// Syncs every node with the first, twice round, so that all hold the same.
    pub fn sync_all(&mut self) {
        let count = self.nodes.len();
        (1..count).chain(1..count).for_each(|node| _ = self.sync(node, 0).unwrap());
    }

    pub fn run_for(&mut self, duration_us: u64) {
        let end_us = self.now_us() + duration_us;
        while self.step(end_us) {}
        self.clock_us.store(end_us, Relaxed);
    }

    /// Runs until nothing has arrived anywhere for a good while, and gives the time of the last arrival.
    pub fn run_until_quiet(&mut self) -> u64 {
        let start_us = self.now_us();
        for _ in 0..EVENTS_BEFORE_QUIET.min(100_000 * self.nodes.len()) {
            if !self.step(self.last_arrival_us.max(start_us) + QUIET_US) {
                return self.last_arrival_us;
            }
        }
        panic!("the network never goes quiet");
    }

    /// Lets the next thing happen, unless it comes after `end_us`.
    pub fn step(&mut self, end_us: u64) -> bool {
        let Some(next) = self.agenda.first_entry().filter(|next| next.key().0 <= end_us) else {
            return false;
        };
        self.clock_us.fetch_max(next.key().0, Relaxed);
        match next.remove_entry() {
            (_, Happening::Arrival(wire, _, None)) => self.cut(wire),
            ((at_us, _), Happening::Arrival(wire, end, Some(mut bytes))) => {
                let Some(ends) = self.wires.get_mut(&wire) else { return true };
                let (node, connection) = ends.ends[end];
                if self.nodes[node].engine.is_none() {
                    return true;
                }
                ends.line.frames = ends.line.frames.map(|left| left.saturating_sub(1));
                if let Some(left) = &mut ends.line.bytes {
                    bytes.truncate(*left);
                    *left -= bytes.len();
                }
                self.arrived_bytes += bytes.len() as u64;
                let is_last = [ends.line.frames, ends.line.bytes].contains(&Some(0));
                self.last_arrival_us = at_us;
                self.with_engine(node, |engine, _| engine.receive(connection, &bytes));
                if is_last {
                    self.cut(wire);
                }
            }
            ((at_us, _), Happening::Wake(node))
                if self.nodes[node].wake_us == at_us && self.nodes[node].engine.is_some() =>
            {
                self.nodes[node].wake_us = u64::MAX;
                self.with_engine(node, |engine, _| engine.tick());
            }
            ((at_us, _), Happening::Wake(node)) if self.nodes[node].wake_us == at_us => {
                self.nodes[node].wake_us = u64::MAX
            }
            (_, Happening::Wake(_)) => {}
        }
        true
    }

    pub(super) fn flush(&mut self, node: usize) {
        let now_us = self.now_us();
        let mut wake_us = u64::MAX;
        for wire in self.nodes[node].wires.clone() {
            wake_us = wake_us.min(self.transmit(node, wire).unwrap_or(u64::MAX));
        }
        let Node { engine: Some(engine), events, synced, .. } = &mut self.nodes[node] else {
            return;
        };
        for output in engine.outputs() {
            match output {
                Output::Event(_, event) => events.push(event),
                Output::Synced(id, result) => drop(synced.insert(id, result)),
                Output::Job(job) => {
                    engine.finish_job(job.run());
                    wake_us = now_us;
                }
                Output::Changed(..) => {}
            }
        }
        wake_us = wake_us.min(engine.next_tick_ms().saturating_mul(1000).max(now_us + 1));
        if wake_us < self.nodes[node].wake_us {
            self.nodes[node].wake_us = wake_us;
            self.schedule(wake_us, Happening::Wake(node));
        }
    }

    /// Sends what the wire has room for, and says when it has room again if it is busy.
    fn transmit(&mut self, node: usize, wire: Wire) -> Option<u64> {
        let now_us = self.now_us();
        let ends = self.wires.get_mut(&wire)?;
        let (end, line) = (usize::from(ends.ends[0].0 != node), ends.line);
        let (busy_until_us, buffer_us) =
            (ends.busy_until_us[end], line.time_for(line.buffer_bytes));
        if busy_until_us == u64::MAX {
            return None;
        }
        if busy_until_us > now_us + buffer_us {
            return Some(busy_until_us - buffer_us);
        }
        let start_us = now_us.max(busy_until_us);
        let bytes = match self.nodes[node].engine.as_mut()?.transmit(ends.ends[end].1) {
            Transmit::Idle => return None,
            Transmit::Bytes(bytes) => bytes,
            Transmit::Close(_) => {
                ends.busy_until_us[end] = u64::MAX;
                self.schedule(start_us + line.latency_us, Happening::Arrival(wire, 1 - end, None));
                return None;
            }
        };
        let sent_us = start_us + 1 + line.time_for(bytes.len() as u64);
        ends.busy_until_us[end] = sent_us;
        self.sent_bytes += bytes.len() as u64;
        self.recording
            .iter_mut()
            .filter(|_| end == 0)
            .for_each(|recording| recording.extend(&bytes));
        // A second's worth at a time, so that a slow wire is never silent for long.
        let packets = || bytes.chunks(line.bytes_per_second as usize).map(<[u8]>::to_vec).collect();
        let mut crossed = 0;
        for part in if line.frames.is_some() { frames_of(&bytes) } else { packets() } {
            crossed += part.len() as u64;
            let at_us = start_us + 1 + line.time_for(crossed) + line.latency_us;
            self.schedule(at_us, Happening::Arrival(wire, 1 - end, Some(part)));
        }
        Some(sent_us.saturating_sub(buffer_us).max(now_us + 1))
    }

    fn schedule(&mut self, at_us: u64, happening: Happening) {
        let id = self.fresh_id();
        self.agenda.insert((at_us, id), happening);
    }

    fn fresh_id(&mut self) -> usize {
        self.next_id += 1;
        self.next_id
    }
}

/// A fast link that `peer` dialed.
pub(crate) fn link_from(peer: DeviceId) -> ConnectionInfo {
    ConnectionInfo {
        peer,
        is_dialer: false,
        is_slow: false,
        transport: "link",
        address: String::new(),
    }
}

/// Splits what an engine transmits, which is whole frames, perhaps after the preamble.
pub(crate) fn frames_of(bytes: &[u8]) -> Vec<Vec<u8>> {
    let preamble = crate::wire::message::preamble();
    let mut rest = bytes.strip_prefix(preamble.as_slice()).unwrap_or(bytes);
    let mut frames = if rest.len() < bytes.len() { vec![preamble] } else { Vec::new() };
    while let Some(length) = rest.first_chunk() {
        let frame;
        (frame, rest) = rest.split_at(4 + u32::from_be_bytes(*length) as usize);
        frames.push(frame.to_vec());
    }
    frames
}
