//! Every contact makes progress, however short or slow it is.

use serde_bytes::Bytes;

use super::{letters, put, synced};
use crate::ranges::{Holding, Patch, Question, Range, Search, Verdict};
use crate::replica::Staged;
use crate::testing::visits::Visits;
use crate::testing::{Line, World};
use crate::{Event, Level};

const FIRST_SYNC: Visits = Visits {
    line: Line { bytes: Some(60_000), buffer_bytes: 4 << 20, ..Line::LAN },
    least_parcel_bytes: crate::limits::LEAST_PARCEL_BYTES,
    rows: 10_000,
    row_bytes: 100,
    missed_rows: None,
    backlog_rows: 0,
    changed_rows: 20,
    always_compacts: true,
};

fn fill(world: &mut World, node: usize, rows: usize) {
    let mut random = fastrand::Rng::with_seed(1);
    let writes = (0..rows).map(|n| put(&n.to_string(), letters(&mut random, 1000)));
    world.write_all(node, &Vec::from_iter(writes)).unwrap();
}

fn visit(world: &mut World, server: usize, bytes: usize) -> bool {
    let wire = world.connect(1, server, Line { bytes: Some(bytes), ..Line::BLUETOOTH });
    let is_level = world.level(wire, u64::MAX).is_ok();
    world.cut(wire);
    is_level
}

fn staged_cells(world: &World, node: usize) -> u64 {
    world.replica(node).moment().unwrap().staging.cells().len().unwrap()
}

#[test]
fn a_first_sync_in_visits_takes_less_than_twice_an_uncut_one() {
    let uncut = Visits { line: Line::LAN, ..FIRST_SYNC }.play(1);
    let cut = FIRST_SYNC.play(1);
    assert!(uncut.visits == 1 && cut.visits > 10, "{uncut:?} and {cut:?}");
    assert!(cut.bytes <= 2 * uncut.bytes, "{uncut:?} and {cut:?}");
}

#[test]
fn a_replica_behind_a_compacted_log_gets_only_the_rows_that_differ() {
    let effort = Visits { missed_rows: Some(10), line: Line::BLUETOOTH, ..FIRST_SYNC }.play(1);
    assert!(effort.bytes < 40_000, "{effort:?}");
}

#[test]
fn visits_of_a_few_kilobytes_carry_a_backlog_both_ways() {
    let line = Line { bytes: Some(7_000), ..FIRST_SYNC.line };
    let plan = Visits { line, rows: 500, backlog_rows: 500, changed_rows: 1, ..FIRST_SYNC };
    let effort = plan.play(1);
    assert!(effort.bytes < 2 * effort.difference && effort.visits > 10, "{effort:?}");
}

#[test]
fn a_link_that_moves_bytes_is_never_given_up() {
    for bytes_per_second in [100, 2_000] {
        let line = Line { bytes_per_second, latency_us: 600_000, bytes: None, ..FIRST_SYNC.line };
        assert_eq!(
            Visits { line, rows: 1_000, backlog_rows: 3_000, ..FIRST_SYNC }.play(1).visits,
            1
        );
    }
}

#[test]
fn two_slow_servers_at_once_send_a_snapshot_about_once() {
    let mut world = synced(3);
    fill(&mut world, 0, 300);
    world.sync(2, 0).unwrap();
    [0, 2].into_iter().for_each(|server| world.compact(server, 0).unwrap());
    let (before, line) = (world.sent_bytes, Line { bytes_per_second: 2_000, ..Line::LAN });
    let wires = [0, 2].map(|server| world.connect(1, server, line));
    world.level(wires[0], u64::MAX).unwrap();
    world.assert_agree(&[0, 1, 2]);
    assert!(world.sent_bytes - before < 300_000, "{} bytes", world.sent_bytes - before);
}

