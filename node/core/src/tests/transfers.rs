//! What a sync costs, and what a cut one keeps. Times here are the simulated clock's.

use bayou_certs::Terms;

use super::{increment, letters, put, synced};
use crate::testing::{Line, World};
use crate::{Event, Write};

/// Noise, which the engine never sees: a round trip, and its three messages.
const HANDSHAKE: (u64, u64) = (200_000, 450);

/// Syncs over Bluetooth, cutting the link every `period_us`. Gives the time and the bytes.
fn sync_slowly(world: &mut World, dialer: usize, listener: usize, period_us: u64) -> (u64, u64) {
    let (start_us, start_bytes) = (world.now_us(), world.sent_bytes);
    for _ in 0..100 {
        world.run_for(HANDSHAKE.0);
        world.sent_bytes += HANDSHAKE.1;
        let wire = world.connect(dialer, listener, Line::BLUETOOTH);
        let levelled = world.level(wire, period_us - HANDSHAKE.0);
        world.cut(wire);
        if levelled.is_ok() {
            return (world.now_us() - start_us, world.sent_bytes - start_bytes);
        }
    }
    panic!("the sync makes no headway");
}

#[test]
fn a_slow_link_carries_small_syncs_quickly() {
    let (mut world, mut random) = (synced(3), fastrand::Rng::with_seed(1));
    let (time_us, bytes) = sync_slowly(&mut world, 1, 2, 60_000_000);
    assert!(time_us <= 1_500_000 && bytes <= 4_000, "{time_us} us, {bytes} bytes");

    let writes: Vec<Write> =
        (0..1000).map(|n| put(&format!("k{n:011}"), letters(&mut random, 100))).collect();
    world.write_all(1, &writes).unwrap();
    let (time_us, _) = sync_slowly(&mut world, 1, 2, 60_000_000);
    assert!(time_us <= 7_000_000 && world.status(2).tentative == 1000, "{time_us} us");
}

#[test]
fn a_large_write_and_a_snapshot_resume_after_each_cut() {
    let mut random = fastrand::Rng::with_seed(1);
    for is_snapshot in [false, true] {
        let prepare = |random: &mut fastrand::Rng| {
            let mut world = synced(3);
            if is_snapshot {
                world
                    .write_all(
                        0,
                        &(0..2000)
                            .map(|n| put(&n.to_string(), letters(random, 1000)))
                            .collect::<Vec<_>>(),
                    )
                    .unwrap();
                world.compact(0, 0).unwrap();
            } else {
                world.write(1, put("0", letters(random, 2_000_000)));
            }
            world
        };
        let sender = usize::from(!is_snapshot);
        // Measured against an uncut transfer, so that compression cannot hide bytes sent twice.
        let (_, uncut) = sync_slowly(&mut prepare(&mut random.clone()), sender, 2, 600_000_000);
        let mut world = prepare(&mut random);
        let (time_us, bytes) = sync_slowly(&mut world, sender, 2, 5_000_000);
        assert!(
            time_us > 50_000_000 && bytes * 10 <= uncut * 13 && uncut < 2_000_000,
            "{bytes} bytes, and {uncut} uncut"
        );
        assert_eq!(world.value(2, "0"), world.value(sender, "0"));
        assert!(
            world
                .take_events(2)
                .iter()
                .any(|event| matches!(event, Event::Progress { sending: false, .. }))
        );
    }
}

#[test]
fn a_cut_snapshot_resumes_across_restarts_and_while_its_sender_commits() {
    let (mut world, mut random) = (synced(2), fastrand::Rng::with_seed(1));
    world
        .write_all(
            0,
            &(0..300).map(|n| put(&n.to_string(), letters(&mut random, 1000))).collect::<Vec<_>>(),
        )
        .unwrap();
    world.compact(0, 0).unwrap();
    let mut rounds = 0;
    loop {
        let wire = world.connect(1, 0, Line::BLUETOOTH);
        if world.level(wire, 4_000_000).is_ok() {
            break;
        }

        world.stop(1);
        world.start(1).unwrap();
        world.write(0, increment());
        rounds += 1;
        assert!(rounds < 5, "it starts over");
    }
    assert!(rounds >= 2);
    assert_eq!(world.value(1, "counter"), rounds);
}

