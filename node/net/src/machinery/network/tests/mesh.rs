//! The mesh's choices, on a simulated clock.

use std::time::Duration;

use libp2p::PeerId;
use tokio::time::Instant;

use crate::machinery::network::address::Target;
use crate::machinery::network::mesh::{Ending, Known, Mesh, Origin, Plan};

struct World {
    mesh: Mesh,
    now: Instant,
    neighbours: Vec<PeerId>,
}

fn target(peer: PeerId, host: u8) -> Target {
    Target::parse(&format!("/ip4/192.0.2.{host}/tcp/4754/p2p/{peer}")).unwrap()
}

impl World {
    fn knowing(count: u8, origin: Origin) -> Self {
        let now = Instant::now();
        let mut mesh = Mesh::new(now, 1);
        (0..count).for_each(|host| mesh.learn(target(PeerId::random(), host), origin, now));
        Self { mesh, now, neighbours: Vec::new() }
    }

    fn plan(&mut self) -> Plan {
        let plan = self.mesh.plan(&self.neighbours, self.now);
        assert!(
            self.mesh.next_plan(&self.neighbours, self.now) > self.now,
            "the driver would spin"
        );
        plan
    }

    /// Sleeps as the driver does until there is something to do, and says for how long.
    fn next_plan(&mut self) -> (Duration, Plan) {
        let start = self.now;
        loop {
            let plan = self.plan();
            if !plan.dial.is_empty() || !plan.let_go.is_empty() {
                return (self.now - start, plan);
            }
            self.now = self.mesh.next_plan(&self.neighbours, self.now);
            assert!(self.now - start < Duration::from_secs(86_400), "nothing is ever done");
        }
    }

    fn answer(&mut self, plan: Plan) -> Vec<(Known, PeerId)> {
        let answered: Vec<_> =
            plan.dial.iter().map(|(known, target, _)| (*known, target.peer.unwrap())).collect();
        for (known, peer) in &answered {
            self.mesh.connected(*known, *peer, true, self.now);
            self.neighbours.push(*peer);
        }
        answered
    }

    fn connect(&mut self) -> Vec<(Known, PeerId)> {
        let plan = self.plan();
        self.answer(plan)
    }

    fn silence(&mut self, (known, peer): (Known, PeerId)) {
        self.mesh.connected(known, peer, false, self.now);
        self.neighbours.retain(|other| *other != peer);
    }

    /// The seconds before each dial, when every one ends like this.
    fn waits(&mut self, ending: Ending, count: usize) -> Vec<f32> {
        let fail = |_| {
            let (wait, plan) = self.next_plan();
            self.mesh.ended(plan.dial[0].0, ending, self.now);
            wait.as_secs_f32()
        };
        (0..count).map(fail).collect()
    }
}

#[test]
fn dials_four_found_nodes_and_every_configured_one() {
    assert_eq!(World::knowing(40, Origin::Found).connect().len(), 4);
    assert_eq!(World::knowing(40, Origin::Configured).connect().len(), 40);
}

#[test]
fn dials_nobody_when_enough_have_dialed_it() {
    let mut world = World::knowing(40, Origin::Found);
    world.neighbours = (0..12).map(|_| PeerId::random()).collect();
    assert!(world.plan().dial.is_empty());
}

#[test]
fn dials_that_hang_give_up_their_places() {
    let mut world = World::knowing(40, Origin::Found);
    world.plan();
    let (wait, plan) = world.next_plan();
    assert_eq!((wait.as_secs(), plan.dial.len()), (2, 4));
}

#[test]
fn tries_another_node_now_and_then_and_lets_the_oldest_go() {
    let mut world = World::knowing(40, Origin::Found);
    let first = world.connect();
    let (wait, plan) = world.next_plan();
    assert_eq!((wait.as_secs(), plan.dial.len()), (600, 1));
    world.answer(plan);
    let (wait, plan) = world.next_plan();
    assert_eq!((wait.as_secs(), plan.let_go.len()), (5, 1));
    assert!(first.iter().any(|(known, _)| *known == plan.let_go[0]));
}

#[test]
fn explores_every_few_seconds_only_while_writes_wait() {
    let mut world = World::knowing(5, Origin::Found);
    world.connect();
    world.mesh.set_starved(true, world.now);
    let (wait, plan) = world.next_plan();
    assert!((2..4).contains(&wait.as_secs()), "{wait:?}");
    world.mesh.ended(plan.dial[0].0, Ending::Failed, world.now);
    world.mesh.set_starved(false, world.now);
    assert!(world.next_plan().0.as_secs() >= 600);
}

