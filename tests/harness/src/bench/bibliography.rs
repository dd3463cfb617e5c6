//! The two tables of the Bayou paper, on the first 1,550 entries of a BibTeX file.

use std::collections::BTreeMap;
use std::path::PathBuf;

use bayou::Write;
use bayou_core::testing::World;
use bayou_core::{Draft, Outcome};
use biblatex::{Pair, RawBibliography, RawChunk, Spanned};
use serde_json::json;

use crate::report::Target::{self, AtMost};
use crate::workload::{median, time};
use crate::{Bench, Result, checkout};

const ENTRIES: usize = 1550;
const NEXT_KEY: &str = r#"
let number = 2;
while get("entries", args.key + "-" + number) != () { number += 1; }
put("entries", args.key + "-" + number, args.entry);
"#;

type Entry = (String, BTreeMap<String, String>);

fn add((key, entry): &Entry) -> Write {
    Write::new()
        .put("entries", key, entry)
        .check_none("SELECT _key FROM entries WHERE _key = ?", key)
        .merge("next_key", &json!({"key": key, "entry": entry}))
}

/// A primary and two replicas that know the procedure.
fn library() -> Result<World> {
    let mut world = World::new(1, 3);
    world.listening = false;
    world.save(0, vec![Draft::add_procedure("next_key", NEXT_KEY)?])?;
    world.sync_all();
    Ok(world)
}

/// The file that `BAYOU_BIB` names, or else the tests' copy of TUGboat if that is there.
fn bibtex_file() -> Option<PathBuf> {
    let folder = std::env::var_os("BAYOU_TEST_DATA").unwrap_or("../shared".into());
    let tugboat = checkout().join(folder).join("data/tugboat.bib");
    std::env::var_os("BAYOU_BIB").map(PathBuf::from).or(tugboat.exists().then_some(tugboat))
}

pub fn measure(bench: &mut Bench) -> Result<()> {
    let Some(path) = bibtex_file() else {
        bench.report.fact("The bibliography", "skipped: see BAYOU_TEST_DATA in CONTRIBUTING.md");
        return Ok(());
    };
    let text = std::fs::read_to_string(path)?;
    let mut raw = RawBibliography::parse(&text).map_err(|error| error.to_string())?;
    raw.entries.truncate(ENTRIES);
    let source_bytes: usize = raw.entries.iter().map(|entry| entry.span.len()).sum();
    // Abbreviations stay as the file has them: spelled out, they would double the data.
    let spelled = |chunk: &Spanned<RawChunk>| match chunk.v {
        RawChunk::Normal(text) | RawChunk::Abbreviation(text) => {
            text.split_whitespace().collect::<Vec<_>>().join(" ")
        }
    };
    let field =
        |pair: &Pair| (pair.key.v.to_lowercase(), pair.value.v.iter().map(spelled).collect());
    let entries: Vec<Entry> = raw
        .entries
        .iter()
        .map(|entry| (entry.v.key.v.into(), entry.v.fields.iter().map(field).collect()))
        .collect();
    let writes: Vec<Write> = entries.iter().map(add).collect();

    for (node, work, target) in [(0, "all committed", 1.1), (1, "all tentative", 2.5)] {
        let mut world = library()?;
        world.write_all(node, &writes)?;
        world.compact(node, 0)?;
        world.with_replica(node, |replica| replica.shrink())?;
        let title = format!("Compacted store of {} entries, {work}", entries.len());
        bench.report.ratio(
            &title,
            (world.disk(node).size() as f64 / 1e3, " kB"),
            ("their BibTeX", Some(source_bytes as f64 / 1e3)),
            AtMost(target),
        );
    }
    for count in [50, 100, 500, ENTRIES].map(|count| count.min(entries.len())) {
        let seconds = median(
            (0..5).map(|_| redo_all(&entries[..count], &writes[..count])).collect::<Result<_>>()?,
        );
        let title = format!(
            "Undo and redo of {count} entries that all conflict, {:.1} ms in all; each",
            seconds * 1e3
        );
        bench.report.limit(&title, (seconds * 1e6 / count as f64, " µs"), Target::None);
    }
    Ok(())
}

/// An earlier write arrives that has taken every key, so each entry's check fails and its merge runs.
fn redo_all(entries: &[Entry], writes: &[Write]) -> Result<f64> {
    let mut world = library()?;
    world.write(
        2,
        entries.iter().fold(Write::new(), |write, (key, _)| write.put("entries", key, &json!({}))),
    );
    world.run_for(1_000);
    let receipts = world.write_all(1, writes)?;
    let seconds = time(|| world.hand_run(2, 1).then_some(()).ok_or("no run".into()))?;
    let is_merged = |id| {
        world
            .read(1, bayou_core::View::Full, |reading| reading.receipt(id))
            .is_some_and(|now| now.outcome == Outcome::Merged)
    };
    if receipts.iter().all(|receipt| is_merged(receipt.id)) {
        Ok(seconds)
    } else {
        Err("an entry was not merged".into())
    }
}
