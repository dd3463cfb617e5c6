//! Conflicts that are final, and making them again.

use serde_json::json;

use super::{guarded_increment, increment, put, synced};
use crate::testing::World;
use crate::{Draft, ErrorKind, Outcome, Receipt, Write, WriteId};

fn unlock() -> Write {
    Write::new().delete("t", "lock")
}

/// Node 1's write has committed as a conflict, everyone knows, and the cause has gone.
fn with_a_conflict() -> (World, Receipt) {
    let mut world = synced(3);
    world.write(0, put("lock", 1));
    let failed = world.write(1, guarded_increment());
    world.sync_all();
    world.write(0, unlock());
    world.sync_all();
    (world, failed)
}

/// Node 2 has listed its last write as lost, and the heir has committed that. The old primary still has it.
fn with_a_lost_write() -> (World, Receipt) {
    let mut world = synced(3);
    world.write(2, put("earlier", 1));
    world.sync(2, 0).unwrap();
    world.compact(2, 0).unwrap();
    let lost = world.write(2, increment());
    world.sync(2, 0).unwrap();
    world.take_over(1);
    world.sync(2, 1).unwrap();
    (world, lost)
}

#[test]
fn a_write_that_is_a_committed_conflict_does_not_take_effect_when_it_turns_up() {
    let (mut world, lost) = with_a_lost_write();
    let receipt = world.receipt(2, lost.id);
    assert!(receipt.outcome == Outcome::Conflict && receipt.is_committed());
    // By way of node 2, so that it is tentative there first.
    world.sync(0, 2).unwrap();
    assert_eq!([0, 2].map(|node| world.value(node, "counter")), [json!(null), json!(null)]);
    world.sync_all();
    world.sync(1, 0).unwrap();
    assert_eq!(
        (world.receipt(2, lost.id).outcome, world.value(1, "counter")),
        (Outcome::Conflict, json!(null))
    );
    assert_eq!(world.conflicts(1).iter().filter(|entry| entry.write == increment()).count(), 1);
}

#[test]
fn a_lost_write_counts_once_whether_it_turns_up_before_or_after_its_redo() {
    for turns_up_first in [false, true] {
        let (mut world, lost) = with_a_lost_write();
        assert_eq!(world.redo(2, &[]), Ok(vec![]), "a lost write must be named");
        if turns_up_first {
            world.sync(0, 1).unwrap();
            world.sync(2, 1).unwrap();
        }
        assert_eq!(world.redo(2, &[lost.id]).unwrap()[0].outcome, Outcome::Applied);
        [2, 0, 2].into_iter().for_each(|node| _ = world.sync(node, 1).unwrap());
        assert_eq!(world.value(1, "counter"), 1);
        assert!(world.conflicts(1).iter().all(|entry| entry.write != increment()));
    }
}

#[test]
fn a_write_that_commits_before_its_listing_is_not_shown_as_a_conflict() {
    let mut world = synced(3);
    world.write(2, put("earlier", 1));
    world.sync(2, 0).unwrap();
    world.compact(2, 0).unwrap();
    let write = world.write(2, increment());
    world.sync(2, 0).unwrap();
    world.take_over(1);
    world.carry_all(1, 2, 1 << 20).unwrap();
    let listed = world.conflicts(2).into_iter().find(|entry| entry.write == increment()).unwrap();
    assert_eq!(world.redo(2, &[listed.receipt.id]).unwrap_err().kind(), ErrorKind::Invalid);

    [0, 2].into_iter().for_each(|node| _ = world.sync(node, 1).unwrap());
    assert!(world.conflicts(2).iter().all(|entry| entry.write != increment()));
    assert_eq!(world.receipt(2, write.id).outcome, Outcome::Applied);
    world.redo(2, &[listed.receipt.id]).unwrap();
    world.sync(2, 1).unwrap();
    assert_eq!(world.value(1, "counter"), 1);
}

#[test]
fn a_conflict_takes_effect_once_however_often_and_wherever_it_is_redone() {
    let (mut world, failed) = with_a_conflict();
    assert_eq!(world.redo(2, &[]), Ok(vec![]), "it is not that device's own");
    let first = world.redo(1, &[]).unwrap();
    assert_eq!(
        (world.redo(1, &[failed.id, failed.id]), world.redo(1, &[])),
        (Ok(first), Ok(vec![]))
    );
    world.redo(2, &[failed.id]).unwrap();
    world.sync(1, 2).unwrap();
    assert_eq!(world.value(2, "counter"), 1);
    world.redo(0, &[failed.id]).unwrap();
    world.sync_all();
    world.assert_agree(&[0, 1, 2]);
    assert_eq!((world.value(1, "counter"), world.conflicts(1)), (json!(1), vec![]));
    assert_eq!(world.receipt(1, failed.id).outcome, Outcome::Conflict);
}

#[test]
fn a_redo_that_fails_is_listed_in_its_turn_and_still_counts_once() {
    let (mut world, failed) = with_a_conflict();
    world.write(0, put("lock", 2));
    let again = [1, 2].map(|node| world.redo(node, &[failed.id]).unwrap()[0].id);
    world.sync_all();
    let listed = world.conflicts(0);
    assert_eq!(Vec::from_iter(listed.iter().map(|entry| entry.receipt.id)), again);
    assert!(
        listed
            .iter()
            .all(|entry| entry.redoes == Some(failed.id) && entry.write == guarded_increment())
    );

    world.write(0, unlock());
    world.redo(0, &again).unwrap();
    assert_eq!((world.value(0, "counter"), world.conflicts(0)), (json!(1), vec![]));
}

