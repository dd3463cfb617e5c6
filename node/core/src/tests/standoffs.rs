//! Take-overs and second foundings that would cost a healthy collection its history.

use std::sync::Arc;

use bayou_certs::Terms;
use serde_json::json;

use super::{increment, letters, put, synced};
use crate::testing::{Line, MemoryDisk, World};
use crate::{ErrorKind, Event, Level, Replica, View, WarningKind};

/// Node 1 has taken over from long ago. The primary has made and compacted 100 commits since.
fn stale_take_over() -> World {
    let mut world = synced(3);
    world.write_all(0, &Vec::from_iter((0..100).map(|key| put(&key.to_string(), key)))).unwrap();
    world.compact(0, 0).unwrap();
    world.take_over(1);
    world
}

fn rows(world: &World, node: usize) -> usize {
    world.query(node, View::Committed, "SELECT _key FROM t").len()
}

#[test]
fn a_replica_with_no_commit_cannot_take_over() {
    let mut world = World::new(1, 2);
    let root_key = world.root_key.clone();
    let refusal = world.with_replica(1, |replica| replica.take_over(&root_key)).unwrap_err();
    assert!(refusal.kind() == ErrorKind::Invalid && refusal.to_string().contains("no commit"));
    assert_eq!(world.status(1).epoch, 0);
}

#[test]
fn a_take_over_opens_an_epoch_above_one_that_was_only_heard_of() {
    let mut world = synced(3);
    (0..3).for_each(|_| world.take_over(1));
    // Long enough for the summaries, and not for the blocks.
    world.connect(2, 1, Line { frames: Some(9), ..Line::LAN });
    world.run_until_quiet();
    world.restart(2);
    assert_eq!(world.status(2).epoch, 1);
    world.take_over(2);
    assert_eq!(world.status(2).epoch, 5);
}

#[test]
fn both_sides_of_a_standoff_warn_and_a_take_over_keeps_the_data() {
    for (dialer, listener) in [(0, 1), (1, 0)] {
        let mut world = stale_take_over();
        world.write(1, put("meanwhile", 1));
        let refusal = world.sync(dialer, listener).unwrap_err().to_string();
        assert!(refusal.contains("take-over") && refusal.contains("give-way"), "{refusal}");
        for node in [0, 1] {
            assert!(
                world.take_events(node).iter().any(|event| matches!(event, Event::Alarm { .. }))
            );
            world.restart(node);
            assert!(world.warns(node, WarningKind::Standoff), "node {node}");
        }
        assert_eq!(rows(&world, 0), 100);

        world.take_over(0);
        world.sync_all();
        world.assert_agree(&[0, 1, 2]);
        assert_eq!((rows(&world, 1), world.conflicts(1)), (101, vec![]));
        assert_eq!([0, 1].map(|node| world.status(node).warnings), [vec![], vec![]]);
    }
}

#[test]
fn a_replica_that_gives_way_keeps_its_old_state_as_a_backup() {
    let mut world = stale_take_over();
    assert_eq!(
        world.with_replica(0, |replica| replica.give_way()).unwrap_err().kind(),
        ErrorKind::Invalid
    );
    world.sync(0, 1).unwrap_err();
    world.give_way(0);
    world.restart(0);
    world.write(1, increment());
    world.sync(0, 1).unwrap();

    world.assert_agree(&[0, 1]);
    assert_eq!((rows(&world, 0), world.status(1).warnings), (1, vec![]));
    let kept = world.nodes[0].host.backups.lock().unwrap().remove(0);
    let backup = Replica::open(world.replica(0).device().clone(), Arc::new(kept)).unwrap();
    assert_eq!(backup.reader().read(View::Full, |reading| reading.verify()).unwrap().rows, 100);
}

#[test]
fn commits_that_follow_a_compacted_one_count_as_lost() {
    let mut world = synced(3);
    world.write_all(0, &vec![increment(); 10]).unwrap();
    world.sync_all();
    world.write(0, increment());
    world.sync(2, 0).unwrap();
    world.compact(2, 0).unwrap();
    world.write_all(0, &vec![increment(); 200]).unwrap();
    world.sync(2, 0).unwrap();
    world.take_over(1);
    world.sync(2, 1).unwrap_err();
    [0, 2].into_iter().for_each(|node| _ = world.sync(node, 1).unwrap());
    assert_eq!((world.value(2, "counter"), world.conflicts(2)), (json!(211), vec![]));
}

