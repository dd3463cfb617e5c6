//! A phone that syncs only in short visits, while the collection keeps changing.

use super::{Line, World};
use crate::{Event, View, Write};

/// A visit may spend this on greetings, summaries and an offer.
const VISIT_BYTES: u64 = 3 << 10;
/// A row that is written by itself counts for this much more: its signatures, or the search for it.
const LONE_ROW_BYTES: u64 = 400;
/// All else that crosses is at most this many times the rows that differ.
const MULTIPLE: u64 = 2;
const SERVERS: [usize; 2] = [0, 1];
const PHONE: usize = 2;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Visits {
    /// It ends each visit, after its `bytes`.
    pub line: Line,
    pub least_parcel_bytes: usize,
    pub rows: usize,
    pub row_bytes: usize,
    /// If the phone has had all rows before, how many were changed since.
    pub missed_rows: Option<usize>,
    /// The phone's own new rows.
    pub backlog_rows: usize,
    /// Rows that are changed, added or deleted between two visits.
    pub changed_rows: usize,
    /// Whether the servers' logs are emptied before each visit, or only before some.
    pub always_compacts: bool,
}

/// What it took until the phone and a server held the same.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Effort {
    pub visits: u64,
    pub bytes: u64,
    /// The size of the rows that had to cross, one way or the other.
    pub difference: u64,
}

struct Scene {
    plan: Visits,
    world: World,
    random: fastrand::Rng,
    effort: Effort,
}

impl Visits {
    /// A link of any speed from 200 B/s up, and visits of any length from 7 KB up.
    pub(crate) fn draw(random: &mut fastrand::Rng) -> Self {
        let mut spread =
            |least: f64, most: f64| (least * (most / least).powf(random.f64())) as usize;
        let (bytes_per_second, latency_us) = (spread(200.0, 1e8) as u64, spread(100.0, 7e5) as u64);
        let (least_parcel_bytes, row_bytes) = (spread(1024.0, 16384.0), spread(40.0, 2000.0));
        let rows = least_parcel_bytes * spread(8.0, 30.0) / row_bytes + 1;
        let bytes = spread(7_000.0, 300_000.0);
        let line = Line {
            latency_us,
            bytes_per_second,
            frames: None,
            bytes: Some(bytes),
            buffer_bytes: [0, 4 << 20][random.usize(..2)],
            is_slow: random.bool(),
        };
        // Nothing can catch up with rows that change faster than visits carry them.
        let most_changes = bytes / 8 / (row_bytes + LONE_ROW_BYTES as usize);
        Self {
            line,
            least_parcel_bytes,
            rows,
            row_bytes,
            missed_rows: random.bool().then(|| random.usize(1..=rows.min(30))),
            backlog_rows: if random.bool() { random.usize(..=rows) } else { 0 },
            changed_rows: random.usize(..=most_changes),
            always_compacts: random.bool(),
        }
    }

    /// Panics if a visit is dropped, or if the bytes outgrow the difference.
    pub(crate) fn play(self, seed: u64) -> Effort {
        let (world, random) = (World::new(seed, 3), fastrand::Rng::with_seed(seed));
        let mut scene = Scene { plan: self, world, random, effort: Effort::default() };
        scene.prepare();
        while !scene.visit() {
            scene.change(self.changed_rows);
        }
        scene.world.sync_all();
        let rows = |node| scene.world.query(node, View::Committed, "SELECT _key, v FROM t");
        assert!(rows(PHONE) == rows(0), "the phone has other rows in {self:?}");
        assert_eq!(scene.world.status(PHONE).tentative, 0);
        scene.world.read(PHONE, View::Full, |reading| reading.verify());
        scene.effort
    }
}

