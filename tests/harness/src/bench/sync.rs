//! Two processes on loopback, with their stores on disk.

use std::path::Path;
use std::time::Duration;

use bayou::{Node, Row};
use serde_json::json;

use crate::child::{Child, now_us};
use crate::report::Target::{self, AtLeast, AtMost};
use crate::workload::{COLLECTION, Load, copy_dir, median, members, open, time};
use crate::{Bench, Result, raw};

const ROWS: u64 = 100_000;
pub const NODES: [&str; 3] = ["primary", "first", "second"];
const MOST_MEGABYTES: f64 = 96.0;

pub struct Synced {
    pub rate: f64,
    bytes_each: f64,
    by_snapshot: bool,
    /// The most that the sender and the receiver had resident.
    megabytes: [f64; 2],
}

/// Fills one node's store. In memory if it can, where 100,000 commits take seconds.
pub async fn prepare(bench: &Bench, load: Load, author: usize) -> Result<tempfile::TempDir> {
    let dir = tempfile::tempdir_in("/dev/shm")
        .ok()
        .filter(|_| load.is_one_by_one)
        .map_or_else(|| bench.dir(), Ok)?;
    load.write_to(&members(dir.path(), NODES).await?[author].1).await?;
    Ok(dir)
}

/// Syncs the nodes in `dir` as they are, and checks that every row arrived.
pub fn sync_once(dir: &Path, load: Load, from: usize, to: usize) -> Result<Synced> {
    let mut sender = Child::start("serve", &dir.join(NODES[from]), "")?;
    let mut receiver = Child::start("sync", &dir.join(NODES[to]), &sender.line()?)?;
    let (seconds, bytes, by_snapshot) =
        (receiver.number()?, receiver.number()?, receiver.number()? > 0.0);
    let megabytes = [sender.memory("VmHWM")?, receiver.memory("VmHWM")?];
    sender.stop().and(receiver.stop())?;
    let counted: Vec<Row> = open(&dir.join(NODES[to]))?
        .collection(COLLECTION)?
        .query("SELECT count(*) AS rows FROM t", ())?;
    if counted[0].to_value() != json!({"rows": load.rows}) {
        return Err(format!("the receiver has {counted:?}").into());
    }
    Ok(Synced {
        rate: load.rows as f64 / seconds,
        bytes_each: bytes / load.rows as f64,
        by_snapshot,
        megabytes,
    })
}

/// The middle one of five runs, each on fresh copies, with the most memory that any took.
fn sync_copies(
    bench: &Bench,
    prepared: &Path,
    load: Load,
    from: usize,
    to: usize,
) -> Result<Synced> {
    let mut runs = Vec::new();
    for _ in 0..5 {
        let dir = bench.dir()?;
        copy_dir(prepared, dir.path())?;
        runs.push(sync_once(dir.path(), load, from, to)?);
    }
    runs.sort_by(|a, b| a.rate.total_cmp(&b.rate));
    let megabytes =
        [0, 1].map(|side| runs.iter().map(|run| run.megabytes[side]).fold(0.0, f64::max));
    Ok(Synced { megabytes, ..runs.swap_remove(2) })
}

pub async fn first_syncs(bench: &mut Bench) -> Result<()> {
    let (plain, alone) = (Load::of(ROWS), Load { is_one_by_one: true, ..Load::of(ROWS) });
    let shuffled = Load { is_shuffled: true, ..plain };
    // What is measured, the load, its author, the receiver, and the target against iroh-docs.
    for (work, load, from, to, target) in [
        ("committed", plain, 0, 1, AtLeast(40.0)),
        ("tentative", plain, 1, 2, AtLeast(20.0)),
        ("into the primary, committing", plain, 1, 0, AtLeast(20.0)),
        ("committed, keys in random order", shuffled, 0, 1, Target::None),
        ("tentative, keys in random order", shuffled, 1, 2, Target::None),
        ("each signed alone, committed", alone, 0, 1, AtLeast(20.0)),
        ("each signed alone, tentative", alone, 1, 2, AtLeast(3.0)),
    ] {
        let synced = sync_copies(bench, prepare(bench, load, from).await?.path(), load, from, to)?;
        let title = format!(
            "First sync of 100,000: {work}{}",
            if synced.by_snapshot { " (goes as a snapshot)" } else { "" }
        );
        bench.report.ratio(
            &title,
            (synced.rate, "/s"),
            ("iroh-docs", bench.figure("iroh-docs.rate")),
            target,
        );
        if work == "committed" {
            bench.report.ratio(
                "The same",
                (synced.rate, "/s"),
                ("Automerge", bench.figure("automerge.rate")),
                AtLeast(1.5),
            );
            bench.report.ratio(
                "The same",
                (synced.rate, "/s"),
                ("Loro", bench.figure("loro.rate")),
                Target::None,
            );
            bench.report.limit(
                "The same, bytes a write before encryption",
                (synced.bytes_each, " B"),
                AtMost(90.0),
            );
            bench.figures.insert("bayou.rate".into(), synced.rate);
        }
        bench.report.rates.push((format!("Bayou, {work}"), synced.rate));
    }
    for (name, label) in [
        ("loro", "Loro, unsigned, in memory"),
        ("automerge", "Automerge, unsigned, in memory"),
        ("iroh-docs", "iroh-docs, signed, on disk"),
    ] {
        bench
            .report
            .rates
            .extend(bench.figures.get(&format!("{name}.rate")).map(|rate| (label.into(), *rate)));
    }
    Ok(())
}

