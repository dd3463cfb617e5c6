//! Restored and cloned stores, lost primaries and rival chains.

use bayou_certs::Terms;
use serde_json::json;

use super::{increment, put, synced};
use crate::testing::World;
use crate::{Draft, EntryKind, ErrorKind, Event, Guarantees, Outcome, Token, View, WarningKind};

fn read_in_session(world: &World, node: usize, token: &mut Token) -> Result<(), ErrorKind> {
    world
        .replica(node)
        .reader()
        .read(View::Full, |reading| reading.serve(token, Guarantees::ALL))
        .map_err(|error| error.kind())
}

#[test]
fn a_restored_store_writes_before_it_syncs_and_nothing_is_lost() {
    for (restored, writes_after) in [(1, 1), (0, 1), (0, 5)] {
        let mut world = synced(3);
        let backup = world.disk(restored).files();
        let before = world.write_all(restored, &[increment(), increment()]).unwrap();
        world.sync_all();
        world.restore(restored, backup);
        let after = world.write_all(restored, &vec![increment(); writes_after]).unwrap();
        assert_ne!(after[0].id.log, before[0].id.log);
        world.sync_all();
        world.assert_agree(&[0, 1, 2]);
        assert_eq!(
            (world.value(2, "counter"), world.conflicts(2)),
            (json!(2 + writes_after), vec![])
        );
    }
}

#[test]
fn of_a_forked_log_one_version_commits_and_the_other_is_listed() {
    let mut world = synced(4);
    let clone = world.copy_node(1, true);
    let original = world.write(1, put("k", "original"));
    assert_eq!(world.write(clone, put("k", "clone")).id, original.id);
    world.write(clone, put("more", "clone"));
    world.sync(clone, 2).unwrap();
    world.write(2, put("follower", 1));
    world.sync(1, 3).unwrap();

    world.sync(2, 3).unwrap();
    assert_eq!(
        (world.status(2).tentative, world.status(3).tentative),
        (4, 4),
        "both versions travel"
    );
    world.sync(1, 0).unwrap();
    world.sync_all();

    world.assert_agree(&[0, 1, 2, 3, clone]);
    assert_eq!(
        ["k", "more", "follower"].map(|key| world.value(0, key)),
        [json!("original"), json!(null), json!(1)]
    );
    let listed: Vec<_> =
        world.conflicts(0).into_iter().map(|entry| (entry.write, entry.author)).collect();
    assert_eq!(
        listed,
        [(put("k", "clone"), world.device(1)), (put("more", "clone"), world.device(1))]
    );
    assert_ne!(world.write(clone, put("k", "later")).id.log, original.id.log);
}

#[test]
fn a_session_that_saw_the_losing_side_of_a_fork_is_refused() {
    let mut world = synced(2);
    let (clone, mut token) = (world.copy_node(1, true), Token::default());
    world.write(1, put("k", "original"));
    world.write(clone, put("k", "clone"));
    read_in_session(&world, clone, &mut token).unwrap();
    world.sync(1, 0).unwrap();
    assert_eq!(read_in_session(&world, 0, &mut token), Err(ErrorKind::Replaced));
}

#[test]
fn a_renewal_frees_the_writes_behind_a_declaration_that_expiry_denied() {
    let (mut world, expires) = (synced(2), 1_800_001_000);
    let expiring = world.add_granted(&Terms { expires: Some(expires), ..Terms::default() });
    world.sync_all();
    let clone = world.copy_node(1, true);
    world.write_all(clone, &[put("k", "clone"), put("longer", 1)]).unwrap();
    world.sync(expiring, clone).unwrap();
    world.write(expiring, put("follower", 1));
    world.write(1, put("k", "original"));
    world.sync(1, 0).unwrap();
    world.sync(expiring, 1).unwrap_err();
    (0..3).for_each(|node| world.set_wall_clock(node, expires));
    world.sync(1, 0).unwrap();

    let chain = world.grant(world.device(expiring), &Terms::default());
    world.with_replica(expiring, |replica| replica.renew(chain)).unwrap();
    world.write(expiring, put("renewed", 1));
    world.sync(expiring, 0).unwrap();
    world.assert_agree(&[0, expiring]);
    assert_eq!(world.value(0, "renewed"), json!(1));
}