#[test]
fn a_server_that_cannot_mend_starts_the_snapshot_over() {
    let mut world = World::at_level(1, 2, Level::ONE);
    let old = world.add_old_build();
    world.sync_all();
    fill(&mut world, 0, 100);
    for round in 0..2 {
        world.write(0, put("0", round));
        world.compact(0, 0).unwrap();
        assert!(!visit(&mut world, 0, 20_000) && staged_cells(&world, 1) > 0);
    }
    world.sync(old, 0).unwrap();
    assert!(visit(&mut world, old, usize::MAX));
    world.assert_agree(&[0, 1, old]);
}

#[test]
fn a_snapshot_that_blocks_have_passed_is_dropped() {
    let mut world = synced(3);
    fill(&mut world, 0, 100);
    world.sync(2, 0).unwrap();
    world.compact(0, 0).unwrap();
    assert!(!visit(&mut world, 0, 30_000) && staged_cells(&world, 1) > 0);
    while world.replica(1).last_commit() != world.replica(2).last_commit() {
        world.hand_block(2, 1);
    }
    world.write(2, put("more", 1));
    world.sync(1, 2).unwrap();
    assert_eq!(staged_cells(&world, 1), 0);
}

#[test]
fn part_of_a_large_write_is_on_disk_once_its_link_falls_silent() {
    let mut world = synced(3);
    world.write(2, put("large", letters(&mut fastrand::Rng::with_seed(1), 100_000)));
    world.connect(1, 2, Line::BLUETOOTH);
    world.run_for(2_500_000);
    assert!(world.take_events(1).iter().any(|event| matches!(event, Event::Progress { .. })));
    world.freeze(2);
    world.run_for(25_000_000);
    assert_eq!(world.status(1).peers.len(), 1);
    let kept = crate::transfer::resuming_pull(world.replica(1)).unwrap().partials;
    assert!(matches!(kept[..], [(_, 30_000..)]), "{kept:?}");
}

#[test]
fn a_comparison_that_makes_no_sense_is_refused() {
    let mut world = synced(1);
    fill(&mut world, 0, 100);
    let now = world.replica(0).moment().unwrap();
    let cells = now.state.committed();
    let range = |shared, rest: &[u8]| Range {
        shared,
        rest: rest.to_vec().into(),
        holding: Holding::Many([0; 4]),
    };
    let too_many = Vec::from_iter((0..5000).map(|n: u16| range(0, &n.to_be_bytes())));
    for ranges in [
        vec![range(1, b"a")],
        vec![range(0, b"b"), range(0, b"a")],
        vec![range(0, &[1; 5000])],
        too_many,
    ] {
        assert!(Verdict::on(&Question { salt: [0; 8], ranges }, cells).is_err());
    }
    for to_cut in [&[99][..], &[1, 0], &[1, 1]] {
        let mut search = Search::new([0; 8], cells).unwrap();
        assert!(search.next_question(cells).unwrap().is_some_and(|it| it.ranges.len() == 8));
        assert!(search.cut(to_cut).is_err(), "{to_cut:?}");
    }
}

#[test]
fn a_row_that_a_server_made_up_is_mended_by_the_next() {
    let mut world = synced(2);
    fill(&mut world, 0, 100);
    world.sync(1, 0).unwrap();
    (0..20).for_each(|n| {
        _ = world.write(0, put(&n.to_string(), letters(&mut fastrand::Rng::with_seed(n), 1000)))
    });
    world.compact(0, 0).unwrap();
    assert!(!visit(&mut world, 0, 6_000));
    let (commit, cell) =
        (world.replica(0).last_commit().hash, crate::state::cell::row("t", "made up"));
    let mut mend = |from: &[u8], to: &[u8]| {
        let patch = Patch { from, to, cells: vec![(Bytes::new(&cell), Bytes::new(b"{}"))] };
        world.with_replica(1, |replica| {
            replica.mend(&commit, &[patch]).map(|it| matches!(it, Staged::Taken))
        })
    };
    assert!(mend(b"a", b"b").is_err());
    assert_eq!(mend(&cell, b"u"), Ok(true));
    assert!(visit(&mut world, 0, 60_000));
    world.assert_agree(&[0, 1]);
}