pub async fn large_syncs(bench: &mut Bench) -> Result<()> {
    for (work, load) in [
        ("1,000,000 rows", Load::of(1_000_000)),
        ("1 GB in 100,000 rows", Load { value_bytes: 10_000, ..Load::of(ROWS) }),
    ] {
        let dir = prepare(bench, load, 0).await?;
        let synced = if load.rows == ROWS {
            sync_once(dir.path(), load, 0, 1)?
        } else {
            sync_copies(bench, dir.path(), load, 0, 1)?
        };
        for (side, megabytes) in ["sender", "receiver"].into_iter().zip(synced.megabytes) {
            bench.report.limit(
                &format!("First sync of {work}: most resident, {side}"),
                (megabytes, " MB"),
                AtMost(MOST_MEGABYTES),
            );
        }
        if load.rows == ROWS {
            bench.report.limit(
                "The same, rate",
                (synced.rate * load.value_bytes as f64 / 1e6, " MB/s"),
                Target::None,
            );
        } else {
            let small = bench.figure("bayou.rate").map(|rate| 1e6 / rate);
            bench.report.ratio(
                "The same, time a row",
                (1e6 / synced.rate, " µs"),
                ("at 100,000", small),
                AtMost(1.5),
            );
            sync_once(dir.path(), load, 0, 1)?;
            opening(bench, &dir.path().join(NODES[1]))?;
        }
    }
    Ok(())
}

/// The file is in the system's cache, as it is when an app is started again.
pub fn opening(bench: &Bench, dir: &Path) -> Result<()> {
    for (is_killed, work, most_ms) in
        [(true, "after `kill -9`", 1000.0), (false, "after a clean stop", 50.0)]
    {
        if is_killed {
            Child::start("write", dir, "10000")?.line()?;
        }
        let mut opened = Child::start("open", dir, "")?;
        let title = format!(
            "Open to first row with 1,000,000 committed and 10,000 tentative writes, {work}"
        );
        bench.report.limit(&title, (opened.number()? * 1e3, " ms"), AtMost(most_ms));
        opened.stop()?;
    }
    Ok(())
}

pub async fn latency(bench: &mut Bench) -> Result<()> {
    const WRITES: u64 = 1000;
    /// Each write finds both sides idle, and so does each raw commit.
    const PAUSE: Duration = Duration::from_millis(2);
    for (author, work) in [(2, "a replica"), (0, "the primary")] {
        let dir = bench.dir()?;
        drop(members(dir.path(), NODES).await?);
        let mut redb = raw::Redb::create(&dir.path().join("raw"))?;
        let node = Node::open(dir.path().join(NODES[author]))?;
        let (collection, mut watcher) = (
            node.collection(COLLECTION)?,
            Child::start(
                "watch",
                &dir.path().join(NODES[1]),
                &crate::workload::listen(&node).await?,
            )?,
        );
        let (mut delays, mut commits) = (Vec::new(), Vec::new());
        collection.put("clock", "now", &json!({"at": 0})).await?;
        while watcher.number()? < now_us() / 2.0 {}
        for number in 0..WRITES {
            std::thread::sleep(PAUSE);
            collection.put("clock", "now", &json!({"at": now_us(), "v": "x".repeat(80)})).await?;
            delays.push(watcher.number()?);
            std::thread::sleep(PAUSE);
            commits.push(time(|| redb.put(number..number + 1, false))?);
        }
        let floor_us =
            1e6 * (2.0 * median(commits) + raw::signature_and_check()? + raw::round_trip()?);
        bench.report.ratio(
            &format!("Write on {work} to visible on a connected peer, median"),
            (median(delays), " µs"),
            ("the floor", Some(floor_us)),
            AtMost(1.5),
        );
    }
    if let Some(ms) = bench.figure("iroh-docs.latency") {
        bench.report.limit(
            "Peer: the same for iroh-docs, which syncs the disk later",
            (ms * 1e3, " µs"),
            Target::None,
        );
    }
    Ok(())
}
