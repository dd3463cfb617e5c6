//! Files that are removed or replaced under `serve`, and a store that would not open.

use std::fs;

use rustix::process::Signal;

use crate::site::{Node, Server, primary};

/// A served node with the keys `a`, which `copy` has as well, `b`, and `c`, which only the journal has.
fn served_with_a_copy() -> (Node, Server) {
    let office = primary();
    office.put("a");
    office.copy_to("copy");
    let server = office.serve();
    office.put("b");
    office.put("c");
    (office, server)
}

#[track_caller]
fn assert_displaced(node: &Node, how: &str) {
    node.run(&["put", "t", "late", "{}"]).fails(1, &[how, "start it again"]);
    assert_eq!(node.warnings(), ["store_displaced"]);
    node.run(&["verify"]).fails(1, &[how]);
}

#[test]
fn a_store_that_is_put_back_under_serve_takes_no_write_and_is_left_whole() {
    for (script, how) in [
        ("cp -R copy/collections new && mv new/* office/collections", "replaced"),
        ("cp copy/collections/* office/collections", "overwritten"),
        ("cp -p copy/collections/*.bayou office/collections", "overwritten"),
        ("rm -r office/collections && cp -R copy/collections office", "replaced"),
    ] {
        for is_noticed in [true, false] {
            let (office, server) = served_with_a_copy();
            office.site.sh(script).exits(0);
            if is_noticed {
                assert_displaced(&office, how);
            }
            server.stop();
            let copy = office.site.node("copy").file("bayou");
            assert!(fs::read(office.file("bayou")).unwrap() == fs::read(copy).unwrap(), "{script}");
            office.put("later");
            assert_eq!(office.keys(), ["a", "later"]);
            office.ok(&["verify"]);
        }
    }
}

#[test]
fn a_store_that_is_removed_under_serve_can_still_be_backed_up_and_is_not_made_anew() {
    for script in ["rm office/collections/*.bayou", "rm -r office/collections"] {
        let (office, server) = served_with_a_copy();
        let store = office.file("bayou");
        office.site.sh(script).exits(0);
        assert_displaced(&office, "removed");
        office.ok(&["backup", "rescued"]);
        office.run(&["restore", "rescued"]).fails(2, &["already"]);
        server.stop();
        assert!(!store.exists());
        office.ok(&["restore", "rescued"]);
        assert!(office.file("journal").exists());
        assert_eq!(office.keys(), ["a", "b", "c"]);
    }
}

#[test]
fn a_journal_that_is_lost_under_serve_costs_nothing_after_a_clean_stop() {
    for (script, how) in [
        ("rm office/collections/*.journal", "removed"),
        ("mv copy/collections/*.journal office/collections", "replaced"),
        ("cp copy/collections/*.journal office/collections", "overwritten"),
    ] {
        let (office, server) = served_with_a_copy();
        office.site.sh(script).exits(0);
        assert_displaced(&office, how);
        server.stop();
        assert_eq!(office.keys(), ["a", "b", "c"]);
    }
}

#[test]
fn a_journal_that_is_missing_after_a_kill_is_warned_of_at_every_opening() {
    let (office, mut server) = served_with_a_copy();
    server.signal(Signal::KILL);
    fs::remove_file(office.file("journal")).unwrap();
    assert_eq!(office.warnings(), ["journal_missing"]);
    office.put("later");
    assert_eq!(office.warnings(), ["journal_missing"]);
    let _server = office.serve();
    assert!(office.says(&["status"]).contains("without its journal"));
}

#[test]
fn a_journal_that_is_missing_after_a_clean_stop_is_no_loss() {
    let (office, server) = served_with_a_copy();
    server.stop();
    fs::remove_file(office.file("journal")).unwrap();
    assert!(office.warnings().is_empty());
    assert_eq!(office.keys(), ["a", "b", "c"]);
}

#[test]
fn a_copy_of_the_same_length_that_lacks_the_last_write_is_noticed() {
    let (office, _server) = served_with_a_copy();
    let earlier = fs::read(office.file("journal")).unwrap();
    office.put("d");
    assert_eq!(office.file("journal").metadata().unwrap().len(), earlier.len() as u64);
    fs::write(office.file("journal"), earlier).unwrap();
    assert_displaced(&office, "overwritten");
}

#[test]
fn an_overwritten_store_is_not_read_and_still_shows_in_status() {
    let office = primary();
    office.fill("k", 200, 2000);
    office.site.save("office/bayou.toml", "cache-size = \"64KiB\"");
    let _server = office.serve();
    fs::write(office.file("bayou"), "").unwrap();
    office.run(&["export", "t"]).fails(1, &["overwritten"]);
    assert_displaced(&office, "overwritten");
    assert_eq!(office.file("bayou").metadata().unwrap().len(), 0);
}

#[test]
fn files_that_are_only_touched_or_moved_back_go_on_working() {
    let (office, _server) = served_with_a_copy();
    office.site.sh("mv office/collections away").exits(0);
    assert_displaced(&office, "removed");
    let harmless = "touch away/* && chmod 640 away/* && ln away/*.bayou linked";
    office.site.sh(&format!("{harmless} && mv away office/collections")).exits(0);
    office.put("d");
    assert!(office.warnings().is_empty());
}

#[test]
fn a_store_that_would_not_open_shows_in_status() {
    let office = primary();
    fs::write(office.file("bayou"), [0xa5; 10_000]).unwrap();
    for is_served in [false, true] {
        let _server = is_served.then(|| office.serve());
        assert_eq!(office.warnings(), ["store_unopened"]);
        assert_eq!(office.status()["name"], "rooms");
        let told = office.says(&["status"]);
        assert!(told.contains("rebuild") && !told.contains("0 committed"), "{told}");
        office.run(&["tables"]).fails(1, &["damaged"]);
        office.feed(&["import", "t", "-", "--key", "id"], "id\n").fails(1, &["damaged"]);
    }
}
