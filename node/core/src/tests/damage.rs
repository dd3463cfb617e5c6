//! Pages that fail their checks, digests that are wrong, and what is left of a deleted row.

use serde_json::json;

use super::{increment, letters, put, synced};
use crate::testing::{Tally, World, harm_stores};
use crate::{Cause, Draft, View, WarningKind, Write};

fn has_warning(world: &World, node: usize, kind: WarningKind) -> bool {
    world.status(node).warnings.iter().any(|warning| warning.kind == kind)
}

fn audit(world: &mut World, node: usize) {
    let found = world.read(node, View::Committed, |reading| reading.audit(|| true)).unwrap();
    world.with_replica(node, |replica| replica.note_audit(found)).unwrap();
}

fn holds(bytes: &[u8], text: &str) -> bool {
    String::from_utf8_lossy(bytes).contains(text)
}

#[test]
fn a_harmed_store_gives_the_right_data_or_says_that_it_is_damaged() {
    for is_encrypted in [false, true] {
        let mut tally = Tally::new();
        harm_stores(0..150, 200, is_encrypted, &mut tally);
        assert!(tally["damage reported"] > 30 && tally["all rows right"] > 10, "{tally:?}");
    }
}

#[test]
fn a_damaged_primary_signs_nothing_even_after_a_restart() {
    let (mut world, mut random) = (synced(2), fastrand::Rng::with_seed(1));
    let rows = (0..100).map(|number| put(&format!("row {number}"), letters(&mut random, 900)));
    world.write_all(0, &Vec::from_iter(rows)).unwrap();
    world.sync_all();
    world.compact(0, 0).unwrap();
    world.with_replica(0, |replica| replica.shrink()).unwrap();
    world.stop(0);
    let key = |file: &[u8]| file.windows(7).position(|bytes| bytes == b"\x1frow 51").unwrap();
    world.disk(0).damage(|file| {
        let at = key(file);
        file[at + 6] ^= 0x40;
    });
    world.start(0).unwrap();
    let read = world.replica(0).reader().read(View::Full, |reading| reading.get("t", "row 51"));
    assert_eq!(read.unwrap_err().known_cause(), Some(Cause::Damaged));

    let (csn, heir, root_key) = (world.csn(0), world.device(1), world.root_key.clone());
    for _ in 0..2 {
        assert!(has_warning(&world, 0, WarningKind::Damaged));
        assert!(!world.write(0, increment()).is_committed());
        world.write(1, increment());
        world.sync(1, 0).unwrap();
        world.with_replica(0, |replica| replica.hand_over(heir)).unwrap_err();
        world.with_replica(0, |replica| replica.take_over(&root_key)).unwrap_err();
        assert_eq!([0, 1].map(|node| world.csn(node)), [csn; 2]);
        world.restart(0);
    }
}

#[test]
fn a_wrongly_signed_digest_is_noticed_and_a_take_over_mends_it() {
    for heir in [0, 1] {
        let mut world = synced(2);
        world.write(0, put("k", 1));
        world.with_replica(0, |replica| replica.sign_wrong_digest()).unwrap();
        world.sync_all();
        assert!(world.replica(1).is_due_for_audit());
        for node in [0, 1] {
            audit(&mut world, node);
            world.restart(node);
            assert!(has_warning(&world, node, WarningKind::WrongDigest));
            assert!(!world.replica(node).is_due_for_audit());
        }
        assert!(!world.write(0, increment()).is_committed());

        world.take_over(heir);
        (0..2).for_each(|_| world.sync_all());
        world.compact(heir, 0).unwrap();
        let newcomer = world.add_granted(&Default::default());
        assert!(world.sync(newcomer, heir).unwrap().snapshot);
        assert!(world.replica(1 - heir).is_due_for_audit());
        for node in [0, 1, newcomer] {
            audit(&mut world, node);
            assert!(!has_warning(&world, node, WarningKind::WrongDigest));
            assert_eq!(["k", "counter"].map(|key| world.value(node, key)), [1, 1]);
        }
    }
}

#[test]
fn compacting_leaves_no_trace_of_a_deleted_row() {
    let (mut world, mut random) = (synced(2), fastrand::Rng::with_seed(1));
    world.save(0, vec![Draft::add_index("t", &["name"]).unwrap()]).unwrap();
    let name = |number: usize| {
        format!("{number:03}{}", if number.is_multiple_of(3) { "kept" } else { "gone" })
    };
    for number in 0..120 {
        let pad = "x".repeat([10, 700, 5_000, 40_000][random.usize(..4)]);
        let row = json!({"name": name(number), "pad": pad, "tail": name(number)});
        world.write(number % 2, Write::new().put("t", &name(number), &row));
    }
    world.sync_all();
    for number in (0..120).filter(|number| number % 3 != 0) {
        world.write(0, Write::new().delete("t", &name(number)));
    }
    world.sync_all();
    for node in [0, 1] {
        assert!(holds(&world.disk(node).files().concat(), "gone"));
        world.compact(node, 0).unwrap();
        world.with_replica(node, |replica| replica.shrink()).unwrap();
        let files = world.disk(node).files().concat();
        assert!(holds(&files, "117kept") && !holds(&files, "gone"));
        assert_eq!(world.read(node, View::Full, |reading| reading.verify()).rows, 40);
    }
}

#[test]
fn a_power_cut_or_a_full_disk_at_any_step_of_compacting_loses_nothing() {
    for is_encrypted in [false, true] {
        let mut world = World::of_kind(1, 1, 1 << 20, is_encrypted);
        for successes in (0..).step_by(3) {
            world.write(0, increment());
            world.disk(0).fail_after(successes, u32::MAX);
            let is_done = world.with_replica(0, |replica| replica.shrink()).is_ok();
            if successes % 2 == 0 {
                world.disk(0).lose_power(&mut fastrand::Rng::with_seed(successes.into()));
                world.disk(0).mend();
                world.restart(0);
            }
            world.disk(0).mend();
            assert_eq!(world.value(0, "counter"), successes / 3 + 1);
            if is_done {
                assert!(successes > 20);
                break;
            }
        }
    }
}

#[test]
fn an_encrypted_store_and_its_journal_show_no_row() {
    for is_encrypted in [false, true] {
        let mut world = World::of_kind(1, 1, 1 << 20, is_encrypted);
        world.write(0, put("large", "in the store".repeat(20_000)));
        world.write(0, put("small", "in the journal"));
        let [store, journal] = world.disk(0).files();
        let shown = [holds(&store, "in the store"), holds(&journal, "in the journal")];
        assert_eq!((shown, world.status(0).encrypted), ([!is_encrypted; 2], is_encrypted));
        world.disk(0).crash();
        world.restart(0);
        assert_eq!(world.value(0, "small"), "in the journal");
    }
}

#[test]
fn a_replica_is_dispensable_once_a_peer_has_all_that_it_signed() {
    let mut world = synced(3);
    let check = |world: &mut World, node| {
        world.with_engine(node, |engine, id| engine.check_dispensable(id))
    };
    assert_eq!(check(&mut world, 0).unwrap_err().known_cause(), Some(Cause::OnlyHere));
    world.write(1, increment());
    assert_eq!([1, 2].map(|node| check(&mut world, node).is_ok()), [false, true]);
    world.sync(1, 2).unwrap();
    world.restart(1);
    assert_eq!([1, 2].map(|node| check(&mut world, node).is_ok()), [true, true]);

    world.hand_over(0, 2);
    assert!(check(&mut world, 0).is_err());
    world.sync(0, 2).unwrap();
    assert_eq!(check(&mut world, 0), Ok(()));
}
