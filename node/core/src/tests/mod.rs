//! Whole replicas and engines, on the simulated clock, disk and network.

mod clients;
mod clones;
mod compaction;
mod damage;
mod disks;
mod encodings;
mod expiry;
mod faults;
mod floors;
mod formats;
mod levels;
mod misbehaving;
mod model;
mod redo;
mod standoffs;
mod transfers;
mod visits;
mod writes;

use serde_json::{Value, json};

use crate::testing::World;
use crate::{Entry, Receipt, Redoing, Result, View, WarningKind, Write, WriteId};

fn put(key: &str, value: impl serde::Serialize) -> Write {
    Write::new().put("t", key, &json!({"v": value}))
}

fn increment() -> Write {
    Write::new().add("t", "counter", "v", 1)
}

/// Adds to the counter, unless the row `lock` exists.
fn guarded_increment() -> Write {
    increment().check_none("SELECT _key FROM t WHERE _key = 'lock'", ())
}

/// Letters that compress only as far as their alphabet allows.
fn letters(random: &mut fastrand::Rng, count: usize) -> String {
    (0..count).map(|_| random.lowercase()).collect()
}

/// What the tests ask of a node, in its full view.
impl World {
    fn value(&self, node: usize, key: &str) -> Value {
        self.read(node, View::Full, |reading| reading.get("t", key))
            .map_or(Value::Null, |row| row.to_value()["v"].take())
    }

    fn receipt(&self, node: usize, id: WriteId) -> Receipt {
        self.read(node, View::Full, |reading| reading.receipt(id)).expect("the write is known")
    }

    fn conflicts(&self, node: usize) -> Vec<Entry> {
        let mut entries = Vec::new();
        self.read(node, View::Full, |reading| {
            reading.conflicts(&mut |entry| {
                entries.push(entry);
                Ok(())
            })
        });
        entries
    }

    /// All are on one commit with nothing tentative, and each store passes its checks.
    fn assert_agree(&self, nodes: &[usize]) {
        for &node in nodes {
            assert_eq!(
                self.replica(node).last_commit(),
                self.replica(nodes[0]).last_commit(),
                "node {node}"
            );
            assert_eq!(self.status(node).tentative, 0, "node {node}");
            self.read(node, View::Full, |reading| reading.verify());
        }
    }

    fn take_over(&mut self, node: usize) {
        let root_key = self.root_key.clone();
        self.with_replica(node, |replica| replica.take_over(&root_key)).unwrap();
    }

    fn give_way(&mut self, node: usize) {
        self.with_replica(node, |replica| replica.give_way()).unwrap();
    }

    fn restart(&mut self, node: usize) {
        self.stop(node);
        self.start(node).unwrap();
    }

    fn warns(&self, node: usize, kind: WarningKind) -> bool {
        self.status(node).warnings.iter().any(|warning| warning.kind == kind)
    }

    /// Carries a bundle of everything, in parts of this size.
    fn carry_all(&mut self, from: usize, to: usize, part_bytes: usize) -> Result<()> {
        self.bundle(from, to, None, part_bytes)?
            .iter()
            .try_for_each(|part| self.apply_part(to, part))
    }

    /// Makes these entries again, or with none, the node's own conflicts.
    fn redo(&mut self, node: usize, ids: &[WriteId]) -> Result<Vec<Receipt>> {
        let (device, reader) = (self.device(node), self.replica(node).reader());
        let redos = reader.read(View::Full, |reading| {
            if ids.is_empty() { reading.redo_own(device) } else { reading.redo(ids) }
        })?;
        let mut receipts = Vec::new();
        for redoing in redos {
            match redoing {
                Redoing::Due(draft) => receipts.extend(self.save(node, vec![draft])?),
                Redoing::Done(receipt) => receipts.push(receipt),
            }
        }
        Ok(receipts)
    }

    fn hand_over(&mut self, node: usize, successor: usize) {
        let successor = self.device(successor);
        self.with_replica(node, |replica| replica.hand_over(successor)).unwrap();
    }
}

/// A collection whose members have all met.
fn synced(nodes: usize) -> World {
    let mut world = World::new(1, nodes);
    world.sync_all();
    world
}
