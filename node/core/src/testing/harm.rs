//! Harms the file of a primary's store in one place at a time, and expects the right data or an error.

use std::ops::Range;

use serde_json::json;

use super::{Files, MemoryDisk, Tally, World, caught_panics};
use crate::state::cell;
use crate::state::digest::Digest;
use crate::{Cause, Outcome, Result, View, WarningKind, Write};

const PAGE: usize = 4096;

/// A stopped primary, and what its store holds.
struct Victim {
    world: World,
    files: Files,
    rows: Vec<String>,
    digest: Digest,
    logs: Vec<(Vec<u8>, Vec<u8>)>,
}

/// Flips a bit, zeroes a page or misplaces one, once for each seed, in a store of `rows` rows of 1 KB.
pub fn harm_stores(seeds: Range<u64>, rows: usize, is_encrypted: bool, tally: &mut Tally) {
    let (mut victim, panics) = (Victim::new(rows, is_encrypted), caught_panics());
    tally.insert("bytes in the store", victim.files[0].len() as u64);
    for seed in seeds {
        let mut files = victim.files.clone();
        harm(&mut files[0], &mut fastrand::Rng::with_seed(seed));
        *tally.entry(victim.try_out(files, seed)).or_default() += 1;
        assert_eq!(caught_panics(), panics, "seed {seed}: redb saw a damaged page");
    }
}

fn harm(file: &mut [u8], random: &mut fastrand::Rng) {
    // The header, the checks and redb's own tables are at the two ends, and would seldom be hit.
    let pages = file.len() / PAGE;
    let mut any_page = || match random.u8(..10) {
        0 => random.usize(..2),
        1 | 2 => pages - 1 - random.usize(..pages.min(64)),
        _ => random.usize(..pages),
    } * PAGE;
    let (page, other) = (any_page(), any_page());
    match random.u8(..4) {
        0 => file[page..page + PAGE].fill(0),
        1 => file.copy_within(other..other + PAGE, page),
        2 => file[page + random.usize(..512)] ^= 1 << random.u8(..8),
        _ => file[page + random.usize(..PAGE)] ^= 1 << random.u8(..8),
    }
}

fn key(number: usize) -> String {
    format!("row{number:06}")
}

impl Victim {
    fn new(count: usize, is_encrypted: bool) -> Self {
        let mut world = World::of_kind(1, 1, 1 << 20, is_encrypted);
        let mut pad = || String::from_iter((0..1000).map(|_| world.random.alphanumeric()));
        let rows = Vec::from_iter((0..count).map(|_| json!({"n": 1000, "pad": pad()})));
        let puts = rows.iter().enumerate().map(|(at, row)| Write::new().put("t", &key(at), row));
        world.write_all(0, &Vec::from_iter(puts)).unwrap();
        world.compact(0, 0).unwrap();
        world.with_replica(0, |replica| replica.shrink()).unwrap();
        let digest = Digest::of(world.replica(0).moment().unwrap().state.committed()).unwrap();
        let logs = logs_of(&world);
        world.stop(0);
        let (files, rows) = (world.disk(0).files(), rows.iter().map(ToString::to_string).collect());
        Self { world, files, rows, digest, logs }
    }

    fn start_on(&mut self, files: Files) -> Result<()> {
        self.world.disk(0).crash();
        self.world.stop(0);
        self.world.nodes[0].disk = MemoryDisk::holding(files);
        self.world.start(0)
    }

    fn try_out(&mut self, files: Files, seed: u64) -> &'static str {
        let is_damage = |error: &crate::Error| error.known_cause() == Some(Cause::Damaged);
        if let Err(error) = self.start_on(files.clone()) {
            assert!(is_damage(&error), "seed {seed}: {error}");
            return "would not open";
        }
        let (read, scanned) = self.scan();
        let verdict = match scanned {
            Ok(()) => {
                assert_eq!(read, self.rows.len(), "seed {seed}: rows are missing");
                "all rows right"
            }
            Err(error) => {
                assert!(is_damage(&error), "seed {seed}: {error}");
                let warnings = self.world.status(0).warnings;
                assert!(warnings.iter().any(|it| it.kind == WarningKind::Damaged), "seed {seed}");
                // A primary that has not met the damage yet is the one that could sign it.
                self.start_on(files).unwrap();
                "damage reported"
            }
        };
        let number = read.min(self.rows.len() - 1);
        match self.world.write_all(0, &[Write::new().add("t", &key(number), "n", 1)]) {
            Ok(receipts) => {
                assert_eq!(receipts[0].outcome, Outcome::Applied, "seed {seed}");
                self.check_signed(number, seed);
            }
            Err(error) => assert!(is_damage(&error), "seed {seed}: {error}"),
        }
        verdict
    }

    /// Gives how many rows came, each of which was right.
    fn scan(&self) -> (usize, Result<()>) {
        let mut read = 0;
        let scanned = self.world.replica(0).reader().read(View::Committed, |reading| {
            for pair in reading.moment().state.committed().range(&[cell::FIRST_ROW], None)? {
                let pair = pair?;
                assert_eq!(pair.key(), cell::row("t", key(read)));
                assert!(*pair.value == *self.rows[read].as_bytes());
                read += 1;
            }
            Ok(())
        });
        (read, scanned)
    }

    /// The digest must be that of a healthy peer's state once it has added 1 to this row.
    fn check_signed(&self, number: usize, seed: u64) {
        let (mut digest, row) = (self.digest.clone(), cell::row("t", key(number)));
        digest.remove(&row, self.rows[number].as_bytes());
        digest.insert(&row, self.rows[number].replacen("1000", "1001", 1).as_bytes());
        self.logs.iter().for_each(|(cell, value)| digest.remove(cell, value));
        logs_of(&self.world).iter().for_each(|(cell, value)| digest.insert(cell, value));
        let last = self.world.replica(0).moment().unwrap().chain.last_header().unwrap().unwrap();
        assert!(digest.matches(&last.header), "seed {seed}: a wrong digest was signed");
    }
}

/// All cells but the rows.
fn logs_of(world: &World) -> Vec<(Vec<u8>, Vec<u8>)> {
    let now = world.replica(0).moment().unwrap();
    let cells = now.state.committed().range(&[], Some(&[cell::FIRST_ROW])).unwrap();
    cells.map(|pair| pair.unwrap()).map(|pair| (pair.key().to_vec(), pair.value.to_vec())).collect()
}
