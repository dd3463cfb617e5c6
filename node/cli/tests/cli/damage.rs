//! A damaged store gives a clear error or the right data, and can be rebuilt.

use std::collections::BTreeSet;
use std::fs;

use serde_json::json;

use crate::process::Ended;
use crate::site::{Node, assert_settled, primary, text};

/// Release 1 checked no page of a store above this size.
const LARGE_BYTES: usize = 16 << 20;
const PAGE_BYTES: usize = 4096;

/// Says whether the damage was reported.
#[track_caller]
fn is_refused(ended: Ended, right: &[String], case: &str) -> bool {
    if ended.code == Some(0) {
        assert!(ended.stdout == right, "{case}: {} gave wrong data", ended.name);
        return false;
    }
    let is_clear = ended.stderr.contains("damaged") && ended.stderr.contains("rebuild");
    assert!(ended.code == Some(1) && is_clear, "{case}: {:?} {}", ended.code, ended.stderr);
    true
}

fn damage_and_read(node: &Node, rounds: u64, reads: &[&[&str]]) {
    let (store, right) =
        (node.file("bayou"), reads.iter().map(|args| node.run(args).exits(0).stdout));
    let right: Vec<Vec<String>> = right.collect();
    let (whole, mut refused) = (fs::read(&store).unwrap(), 0);
    let is_used =
        |page: &usize| whole[page * PAGE_BYTES..][..PAGE_BYTES].iter().any(|byte| *byte != 0);
    let pages: Vec<usize> = (0..whole.len() / PAGE_BYTES).filter(is_used).collect();
    for seed in 0..rounds {
        let (mut random, mut bytes) = (fastrand::Rng::with_seed(seed), whole.clone());
        let mut page = || pages[random.usize(..pages.len())] * PAGE_BYTES;
        let hit: Vec<usize> = (0..1 + pages.len() / 100).map(|_| page()).collect();
        match seed % 4 {
            0 => bytes.truncate(if seed == 0 { 0 } else { hit[0] + random.usize(..PAGE_BYTES) }),
            1 => hit
                .iter()
                .for_each(|at| bytes[at + random.usize(..PAGE_BYTES)] ^= 1 << random.u8(..8)),
            // A page of a tree starts with its kind, 1 or 2, then its count and its offsets.
            2 => {
                let starts = pages.iter().map(|page| page * PAGE_BYTES);
                let trees: Vec<usize> = starts.filter(|at| matches!(whole[*at], 1 | 2)).collect();
                for _ in &hit {
                    bytes[trees[random.usize(..trees.len())] + random.usize(..12)] ^= 0x80;
                }
            }
            _ => hit.iter().for_each(|at| bytes[*at..][..PAGE_BYTES].fill(0)),
        }
        fs::write(&store, bytes).unwrap();
        for (args, right) in reads.iter().zip(&right) {
            refused += usize::from(is_refused(node.run(args), right, &format!("seed {seed}")));
        }
    }
    assert!(refused > reads.len(), "the damage hardly reached the data");
}

#[test]
fn a_small_damaged_store_is_never_misread() {
    let node = primary();
    node.ok(&["index", "add", "t", "n"]);
    node.fill("k", 200, 200);
    let by_index = ["query", "SELECT _key FROM t WHERE n > 100"];
    damage_and_read(&node, 24, &[&["export", "t"], &by_index, &["log"], &["verify"]]);
}

#[test]
fn a_large_damaged_store_is_never_misread() {
    let node = primary();
    node.fill("k", 500, 20_000);
    assert!(node.file("bayou").metadata().unwrap().len() > LARGE_BYTES as u64);
    damage_and_read(&node, 8, &[&["export", "t"], &["verify"]]);
}

fn damage_marked_row(node: &Node) {
    let mut bytes = fs::read(node.file("bayou")).unwrap();
    for at in 0..bytes.len() {
        if bytes[at..].starts_with(b"find this row") {
            bytes[at] ^= 1;
        }
    }
    fs::write(node.file("bayou"), &bytes).unwrap();
    node.run(&["verify"]).fails(1, &["damaged", "rebuild"]);
}