#[test]
fn in_a_crowd_it_explores_and_asks_less() {
    let mut world = World::knowing(50, Origin::Found);
    world.connect();
    let (start, mut asked) = (world.now, 0);
    for _ in 0..1000 {
        world.mesh.set_starved(true, world.now);
        let plan = world.next_plan().1;
        asked += usize::from(plan.rediscover);
        world.mesh.ended(plan.dial[0].0, Ending::Closed, world.now);
    }
    let secs = (world.now - start).as_secs();
    // On average every 12 s, and asking 2 times in 50.
    assert!((11_000..13_000).contains(&secs), "{secs} s");
    assert!((20..60).contains(&asked), "asked {asked} times");
}

#[test]
fn slow_handshakes_start_no_further_dials() {
    let mut world = World::knowing(40, Origin::Found);
    world.mesh.set_starved(true, world.now);
    world.plan().dial.iter().for_each(|(known, ..)| world.mesh.answered(*known));
    world.now += Duration::from_secs(60);
    assert!(world.plan().dial.is_empty());
}

#[test]
fn nodes_of_another_network_do_not_hold_up_one_that_is_near() {
    let mut world = World::knowing(64, Origin::Found);
    world.mesh.retry_all(world.now);
    assert_eq!(world.next_plan().1.dial.len() + world.next_plan().1.dial.len(), 8);
    let near = target(PeerId::random(), 99);
    world.mesh.learn(near.clone(), Origin::Found, world.now);
    let (wait, plan) = world.next_plan();
    assert_eq!((wait.as_secs(), plan.dial.len(), &plan.dial[0].1), (2, 1, &near));
}

#[test]
fn backs_off_until_the_network_changes() {
    let mut world = World::knowing(1, Origin::Configured);
    let waits = world.waits(Ending::Failed, 300);
    assert!(waits[1] <= 0.5, "{waits:?}");
    assert!(waits[5..30].iter().all(|wait| (2.0..=4.0).contains(wait)), "{waits:?}");
    assert!(waits[31..].iter().all(|wait| (30.0..=60.0).contains(wait)), "{waits:?}");
    world.mesh.retry_all(world.now);
    assert_eq!(world.plan().dial.len(), 1);
}

#[test]
fn leaves_a_foreign_node_alone_and_forgets_a_vanished_one() {
    assert!(World::knowing(1, Origin::Found).waits(Ending::Unwelcome, 4)[3] >= 300.0);
    let mut world = World::knowing(1, Origin::Found);
    world.waits(Ending::Failed, 200);
    assert!(world.mesh.targets().is_empty());
}

#[test]
fn backs_off_from_a_relay_that_keeps_hanging_up() {
    assert!(World::knowing(1, Origin::Relay).waits(Ending::Closed, 6)[5] >= 2.0);
}

#[test]
fn keeps_dialing_a_neighbour_that_was_cut_off_though_it_was_replaced() {
    let mut world = World::knowing(40, Origin::Found);
    let lost = world.connect()[0];
    world.silence(lost);
    assert_eq!(world.connect().len(), 1);
    for _ in 0..10 {
        world.mesh.ended(lost.0, Ending::Failed, world.now);
        let (wait, plan) = world.next_plan();
        assert!(wait.as_secs() <= 4 && plan.dial[0].0 == lost.0);
    }
}

#[test]
fn gives_up_a_silent_conversation_only_if_its_node_has_a_new_address() {
    let mut world = World::knowing(1, Origin::Found);
    let (known, peer) = world.connect()[0];
    world.silence((known, peer));
    assert!(world.plan().let_go.is_empty());

    world.mesh.learn(target(peer, 99), Origin::Found, world.now);
    assert_eq!(world.plan().let_go, [known]);
    world.mesh.ended(known, Ending::Closed, world.now);
    assert_eq!(world.next_plan().1.dial[0].1.addresses[0], target(peer, 99).addresses[0]);
}

#[test]
fn a_flood_of_announcements_pushes_out_no_node_that_has_worked() {
    let mut world = World::knowing(1, Origin::Found);
    let (known, peer) = world.connect()[0];
    world.mesh.ended(known, Ending::Failed, world.now);
    (0..1100).for_each(|_| world.mesh.learn(target(PeerId::random(), 1), Origin::Found, world.now));
    let targets = world.mesh.targets();
    assert_eq!((targets.len(), targets[0].0), (1024, Some(peer)));
}