#[test]
fn commits_that_nobody_saw_commit_again_after_a_take_over() {
    let mut world = synced(3);
    let unseen = world.write(
        0,
        put("room", "old primary").check_none("SELECT _key FROM t WHERE _key = 'room'", ()),
    );
    world.write(0, increment());
    let (mut saw_them, mut saw_less) = (Token::default(), Token::default());
    read_in_session(&world, 0, &mut saw_them).unwrap();
    read_in_session(&world, 2, &mut saw_less).unwrap();
    assert_eq!(read_in_session(&world, 1, &mut saw_them), Err(ErrorKind::Behind));

    world.take_over(1);
    world.write(1, put("room", "new primary"));
    world.take_events(0);
    world.sync(0, 1).unwrap();
    world.sync(2, 0).unwrap();

    world.assert_agree(&[0, 1, 2]);
    assert_eq!(
        (world.value(2, "counter"), world.value(2, "room")),
        (json!(1), json!("new primary"))
    );
    let (events, now) = (world.take_events(0), world.receipt(0, unseen.id));
    assert_eq!(now.outcome, Outcome::Conflict);
    assert!(
        [Event::CommitsReplaced, Event::Primary { device: world.device(1) }, Event::Write(now)]
            .iter()
            .all(|event| events.contains(event))
    );
    for node in 0..3 {
        assert_eq!(read_in_session(&world, node, &mut saw_them), Err(ErrorKind::Replaced));
        assert_eq!(read_in_session(&world, node, &mut saw_less.clone()), Ok(()));
    }
}

#[test]
fn commits_that_were_compacted_and_then_lost_are_listed_as_rows() {
    let mut world = synced(4);
    world.write(0, put("deleted", 1));
    world.sync_all();
    world.write(3, put("k", "lost"));
    world.sync(3, 2).unwrap();
    world.write(2, put("follower", 1));
    world.sync(3, 0).unwrap();
    world.write(3, put("deleted", 2).delete("t", "deleted"));
    world.sync(3, 0).unwrap();
    world.compact(0, 0).unwrap();
    world.sync(2, 3).unwrap();
    world.compact(3, 0).unwrap();
    let unchained = world.write(3, put("next", 1));

    world.take_over(1);
    world.sync(3, 1).unwrap();

    world.assert_agree(&[1, 3]);
    assert_eq!(
        ["k", "follower", "next", "deleted"].map(|key| world.value(1, key)),
        [json!(null), json!(1), json!(null), json!(1)]
    );
    let listed: Vec<_> = world.conflicts(1).into_iter().map(|entry| entry.write).collect();
    let expected = [put("k", "lost"), put("next", 1), crate::Write::new().delete("t", "deleted")];
    assert!(expected.iter().all(|write| listed.contains(write)), "{listed:?}");
    let receipt = world.receipt(3, unchained.id);
    assert!(
        receipt.outcome == Outcome::Conflict
            && receipt.is_committed()
            && world.take_events(3).contains(&Event::Write(receipt))
    );
}

/// Node 2 has overwritten a commit that only it and the lost primary saw, and node 1 has taken over.
fn overwritten_on_a_lost_chain() -> World {
    let mut world = synced(3);
    world.write(0, put("k", "first"));
    world.sync(2, 0).unwrap();
    world.write(2, put("k", "second"));
    world.take_over(1);
    world
}

#[test]
fn a_write_stays_after_the_lost_commits_that_it_followed() {
    for (dialer, listener) in [(1, 2), (2, 1)] {
        let mut world = overwritten_on_a_lost_chain();
        world.sync(dialer, listener).unwrap();
        world.assert_agree(&[1, 2]);
        assert_eq!((world.value(1, "k"), world.conflicts(1)), (json!("second"), vec![]));
    }
}

#[test]
fn a_bundle_from_a_lost_chain_commits_again_in_order_or_is_refused() {
    let carry = |world: &mut World, from, to, since_summary: bool| {
        let summary = world.with_engine(to, |engine, id| engine.summary(id)).unwrap();
        let parts = world.bundle(from, to, since_summary.then_some(&summary), 1 << 20).unwrap();
        parts.iter().try_for_each(|part| world.apply_part(to, part))
    };
    let mut world = overwritten_on_a_lost_chain();
    carry(&mut world, 0, 1, false).unwrap();
    assert_eq!(world.value(1, "k"), "first");

    let mut world = overwritten_on_a_lost_chain();
    carry(&mut world, 2, 1, false).unwrap();
    assert_eq!((world.value(1, "k"), world.status(1).tentative), (json!("second"), 0));

    // Neither of these holds the lost writes: one starts after them, and the other is a snapshot.
    let mut world = overwritten_on_a_lost_chain();
    world.compact(0, 0).unwrap();
    for (from, since_summary) in [(2, true), (0, false)] {
        let refusal = carry(&mut world, from, 1, since_summary).unwrap_err();
        assert!(refusal.to_string().contains("lacks their writes"), "{refusal}");
        assert_eq!(world.value(1, "k"), json!(null));
    }
    carry(&mut world, 1, 2, true).unwrap();
    carry(&mut world, 2, 1, true).unwrap();
    assert_eq!(world.value(1, "k"), "second");
}

