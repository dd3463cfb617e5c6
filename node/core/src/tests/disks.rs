//! The journal, and disks that fail.

use serde_json::json;

use super::{increment, letters, put, synced};
use crate::store::Store;
use crate::testing::{Files, Line, MemoryDisk, World};
use crate::{Error, Result, View, WarningKind};

/// The files of a primary that has counted to `count` since its last checkpoint, and then crashed.
fn crashed_at(world: &mut World, count: usize) -> Files {
    (0..count).for_each(|_| _ = world.write(0, increment()));
    without_spares(world.disk(0).files())
}

/// As release 1 leaves them, or damage that takes the copies of the journal's records too.
fn without_spares([store, mut journal]: Files) -> Files {
    let spare = journal.first_chunk::<16>().map(|round| round.map(|byte| !byte));
    let is_spare = |page: &usize| spare.is_some_and(|start| journal[*page..].starts_with(&start));
    if let Some(first) = (0..journal.len()).step_by(4096).find(is_spare) {
        journal[first..].fill(0);
    }
    [store, journal]
}

/// About where the journal's records end.
fn end_of([_, journal]: &Files) -> usize {
    journal.iter().rposition(|byte| *byte != 0).unwrap()
}

fn counter_in(world: &mut World, files: Files) -> Result<serde_json::Value> {
    let node = world.add_machine(world.nodes[0].key.clone(), MemoryDisk::holding(files));
    world.start(node)?;
    world.replica(node).reader().read(View::Full, |reading| reading.verify())?;
    Ok(world.value(node, "counter"))
}

#[test]
fn small_writes_reach_only_the_journal_until_a_clean_stop_empties_it() {
    let mut world = synced(1);
    let [store, journal] = crashed_at(&mut world, 5);
    assert_eq!(counter_in(&mut world, [store.clone(), journal]), Ok(json!(5)));
    assert_eq!(counter_in(&mut world, [store, Vec::new()]), Ok(json!(null)));

    world.stop(0);
    let [store, journal] = world.disk(0).files();
    assert!(journal.is_empty());
    assert_eq!(counter_in(&mut world, [store, journal]), Ok(json!(5)));
}

#[test]
fn a_power_cut_after_any_write_of_many_rounds_loses_none() {
    let (mut world, mut random) = (World::with_cache(1, 1, 256 << 10), fastrand::Rng::with_seed(1));
    for count in 1..60 {
        world.write(
            0,
            increment().put("t", &count.to_string(), &json!({"v": letters(&mut random, 900)})),
        );
        if count % 11 == 0 || count < 4 {
            world.disk(0).lose_power(&mut random);
            world.stop(0);
            world.start(0).unwrap();
        }
        let files = world.disk(0).files();
        assert_eq!(counter_in(&mut world, files), Ok(json!(count)));
    }
}

#[test]
fn a_torn_last_record_is_dropped_and_an_unreadable_earlier_one_is_damage() {
    let mut world = synced(1);
    let (two, three) = (crashed_at(&mut world, 2), crashed_at(&mut world, 1));
    let flipped = |at: usize| {
        let mut files = three.clone();
        files[1][at] ^= 1;
        files
    };
    assert_eq!(counter_in(&mut world, flipped(end_of(&three) - 9)), Ok(json!(2)));
    for at in [0, 17, 22, 100, end_of(&two)] {
        let error = counter_in(&mut world, flipped(at)).unwrap_err();
        assert!(error.to_string().contains("the store is damaged"), "{error}");
    }
}

#[test]
fn a_damaged_last_record_is_read_from_its_spare() {
    for earlier in [0, 1, 5] {
        let mut world = synced(1);
        world.restart(0);
        // The first write after a start is a checkpoint.
        let before = crashed_at(&mut world, 1 + earlier);
        let start = if earlier == 0 { 0 } else { end_of(&before) + 1 };
        let (end, whole) = (end_of(&crashed_at(&mut world, 1)), world.disk(0).files());
        for range in [start..start + 1, start + 19..start + 20, end - 9..end, start..end + 1] {
            let mut files = whole.clone();
            files[1][range.clone()].iter_mut().for_each(|byte| *byte ^= 0x10);
            assert_eq!(
                counter_in(&mut world, files),
                Ok(json!(2 + earlier)),
                "{earlier}: {range:?}"
            );
        }
    }
}

#[test]
fn a_wiped_end_of_the_journal_that_took_several_records_is_damage() {
    let mut world = synced(1);
    let start = end_of(&crashed_at(&mut world, 2)) + 1;
    let (end, mut files) = (end_of(&crashed_at(&mut world, 2)), world.disk(0).files());
    files[1][start..=end].fill(0);
    let error = counter_in(&mut world, files).unwrap_err();
    assert!(error.to_string().contains("the store is damaged"), "{error}");
}

