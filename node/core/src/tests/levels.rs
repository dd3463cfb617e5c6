//! Upgrading a collection while some members run a build that stops at level 1.

use bayou_certs::Terms;
use serde_json::json;

use super::{guarded_increment, increment, put, synced};
use crate::testing::{ClientMachine, Line, World};
use crate::{EntryKind, ErrorKind, Guarantees, Level, Result, Token, View, WarningKind, Write};

const NEW: usize = 1;
const OLD: usize = 2;

fn mixed_fleet() -> World {
    let mut world = World::at_level(1, 2, Level::ONE);
    world.add_old_build();
    world.sync_all();
    world
}

impl World {
    fn upgrade(&mut self, node: usize, force: bool) -> Result<Level> {
        self.with_replica(node, |replica| replica.upgrade(force))
    }

    fn replace_binary(&mut self, node: usize) {
        self.set_build(node, Level::NEWEST);
        self.restart(node);
    }

    /// Leaves a committed conflict of `node`'s whose cause has gone.
    fn fail_once(&mut self, node: usize) {
        self.write(node, put("lock", 1));
        self.write(node, guarded_increment());
        self.write(node, crate::Write::new().delete("t", "lock"));
    }
}

#[test]
fn an_upgrade_names_the_members_that_are_behind_until_they_are_replaced() {
    let mut world = mixed_fleet();
    assert_eq!(world.upgrade(NEW, false).unwrap_err().kind(), ErrorKind::Unauthorized);
    let refusal = world.upgrade(0, false).unwrap_err().to_string();
    let names = |node| refusal.contains(&world.device(node).to_string());
    assert_eq!(([0, NEW, OLD].map(names), world.status(0).level), ([false, false, true], 1));

    world.replace_binary(OLD);
    assert_eq!(world.status(OLD).tentative, 0, "opening a store writes nothing");
    world.sync(OLD, NEW).unwrap();
    world.sync(NEW, 0).unwrap();
    assert_eq!(
        [world.upgrade(0, false), world.upgrade(0, false)],
        [Ok(Level::TWO), Ok(Level::TWO)]
    );
    world.sync_all();
    world.assert_agree(&[0, NEW, OLD]);
    assert_eq!([0, NEW, OLD].map(|node| world.status(node).level), [2; 3]);
}

#[test]
fn a_redo_before_the_upgrade_is_refused_with_its_name() {
    let mut world = mixed_fleet();
    world.fail_once(0);
    let refusal = world.redo(0, &[]).unwrap_err();
    assert!(refusal.kind() == ErrorKind::Invalid && refusal.to_string().contains("`upgrade`"));
    world.upgrade(0, true).unwrap();
    world.redo(0, &[]).unwrap();
    assert_eq!(world.value(0, "counter"), 1);
}

#[test]
fn an_old_build_hands_in_its_writes_is_refused_and_carries_on_once_replaced() {
    for (dialer, listener) in [(OLD, 0), (0, OLD), (OLD, NEW)] {
        let mut world = mixed_fleet();
        world.upgrade(0, true).unwrap();
        world.sync(NEW, 0).unwrap();
        let (before, outcast) = (world.csn(OLD), world.add_granted(&Terms::default()));
        world.sync(outcast, 0).unwrap();
        let (outcast, root_key) = (world.device(outcast), world.root_key.clone());
        world.with_replica(0, |replica| replica.revoke(outcast, Some(root_key))).unwrap();
        world.sync(NEW, 0).unwrap();
        (0..3).for_each(|_| _ = world.write(OLD, increment()));

        let refusal = world.sync(dialer, listener).unwrap_err();
        assert!(refusal.to_string().contains("upgrade Bayou"), "{refusal}");
        world.sync(NEW, 0).unwrap();
        assert_eq!((world.value(0, "counter"), world.csn(OLD)), (json!(3), before));
        assert_eq!(world.replica(OLD).revocations().len(), 1);

        world.write(OLD, increment());
        world.replace_binary(OLD);
        world.sync(OLD, 0).unwrap();
        world.assert_agree(&[0, OLD]);
        assert_eq!((world.value(OLD, "counter"), world.conflicts(OLD)), (json!(4), vec![]));
    }
}

#[test]
fn an_upgrade_in_the_middle_of_a_session_sends_an_old_build_nothing_of_it() {
    let mut world = mixed_fleet();
    world.connect(OLD, 0, Line::BLUETOOTH);
    world.run_until_quiet();
    (0..20).for_each(|key| _ = world.write(0, put(&key.to_string(), "x".repeat(9_000))));
    world.run_for(500_000);
    world.upgrade(0, true).unwrap();
    world.run_until_quiet();
    let events = format!("{:?}", world.take_events(OLD));
    assert!(
        events.contains("upgrade Bayou there") && !events.contains("format version"),
        "{events}"
    );
}