#[test]
fn a_session_cut_after_any_frame_converges_and_goes_quiet() {
    // Revocations, a snapshot, blocks with notices, and runs in both directions all have to cross.
    for (frames, compacts) in (1..).flat_map(|frames| [(frames, false), (frames, true)]) {
        let (mut world, mut random) = (synced(4), fastrand::Rng::with_seed(1));
        world.write(2, increment());
        world.sync(1, 2).unwrap();
        world.sync(1, 0).unwrap();
        world.write(0, put("large", letters(&mut random, 9_000)));
        let (outcast, root_key) = (world.device(3), world.root_key.clone());
        world.with_replica(0, |replica| replica.revoke(outcast, Some(root_key))).unwrap();
        world.sync(1, 0).unwrap();
        if compacts {
            world.compact(1, 0).unwrap();
        }
        [1, 2].into_iter().for_each(|node| _ = world.write(node, increment()));

        let wire = world.connect(1, 2, Line { frames: Some(frames), ..Line::BLUETOOTH });
        let was_whole = world.level(wire, 60_000_000).is_ok();
        world.cut(wire);
        world.connect(2, 1, Line::BLUETOOTH);
        world.run_until_quiet();
        let (sent, states) = (
            world.sent_bytes,
            [1, 2].map(|node| crate::wire::summary::Summary::of(world.replica(node))),
        );
        assert_eq!(
            (&states[0], world.value(2, "counter")),
            (&states[1], 3.into()),
            "cut after {frames} frames"
        );
        world.run_for(20_000_000);
        assert_eq!(world.sent_bytes, sent, "cut after {frames} frames");
        if was_whole && compacts {
            assert!(frames > 20);
            return;
        }
    }
}

#[test]
fn a_payload_reaches_each_node_of_a_mesh_about_once() {
    let mut world = synced(12);
    for node in 0..12 {
        [1, 3, 5]
            .into_iter()
            .for_each(|step| _ = world.connect(node, (node + step) % 12, Line::LAN));
    }
    world.run_until_quiet();
    let received =
        |world: &World| (0..12).map(|node| world.status(node).writes_received).sum::<u64>();
    let before = received(&world);
    for round in 0..24 {
        world.write(round % 12, increment());
        world.run_for(1_500);
    }
    world.run_until_quiet();
    world.assert_agree(&Vec::from_iter(0..12));
    assert_eq!(world.value(7, "counter"), 24);
    assert!(received(&world) - before <= 24 * 11 * 3 / 2, "{} arrivals", received(&world) - before);
}

#[test]
fn an_idle_session_costs_little_and_still_forwards_at_once() {
    let mut world = synced(2);
    world.connect(1, 0, Line::LAN);
    world.run_until_quiet();
    let before = world.sent_bytes;
    world.run_for(3_600_000_000);
    assert!(world.sent_bytes - before < 1_000, "{} bytes in an hour", world.sent_bytes - before);
    world.write(0, increment());
    world.run_for(Line::LAN.latency_us + 100);
    assert_eq!(world.value(1, "counter"), 1);
}

#[test]
fn a_peer_that_goes_silent_holds_up_no_other_and_is_dropped() {
    let mut world = synced(4);
    world.write(1, put("k", letters(&mut fastrand::Rng::with_seed(1), 20_000)));
    world.sync(2, 1).unwrap();
    world.connect(1, 3, Line::BLUETOOTH);
    while !world.take_events(3).iter().any(|event| matches!(event, Event::Progress { .. })) {
        assert!(world.step(u64::MAX));
    }
    world.freeze(1);
    world.connect(2, 3, Line::BLUETOOTH);
    world.run_for(6_000_000);
    assert_eq!(world.value(3, "k"), world.value(2, "k"));
    world.run_for(240_000_000);
    assert_eq!(
        world.status(3).peers.iter().map(|peer| peer.device).collect::<Vec<_>>(),
        [world.device(2)]
    );
}

