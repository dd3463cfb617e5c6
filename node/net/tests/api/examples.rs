//! Runs the example programs.

#[expect(dead_code, reason = "its `main`")]
#[path = "../../examples/bibliography.rs"]
mod bibliography;
#[expect(dead_code, reason = "its `main`")]
#[path = "../../examples/meeting_rooms.rs"]
mod meeting_rooms;
#[expect(dead_code, reason = "its `main`")]
#[path = "../../examples/playlist/main.rs"]
mod playlist;
#[expect(dead_code, reason = "its `main`")]
#[path = "../../examples/stock.rs"]
mod stock;

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::io::Write as _;
use std::path::{Path, PathBuf};

use bayou::{ErrorKind, Result};

use crate::support::refused;

#[tokio::test]
async fn meeting_rooms_are_never_double_booked() {
    let mut out = Vec::new();
    meeting_rooms::run(&mut out).await.unwrap();
    let agreed = "[budget in attic at 10, review in attic at 11, hiring in cellar at 14]";
    let expected = format!(
        "Apart, each books what looks free.
  laptop: [budget in attic at 10, hiring in cellar at 14]
  phone: [review in attic at 10, party in cellar at 14]
They meet. The later bookings give way, and nothing is final yet.
  laptop: {agreed}
  phone: {agreed}
  final: []
The phone reaches the office, which is the primary.
  final: {agreed}
  review was merged
  conflict: every choice for party is taken
"
    );
    assert_eq!(String::from_utf8(out).unwrap(), expected);
}

#[tokio::test]
async fn stock_never_goes_below_zero() {
    let mut out = Vec::new();
    stock::run(&mut out).await.unwrap();
    let expected = "There are 10 tents. Out of reach, the vans sell 16.
  north: 4 left; scouts gets 6
  south: 0 left; climbers gets 2; festival gets 5; school gets 3
The north van is back first, so its sale commits first.
  school: applied at first, applied in the end
  festival: applied at first, merged in the end
  climbers: applied at first, conflict in the end
  depot: 0 left; festival gets 1 and is owed 4; school gets 3; scouts gets 6
  conflict: no tents left for climbers
";
    assert_eq!(String::from_utf8(out).unwrap(), expected);
}

/// Data that is not part of the project, if it is there. CONTRIBUTING.md says where it comes from.
fn outside_data(name: &str) -> Option<PathBuf> {
    let folder = std::env::var_os("BAYOU_TEST_DATA").unwrap_or("../shared".into());
    let path = Path::new(env!("CARGO_MANIFEST_DIR")).join("../..").join(folder).join(name);
    if !path.exists() {
        let notice = format!("SKIPPED: {name} is absent; see BAYOU_TEST_DATA in CONTRIBUTING.md\n");
        // Not `eprintln!`, which the test harness would hide.
        std::io::stderr().write_all(notice.as_bytes()).unwrap();
    }
    path.exists().then_some(path)
}

/// Checks that all replicas agree before and after commit. Gives the source of each citation key.
async fn citation_keys(entries: &[biblatex::Entry]) -> BTreeMap<String, String> {
    let report = bibliography::share(entries).await.unwrap();
    assert_eq!(report.committed_early, 0);
    let views = [report.before_commit, report.after_commit].concat();
    assert_eq!(views.len(), 6);
    assert!(views.iter().all(|view| *view == views[0]), "the replicas differ");
    let field = |row: &bayou::Row, name: &str| row.to_value()[name].as_str().unwrap().to_owned();
    views[0].iter().map(|row| (field(row, "_key"), field(row, "source"))).collect()
}

