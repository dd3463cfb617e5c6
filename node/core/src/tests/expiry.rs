//! Writes that were made under a certificate which has run out by the time that they commit.

use bayou_certs::{Certificate, Revocation, Rights, Terms};
use serde_json::json;

use super::{increment, synced};
use crate::testing::World;
use crate::{Outcome, WarningKind};

const START_SECS: u64 = 1_800_000_000;
const DAY_SECS: u64 = 24 * 3600;
const HUB: usize = 1;
const BOX: usize = 2;

/// The box's certificate lasts for five days, and it has made 50 writes that nobody else has.
fn with_offline_writes() -> World {
    let mut world = synced(2);
    world.add_granted(&Terms { expires: Some(START_SECS + 5 * DAY_SECS), ..Terms::default() });
    world.sync_all();
    (0..50).for_each(|_| _ = world.write(BOX, increment()));
    world
}

impl World {
    fn pass_days(&mut self, days: u64) {
        (0..self.nodes.len())
            .for_each(|node| self.set_wall_clock(node, START_SECS + days * DAY_SECS));
    }

    fn renew(&mut self, node: usize, terms: &Terms) -> Certificate {
        let chain = self.grant(self.device(node), terms);
        self.with_replica(node, |replica| replica.renew(chain.clone())).unwrap();
        chain
    }

    /// The primary's counter, and how many writes it has denied.
    fn verdict(&self) -> (serde_json::Value, usize) {
        let denied =
            self.conflicts(0).into_iter().filter(|entry| entry.receipt.outcome == Outcome::Denied);
        (self.value(0, "counter"), denied.filter(|entry| entry.write == increment()).count())
    }
}

#[test]
fn the_writes_of_a_device_that_was_renewed_offline_count_by_any_route() {
    let routes: [fn(&mut World); 4] = [
        |world| _ = world.sync(BOX, 0).unwrap(),
        |world| [BOX, 0].into_iter().for_each(|node| _ = world.sync(node, HUB).unwrap()),
        |world| world.carry_all(BOX, 0, 3_000).unwrap(),
        |world| while world.hand_run(BOX, 0) {},
    ];
    for (is_in_time, route) in routes.into_iter().flat_map(|route| [(true, route), (false, route)])
    {
        let mut world = with_offline_writes();
        world.pass_days(if is_in_time { 1 } else { 6 });
        world.renew(BOX, &Terms::default());
        world.pass_days(7);
        route(&mut world);
        assert_eq!(world.verdict(), (json!(50), 0));
    }
}

#[test]
fn a_renewal_that_a_third_device_records_travels_before_the_writes() {
    let mut world = with_offline_writes();
    world.sync(BOX, HUB).unwrap();
    let (device, root_key) = (world.device(BOX), world.root_key.clone());
    world
        .with_replica(HUB, |replica| replica.grant(device, &Terms::default(), Some(root_key)))
        .unwrap();
    world.pass_days(7);
    world.sync(HUB, 0).unwrap();
    assert_eq!(world.verdict(), (json!(50), 0));
}

#[test]
fn a_store_that_is_rebuilt_under_a_new_certificate_keeps_its_old_writes() {
    let mut world = with_offline_writes();
    world.stop(BOX);
    let old = std::sync::Arc::new(std::mem::take(&mut world.nodes[BOX].disk));
    world.pass_days(7);
    let (chain, peer) = (world.grant(world.device(BOX), &Terms::default()), world.device(HUB));
    world.recreate(BOX, chain);
    world.sync(BOX, HUB).unwrap();
    world.with_replica(BOX, |replica| replica.salvage(old, peer)).unwrap();
    [BOX, 0].into_iter().for_each(|node| _ = world.sync(node, HUB).unwrap());
    assert_eq!(world.verdict(), (json!(50), 0));
}

#[test]
fn writes_are_denied_unless_the_other_certificate_is_valid_and_has_the_right() {
    let brief = Terms { expires: Some(START_SECS + 6 * DAY_SECS), ..Terms::default() };
    let read_only = Terms { rights: Rights::SERVER, ..Terms::default() };
    // The last two revoke the new certificate, and the old one.
    let cases = [(None, None), (Some(brief), None), (Some(read_only), None)];
    for (terms, revoked) in
        cases.into_iter().chain([0, 1].map(|which| (Some(Terms::default()), Some(which))))
    {
        let mut world = with_offline_writes();
        let old = world.replica(BOX).certificate().clone();
        let new = terms.map(|terms| world.renew(BOX, &terms));
        world.sync(BOX, HUB).unwrap();
        if let Some(which) = revoked {
            let target = [new.unwrap(), old][which].clone();
            let revocation =
                Revocation::issue(&world.root, &world.root_key, None, &[target]).unwrap();
            world.with_replica(0, |replica| replica.add_revocations(vec![revocation])).unwrap();
        }
        world.pass_days(7);
        world.sync(HUB, 0).unwrap();
        assert_eq!((world.verdict(), world.status(0).warnings), ((json!(null), 50), vec![]));
    }
}

#[test]
fn a_primary_whose_clock_leaps_ahead_denies_nothing_until_that_is_settled() {
    for (days, by_bundle) in [(7, false), (730, false), (730, true)] {
        let mut world = with_offline_writes();
        world.sync(BOX, HUB).unwrap();
        world.set_wall_clock(0, START_SECS + days * DAY_SECS);
        // A block with the wrong time, and a restart, must not hide the leap.
        world.write(0, increment());
        world.restart(0);
        if by_bundle {
            world.carry_all(HUB, 0, 1 << 20).unwrap()
        } else {
            world.sync(HUB, 0).unwrap();
        }
        assert!(
            world.verdict() == (json!(51), 0) && world.warns(0, WarningKind::ClockAhead),
            "{days}"
        );

        world.set_wall_clock(0, START_SECS + 60);
        assert!(!world.warns(0, WarningKind::ClockAhead));
    }
}

#[test]
fn a_clock_that_was_mended_and_leaps_again_is_doubted_again() {
    let mut world = with_offline_writes();
    world.sync(BOX, HUB).unwrap();
    for days in [730, 0, 730] {
        world.set_wall_clock(0, START_SECS + days * DAY_SECS);
        world.restart(0);
        world.write(0, increment());
    }
    world.sync(HUB, 0).unwrap();
    assert_eq!(world.verdict(), (json!(53), 0));
}

#[test]
fn a_long_idle_time_spares_no_certificate_that_had_expired_before_it() {
    let mut world = with_offline_writes();
    world.sync(BOX, HUB).unwrap();
    world.pass_days(30);
    world.write(0, super::put("k", 1));
    world.pass_days(400);
    world.carry_all(HUB, 0, 1 << 20).unwrap();
    assert_eq!((world.verdict(), world.status(0).warnings), ((json!(null), 50), vec![]));
}

#[test]
fn a_peer_that_agrees_with_the_leap_ends_the_doubt() {
    let mut world = with_offline_writes();
    world.sync(BOX, HUB).unwrap();
    world.set_wall_clock(0, START_SECS + 730 * DAY_SECS);
    world.sync(BOX, 0).unwrap_err();
    assert!(world.warns(0, WarningKind::ClockAhead), "even a member that it refuses is heard");
    world.set_wall_clock(HUB, START_SECS + 730 * DAY_SECS);
    world.sync(HUB, 0).unwrap();
    assert!(world.verdict() == (json!(null), 50) && !world.warns(0, WarningKind::ClockAhead));
}