#[test]
fn a_summary_does_not_grow_with_the_devices_that_came_and_went() {
    let mut world = synced(3);
    world.listening = false;
    let idle_bytes = |world: &mut World| {
        [1, 2].into_iter().for_each(|node| _ = world.sync(node, 0).unwrap());
        let report = world.sync(1, 2).unwrap();
        report.sent_bytes + report.received_bytes
    };
    let with_three = idle_bytes(&mut world);
    // Their runs are handed over directly, so that the test does not copy the state a thousand times.
    for _ in 0..1000 {
        let visitor = world.add_granted(&Terms::default());
        world.write(visitor, increment());
        world.save(visitor, vec![crate::Draft::new(&crate::log::op::Op::Retire).unwrap()]).unwrap();
        while world.hand_run(visitor, 0) {}
        world.stop(visitor);
        world.nodes[visitor].disk = Default::default();
    }
    let with_a_thousand_more = idle_bytes(&mut world);
    let retired = world
        .replica(2)
        .members()
        .unwrap()
        .iter()
        .filter(|member| member.state == crate::MemberState::Retired)
        .count();
    assert_eq!((retired, world.value(2, "counter")), (1000, 1000.into()));
    assert!(
        with_a_thousand_more * 10 <= with_three * 11,
        "{with_a_thousand_more} bytes, from {with_three}"
    );
}

#[test]
fn rows_in_key_order_land_alike_among_others_and_under_an_index_or_a_check() {
    let rows = |keys: &[&str]| keys.iter().map(|key| put(key, key)).collect::<Vec<_>>();
    let mut world = synced(3);
    let mut model = std::collections::BTreeSet::new();
    for keys in
        [["a", "b", "y"], ["c", "d", "e"], ["bb", "cc", "dd"], ["y", "y1", "y2"], ["z", "z1", "z1"]]
    {
        world.write_all(1, &rows(&keys)).unwrap();
        model.extend(keys);
    }
    world.sync_all();
    world.assert_agree(&[0, 1, 2]);
    for node in 0..3 {
        let found = world.query(node, crate::View::Committed, "SELECT v FROM t");
        assert!(found.iter().map(|row| row.to_value()["v"].take()).eq(model.iter().copied()));
    }

    let late = world.write(1, put("q", 1).check_none("SELECT _key FROM t WHERE _key = 'n'", ()));
    world.write_all(0, &rows(&["m", "n"])).unwrap();
    world.hand_block(0, 1);
    assert_eq!(world.receipt(1, late.id).outcome, crate::Outcome::Conflict);

    world.save(0, vec![crate::Draft::add_index("t", &["v"]).unwrap()]).unwrap();
    world.sync(1, 0).unwrap();
    world.write_all(0, &rows(&["r", "s"])).unwrap();
    world.sync(1, 0).unwrap();
    world.assert_agree(&[0, 1]);
}

#[test]
fn rows_in_key_order_are_denied_like_any_others() {
    let mut world = synced(3);
    let receipts = world.write_all(1, &[put("a", 1), put("b", 1)]).unwrap();
    world.sync(1, 2).unwrap();
    let (outcast, root_key) = (world.device(1), world.root_key.clone());
    world.with_replica(0, |replica| replica.revoke(outcast, Some(root_key))).unwrap();
    world.sync(2, 0).unwrap();
    world.assert_agree(&[0, 2]);
    assert!(receipts.iter().all(|it| world.receipt(2, it.id).outcome == crate::Outcome::Denied));
    assert!(world.query(0, crate::View::Full, "SELECT * FROM t").is_empty());
}