#[tokio::test]
async fn citation_keys_outlast_the_alphabet_and_a_repeated_entry_is_kept_once() {
    let minutes = (0..29).map(|number| {
        format!("@misc{{minutes{number}, author = {{{{The Board}}}}, year = 1991}}\n")
    });
    let text = minutes.collect::<String>() + "@book{unsigned, title = {Rules}, date = {2004-05}}";
    let mut entries = bibliography::read_entries(&text, usize::MAX).unwrap();
    // Its first copy went to another replica.
    entries.push(entries[1].clone());

    let keys = citation_keys(&entries).await;
    let suffixes = ('b'..='z').map(String::from).chain(["", "aa", "ab", "ac"].map(String::from));
    let mut expected: BTreeSet<_> = suffixes.map(|suffix| format!("TheBoard91{suffix}")).collect();
    expected.insert("Anonymous04".into());
    assert_eq!(BTreeSet::from_iter(keys.keys().cloned()), expected);
    assert_eq!(BTreeSet::from_iter(keys.values()).len(), 30);
}

#[test]
fn bad_bibtex_is_refused_with_its_line() {
    let text = "@misc{good, year = 1991}\n@misc{bad, year = nowhere}";
    refused(bibliography::read_entries(text, 9), ErrorKind::Invalid, "line 2");
}

#[tokio::test]
async fn three_replicas_agree_on_1550_entries_of_tugboat() {
    let Some(path) = outside_data("data/tugboat.bib") else { return };
    let entries = bibliography::read_entries(&fs::read_to_string(path).unwrap(), 1550).unwrap();
    let keys = citation_keys(&entries).await;
    assert_eq!(keys.len(), 1550);
    let sources: BTreeSet<_> = entries.iter().map(|entry| &entry.key).collect();
    assert_eq!(BTreeSet::from_iter(keys.values()), sources);
}

async fn play(script: &str) -> Result<Vec<String>> {
    let mut out = Vec::new();
    playlist::play(script, &mut out).await?;
    Ok(String::from_utf8(out).unwrap().lines().map(String::from).collect())
}

fn files_in(folder: &Path, extension: &str) -> Vec<PathBuf> {
    let paths = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    let files: Vec<_> = paths.filter(|path| path.extension() == Some(extension.as_ref())).collect();
    assert!(!files.is_empty(), "no scripts in {}", folder.display());
    files
}

/// Each has its expected output in comments that start with `#>`.
#[tokio::test]
async fn our_playlist_scripts_print_what_they_should() {
    for path in files_in(&Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/playlists"), "txt") {
        let script = fs::read_to_string(&path).unwrap();
        let expected = script.lines().filter_map(|line| line.strip_prefix("#> "));
        let expected = expected.map(String::from).collect();
        assert_eq!(play(&script).await, Ok(expected), "{}", path.display());
    }
}

#[tokio::test]
async fn outside_playlist_scripts_print_what_they_should() {
    let Some(folder) = outside_data("playlist") else { return };
    // One of the solutions gives a deleted song's URL too, which the scripts' own rules do not.
    let by_the_rules = |line: &str| match (line.split_once(", "), line.rsplit_once(')')) {
        (Some((song, _)), Some((_, end))) if line.starts_with("DELETE:") => format!("{song}){end}"),
        _ => line.into(),
    };
    for path in files_in(&folder, "test") {
        let solution = fs::read_to_string(path.with_extension("sol")).unwrap();
        let printed = play(&fs::read_to_string(&path).unwrap()).await;
        assert_eq!(printed, Ok(solution.lines().map(by_the_rules).collect()), "{}", path.display());
    }
}

#[tokio::test]
async fn a_mistake_in_a_playlist_script_is_refused_with_its_line() {
    for (script, words) in [
        ("pause\n\nput 1 song", "line 3: \"put 1 song\" is an unknown command"),
        ("joinServer one", "line 1: \"one\" is not a number"),
        ("get 1 song", "line 1: there is no client 1"),
        ("joinServer 0\njoinServer 0", "line 2: 0 has already joined"),
        ("joinServer 0\nretireServer 0", "line 2: server 0 is linked to no server"),
        (
            "joinServer 0\njoinClient 1 0\nbreakConnection 0 1\nget 1 a",
            "line 4: client 1 is linked",
        ),
    ] {
        refused(play(script).await, ErrorKind::Invalid, words);
    }
}