#[test]
fn a_failing_disk_is_warned_of_until_a_write_is_saved() {
    let mut world = synced(2);
    world.write(0, increment());
    world.disk(1).fail_after(0, u32::MAX);
    world.sync(1, 0).unwrap_err();
    let warnings = world.status(1).warnings;
    assert!(
        warnings[0].kind == WarningKind::Disk && warnings[0].message.contains("the disk is full")
    );
    world.disk(1).mend();
    world.sync(1, 0).unwrap();
    assert_eq!(world.status(1).warnings, []);
}

#[test]
fn the_journal_of_one_copy_of_a_store_never_applies_to_another() {
    let mut world = synced(1);
    crashed_at(&mut world, 1);
    let copies = [(); 2].map(|()| world.copy_node(0, false));
    let [[store, _], [_, journal]] = [(copies[0], 1), (copies[1], 4)].map(|(node, count)| {
        (0..count).for_each(|_| _ = world.write(node, increment()));
        world.disk(node).files()
    });
    assert_eq!(counter_in(&mut world, [store, journal]), Ok(json!(2)));
}

#[test]
fn an_earlier_file_opens_beside_a_journal_that_has_begun_another_round() {
    let mut world = synced(1);
    let [store, _] = crashed_at(&mut world, 9);
    world.write(0, put("large", "x".repeat(200_000)));
    let [_, journal] = crashed_at(&mut world, 1);
    assert_eq!(counter_in(&mut world, [store, journal]), Ok(json!(null)));
}

/// Left to itself, redb would go back to the checkpoint before, and two rounds would be gone.
#[test]
fn damage_to_the_last_checkpoint_is_not_taken_for_a_torn_one() {
    let mut world = synced(1);
    crashed_at(&mut world, 5);
    world.write(0, put("large", "needle".repeat(40_000)));
    let mut files = crashed_at(&mut world, 5);
    let at = files[0].windows(12).position(|bytes| bytes == b"needleneedle").unwrap();
    files[0][at] ^= 1;
    assert!(counter_in(&mut world, files).unwrap_err().to_string().contains("damaged"));
}

#[test]
fn salvage_loses_only_the_writes_on_a_ruined_page() {
    const PAGE: usize = 4096;
    let (mut world, mut random) = (synced(2), fastrand::Rng::with_seed(1));
    let empty = world.disk(1).files();
    let writes =
        Vec::from_iter((0..40).map(|key| put(&key.to_string(), letters(&mut random, 700))));
    writes.iter().for_each(|write| _ = world.write(1, write.clone()));
    world.stop(1);
    let (whole, peer) = (world.disk(1).files(), world.device(0));
    let pages = (0..whole[0].len()).step_by(PAGE).filter(|page| whole[0][*page] != 0);
    // These are wherever redb may keep the number of runs, which is only made smaller.
    let counts =
        (0..whole[0].len()).filter(|at| whole[0][*at..].starts_with(&40_u64.to_le_bytes()));
    let mut searches = 0;
    for (page, length) in pages.map(|page| (page, PAGE)).chain(counts.map(|at| (at, 1))) {
        let mut files = whole.clone();
        files[0][page..page + length].fill(0);
        world.restore(1, empty.clone());
        let old = std::sync::Arc::new(MemoryDisk::holding(files));
        let salvaged = world.with_replica(1, |replica| replica.salvage(old, peer)).unwrap();
        let found = salvaged.kept_writes as usize;
        let rows = (0..40).filter(|key| !world.value(1, &key.to_string()).is_null()).count();
        let listed =
            world.conflicts(1).iter().filter(|entry| writes.contains(&entry.write)).count();
        assert_eq!(found, rows + listed, "page at {page}");
        assert!(
            found == 40 || (found >= 32 && salvaged.may_have_lost_writes),
            "page at {page}: {found}"
        );
        searches += usize::from(salvaged.may_have_lost_writes);
    }
    assert!(searches >= 5);
}

#[test]
fn salvage_says_when_nothing_that_it_finds_shows_a_loss() {
    let mut world = synced(2);
    let (empty, peer) = (world.disk(0).files(), world.device(1));
    world.write(0, put("k", 1));
    let end = end_of(&without_spares(world.disk(0).files()));
    world.with_replica(0, |replica| replica.invite(&Default::default(), 0)).unwrap();
    let whole = world.disk(0).files();
    let mut with_gap = whole.clone();
    with_gap[1][end - 9] ^= 1;
    for (files, kept) in [(whole, 1), (with_gap, 0), (Files::default(), 0)] {
        world.restore(0, empty.clone());
        let old = std::sync::Arc::new(MemoryDisk::holding(files));
        let salvaged = world.with_replica(0, |replica| replica.salvage(old, peer)).unwrap();
        assert_eq!((salvaged.kept_writes, salvaged.may_have_lost_writes), (kept, kept == 0));
    }
}

