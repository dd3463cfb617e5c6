//! What the people who run a collection do: renewals, redos, upgrades, and their mistakes.

use bayou_certs::Terms;

use super::Simulation;
use crate::{Error, Host, Level, MemberState, Redoing, Result, View};

const START_SECS: u64 = 1_800_000_000;
const DAY_SECS: u64 = 24 * 3600;
/// When every certificate ends that ends at all.
pub(super) const EXPIRY_SECS: u64 = START_SECS + 20 * DAY_SECS;

impl Simulation {
    /// One step of the life of certificates that expire: they are issued, run out, and are renewed.
    pub(super) fn age_certificates(&mut self, node: usize) -> Result<()> {
        let is_expiring = self.world.replica(node).certificate().expires().is_some();
        match self.random.u8(..4) {
            0 if self.has_expiring_certificates() => {
                self.promises.expiry.has_come = true;
                self.set_clocks_right();
                Ok(())
            }
            0 | 1 if is_expiring => self.renew(node),
            _ if is_expiring => self.write(node),
            _ => self.join_until_expiry(node),
        }
    }

    fn join_until_expiry(&mut self, via: usize) -> Result<()> {
        self.check_room()?;
        if self.promises.expiry.has_come {
            return Err(Error::invalid("such a certificate would have expired"));
        }
        let node =
            self.world.add_granted(&Terms { expires: Some(EXPIRY_SECS), ..Terms::default() });
        self.check_all();
        let wire = self.world.connect(node, via, crate::testing::Line::LAN);
        let synced = self.level(wire, |_| true);
        self.world.cut(wire);
        self.check_all();
        synced.and_then(|()| self.write(node))
    }

    pub(super) fn has_expiring_certificates(&self) -> bool {
        (0..self.world.nodes.len())
            .any(|node| self.world.replica(node).certificate().expires().is_some())
    }

    pub(super) fn set_clocks_right(&mut self) {
        let secs =
            if self.promises.expiry.has_come { EXPIRY_SECS + 5 * DAY_SECS } else { START_SECS };
        (0..self.world.nodes.len()).for_each(|node| self.world.set_wall_clock(node, secs));
    }

    /// The new certificate is made offline, or by another replica, which records it.
    pub(super) fn renew(&mut self, node: usize) -> Result<()> {
        let (device, issuer, key) =
            (self.world.device(node), self.any_node(), self.world.root_key.clone());
        let chain = if issuer != node && self.random.bool() {
            self.world
                .with_replica(issuer, |replica| replica.grant(device, &Terms::default(), Some(key)))
                .ok()
        } else {
            None
        };
        self.check_all();
        let chain = chain.unwrap_or_else(|| self.world.grant(device, &Terms::default()));
        let is_alone = self.world.nodes[node].wires.is_empty() && self.parcels.is_empty();
        let unsent = self.promises.only_at(node);
        self.world.with_replica(node, |replica| replica.renew(chain))?;
        self.promises.expiry.renewed.extend(unsent.into_iter().filter(|_| is_alone));
        Ok(())
    }

    /// Makes again this device's own conflicts, or some of anybody's.
    pub(super) fn redo(&mut self, node: usize) -> Result<()> {
        let (device, reader) = (self.world.device(node), self.world.replica(node).reader());
        let redos = reader.read(View::Full, |reading| {
            if self.random.u8(..3) == 0 {
                return reading.redo_own(device);
            }
            let ids =
                reading.committed_conflicts()?.into_iter().filter(|_| self.random.u8(..4) > 0);
            Ok(ids.filter_map(|id| reading.redo(&[id]).ok()).flatten().collect())
        })?;
        let due = |redoing| if let Redoing::Due(draft) = redoing { Some(draft) } else { None };
        // The model knows the actions, and not what a lost chain's rows and procedures are listed as.
        let drafts = Vec::from_iter(
            redos
                .into_iter()
                .filter_map(due)
                .filter(|draft| self.promises.is_redo_of_action(draft)),
        );
        if drafts.is_empty() {
            return Err(Error::not_found("nothing is listed"));
        }
        self.world.save(node, drafts).map(drop)
    }

    pub(super) fn is_old_build(&self, node: usize) -> bool {
        self.world.nodes[node].host.reach() < Level::NEWEST
    }

    /// Replaces a node's binary, or raises the collection's level.
    pub(super) fn upgrade(&mut self, node: usize) -> Result<()> {
        if self.is_old_build(node) && self.random.bool() {
            return self.replace_binary(node);
        }
        let (primary, force) = (self.any_primary().unwrap_or(node), self.random.bool());
        let before = self.world.replica(primary).commit_level();
        if self.world.with_replica(primary, |replica| replica.upgrade(force))? == before {
            return Err(Error::invalid("there is no higher level"));
        }
        assert!(
            force || self.stranded_by(primary).is_empty(),
            "an upgrade that was not forced left a member behind"
        );
        Ok(())
    }

    /// The devices that `primary` knows as active members, and of which every copy runs an old build.
    pub(super) fn stranded_by(&self, primary: usize) -> Vec<bayou_certs::DeviceId> {
        let members = self.world.replica(primary).members().unwrap_or_default().into_iter();
        let is_old = |device: &_| {
            let copies = Vec::from_iter(
                (0..self.world.nodes.len()).filter(|node| self.world.device(*node) == *device),
            );
            !copies.is_empty() && copies.into_iter().all(|node| self.is_old_build(node))
        };
        members
            .filter(|member| member.state == MemberState::Active)
            .map(|member| member.device)
            .filter(is_old)
            .collect()
    }

    pub(super) fn replace_binary(&mut self, node: usize) -> Result<()> {
        self.world.stop(node);
        self.world.set_build(node, Level::NEWEST);
        self.restart(node)
    }

    /// Someone sets up a replacement box with the same root key and name.
    pub(super) fn init_again(&mut self, _: usize) -> Result<()> {
        self.check_room()?;
        self.promises.is_disturbed = true;
        self.world.add_founder([Level::ONE, Level::NEWEST][self.random.usize(..2)]);
        Ok(())
    }

    pub(super) fn give_way(&mut self, node: usize) -> Result<()> {
        let holder = (0..self.world.nodes.len()).find(|node| self.holds_out(*node)).unwrap_or(node);
        self.give_way_at(holder)
    }

    pub(super) fn give_way_at(&mut self, node: usize) -> Result<()> {
        // It may have reached the disk even if it fails.
        if self.holds_out(node) {
            self.promises.giving_way.insert(node);
        }
        self.world.with_replica(node, |replica| replica.give_way())
    }

    pub(super) fn holds_out(&self, node: usize) -> bool {
        self.world.replica(node).holds_out()
    }
}