#[test]
fn the_role_goes_to_an_old_build_only_at_level_1() {
    let mut world = mixed_fleet();
    world.hand_over(0, OLD);
    world.sync_all();
    world.hand_over(OLD, 0);
    world.sync(0, OLD).unwrap();
    world.upgrade(0, true).unwrap();
    // Its certificate names level 2, and only its log shows what it runs.
    let (late_old, late_new) = (world.add_old_build(), world.add_granted(&Terms::default()));
    world.sync(late_old, 0).unwrap_err();
    world.sync(late_new, 0).unwrap();
    for node in [OLD, late_old] {
        let device = world.device(node);
        let refusal = world.with_replica(0, |replica| replica.hand_over(device)).unwrap_err();
        assert!(refusal.to_string().contains("upgrade Bayou"), "{refusal}");
    }
    world.hand_over(0, late_new);
    world.sync(0, late_new).unwrap();
    world.hand_over(late_new, 0);
}

#[test]
fn members_of_a_new_collection_make_no_write_about_levels_and_know_the_level_at_once() {
    let mut world = World::new(1, 1);
    let (key, root_key) = (world.new_key(), world.root_key.clone());
    let chain =
        world.with_replica(0, |replica| replica.grant(key.id(), &Terms::default(), Some(root_key)));
    let node = world.add_member(key, chain.unwrap());
    assert_eq!(world.status(node).level, 2);
    world.sync_all();
    world.read(0, View::Full, |reading| {
        reading.log(None, &mut |entry| {
            assert_ne!(entry.kind, EntryKind::Level);
            Ok(())
        })
    });
    assert_eq!(world.csn(0), 3);
    world.hand_over(0, node);
}

#[test]
fn an_upgrade_that_loses_to_an_old_primary_is_warned_of_and_commits_again() {
    for is_compacted in [false, true] {
        let mut world = mixed_fleet();
        let client = ClientMachine::new(&mut world);
        let read = |world: &mut World| {
            client.call(world, 0, usize::MAX, async |client, call| {
                client
                    .get(call, ("t", "k"), View::Full, (&mut Token::default(), Guarantees::NONE))
                    .await
            })
        };
        world.fail_once(0);
        world.sync_all();
        world.upgrade(0, true).unwrap();
        if is_compacted {
            world.compact(0, 0).unwrap();
        }
        world.redo(0, &[]).unwrap();
        world.take_over(OLD);
        drop(world.sync(0, OLD));
        assert!(world.warns(0, WarningKind::LevelLost) && world.status(OLD).level == 1);
        assert_eq!(read(&mut world).unwrap_err().kind(), ErrorKind::Behind);
        assert_eq!(world.value(OLD, "counter"), json!(null));

        world.replace_binary(OLD);
        world.sync(0, OLD).unwrap();
        world.assert_agree(&[0, OLD]);
        assert_eq!((world.status(OLD).level, world.status(0).warnings), (2, vec![]));
        assert_eq!(read(&mut world), Ok(None));
        assert_eq!(world.value(OLD, "counter"), 1, "compacted: {is_compacted}");
    }
}

#[test]
fn a_second_init_does_not_upgrade_the_collection() {
    for seed in 0..12 {
        let mut world = World::at_level(seed, 1, Level::ONE);
        world.write_all(0, &vec![increment(); 5]).unwrap();
        let second = world.add_founder(Level::TWO);
        world.write_all(second, &vec![increment(); 10 * (seed as usize % 2)]).unwrap();
        if world.sync(second, 0).is_err() && world.replica(0).holds_out() {
            world.take_over(0);
            drop(world.sync(second, 0));
        }
        if world.replica(second).holds_out() {
            world.give_way(second);
        }
        world.sync(second, 0).unwrap();
        world.assert_agree(&[0, second]);
        assert_eq!((world.status(second).level, world.status(second).warnings), (1, vec![]));
    }
}

#[test]
fn a_redo_that_is_tentative_when_another_init_wins_still_commits() {
    let mut world = synced(2);
    world.write(0, put("lock", 1));
    world.write(1, guarded_increment());
    world.sync_all();
    world.write(1, Write::new().delete("t", "lock"));
    assert_eq!(world.redo(1, &[]).unwrap().len(), 1);
    let second = world.add_founder(Level::ONE);
    world.take_over(second);
    if world.sync(1, second).is_err() {
        world.give_way(1);
    }
    world.sync(1, second).unwrap();
    world.assert_agree(&[1, second]);
    assert_eq!((world.status(1).tentative, world.status(1).level), (0, 2));
}