#[test]
fn salvage_says_when_the_last_record_of_the_journal_is_damaged() {
    for earlier_records in [0, 2] {
        let mut world = synced(2);
        world.stop(0);
        let (empty, peer) = (world.disk(0).files(), world.device(1));
        world.start(0).unwrap();
        // The first write after a start is a checkpoint.
        let before = crashed_at(&mut world, 1 + earlier_records);
        let start = if earlier_records == 0 { 0 } else { end_of(&before) + 1 };
        let whole = crashed_at(&mut world, 1);
        for at in [start, start + 19, start + 22, end_of(&whole) - 9] {
            let mut files = whole.clone();
            files[1][at] ^= 1;
            world.restore(0, empty.clone());
            let old = std::sync::Arc::new(MemoryDisk::holding(files));
            let salvaged = world.with_replica(0, |replica| replica.salvage(old, peer)).unwrap();
            assert_eq!(
                (salvaged.kept_writes as usize, salvaged.may_have_lost_writes),
                (1 + earlier_records, true),
                "byte {at}"
            );
        }
    }
}

#[test]
fn salvage_does_not_let_a_stale_record_of_the_journal_hide_a_block_of_the_same_height() {
    let mut world = synced(1);
    world.stop(0);
    let (empty, peer) = (world.disk(0).files(), world.new_key().id());
    // The first write after a start is a checkpoint, and the second goes to the journal.
    let [[store, current], [_, stale]] = ["current", "stale"].map(|key| {
        world.restore(0, empty.clone());
        (0..2).for_each(|number| _ = world.write(0, put(&format!("{key} {number}"), 1)));
        world.disk(0).files()
    });
    world.restore(0, empty);
    let old = std::sync::Arc::new(MemoryDisk::holding([store, [current, stale].concat()]));
    world.with_replica(0, |replica| replica.salvage(old, peer)).unwrap();
    assert_eq!(world.value(0, "current 1"), json!(1));
}

/// On a damaged file, such a commit can abort the process.
#[test]
fn a_store_that_is_salvaged_or_has_panicked_commits_nothing_as_it_closes() {
    let mut world = synced(1);
    let (files, device) = (crashed_at(&mut world, 3), world.replica(0).device().clone());
    for open in [Store::<()>::open_damaged, |disk, cache_bytes| {
        let store = Store::open(disk, cache_bytes, [0; 16])?;
        store.guarded::<()>(|| std::panic::resume_unwind(Box::new(()))).unwrap_err();
        Ok(store)
    }] {
        let disk = MemoryDisk::holding(files.clone());
        let store = open(std::sync::Arc::new(disk.clone()), device.cache_bytes).unwrap();
        let opened = disk.files();
        store.close();
        assert!(disk.files() == opened);
        assert_eq!(counter_in(&mut world, opened), Ok(json!(3)));
    }
}

#[test]
fn salvage_lists_the_losing_side_of_a_fork() {
    let mut world = synced(2);
    let clone = world.copy_node(1, true);
    world.write(1, put("k", "original"));
    let longer = [put("k", "clone"), put("more", "clone")];
    world.write_all(clone, &longer).unwrap();
    world.sync(1, 0).unwrap();
    let (old, peer) = (MemoryDisk::holding(world.disk(clone).files()), world.device(0));
    world.restore(clone, world.disk(1).files());
    world.with_replica(clone, |replica| replica.salvage(std::sync::Arc::new(old), peer)).unwrap();
    let mut listed: Vec<_> = world.conflicts(clone).into_iter().map(|entry| entry.write).collect();
    listed.sort_by_key(|write| *write != longer[0]);
    assert_eq!((world.value(clone, "k"), listed), (json!("original"), longer.to_vec()));
}

#[test]
fn salvage_reads_a_journal_without_its_store_and_past_a_bad_record() {
    for (author, ruins_the_store) in [(0, false), (0, true), (1, false), (1, true)] {
        let mut world = synced(3);
        let (empty, mut ends) = (world.disk(author).files(), Vec::new());
        for number in 0..6 {
            world.write(author, put(&number.to_string(), number));
            ends.push(end_of(&without_spares(world.disk(author).files())));
        }
        let mut files = world.disk(author).files();
        files[1][ends[2] - 9] ^= 1;
        if ruins_the_store {
            files[0].fill(0x55);
        }
        world.restore(author, empty);
        let old = std::sync::Arc::new(MemoryDisk::holding(files));
        let peer = world.device(2);
        let salvaged = world.with_replica(author, |replica| replica.salvage(old, peer)).unwrap();
        assert!(salvaged.may_have_lost_writes);
        world.sync_all();

        world.assert_agree(&[0, 1, 2]);
        let listed: Vec<_> = world.conflicts(2).into_iter().map(|entry| entry.write).collect();
        assert_eq!(
            ["0", "1", "2"].map(|key| world.value(2, key)),
            [json!(0), json!(1), json!(null)]
        );
        assert_eq!(listed, [3, 4, 5].map(|number| put(&number.to_string(), number)));
    }
}