#[test]
fn commits_whose_author_has_expired_or_been_revoked_since_count_as_lost() {
    for is_revoked in [false, true] {
        let mut world = synced(2);
        let author = world.add_granted(&Terms { expires: Some(1_800_001_000), ..Terms::default() });
        world.write_all(author, &vec![increment(); 50]).unwrap();
        world.sync(author, 0).unwrap();
        if is_revoked {
            let (device, root_key) = (world.device(author), world.root_key.clone());
            world.with_replica(0, |replica| replica.revoke(device, Some(root_key))).unwrap();
        } else {
            [0, 1].into_iter().for_each(|node| world.set_wall_clock(node, 1_800_002_000));
        }
        world.take_over(1);
        world.sync(0, 1).unwrap_err();
        assert!(world.warns(0, WarningKind::Standoff) && world.value(0, "counter") == 50);
    }
}

#[test]
fn a_take_over_on_the_wrong_one_of_two_holders_costs_the_other_nothing() {
    let mut world = stale_take_over();
    world.sync(2, 0).unwrap();
    world.write_all(0, &vec![increment(); 30]).unwrap();
    world.compact(0, 0).unwrap();
    [0, 2].into_iter().for_each(|node| drop(world.sync(node, 1).unwrap_err()));
    world.take_over(2);
    world.sync(0, 2).unwrap_err();
    world.take_over(0);
    world.sync_all();
    assert_eq!((world.value(2, "counter"), rows(&world, 2)), (json!(30), 101));
}

#[test]
fn consent_to_one_rival_is_not_consent_to_another() {
    let mut world = stale_take_over();
    world.sync(0, 1).unwrap_err();
    world.give_way(0);
    (0..2).for_each(|_| world.take_over(2));
    world.sync(0, 2).unwrap_err();
    assert!(world.warns(0, WarningKind::Standoff) && rows(&world, 0) == 100);
}

#[test]
fn giving_way_counts_for_every_rival_that_was_held_out_against() {
    let mut world = stale_take_over();
    (0..2).for_each(|_| world.take_over(2));
    assert!(world.sync(0, 2).is_err() && world.sync(0, 1).is_err());
    world.give_way(0);
    world.sync(0, 2).unwrap();
    world.assert_agree(&[0, 2]);
}

#[test]
fn a_standoff_ends_by_itself_once_another_replica_has_brought_the_commits() {
    let mut world = synced(3);
    world.write_all(0, &vec![increment(); 50]).unwrap();
    world.sync(2, 0).unwrap();
    world.compact(0, 0).unwrap();
    world.take_over(1);
    world.sync(0, 1).unwrap_err();
    world.sync(2, 1).unwrap();
    world.sync(0, 1).unwrap();
    assert_eq!((world.value(0, "counter"), world.status(0).warnings), (json!(50), vec![]));
}

#[test]
fn holding_out_does_not_cost_the_rivals_rows_each_time() {
    let (mut world, mut random) = (stale_take_over(), fastrand::Rng::with_seed(1));
    world.listening = false;
    let writes =
        Vec::from_iter((0..8_000).map(|key| put(&format!("r{key}"), letters(&mut random, 1000))));
    world.write_all(1, &writes).unwrap();
    let before = world.sent_bytes;
    world.sync(0, 1).unwrap_err();
    assert!(world.sent_bytes - before < 1_500_000, "{} bytes", world.sent_bytes - before);
}

#[test]
fn a_second_init_empties_nothing_whichever_chain_ranks_higher() {
    let mut standoffs = 0;
    for seed in 0..16 {
        let mut world = World::new(seed, 1);
        world.write_all(0, &vec![increment(); 20]).unwrap();
        if seed % 2 == 0 {
            world.compact(0, 0).unwrap();
        }
        let second = world.add_founder(Level::NEWEST);
        let met = if seed % 4 < 2 {
            world.sync(second, 0).map(drop)
        } else {
            world.carry_all(second, 0, 1 << 20)
        };
        standoffs += usize::from(met.is_err() && world.warns(0, WarningKind::Standoff));
        assert!(world.status(0).primary && world.value(0, "counter") == 20, "seed {seed}");
    }
    assert!((4..13).contains(&standoffs), "{standoffs}");
}

