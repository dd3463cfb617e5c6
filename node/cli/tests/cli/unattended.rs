//! What a node needs to run for long with nobody at hand.

use std::collections::BTreeSet;
use std::fs;

use crate::process::{Process, skip};
use crate::site::{LOOPBACK, Node, Site, column, primary};

/// A write's id is its log's, and its number in that log.
fn logs(node: &Node) -> usize {
    let ids = column(&node.ok(&["log"]), "id");
    ids.iter().map(|id| id.split_once('-').unwrap().0).collect::<BTreeSet<_>>().len()
}

#[test]
fn a_marker_counts_after_a_restart_but_not_once_it_was_restored() {
    for restore in
        ["rm -r office bayou-markers-* && cp -Rp image/. .", "cp -Rp image/. .", "cp -R image/. ."]
    {
        let office = primary();
        office.put("a");
        office.serve().stop();
        office.put("b");
        assert_eq!(logs(&office), 1);
        office.site.sh("mkdir image && cp -Rp office bayou-markers-* image").exits(0);
        office.put("only the first container has this");
        office.site.sh(restore).exits(0);
        office.put("c");
        office.put("d");
        assert_eq!(logs(&office), 2, "{restore}");
    }
}

#[test]
fn a_command_opens_only_the_store_that_it_needs() {
    let office = primary();
    let journal = office.file("journal");
    office.ok(&["init", "other"]);
    // Opening a store makes its journal.
    fs::remove_file(&journal).unwrap();
    assert_eq!(office.ok(&["collections"]).len(), 2);
    office.ok(&["init", "third"]);
    office.run(&["init", "rooms"]).fails(2, &["already"]);
    office.ok(&["-c", "other", "put", "t", "k", "{}"]);
    let mut watch = office.start(&["-c", "other", "watch", "SELECT * FROM t"]);
    watch.line();
    office.ok(&["-c", "third", "put", "t", "k", "{}"]);
    assert!(!journal.exists());
    office.serve().stop();
    assert!(journal.exists());
}

#[test]
fn a_sync_opens_every_store_since_the_peer_may_share_any() {
    let office = primary();
    let journal = office.file("journal");
    office.ok(&["init", "other"]);
    fs::remove_file(&journal).unwrap();
    let stranger = office.site.node("stranger");
    stranger.ok(&["init", "elsewhere"]);
    let serving = stranger.serve();
    office.run(&["-c", "other", "sync", &serving.address]).exits(5);
    assert!(journal.exists());
}

#[test]
fn a_store_is_found_without_its_certificate_and_refused_with_another_key() {
    let office = primary();
    fs::remove_file(office.file("pem")).unwrap();
    office.ok(&["-c", "rooms", "tables"]);
    office.site.node("other").id();
    office.site.sh("cp other/device.key office").exits(0);
    office.run(&["init", "second"]).fails(5, &["wrong device"]);
}

#[test]
fn serve_raises_its_limit_on_open_files() {
    let office = primary();
    let names: Vec<String> = (0..24).map(|n| format!("c{n}")).collect();
    names.iter().for_each(|name| drop(office.ok(&["init", name])));
    let serve =
        format!("ulimit -Sn 32; exec bayou --dir office serve --listen {LOOPBACK} --no-mdns");
    let mut server = Process::start(&mut office.site.shell(&serve), b"");
    server.line();
    names.iter().for_each(|name| drop(office.ok(&["-c", name, "put", "t", "k", "{}"])));
    server.stop();
}

#[test]
fn the_name_of_each_new_folder_is_synced() {
    let site = Site::new();
    if site.sh("strace -o trace true").code != Some(0) {
        return skip("there is no `strace` to watch syncs with");
    }
    site.sh("strace -f -y -o trace -e trace=fsync bayou --dir a/b/c init rooms").exits(0);
    let (trace, top) = (String::from_utf8(site.read("trace")).unwrap(), site.path("."));
    for level in ["", "/a", "/a/b", "/a/b/c", "/a/b/c/collections"] {
        let folder = format!("<{}{level}>", top.canonicalize().unwrap().display());
        assert!(trace.contains(&folder), "{folder} is not in {trace}");
    }
}