#[test]
fn a_reader_that_cannot_write_pages_out_leaves_the_store_open() {
    let (mut world, mut random) = (World::with_cache(1, 1, 256 << 10), fastrand::Rng::with_seed(1));
    let writes: Vec<_> =
        (0..600).map(|n| put(&n.to_string(), letters(&mut random, 1000))).collect();
    world.write_all(0, &writes).unwrap();
    crashed_at(&mut world, 2);
    let openings = world.replica(0).openings();
    world.disk(0).fail_after(0, u32::MAX);
    for _ in 0..2 {
        assert_eq!(world.query(0, View::Full, "SELECT * FROM t").len(), 601);
    }
    assert_eq!(world.replica(0).openings(), openings);
}

#[test]
fn a_disk_that_fails_at_any_point_of_a_write_or_a_sync_recovers_without_a_restart() {
    let mut failures = 0;
    // The first commit after a start is a checkpoint, and later ones go to the journal.
    for (successes, restarts) in (0..30).flat_map(|count| [(count, false), (count, true)]) {
        let mut world = synced(2);
        if restarts {
            world.stop(1);
            world.start(1).unwrap();
        }
        world.write(0, put("theirs", 1));
        world.disk(1).fail_after(successes, 1);
        let written = world.write_all(1, &[increment()]);
        let wire = world.connect(1, 0, Line::LAN);
        let errors = [written.clone().err(), world.level(wire, 10_000_000).err()];
        assert!(
            errors.iter().flatten().all(|error| error.to_string().contains("the disk is full")),
            "{errors:?}"
        );
        failures += errors.iter().flatten().count();
        world.disk(1).mend();
        world.write(1, increment());
        world.sync(1, 0).unwrap();
        world.assert_agree(&[0, 1]);
        // A write that was refused may have reached the disk all the same.
        assert!(
            world.value(0, "counter") == 2 || (written.is_err() && world.value(0, "counter") == 1)
        );
    }
    assert!(failures > 20);
}

#[test]
fn a_commit_that_failed_but_landed_is_announced_once_the_disk_works() {
    let mut landed = 0;
    for successes in 0..6 {
        let mut world = synced(2);
        // Opening the store again fails too, so the replica cannot tell yet.
        world.disk(0).fail_after(successes, u32::MAX);
        let has_failed = world.write_all(0, &[increment()]).is_err();
        world.disk(0).mend();
        world.connect(0, 1, Line::LAN);
        world.run_until_quiet();
        assert_eq!(world.value(1, "counter"), world.value(0, "counter"));
        landed += usize::from(has_failed && world.value(1, "counter") == 1);
    }
    assert!(landed > 0);
}

#[test]
fn a_snapshot_kept_for_a_peer_is_not_used_after_its_store_was_reopened() {
    let (mut world, mut random) = (World::with_cache(1, 2, 256 << 10), fastrand::Rng::with_seed(1));
    let writes: Vec<_> =
        (0..600).map(|n| put(&n.to_string(), letters(&mut random, 1000))).collect();
    world.write_all(0, &writes).unwrap();
    world.compact(0, 0).unwrap();
    let wire = world.connect(1, 0, Line::BLUETOOTH);
    world.level(wire, 4_000_000).unwrap_err();
    world.cut(wire);

    world.write(0, increment());
    let openings = world.replica(0).openings();
    world.disk(0).fail_after(0, u32::MAX);
    world.write_all(0, &[increment()]).unwrap_err();
    world.disk(0).mend();
    world.write(0, increment());
    assert!(world.replica(0).openings() > openings);
    assert!(world.sync(1, 0).unwrap().snapshot);
    world.assert_agree(&[0, 1]);
}

#[test]
fn a_read_that_meets_the_closing_of_its_store_says_that_the_node_has_stopped() {
    let mut world = World::with_cache(1, 1, 256 << 10);
    // Too large for the cache, so that reading it needs the file.
    world.write(0, put("k", "x".repeat(1 << 20)));
    world.stop(0);
    world.start(0).unwrap();
    let reader = world.replica(0).reader();
    let during = reader.read(View::Full, |reading| {
        world.stop(0);
        reading.get("t", "k").map(drop)
    });
    let after = reader.read(View::Full, |reading| reading.get("t", "k").map(drop));
    assert_eq!([during, after], [Err(Error::stopped()), Err(Error::stopped())]);
}