#[test]
fn a_full_bundle_from_the_winning_chain_is_accepted_by_the_loser() {
    for part_bytes in [3_000, 1 << 20] {
        let (mut world, mut random) = (synced(3), fastrand::Rng::with_seed(1));
        for key in 0..12 {
            world.write(0, put(&key.to_string(), letters(&mut random, 100_000)));
        }
        world.sync_all();
        world.write(0, increment());
        world.take_over(1);
        world.write(1, increment().check_none("SELECT count(*) FROM t", ()));
        world.write(1, put("theirs", 1));
        let late = world.add_granted(&Terms::default());
        world.sync(late, 1).unwrap();
        world.write(late, put("tentative", 1));

        for reader in [0, 2] {
            world.carry_all(late, reader, part_bytes).unwrap();
            assert_eq!(world.replica(reader).last_commit(), world.replica(1).last_commit());
            assert_eq!(["theirs", "tentative"].map(|key| world.value(reader, key)), [1, 1]);
            world.read(reader, View::Full, |reading| reading.verify());
        }
        assert!(
            world.replica(2).moment().unwrap().chain.base().height == 0,
            "one that is only behind takes the blocks"
        );
        world.sync_all();
        assert_eq!(world.value(1, "counter"), 1);
    }
}

#[test]
fn a_primary_is_not_rebuilt_from_a_peer_that_lacks_most_of_its_commits() {
    let mut world = synced(2);
    let (stale, peer) = (world.disk(0).files(), world.device(1));
    world.write_all(0, &vec![increment(); 50]).unwrap();
    world.compact(0, 0).unwrap();
    world.stop(0);
    let old = Arc::new(MemoryDisk::holding(world.disk(0).files()));
    world.restore(0, stale);
    let refusal = world.with_replica(0, |replica| replica.salvage(old, peer)).unwrap_err();
    assert!(refusal.to_string().contains("lacks 50 of this primary's commits"), "{refusal}");
}

#[test]
fn a_primary_cannot_revoke_itself() {
    let mut world = synced(2);
    let (me, root_key) = (world.device(0), world.root_key.clone());
    let revoke = |world: &mut World| {
        world.with_replica(0, |replica| replica.revoke(me, Some(root_key.clone())))
    };
    assert_eq!(revoke(&mut world).unwrap_err().kind(), ErrorKind::Invalid);
    assert!(world.write(0, increment()).is_committed());
    world.hand_over(0, 1);
    revoke(&mut world).unwrap();
}

#[test]
fn a_retired_device_comes_back_with_the_certificate_that_it_had() {
    let mut world = synced(2);
    let (heir, chain) = (world.device(0), world.replica(1).certificate().clone());
    world.with_engine(1, |engine, id| engine.begin_retiring(id, heir)).unwrap();
    world.sync(1, 0).unwrap();
    world.with_engine(1, |engine, id| engine.finish_retiring(id, heir)).unwrap();
    world.with_replica(1, |replica| replica.renew(chain)).unwrap();
    world.write(1, increment());
    world.sync(1, 0).unwrap();
    assert!(
        world.value(0, "counter") == 1
            && world.replica(0).servers().unwrap().contains(&world.device(1))
    );
}

#[test]
fn writes_that_each_open_a_log_take_linear_space_and_keep_their_order() {
    let mut world = synced(2);
    let sizes = [0, 100].map(|first| {
        for number in first..first + 100 {
            world.nodes[1].host.markers.lock().unwrap().clear();
            world.write(1, put("k", number));
        }
        world.replica(1).backlog().bytes()
    });
    assert!(sizes[1] < sizes[0] * 21 / 10, "{sizes:?}");
    world.sync(1, 0).unwrap();
    assert_eq!(world.value(0, "k"), 199);
}
