//! Measures Bayou, its peers and the raw limits in one run, and prints a table of ratios.
//!
//! `bench [--chart FILE.svg] [SECTION...]`. `docs/performance.md` explains each line.

mod bibliography;
mod child;
mod encryption;
mod link;
mod local;
mod mesh;
mod raw;
mod redo;
mod report;
mod sync;
mod workload;

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::process::Command;

use futures::executor::block_on;

use self::report::Report;

type Result<T> = std::result::Result<T, Box<dyn std::error::Error>>;
type Section = fn(&mut Bench) -> Result<()>;

/// In this order, since later ones compare themselves with earlier ones.
const SECTIONS: [(&str, Section); 12] = [
    ("peers", measure_peers),
    ("sync", |bench| block_on(sync::first_syncs(bench))),
    ("large", |bench| block_on(sync::large_syncs(bench))),
    ("latency", |bench| block_on(sync::latency(bench))),
    ("writes", |bench| block_on(local::writes(bench))),
    ("encryption", |bench| block_on(encryption::measure(bench))),
    ("reads", |bench| block_on(local::reads(bench))),
    ("redo", redo::late_writes),
    ("bibliography", bibliography::measure),
    ("mesh", mesh::measure),
    ("link", link::measure),
    ("embedded", |bench| block_on(local::embedded(bench))),
];

struct Bench {
    /// On the disk that holds the build, since a temporary directory may be in memory.
    scratch: tempfile::TempDir,
    /// What earlier sections measured, by name.
    figures: BTreeMap<String, f64>,
    report: Report,
}

impl Bench {
    fn dir(&self) -> Result<tempfile::TempDir> {
        Ok(tempfile::tempdir_in(&self.scratch)?)
    }

    fn figure(&self, name: &str) -> Option<f64> {
        self.figures.get(name).copied()
    }
}

fn checkout() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../..")
}

fn main() -> Result<()> {
    let mut args: Vec<String> = std::env::args().skip(1).collect();
    if args.first().is_some_and(|first| first == child::FLAG) {
        return child::run(&args[1..]);
    }
    let chart = args
        .iter()
        .position(|arg| arg == "--chart")
        .and_then(|at| args.drain(at..args.len().min(at + 2)).nth(1));
    if let Some(unknown) = args.iter().find(|arg| SECTIONS.iter().all(|(name, _)| name != arg)) {
        return Err(format!(
            "there is no section {unknown}; there are {:?}",
            SECTIONS.map(|(name, _)| name)
        )
        .into());
    }
    let mut bench = Bench {
        scratch: tempfile::tempdir_in(checkout().join("target"))?,
        figures: BTreeMap::new(),
        report: Report::start(),
    };
    for (_, section) in
        SECTIONS.iter().filter(|(name, _)| args.is_empty() || args.iter().any(|arg| arg == name))
    {
        section(&mut bench)?;
    }
    chart.map_or(Ok(()), |path| Ok(std::fs::write(path, bench.report.chart())?))
}

/// The peers are a package of their own, so that ordinary builds skip their dependencies.
fn measure_peers(bench: &mut Bench) -> Result<()> {
    let dir = bench.dir()?;
    let target = checkout().join("target/peers");
    let mut cargo = Command::new("cargo");
    cargo.args(["build", "--release", "--locked", "--quiet", "--manifest-path"]);
    // From elsewhere, so that the peers are built without this checkout's Cargo settings.
    cargo.arg(checkout().join("tests/peers/Cargo.toml")).current_dir(std::env::temp_dir());
    if !cargo.env("CARGO_TARGET_DIR", &target).status()?.success() {
        return Err("the peers' benchmark does not build".into());
    }
    // iroh looks for a route to the internet whatever it is told, so it gets only a loopback.
    let mut alone = Command::new("unshare");
    alone
        .args(["-rn", "sh", "-c", r#"ip link set lo up && exec "$0" "$1""#])
        .arg(target.join("release/bayou-peers"));
    let ran = alone.arg(dir.path()).stderr(std::process::Stdio::inherit()).output()?;
    if !ran.status.success() {
        return Err("the peers' benchmark failed".into());
    }
    for line in String::from_utf8(ran.stdout)?.lines() {
        let figure: serde_json::Value = serde_json::from_str(line)?;
        let (name, value) = (
            figure["name"].as_str().ok_or("a figure has no name")?,
            figure["value"].as_f64().ok_or("a figure has no value")?,
        );
        bench.figures.insert(name.into(), value);
    }
    for (peer, work) in [
        ("iroh-docs", "10,000, signed, on disk"),
        ("automerge", "100,000, unsigned, in memory, by save and load"),
        ("automerge-protocol", "the same by its sync protocol"),
        ("loro", "100,000, unsigned, in memory"),
    ] {
        let [rate, bytes] = ["rate", "bytes"]
            .map(|kind| bench.figure(&format!("{peer}.{kind}")).unwrap_or(f64::NAN));
        bench.report.fact(
            &format!("Peer: first sync of {peer}, {work}"),
            &format!("{}/s, {bytes:.0} B a write", report::number(rate)),
        );
    }
    Ok(())
}