#[test]
fn a_bundle_that_begins_partway_along_a_lost_chain_is_refused() {
    let mut world = synced(3);
    world.take_over(1);
    world.write(0, put("k", "first"));
    world.sync(2, 0).unwrap();
    let partway = world.with_engine(2, |engine, id| engine.summary(id)).unwrap();
    world.write(0, put("other", 1));
    world.sync(2, 0).unwrap();
    world.write(2, put("k", "second"));

    let parts = world.bundle(2, 1, Some(&partway), 1 << 20).unwrap();
    let refusal = world.apply_part(1, &parts[0]).unwrap_err();
    assert!(refusal.to_string().contains("lacks their writes"), "{refusal}");
    world.sync(2, 1).unwrap();
    assert_eq!((world.value(1, "k"), world.conflicts(1)), (json!("second"), vec![]));
}

#[test]
fn a_refused_bundle_that_changed_something_is_not_called_bad_input() {
    let mut world = overwritten_on_a_lost_chain();
    // It begins at a commit that its reader has left behind, so it has too little to work out the state.
    let summary = synced(3).with_engine(2, |engine, id| engine.summary(id)).unwrap();
    let parts = world.bundle(1, 2, Some(&summary), 1 << 20).unwrap();
    let refusal = world.apply_part(2, &parts[0]).unwrap_err();
    assert!(
        refusal.kind() == ErrorKind::Failed && refusal.to_string().contains("do not continue"),
        "{refusal}"
    );
}

#[test]
fn a_lost_commit_that_commits_again_is_not_also_listed() {
    let mut world = synced(3);
    world.write(2, increment());
    world.write(0, put("k", "compacted"));
    world.compact(0, 0).unwrap();
    world.sync(2, 0).unwrap();

    world.take_over(1);
    world.sync(0, 1).unwrap();

    world.assert_agree(&[0, 1]);
    let listed: Vec<_> = world.conflicts(1).into_iter().map(|entry| entry.write).collect();
    assert_eq!((world.value(1, "counter"), listed), (json!(1), vec![put("k", "compacted")]));
}

#[test]
fn procedures_indexes_and_conflicts_of_a_compacted_lost_chain_are_listed() {
    let mut world = synced(2);
    let failing = put("k", 1).check_none("SELECT count(*) FROM t", ());
    world.write(0, failing.clone());
    let drafts = [Draft::add_procedure("p", "1"), Draft::add_index("t", &["v"])];
    world.save(0, drafts.map(Result::unwrap).into()).unwrap();
    world.compact(0, 0).unwrap();
    let reason = world.conflicts(0).remove(0).reason;

    world.take_over(1);
    world.sync(0, 1).unwrap_err();
    world.give_way(0);
    world.sync(0, 1).unwrap();

    world.assert_agree(&[0, 1]);
    let listed = world.conflicts(1);
    assert_eq!(listed.len(), 3, "{listed:?}");
    assert!(listed.iter().any(|entry| entry.write == failing && entry.reason == reason));
    for kind in [EntryKind::Procedure, EntryKind::Index] {
        assert!(listed.iter().any(|entry| entry.kind == kind), "{listed:?}");
    }
}

#[test]
fn a_primary_that_retired_before_it_heard_of_its_role_is_warned_of() {
    let mut world = synced(3);
    let warns = |world: &World| {
        world.status(2).warnings.iter().any(|warning| warning.kind == WarningKind::PrimaryGone)
    };
    world.hand_over(0, 1);
    let heir = world.device(2);
    world.with_engine(1, |engine, id| engine.begin_retiring(id, heir)).unwrap();
    world.sync(1, 2).unwrap();
    assert!(!warns(&world));
    world.sync(0, 2).unwrap();
    assert!(warns(&world));
    world.take_over(2);
    assert!(!warns(&world) && world.status(2).tentative == 0);
}

#[test]
fn nothing_rolls_back_past_a_hand_over_and_two_hand_overs_raise_an_alarm() {
    let mut world = synced(3);
    let backup = world.disk(0).files();
    world.hand_over(0, 1);
    world.sync(1, 0).unwrap();
    world.restore(0, backup.clone());
    world.write_all(0, &vec![increment(); 9]).unwrap();
    world.sync(0, 1).unwrap();
    assert!(world.status(1).primary && !world.status(0).primary && world.value(1, "counter") == 9);

    world.restore(0, backup);
    world.hand_over(0, 2);
    world.sync(2, 0).unwrap();
    world.write(2, increment());
    assert!(world.sync(2, 1).is_err());
    assert!(
        world.status(2).warnings[0].kind == WarningKind::TwoPrimaries
            && world.status(2).warnings[0].message.contains("take-over")
            && world.status(2).primary
            && world.status(1).primary
    );

    world.take_over(1);
    world.sync(2, 1).unwrap();
    assert_eq!((world.value(1, "counter"), world.status(2).warnings), (json!(10), vec![]));
}
