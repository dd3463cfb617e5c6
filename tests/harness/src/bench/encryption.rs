//! What a store key costs: the same work on plain and on encrypted nodes, in turns.

use std::time::Instant;

use crate::local::put_each;
use crate::report::Target::{self, AtLeast};
use crate::sync::{NODES, opening, prepare, sync_once};
use crate::workload::{COLLECTION, Load, copy_dir, encrypted, median, members, open, time};
use crate::{Bench, Result};

/// It may take 30% longer.
const TARGET: Target = AtLeast(0.77);

pub async fn measure(bench: &mut Bench) -> Result<()> {
    let in_order = Load::of(100_000);
    for (keys, load) in
        [("in order", in_order), ("in random order", Load { is_shuffled: true, ..in_order })]
    {
        let dirs = [prepare(bench, load, 0).await?, prepare(bench, load, 0).await?];
        NODES.iter().try_for_each(|name| encrypted(&dirs[1].path().join(name)).map(drop))?;
        let mut rates = [Vec::new(), Vec::new()];
        for turn in 0..18 {
            let copy = bench.dir()?;
            copy_dir(dirs[turn % 2].path(), copy.path())?;
            rates[turn % 2].push(sync_once(copy.path(), load, 0, 1)?.rate);
        }
        report(bench, &format!("first sync of 100,000, keys {keys}"), rates);
    }
    for (place, name) in [("the primary", NODES[0]), ("a replica", NODES[1])] {
        report(
            bench,
            &format!("durable writes on {place}, one writer"),
            write_in_turns(bench, name).await?,
        );
    }
    let dir = prepare(bench, Load::of(1_000_000), 0).await?;
    sync_once(dir.path(), Load::of(1_000_000), 0, 1)?;
    let replica = dir.path().join(NODES[1]);
    let seconds = time(|| encrypted(&replica).map(drop))?;
    bench.report.limit("Encrypting a replica of 1,000,000 rows", (seconds, " s"), Target::None);
    opening(bench, &replica)
}

async fn write_in_turns(bench: &Bench, name: &str) -> Result<[Vec<f64>; 2]> {
    const EACH: u64 = 256;
    let dirs = [bench.dir()?, bench.dir()?];
    for dir in &dirs {
        members(dir.path(), NODES).await?;
    }
    let nodes = [open(&dirs[0].path().join(name))?, encrypted(&dirs[1].path().join(name))?];
    let mut rates = [Vec::new(), Vec::new()];
    for turn in 0..30 {
        let (collection, start) =
            (nodes[turn as usize % 2].collection(COLLECTION)?, Instant::now());
        put_each(&collection, turn * EACH..(turn + 1) * EACH).await?;
        rates[turn as usize % 2].push(EACH as f64 / start.elapsed().as_secs_f64());
    }
    Ok(rates)
}

fn report(bench: &Bench, work: &str, rates: [Vec<f64>; 2]) {
    let [plain, encrypted] = rates.map(median);
    bench.report.ratio(
        &format!("Encrypted: {work}"),
        (encrypted, "/s"),
        ("plain", Some(plain)),
        TARGET,
    );
}