impl Scene {
    fn prepare(&mut self) {
        let Visits { least_parcel_bytes, rows, missed_rows, backlog_rows, .. } = self.plan;
        self.world.listening = false;
        (0..=PHONE).for_each(|node| self.world.set_least_parcel(node, least_parcel_bytes));
        self.world.sync_all();
        let writes = Vec::from_iter((0..rows).map(|row| self.put("t", 2 * row)));
        self.world.write_all(0, &writes).unwrap();
        if let Some(missed_rows) = missed_rows {
            self.world.sync_all();
            self.effort.difference = 0;
            self.change(missed_rows);
        }
        let before = self.effort.difference;
        let writes = Vec::from_iter((0..backlog_rows).map(|row| self.put("own", row)));
        // They come back as part of a snapshot, if their blocks are compacted first.
        self.effort.difference += self.effort.difference - before;
        for batch in writes.chunks(self.random.usize(1..200)) {
            self.world.write_all(PHONE, batch).unwrap();
            self.effort.difference += LONE_ROW_BYTES;
        }
    }

    fn put(&mut self, table: &str, row: usize) -> Write {
        let (key, count) = (key_of(row), self.plan.row_bytes);
        let text = String::from_iter((0..count).map(|_| self.random.alphanumeric()));
        self.effort.difference += (key.len() + count) as u64;
        Write::new().put(table, &key, &serde_json::json!({ "v": text }))
    }

    /// Even rows were there from the start.
    fn change(&mut self, rows: usize) {
        for _ in 0..rows {
            let row = self.random.usize(..2 * self.plan.rows);
            let write = match self.random.u8(..4) {
                0 => Write::new().delete("t", &key_of(row & !1)),
                _ => self.put("t", row),
            };
            self.world.write(0, write);
            self.effort.difference += LONE_ROW_BYTES;
        }
    }

    /// A log's limits only trim it. `compact` also erases the start of a large write, which then has to
    /// come again, so it is left out while any is on its way.
    fn compact(&mut self, node: usize) {
        if self.effort.visits.is_power_of_two() && self.world.status(PHONE).tentative == 0 {
            return self.world.compact(node, 0).unwrap();
        }
        let trim = |replica: &mut crate::Replica| replica.trim_log();
        self.world.with_replica(node, trim).unwrap();
    }

    /// Says whether it ended with both holding the same.
    fn visit(&mut self) -> bool {
        self.world.sync(1, 0).unwrap();
        for node in 0..=PHONE {
            if self.plan.always_compacts || self.random.u8(..4) == 0 {
                self.compact(node);
            }
            if self.random.u8(..4) == 0 {
                self.world.stop(node);
                self.world.start(node).unwrap();
            }
        }
        self.world.run_for([1_000_000, 200_000_000][self.random.usize(..2)]);
        let (server, before) = (SERVERS[self.effort.visits as usize % 2], self.world.arrived_bytes);
        let wire = self.world.connect(PHONE, server, self.plan.line);
        let is_level = self.world.level(wire, u64::MAX).is_ok();
        self.world.cut(wire);
        self.effort.visits += 1;
        self.effort.bytes += self.world.arrived_bytes - before;

        let (plan, effort @ Effort { visits, bytes, difference }) = (self.plan, self.effort);
        for event in [PHONE, server].into_iter().flat_map(|node| self.world.take_events(node)) {
            let is_dropped = matches!(event, Event::Disconnected { error: Some(_), .. });
            assert!(!is_dropped, "{event:?} in {plan:?}");
        }
        // A first cut may lose one parcel of any size.
        let first_bytes = plan.line.bytes.unwrap_or(0).min(32 * plan.least_parcel_bytes) as u64;
        let most = MULTIPLE * difference
            + VISIT_BYTES * visits
            + first_bytes * u64::from(visits > 1 || !is_level);
        assert!(bytes <= most && visits < 1000, "{effort:?} in {plan:?}");
        is_level
    }
}

/// Scattered, so that a change may fall anywhere.
fn key_of(row: usize) -> String {
    format!("{:016x}", (row as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15))
}
