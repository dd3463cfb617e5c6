//! Draws writes and faults from one seed, checks the promises after every step, then heals
//! everything and expects all replicas to agree and go quiet.

mod clients;
mod damage;
mod heal;
mod operators;
mod rebuild;

use std::collections::BTreeMap;

use bayou_certs::{Certificate, Revocation, Terms};

use self::clients::Roamer;
use super::model::{Action, REBOOK, TAKE};
use super::promises::Promises;
use super::visits::Visits;
use super::{Files, Line, MemoryDisk, Wire, World};
use crate::{Draft, Error, Level, Result, Retention, Write};

/// Most runs are short, since many short ones find more than a few long ones in the same time.
const STEPS: std::ops::Range<usize> = 10..30;
const LONG_RUN_STEPS: std::ops::Range<usize> = 30..80;
const MOST_NODES: usize = 6;
/// Replicas that keep each other busy must fail the run, not make it endless.
const MOST_EVENTS_IN_A_PAUSE: usize = 5_000;
/// One seed in this many also checks progress over a bad link.
const VISITS_EVERY: u64 = 16;
const YEAR_2099_SECS: u64 = 4_070_908_800;

/// What may happen beside writes and syncs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Faults {
    /// Nothing, so all goes into ordering, undo and redo.
    None,
    /// Each seed draws its own mix of everything.
    Mixed,
}

/// How often each thing happened.
pub type Tally = BTreeMap<&'static str, u64>;