#[test]
fn rebuilding_keeps_the_writes_that_can_be_read() {
    let office = primary();
    let laptop = office.admit("laptop", &[]);
    office.one(&["put", "t", "committed", r#"{"text": "find this row in the file"}"#]);
    let server = office.serve();
    laptop.sync(&server);
    laptop.put("unsent");
    damage_marked_row(&laptop);

    let rebuilt = laptop.one(&["rebuild", &server.address]);
    assert_eq!(rebuilt["kept_writes"], 1);
    assert!(fs::exists(rebuilt["old_store"].as_str().unwrap()).unwrap());
    assert_settled(&[&office, &laptop], &["committed", "unsent"]);
    assert_eq!(laptop.ok(&["export", "t"]), office.ok(&["export", "t"]));
}

#[test]
fn a_primary_whose_store_is_gone_is_rebuilt_under_serve() {
    let office = primary();
    let laptop = office.admit("laptop", &[]);
    office.put("before");
    laptop.meet(&office);
    fs::write(office.file("bayou"), [0xa5; 10_000]).unwrap();
    let (_served, peer) = (office.serve(), laptop.serve());
    office.run(&["tables"]).fails(1, &["damaged", "rebuild"]);
    assert_eq!(office.status()["warnings"][0]["kind"], "store_unopened");
    let name = laptop.one(&["collections"])["name"].take();
    let rebuilt = office.one(&["-c", name.as_str().unwrap(), "rebuild", &peer.address]);
    assert_eq!(rebuilt["kept_writes"], 0);
    assert!(office.one(&["put", "t", "after", "{}"])["csn"].is_u64());
    office.sync(&peer);
    assert_settled(&[&office, &laptop], &["after", "before"]);
}

#[test]
fn a_rebuild_from_the_wrong_or_a_lagging_peer_loses_no_write() {
    let office = primary();
    let (laptop, lagging) = (office.admit("laptop", &[]), office.admit("lagging", &[]));
    let server = office.serve();
    lagging.sync(&server);
    laptop.put("committed");
    laptop.sync(&server);
    laptop.ok(&["compact"]);
    laptop.put("unsent");

    let stranger = primary();
    laptop.run(&["rebuild", &stranger.serve().address]).fails(5, &["wrong collection"]);
    laptop.one(&["get", "t", "unsent"]);

    laptop
        .run(&["rebuild", &lagging.serve().address])
        .fails(1, &["lacks commits", "left as it was"]);
    assert_eq!(laptop.keys(), ["committed", "unsent"]);

    laptop.one(&["rebuild", &server.address]);
    assert_settled(&[&office, &laptop], &["committed", "unsent"]);
    assert!(office.ok(&["conflicts"]).is_empty());
}

#[test]
fn a_primary_rebuilt_from_a_lagging_peer_lists_what_it_can_still_read() {
    let office = primary();
    let lagging = office.admit("lagging", &[]);
    office.put("shared");
    lagging.meet(&office);
    office.put("compacted");
    office.one(&["put", "t", "damaged", r#"{"text": "find this row in the file"}"#]);
    office.ok(&["compact"]);
    office.put("later");
    damage_marked_row(&office);

    let rebuilt = office.one(&["rebuild", &lagging.serve().address]);
    assert_settled(&[&office, &lagging], &["shared"]);
    let listed: BTreeSet<String> =
        lagging.ok(&["conflicts"]).iter().map(|entry| text(&entry["update"][0]["key"])).collect();
    assert_eq!(Vec::from_iter(listed), ["compacted", "later"]);
    assert_eq!(rebuilt["listed_changes"], 2);
}

#[test]
fn a_rebuilt_primary_keeps_the_commits_in_its_log_though_the_peer_has_writes_waiting() {
    let office = primary();
    let lagging = office.admit("lagging", &[]);
    lagging.meet(&office);
    let increment = json!({"update": [{"add": "t", "key": "counter", "field": "v", "by": 1}]});
    let receipts = [(); 5].map(|()| office.write(&increment));
    lagging.put("waiting");

    let rebuilt = office.one(&["rebuild", &lagging.serve().address]);
    assert_settled(&[&office, &lagging], &["counter", "waiting"]);
    assert_eq!(lagging.one(&["get", "t", "counter"])["v"], 5);
    assert!(lagging.ok(&["conflicts"]).is_empty());
    assert_eq!(rebuilt["may_have_lost_writes"], false);
    for receipt in receipts {
        assert_eq!(lagging.one(&["receipt", &text(&receipt["id"])]), receipt);
    }
}

#[test]
fn a_rebuild_does_not_list_what_commits_again() {
    let office = primary();
    let (lagging, phone) = (office.admit("lagging", &[]), office.admit("phone", &[]));
    phone.meet(&office);
    lagging.meet(&office);
    phone.put("again");
    office.put("compacted");
    office.ok(&["compact"]);
    phone.meet(&office);

    assert_eq!(office.one(&["rebuild", &lagging.serve().address])["listed_changes"], 1);
    assert_settled(&[&office, &lagging], &["again"]);
    assert_eq!(lagging.one(&["conflicts"])["update"][0]["key"], "compacted");
}

#[test]
fn a_rebuild_refuses_a_peer_that_the_old_store_knew_to_be_revoked() {
    let office = primary();
    let stolen = office.admit("stolen", &[]);
    stolen.meet(&office);
    office.put("kept");
    office.ok(&["revoke", &stolen.id()]);
    office.ok(&["compact"]);
    office.run(&["rebuild", &stolen.serve().address]).fails(5, &["revoked", "left as it was"]);
    assert_eq!(office.keys(), ["kept"]);
}

#[test]
fn a_rebuild_says_when_it_undoes_a_take_over() {
    let office = primary();
    let (heir, other) = (office.admit("heir", &[]), office.admit("other", &[]));
    heir.meet(&office);
    office.put("unseen");
    other.meet(&office);
    let peer = other.serve();
    assert_eq!(heir.one(&["rebuild", &peer.address])["lost_primary_role"], false);

    office.put("later");
    other.sync(&office.serve());
    heir.ok(&["primary", "take-over", "--root-key", office.file("root-key").to_str().unwrap()]);
    assert_eq!(heir.one(&["rebuild", &peer.address])["lost_primary_role"], true);
    assert_eq!(heir.status()["primary"], false);
}

#[test]
fn a_rebuilt_device_stays_retired() {
    let office = primary();
    let (laptop, server) = (office.admit("laptop", &[]), office.serve());
    laptop.ok(&["retire", &server.address]);
    for is_readable in [true, false] {
        if !is_readable {
            fs::write(laptop.file("bayou"), [0xa5; 10_000]).unwrap();
        }
        laptop.one(&["rebuild", &server.address]);
        laptop.run(&["put", "t", "k", "{}"]).fails(5, &["retired"]);
    }
}

#[test]
fn what_a_killed_rebuild_or_restore_left_is_cleared() {
    let office = primary();
    let [workshop, backup, store, foreign] = [
        "rebuilding.0000000a.part",
        "restoring.0000000b.part",
        "collections/x.bayou.0000000c.part",
        "restoring.csv.part",
    ]
    .map(|name| office.dir().join(name));
    fs::create_dir(&workshop).unwrap();
    for file in [&workshop.join("store"), &backup, &store, &foreign] {
        fs::write(file, "draft").unwrap();
    }
    office.status();
    assert_eq!(
        [workshop, backup, store, foreign].map(|path| path.exists()),
        [false, false, false, true]
    );
}

#[test]
fn a_rebuild_needs_no_journal_and_leaves_one() {
    let office = primary();
    let (laptop, server) = (office.admit("laptop", &[]), office.serve());
    laptop.put("unsent");
    let journal = laptop.file("journal");
    fs::remove_file(&journal).unwrap();
    laptop.one(&["rebuild", &server.address]);
    assert!(journal.exists());
    assert_settled(&[&office, &laptop], &["unsent"]);
}
