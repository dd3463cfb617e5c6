//! Ends a run: mends every fault, and expects the replicas to agree and go quiet.

use std::collections::BTreeSet;

use super::{Simulation, Tally};
use crate::testing::Line;
use crate::{Level, View};

impl Simulation {
    /// Connects all that can still take part, and replaces the primary only if there is none among them.
    pub(super) fn heal(&mut self, tally: &mut Tally) {
        self.world.open_wires().into_iter().for_each(|wire| self.world.cut(wire));
        for node in 0..self.world.nodes.len() {
            self.world.disk(node).mend();
            // A retirement that failed may have reached the disk all the same.
            self.world.with_replica(node, |replica| replica.refresh()).unwrap();
        }
        let is_live = |node: &usize| {
            let replica = self.world.replica(*node);
            !replica.has_left()
                && !self
                    .revocations
                    .iter()
                    .any(|revocation| revocation.voids(replica.certificate()))
        };
        let live: Vec<usize> = (0..self.world.nodes.len()).filter(is_live).collect();
        if live.iter().map(|node| self.world.device(*node)).collect::<BTreeSet<_>>().len() < 2 {
            return;
        }
        self.prepare(&live);
        self.reconnect(&live, tally);
        // An upgrade that was tentative may have committed only now.
        if self.is_upgraded() && live.iter().any(|node| self.is_old_build(*node)) {
            self.prepare(&live);
            self.reconnect(&live, tally);
        }
        // A take-over from a chain that is behind can itself lose, so it may take more than one.
        for _ in 0..live.len() {
            let mut alarmed = live.clone();
            alarmed.retain(|node| {
                (self.promises.has_wrong_digest && self.audit(*node))
                    || self.world.replica(*node).alarms().next().is_some()
            });
            if alarmed.is_empty() && live.iter().any(|node| self.is_primary(*node)) {
                break;
            }
            let Some(node) =
                alarmed.iter().chain(&live).copied().find(|node| self.take_over(*node).is_ok())
            else {
                return;
            };
            self.trace(format_args!("healing take-over at {node}"));
            *tally.entry("take-over to heal").or_default() += 1;
            self.reconnect(&live, tally);
        }
        // An upgrade that was asked for again may have been denied.
        if live.iter().any(|node| self.world.replica(*node).has_lost_level())
            && let Some(&primary) = live.iter().find(|node| self.is_primary(**node))
        {
            *tally.entry("upgrade to heal").or_default() += 1;
            assert!(self.promises.is_disturbed, "the level was lost, and no chain was");
            let upgraded = self.world.with_replica(primary, |replica| replica.upgrade(true));
            self.trace(format_args!("healing upgrade at {primary}: {upgraded:?}"));
            self.settle();
        }
        let owed = self.gather_clients(live[0]);
        self.settle();
        self.check_agreement(&live, tally);
        assert!(owed.is_subset(&self.promises.accounted(live[0])), "a client's write vanished");
    }

    fn is_upgraded(&self) -> bool {
        (0..self.world.nodes.len()).any(|node| self.world.replica(node).level() > Level::ONE)
    }

    /// Renews what expires, and replaces old builds if any replica has left them behind.
    fn prepare(&mut self, live: &[usize]) {
        if self.has_expiring_certificates() {
            self.set_clocks_right();
        }
        let is_upgraded = self.is_upgraded();
        for &node in live {
            self.check_all();
            if self.world.replica(node).certificate().expires().is_some() {
                self.renew(node).unwrap();
            }
            self.check_all();
            if is_upgraded && self.is_old_build(node) {
                self.replace_binary(node).unwrap();
            }
        }
    }

    /// Connects everyone afresh, and settles each standoff: perhaps the first in favour of who holds out.
    fn reconnect(&mut self, live: &[usize], tally: &mut Tally) {
        for round in 0..4 * live.len() {
            self.world.open_wires().into_iter().for_each(|wire| self.world.cut(wire));
            for (index, &node) in live.iter().enumerate() {
                for &other in &live[..index] {
                    if self.world.device(other) != self.world.device(node) {
                        self.world.connect(node, other, Line::LAN);
                    }
                }
            }
            self.settle();
            let holders = Vec::from_iter(live.iter().copied().filter(|node| self.holds_out(*node)));
            let was_refused = live
                .iter()
                .any(|node| self.world.nodes[*node].wires.len() < self.peers_among(*node, live));
            if holders.is_empty() && (round > 0 || !was_refused) {
                return;
            }
            *tally.entry("standoff").or_default() += u64::from(!holders.is_empty());
            let keeps = round == 0 && self.random.bool();
            if !(keeps && holders.first().is_some_and(|node| self.take_over(*node).is_ok())) {
                holders.into_iter().for_each(|node| self.give_way_at(node).unwrap());
            }
            self.trace(format_args!("settled a standoff"));
        }
        panic!("standoffs do not end");
    }

    fn peers_among(&self, node: usize, live: &[usize]) -> usize {
        live.iter().filter(|other| self.world.device(**other) != self.world.device(node)).count()
    }

    fn settle(&mut self) {
        self.check_all();
        for _ in 0..20 {
            let before = self.world.sent_bytes;
            self.run_for(5_000_000);
            self.trace(format_args!("settling"));
            if self.world.sent_bytes == before {
                return;
            }
        }
        panic!("the network does not go quiet");
    }

    fn check_agreement(&mut self, live: &[usize], tally: &mut Tally) {
        let first = self.world.replica(live[0]);
        for &node in live {
            let replica = self.world.replica(node);
            assert_eq!(
                replica.last_commit(),
                first.last_commit(),
                "nodes {node} and {} end on different commits",
                live[0]
            );
            assert_eq!(replica.backlog().writes(), 0, "node {node} ends with tentative writes");
            assert_eq!(
                replica.revoked().ids(),
                first.revoked().ids(),
                "node {node} ends with other revocations"
            );
            let verified = replica.reader().read(View::Full, |reading| reading.verify());
            assert_eq!(verified.err(), None, "node {node} fails verification");
            *tally.entry("ended past compacted blocks").or_default() +=
                u64::from(replica.moment().unwrap().chain.base().height > 0);
        }
        *tally.entry("converged").or_default() += 1;
        *tally.entry("forked").or_default() += u64::from(self.promises.has_seen_fork());
    }
}