#[test]
fn redos_keep_the_order_of_their_conflicts_whatever_order_they_are_named_in() {
    let mut world = synced(1);
    world.write(0, put("lock", 1));
    let guarded = |value| put("k", value).check_none("SELECT _key FROM t WHERE _key = 'lock'", ());
    let mut ids = Vec::from_iter((0..5).map(|value| {
        world.restart(0);
        world.nodes[0].host.markers.lock().unwrap().clear();
        world.write(0, guarded(value)).id
    }));
    world.write(0, unlock());
    ids.reverse();
    world.redo(0, &ids).unwrap();
    assert_eq!(world.value(0, "k"), 4);
}

#[test]
fn a_redo_does_nothing_if_a_rival_chain_lets_the_original_succeed() {
    let mut world = synced(3);
    let original = world.write(1, guarded_increment());
    world.sync(1, 2).unwrap();
    world.write(0, put("lock", 1));
    world.sync(1, 0).unwrap();
    world.write(1, unlock());
    world.redo(1, &[original.id]).unwrap();
    world.sync(1, 0).unwrap();
    assert_eq!(world.value(0, "counter"), 1);

    world.take_over(2);
    [0, 1, 0].into_iter().for_each(|node| _ = world.sync(node, 2).unwrap());
    world.assert_agree(&[0, 1, 2]);
    assert_eq!((world.value(0, "counter"), world.conflicts(0)), (json!(1), vec![]));
}

#[test]
fn a_redo_that_was_compacted_and_lost_is_listed_once() {
    let (mut world, _) = with_a_conflict();
    world.redo(1, &[]).unwrap();
    world.sync(1, 0).unwrap();
    world.compact(1, 0).unwrap();
    world.take_over(2);
    world.sync(1, 2).unwrap();
    let listed = Vec::from_iter(world.conflicts(2).into_iter().map(|entry| entry.write));
    assert_eq!((listed, world.redo(1, &[])), (vec![put("counter", 1)], Ok(vec![])));
}

#[test]
fn only_a_committed_entry_with_content_can_be_redone() {
    let (mut world, failed) = with_a_conflict();
    world.write(1, put("lock", 1));
    let (applied, tentative) = (world.write(1, increment()), world.write(1, guarded_increment()));
    world.save(1, vec![Draft::dismiss(failed.id).unwrap()]).unwrap();
    let kinds =
        [applied, tentative, failed].map(|write| world.redo(1, &[write.id]).unwrap_err().kind());
    assert_eq!(kinds, [ErrorKind::NotFound, ErrorKind::Invalid, ErrorKind::NotFound]);
}

/// Node 2's write lost to its clone's on the first chain, and won on the heir's, which is node 1.
fn with_a_fork_that_a_rival_chain_settled_otherwise(heir_compacts: bool) -> (World, WriteId) {
    let mut world = synced(3);
    world.write(2, put("earlier", 1));
    world.sync_all();
    let clone = world.copy_node(2, true);
    world.write(clone, put("twin", 1));
    world.write(2, increment());
    world.sync(2, 1).unwrap();
    world.sync(clone, 0).unwrap();
    world.stop(clone);
    (0..2).for_each(|_| _ = world.sync(2, 0).unwrap());
    let listed = world.conflicts(2).into_iter().find(|entry| entry.write == increment()).unwrap();
    assert!(listed.reason.unwrap().ends_with("the other copy's log was committed"));
    world.take_over(1);
    if heir_compacts {
        world.compact(1, 0).unwrap();
    }
    (world, listed.receipt.id)
}

#[test]
fn a_write_that_lost_a_fork_and_wins_it_on_a_rival_chain_counts_once() {
    for (heir_compacts, is_redone) in [(false, false), (false, true), (true, false), (true, true)] {
        let (mut world, listed) = with_a_fork_that_a_rival_chain_settled_otherwise(heir_compacts);
        if is_redone {
            world.redo(2, &[listed]).unwrap();
            world.sync(2, 0).unwrap();
            assert_eq!(world.value(0, "counter"), 1);
        }
        [2, 0, 2].into_iter().for_each(|node| _ = world.sync(node, 1).unwrap());
        let listed = world.conflicts(1).into_iter().filter(|entry| entry.write == increment());
        let doubtful = Vec::from_iter(listed.map(|entry| {
            assert!(entry.reason.unwrap().ends_with("look at the data"));
            entry.receipt.id
        }));
        assert_eq!(doubtful.is_empty(), !heir_compacts);
        for id in doubtful {
            assert_eq!(world.redo(1, &[id]).unwrap()[0].outcome, Outcome::Conflict);
        }
        assert_eq!(world.value(1, "counter"), 1, "{heir_compacts} {is_redone}");
    }
}

#[test]
fn a_write_that_lost_a_fork_can_be_redone_after_the_winner_is_compacted() {
    let (mut world, listed) = with_a_fork_that_a_rival_chain_settled_otherwise(false);
    world.compact(0, 0).unwrap();
    assert_eq!(world.redo(0, &[listed]).unwrap()[0].outcome, Outcome::Applied);
    assert_eq!(["counter", "twin"].map(|key| world.value(0, key)), [1, 1]);
}
