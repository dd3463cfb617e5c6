//! Two running copies of one primary, and a restored one that must not be taken for that.

use super::{increment, put, synced};
use crate::log::op::Op;
use crate::testing::{Line, World};
use crate::{Draft, Retention, WarningKind};

const YEAR_2099_SECS: u64 = 4_070_908_800;

fn has_stopped(world: &World, node: usize) -> bool {
    world.status(node).warnings.iter().any(|warning| warning.kind == WarningKind::ClonedPrimary)
}

#[test]
fn a_primary_that_keeps_meeting_its_clone_stops_committing_and_says_so() {
    let mut world = synced(2);
    let clone = world.copy_node(0, false);
    for _ in 0..4 {
        world.write(clone, increment());
        world.write_all(0, &vec![increment(); 3]).unwrap();
        [0, clone, 0, clone].into_iter().for_each(|node| drop(world.sync(node, 1)));
    }
    let stopped = Vec::from_iter([0, clone].into_iter().filter(|node| has_stopped(&world, *node)));
    assert_eq!(stopped.len(), 1);
    assert!(!world.write(stopped[0], increment()).is_committed());
    [0, clone, 0, clone].into_iter().for_each(|node| world.sync(node, 1).map(drop).unwrap());
    world.assert_agree(&[0, 1, clone]);
    assert_eq!(world.value(1, "counter"), 17);
}

/// Each time that the replica between them changes chains it lists what it lost, and each copy
/// commits that and draws ahead. So none need ever be sent a block of another's.
#[test]
fn copies_of_a_primary_do_not_race_for_ever_on_what_a_replica_lists() {
    let mut alarms = 0;
    for seed in 0..52 {
        let mut random = fastrand::Rng::with_seed(seed);
        let bytes = [0, 1 << 20][random.usize(..2)];
        let mut world = World::with_retention(seed, 2, Retention { bytes, ..Retention::default() });
        world.sync_all();
        let copies = [0, world.copy_node(0, false), world.copy_node(0, false)];
        for node in copies {
            if let Some(secs) = [None, Some(0), Some(YEAR_2099_SECS)][random.usize(..3)] {
                world.set_wall_clock(node, secs);
            }
            for key in 0..random.u8(1..6) {
                world.write(node, put(&format!("{node}.{key}"), 1));
                world.write(1, increment());
            }
            world.compact(node, 0).unwrap();
        }
        copies.into_iter().for_each(|node| _ = world.connect(node, 1, Line::LAN));
        let end_us = world.now_us() + 5_000_000;
        assert!((0..2_000).any(|_| !world.step(end_us)), "seed {seed} does not go quiet");
        alarms += copies.into_iter().filter(|node| has_stopped(&world, *node)).count();

        copies.into_iter().for_each(|node| world.stop(node));
        world.start(0).unwrap();
        world.sync(0, 1).unwrap();
        world.assert_agree(&[0, 1]);
    }
    assert!(alarms > 0);
}

#[test]
fn a_restored_primary_that_meets_ever_more_of_its_old_blocks_goes_on_whatever_its_clock() {
    for (secs, is_set_later) in [(0, false), (0, true), (YEAR_2099_SECS, false)] {
        let mut world = synced(6);
        let backup = world.disk(0).files();
        for peer in 1..6 {
            world.write_all(0, &vec![increment(); 20]).unwrap();
            world.sync(peer, 0).unwrap();
        }
        world.set_wall_clock(0, secs);
        world.restore(0, backup);
        if is_set_later {
            world.set_wall_clock(0, 1_800_900_000);
        }
        for peer in 1..6 {
            assert!(world.write(0, increment()).is_committed());
            world.sync(peer, 0).unwrap();
        }
        assert!(!has_stopped(&world, 0));
    }
}

#[test]
fn a_member_cannot_stop_the_primary_with_its_own_blocks_or_with_forged_ones() {
    for bytes in [0, 1 << 20] {
        let mut world = World::with_retention(1, 2, Retention { bytes, ..Retention::default() });
        world.sync_all();
        let mut heads = Vec::new();
        for _ in 0..40 {
            world.write(0, increment());
            heads.push(
                world.replica(0).moment().unwrap().chain.last_header().unwrap().unwrap().bytes,
            );
        }
        let (old, recent) = (heads.into_iter().map(Some), std::iter::repeat_n(None, 20));
        for head in old.chain(recent) {
            let mut head = head.unwrap_or_else(|| {
                world.replica(0).moment().unwrap().chain.last_header().unwrap().unwrap().bytes
            });
            let declare = |abandoned: &[u8]| Draft::new(&Op::Void { runs: Vec::new(), abandoned });
            let genuine = declare(&head).unwrap();
            *head.last_mut().unwrap() ^= 1;
            world.save(1, vec![genuine, declare(&head).unwrap(), declare(&[7]).unwrap()]).unwrap();
            world.sync(1, 0).unwrap();
        }
        world.assert_agree(&[0, 1]);
        assert!(!has_stopped(&world, 0));
    }
}
