//! Real engines in a simulated mesh: each node dials four others at random, over links of 5 ms.

use std::collections::VecDeque;

use bayou::Write;
use bayou_core::testing::{Line, World};

use crate::report::number;
use crate::{Bench, Result};

const LINE: Line = Line { latency_us: 5_000, bytes_per_second: 12_500_000, ..Line::LAN };
const DIALED: usize = 4;
const WRITERS: usize = 10;

fn put(key: usize) -> Write {
    Write::new().put(
        "t",
        &key.to_string(),
        &crate::workload::letters(&mut fastrand::Rng::with_seed(key as u64), 100),
    )
}

/// A mesh in which every join has committed everywhere, and each node's hops from the primary.
fn settled_mesh(nodes: usize) -> Result<(World, Vec<usize>)> {
    let (mut world, mut random) = (World::new(1, nodes), fastrand::Rng::with_seed(1));
    world.listening = false;
    for node in 1..nodes {
        world.hand_run(node, 0);
    }
    world.compact(0, 0)?;
    (1..nodes).try_for_each(|node| world.sync(node, 0).map(drop))?;
    let mut neighbours = vec![Vec::new(); nodes];
    for node in 0..nodes {
        for other in random.choose_multiple(
            (0..nodes).filter(|other| *other != node && !neighbours[node].contains(other)),
            DIALED,
        ) {
            world.connect(node, other, LINE);
            neighbours[node].push(other);
            neighbours[other].push(node);
        }
    }
    world.run_until_quiet();
    let (mut hops, mut reached) = (vec![usize::MAX; nodes], VecDeque::from([(0, 0)]));
    while let Some((node, count)) = reached.pop_front() {
        if hops[node] == usize::MAX {
            hops[node] = count;
            reached.extend(neighbours[node].iter().map(|other| (*other, count + 1)));
        }
    }
    Ok((world, hops))
}

/// The simulated milliseconds until each of `nodes` has this many commits.
fn wait_for_commits(world: &mut World, nodes: std::ops::Range<usize>, csn: u64) -> f64 {
    let start_us = world.now_us();
    for node in nodes {
        while world.csn(node) < csn {
            assert!(world.step(start_us + 60_000_000), "the mesh does not converge");
        }
    }
    (world.now_us() - start_us) as f64 / 1e3
}

pub fn measure(bench: &mut Bench) -> Result<()> {
    for nodes in [10, 100, 1000] {
        let (mut world, hops) = settled_mesh(nodes)?;
        let received =
            |world: &World| (0..nodes).map(|node| world.status(node).writes_received).sum::<u64>();
        let (csn, sent, arrivals) = (world.csn(0), world.sent_bytes, received(&world));
        (0..WRITERS).for_each(|writer| _ = world.write(writer * nodes / WRITERS, put(writer)));
        let time_ms = wait_for_commits(&mut world, 0..nodes, csn + WRITERS as u64);
        world.run_until_quiet();
        let (bytes, arrivals) = (
            (world.sent_bytes - sent) as f64 / nodes as f64,
            (received(&world) - arrivals) as f64 / (WRITERS * (nodes - 1)) as f64,
        );
        let result = format!(
            "{} ms, {} kB sent by each, {arrivals:.2} arrivals a write",
            number(time_ms),
            number(bytes / 1e3)
        );
        bench
            .report
            .fact(&format!("Ten writes committed on all of {nodes} simulated nodes"), &result);
        if nodes == 1000 {
            let mut delays = Vec::new();
            for node in (1..).map_while(|count| hops.iter().position(|hops| *hops == count)) {
                let csn = world.csn(node);
                world.write(node, put(node));
                delays
                    .push(format!("{:.0}", wait_for_commits(&mut world, node..node + 1, csn + 1)));
                world.run_until_quiet();
            }
            bench.report.fact(
                "Write to commit at its author, 1, 2, 3… hops from the primary",
                &format!("{} ms", delays.join(", ")),
            );
        }
    }
    Ok(())
}