type Step = (&'static str, u32, fn(&mut Simulation, usize) -> Result<()>);

/// Each with its name and weight.
const EVERYDAY: [Step; 5] = [
    ("write", 30, Simulation::write),
    ("connect", 6, Simulation::connect),
    ("cut", 6, Simulation::cut),
    ("sync", 10, Simulation::sync),
    ("index", 2, Simulation::change_index),
];
const FAULTS: [Step; 24] = [
    ("bundle", 4, Simulation::bundle),
    ("compact", 5, Simulation::compact),
    ("join", 2, Simulation::join),
    ("retire", 2, Simulation::retire),
    ("revoke", 2, Simulation::revoke),
    ("hand-over", 3, Simulation::hand_over),
    ("take-over", 2, Simulation::take_over),
    ("clock jump", 3, Simulation::jump_clock),
    ("backup or restore", 6, Simulation::back_up_or_restore),
    ("copied directory", 2, |simulation, node| simulation.copy(node, false)),
    ("cloned machine", 2, |simulation, node| simulation.copy(node, true)),
    ("rebuild", 5, Simulation::rebuild),
    ("misread page", 4, Simulation::misread_page),
    ("wrong digest", 2, Simulation::sign_wrong_digest),
    ("certificates", 16, Simulation::age_certificates),
    ("redo", 12, Simulation::redo),
    ("upgrade", 4, Simulation::upgrade),
    ("second init", 1, Simulation::init_again),
    ("give way", 2, Simulation::give_way),
    ("client", 30, Simulation::use_client),
    ("restart", 2, |simulation, node| simulation.restart(node)),
    ("crash", 3, Simulation::crash),
    ("power loss", 4, Simulation::lose_power),
    ("I/O error", 4, Simulation::fail_disk),
];

struct Simulation {
    world: World,
    promises: Promises,
    random: fastrand::Rng,
    revocations: Vec<Revocation>,
    backups: BTreeMap<usize, Files>,
    /// Bundles' parts that are still on their way, each with its reader.
    parcels: Vec<(usize, Vec<u8>)>,
    clients: Vec<Roamer>,
    next_by: u64,
    is_tracing: bool,
}

/// Panics if a promise is broken. `BAYOU_TRACE=1` prints each step.
pub fn simulate(seed: u64, faults: Faults, tally: &mut Tally) {
    struct Witness(u64);
    impl Drop for Witness {
        fn drop(&mut self) {
            if std::thread::panicking() {
                eprintln!("the simulation failed with seed {}", self.0);
            }
        }
    }
    let (_witness, mut random) = (Witness(seed), fastrand::Rng::with_seed(seed));
    if faults == Faults::Mixed && seed % VISITS_EVERY == VISITS_EVERY - 1 {
        let effort = Visits::draw(&mut random).play(seed);
        *tally.entry("short visit").or_default() += effort.visits;
    }
    // Leaving most kinds of fault out of each run lets the others go deeper.
    let chosen = FAULTS.into_iter().filter(|_| faults == Faults::Mixed && random.u8(..5) < 2);
    let steps: Vec<Step> = EVERYDAY
        .into_iter()
        .chain(chosen)
        .flat_map(|step| std::iter::repeat_n(step, step.1 as usize))
        .collect();
    let (mut simulation, panics) = (Simulation::new(random), super::caught_panics());
    let is_long = faults == Faults::None || simulation.random.u8(..8) == 0;
    for _ in 0..simulation.random.usize(if is_long { LONG_RUN_STEPS } else { STEPS }) {
        let ((name, _, step), node) =
            (steps[simulation.random.usize(..steps.len())], simulation.any_node());
        let result = step(&mut simulation, node);
        simulation.trace(format_args!("{name} at {node}: {result:?}"));
        *tally.entry(name).or_default() += u64::from(result.is_ok());
        assert!(
            result.as_ref().err().is_none_or(|error| {
                !error.to_string().contains("damaged") || simulation.promises.has_planted(error)
            }),
            "{name} at node {node}: {result:?}"
        );
        simulation.check_all();
        let pause_us = [0, 2_000, 20_000, 300_000][simulation.random.usize(..4)];
        simulation.run_for(pause_us);
    }
    simulation.heal(tally);
    simulation.promises.check_order();
    assert_eq!(super::caught_panics(), panics, "a panic was caught");
}

impl Simulation {
    fn new(mut random: fastrand::Rng) -> Self {
        let cache_bytes = [256 << 10, 16 << 20][random.usize(..2)];
        let level = if random.u8(..3) == 0 { Level::ONE } else { Level::NEWEST };
        let (seed, is_encrypted) = (random.u64(..), random.bool());
        let mut world =
            World::with(seed, 1, Retention::default(), cache_bytes, level, is_encrypted);
        for _ in 0..random.usize(1..4) {
            if level == Level::ONE && random.bool() {
                world.add_old_build();
            } else {
                world.add_granted(&Terms::default());
            }
        }
        if random.bool() {
            // The states here are small. With these, they are cut in the middle, and mended.
            (0..world.nodes.len()).for_each(|node| world.set_least_parcel(node, 512));
        }
        let procedures = [("rebook", REBOOK), ("take", TAKE)]
            .map(|(name, source)| Draft::add_procedure(name, source).unwrap());
        world.save(0, procedures.into()).unwrap();
        (1..world.nodes.len())
            .filter(|_| random.u8(..8) > 0)
            .for_each(|node| _ = world.sync(node, 0).unwrap());
        let is_tracing = std::env::var_os("BAYOU_TRACE").is_some();
        let mut simulation = Self {
            world,
            promises: Promises::default(),
            random,
            revocations: Vec::new(),
            backups: BTreeMap::new(),
            parcels: Vec::new(),
            clients: Vec::new(),
            next_by: 0,
            is_tracing,
        };
        simulation.check_all();
        simulation
    }

    fn trace(&self, text: std::fmt::Arguments) {
        if self.is_tracing {
            let state = |node| {
                let replica = self.world.replica(node);
                let last = replica.last_commit();
                format!(
                    "L{} {}.{}/{}#{:02x}+{}",
                    replica.commit_level(),
                    last.term.epoch,
                    last.term.hand_overs,
                    last.csn,
                    last.hash[0],
                    replica.backlog().writes()
                )
            };
            eprintln!(
                "{text}\n    {:?}",
                (0..self.world.nodes.len()).map(state).collect::<Vec<_>>()
            );
        }
    }

    fn any_node(&mut self) -> usize {
        self.random.usize(..self.world.nodes.len())
    }

    fn other_node(&mut self, node: usize) -> Result<usize> {
        let others: Vec<usize> = (0..self.world.nodes.len())
            .filter(|other| self.world.device(*other) != self.world.device(node))
            .collect();
        self.random.choice(others).ok_or_else(|| Error::not_found("there is no other device"))
    }

    fn check_all(&mut self) {
        (0..self.world.nodes.len()).for_each(|node| self.promises.check(&mut self.world, node));
    }

    /// Checks after every event, since a block must be seen before a rival replaces it.
    fn run_for(&mut self, duration_us: u64) {
        let end_us = self.world.now_us() + duration_us;
        let mut events = 0;
        while self.world.step(end_us) {
            events += 1;
            assert!(events < MOST_EVENTS_IN_A_PAUSE, "the network does not go quiet");
            self.check_all();
        }

        self.world.run_for(end_us - self.world.now_us());
    }

    /// Waits until a wire's ends hold the same, and checks the nodes that `is_watched` picks meanwhile.
    fn level(&mut self, wire: Wire, is_watched: impl Fn(usize) -> bool) -> Result<()> {
        let check = |world: &mut World| {
            let watched = (0..world.nodes.len()).filter(|node| is_watched(*node));
            watched.for_each(|node| self.promises.check(world, node))
        };
        self.world.level_watched(wire, 5_000_000, check).map(drop)
    }

    fn draw_writes(&mut self, node: usize) -> Result<(Vec<Action>, Vec<Write>, Vec<Draft>)> {
        let count = if self.random.u8(..4) == 0 { self.random.u64(2..6) } else { 1 };
        let actions: Vec<Action> = (0..count)
            .map(|index| Action::random(&mut self.random, self.next_by + index))
            .collect();
        self.next_by += count;
        let writes = Vec::from_iter(actions.iter().map(Action::write));
        let drafts = self.world.replica(node).reader().draft(&writes)?;
        Ok((actions, writes, drafts))
    }

    fn write(&mut self, node: usize) -> Result<()> {
        let (actions, _, drafts) = self.draw_writes(node)?;
        self.promises.expect(node, actions, &drafts);
        self.world.save(node, drafts.clone())?;
        self.promises.acknowledged(node, &drafts);
        Ok(())
    }

    fn change_index(&mut self, node: usize) -> Result<()> {
        let (table, columns): (_, &[&str]) =
            [("rooms", &["day"][..]), ("rooms", &["day", "start"]), ("stock", &["count"])]
                [self.random.usize(..3)];
        let draft = if self.random.u8(..3) > 0 {
            Draft::add_index(table, columns)
        } else {
            Draft::remove_index(table, columns)
        };
        self.world.save(node, vec![draft?]).map(drop)
    }

    fn line(&mut self) -> Line {
        let lan = Line { latency_us: self.random.u64(100..8_000), ..Line::LAN };
        let line = match self.random.u8(..6) {
            0 => Line::BLUETOOTH,
            1 => Line { bytes_per_second: 2_000 << self.random.u8(..12), ..lan },
            _ => lan,
        };
        match self.random.u8(..8) {
            0 => Line { frames: Some(self.random.usize(1..24)), ..line },
            1 | 2 => Line { bytes: Some(self.random.usize(1..8_000)), ..line },
            _ => line,
        }
    }

    fn connect(&mut self, node: usize) -> Result<()> {
        let (other, line) = (self.other_node(node)?, self.line());
        self.world.connect(node, other, line);
        Ok(())
    }

    /// One wire, or as a partition all of them.
    fn cut(&mut self, _: usize) -> Result<()> {
        let mut wires = self.world.open_wires();
        self.random.shuffle(&mut wires);
        wires.truncate(if self.random.bool() { 1 } else { usize::MAX });
        wires.into_iter().for_each(|wire| self.world.cut(wire));
        Ok(())
    }

    fn sync(&mut self, node: usize) -> Result<()> {
        let (other, line) = (self.other_node(node)?, self.line());
        let wire = self.world.connect(node, other, line);
        self.run_for(20 * line.latency_us);
        self.world.cut(wire);
        Ok(())
    }

    /// Makes a bundle, and applies some of the parts that are about, in any order and perhaps twice.
    fn bundle(&mut self, node: usize) -> Result<()> {
        let reader = self.other_node(node)?;
        let since = self.world.with_engine(reader, |engine, id| engine.summary(id))?;
        let (since, part_bytes) =
            (self.random.bool().then_some(since.as_str()), self.random.usize(2_500..8_000));
        let parts = self.world.bundle(node, reader, since, part_bytes)?;
        self.parcels.extend(parts.into_iter().map(|part| (reader, part)));
        for (reader, part) in std::mem::take(&mut self.parcels) {
            if self.random.u8(..6) > 0 {
                let applied = self.world.apply_part(reader, &part);
                self.trace(format_args!("  part for {reader}: {applied:?}"));
                self.check_all();
            }
            if self.random.u8(..5) == 0 {
                self.parcels.push((reader, part));
            }
        }
        Ok(())
    }

    fn compact(&mut self, node: usize) -> Result<()> {
        let keep = self.random.u64(..6);
        self.world.compact(node, keep)?;
        if self.random.u8(..4) == 0 {
            self.world.with_replica(node, |replica| replica.shrink())
        } else {
            Ok(())
        }
    }

    fn check_room(&self) -> Result<()> {
        if self.world.nodes.len() < MOST_NODES {
            Ok(())
        } else {
            Err(Error::invalid("there are enough nodes"))
        }
    }

    /// By delegation if this node may delegate, and else by a grant.
    fn join(&mut self, node: usize) -> Result<()> {
        self.check_room()?;
        let (key, terms) =
            (self.world.new_key(), Terms { delegate: self.random.bool(), ..Terms::default() });
        let chain: Certificate = self
            .world
            .with_replica(node, |replica| replica.grant(key.id(), &terms, None))
            .unwrap_or_else(|_| self.world.grant(key.id(), &terms));
        self.world.add_member(key, chain);
        Ok(())
    }

    fn retire(&mut self, node: usize) -> Result<()> {
        let heir = self.other_node(node)?;
        let (device, wire) = (self.world.device(heir), self.world.connect(node, heir, Line::LAN));
        self.level(wire, |_| true)?;
        self.world.with_engine(node, |engine, id| engine.begin_retiring(id, device))?;
        self.check_all();
        let owed = self.promises.accounted(node);
        self.level(wire, |_| true)?;
        self.world.with_engine(node, |engine, id| engine.finish_retiring(id, device))?;
        self.check_all();
        let is_handed_on = owed.is_subset(&self.promises.accounted(heir));
        assert!(
            is_handed_on || self.promises.is_disturbed,
            "node {node} retired, but its heir lacks some of its writes"
        );
        Ok(())
    }

    fn revoke(&mut self, node: usize) -> Result<()> {
        let (target, world) = (self.other_node(node)?, &mut self.world);
        let revocation = Revocation::issue(
            &world.root,
            &world.root_key,
            None,
            &[world.replica(target).certificate().clone()],
        )?;
        self.promises.has_revocations = true;
        self.revocations.push(revocation.clone());
        world.with_replica(node, |replica| replica.add_revocations(vec![revocation]))
    }

    fn hand_over(&mut self, node: usize) -> Result<()> {
        let primary = self.any_primary().unwrap_or(node);
        let successor = self.other_node(primary)?;
        let (successor, level) =
            (self.world.device(successor), self.world.replica(primary).commit_level());
        let is_stranded = level > Level::ONE && self.stranded_by(primary).contains(&successor);
        self.world.with_replica(primary, |replica| replica.hand_over(successor))?;
        assert!(!is_stranded, "the role went to a build that cannot follow");
        Ok(())
    }

    fn any_primary(&self) -> Option<usize> {
        (0..self.world.nodes.len()).find(|node| self.is_primary(*node))
    }

    fn is_primary(&self, node: usize) -> bool {
        self.world.replica(node).primary() == Some(self.world.device(node))
    }

    fn take_over(&mut self, node: usize) -> Result<()> {
        let has_commits = self.world.replica(node).last_commit().height > 0;
        // A failing disk may hold a commit that the replica does not know of yet.
        self.promises.is_disturbed |= has_commits || self.world.replica(node).store().is_broken();
        let root_key = self.world.root_key.clone();
        self.world.with_replica(node, |replica| replica.take_over(&root_key))?;
        assert!(self.promises.is_disturbed, "node {node} took over, though it has no commit");
        Ok(())
    }

    fn jump_clock(&mut self, node: usize) -> Result<()> {
        let secs = [0, 1_799_999_000, 1_800_000_000, 1_800_900_000, YEAR_2099_SECS]
            [self.random.usize(..5)];
        self.world.set_wall_clock(node, secs);
        self.promises.expiry.clocks_ahead.extend((secs >= operators::EXPIRY_SECS).then_some(node));
        Ok(())
    }

    fn back_up_or_restore(&mut self, node: usize) -> Result<()> {
        let Some((node, backup)) = self.backups.pop_first() else {
            self.backups.insert(node, self.world.disk(node).files());
            return Ok(());
        };
        // Any node may have been the primary then, or become it by a hand-over that it has already answered.
        (self.promises.is_disturbed, self.promises.has_twins) = (true, true);
        self.promises.forget(node);
        if !(self.random.bool() && self.restore_without_journal(node, &backup)) {
            self.world.restore(node, backup);
        }
        self.world.take_events(node);
        Ok(())
    }

    /// Puts back only the redb file, beside whatever journal is there, and says whether that opens.
    ///
    /// It is refused only if the journal starts with a torn record, behind which lie some of the
    /// file's own. Nothing can tell that from damage.
    fn restore_without_journal(&mut self, node: usize, [store, _]: &Files) -> bool {
        self.world.disk(node).crash();
        let [_, journal] = self.world.disk(node).files();
        self.world.stop(node);
        self.world.nodes[node].disk = MemoryDisk::holding([store.clone(), journal]);
        let refusal = self.world.start(node).err();
        refusal
            .inspect(|error| {
                assert!(error.to_string().contains("a record of the journal"), "{error}")
            })
            .is_none()
    }

    fn copy(&mut self, node: usize, with_markers: bool) -> Result<()> {
        self.check_room()?;
        (self.promises.is_disturbed, self.promises.has_twins) = (true, true);
        self.promises.may_fork |= with_markers;
        let copy = self.world.copy_node(node, with_markers);
        if self.promises.giving_way.contains(&node) {
            self.promises.giving_way.insert(copy);
        }
        Ok(())
    }

    fn restart(&mut self, node: usize) -> Result<()> {
        self.world.stop(node);
        self.world.disk(node).mend();
        self.promises.restarted(node);
        self.world
            .start(node)
            .unwrap_or_else(|error| panic!("node {node} does not start again: {error}"));
        self.world.take_events(node);
        Ok(())
    }

    /// Half the time the end comes in the middle of a commit.
    fn die_writing(&mut self, node: usize) {
        if self.random.bool() {
            self.world.disk(node).fail_after(self.random.u32(..24), u32::MAX);
            // It may well fail, and then it is owed to nobody.
            let _ = self.write(node);
        }
    }

    fn crash(&mut self, node: usize) -> Result<()> {
        self.die_writing(node);
        self.world.disk(node).crash();
        self.restart(node)
    }

    fn lose_power(&mut self, node: usize) -> Result<()> {
        self.die_writing(node);
        self.world.disk(node).lose_power(&mut self.random);
        self.world.nodes[node].host.markers.lock().unwrap().clear();
        self.restart(node)
    }

    fn fail_disk(&mut self, node: usize) -> Result<()> {
        self.world.disk(node).fail_after(self.random.u32(..30), self.random.u32(1..4));
        Ok(())
    }
}
