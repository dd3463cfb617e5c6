//! Take-overs on the wrong replica, and the standoffs that they lead to.

use std::fs;

use crate::process::{Ended, wait_until};
use crate::site::{Node, Server, assert_settled, column, primary};

const ROWS: usize = 40;

fn take_over(node: &Node, founder: &Node) -> Ended {
    node.run(&["primary", "take-over", "--root-key", founder.file("root-key").to_str().unwrap()])
}

/// The spare has taken over from before the office's rows, which the office has compacted.
fn standoff(office_dials: bool) -> (Node, Node, [Server; 2]) {
    let office = primary();
    let spare = office.admit("spare", &[]);
    spare.meet(&office);
    office.fill("k", ROWS, 10);
    office.ok(&["compact", "--keep", "0"]);
    take_over(&spare, &office).exits(0);
    spare.put("rival");

    let (dialer, listener) = if office_dials { (&office, &spare) } else { (&spare, &office) };
    let listening = listener.serve();
    let dialing = dialer.serve_with(&["--peer", &listening.address]);
    for node in [&office, &spare] {
        wait_until("it warns", || node.warnings() == ["standoff"]);
        let told = node.says(&["status"]);
        assert!(told.contains("take-over") && told.contains("give-way"), "{told}");
    }
    assert_eq!(office.keys().len(), ROWS);
    (office, spare, [listening, dialing])
}

fn wait_for_peace(primary: &Node, other: &Node) {
    let is_at_rest = |node: &Node| {
        let status = node.status();
        status["primary_device"] == primary.id()
            && status["csn"] == primary.status()["csn"]
            && status["tentative"] == 0
            && node.warnings().is_empty()
    };
    wait_until("both follow one chain", || is_at_rest(primary) && is_at_rest(other));
}

#[test]
fn a_take_over_needs_a_commit_and_says_how_old_the_last_is() {
    let office = primary();
    let spare = office.admit("spare", &[]);
    take_over(&spare, &office).fails(2, &["no commit", "sync"]);
    assert_eq!(spare.status()["primary"], false);

    spare.meet(&office);
    let last = format!("from commit {},", spare.status()["csn"]);
    let note = take_over(&spare, &office).exits(0).stderr;
    assert!(note.contains(&last) && note.contains(" ago, at 2"), "{note}");
    assert_eq!(spare.status()["primary"], true);
}

#[test]
fn a_take_over_settles_a_standoff_between_daemons_and_keeps_every_row() {
    for office_dials in [true, false] {
        let (office, spare, _servers) = standoff(office_dials);
        office.ok(&["primary", "take-over"]);
        wait_until("the rival's write arrives", || office.keys().len() == ROWS + 1);
        wait_for_peace(&office, &spare);
        assert_eq!(spare.keys(), office.keys());
        assert!(office.ok(&["conflicts"]).is_empty());
    }
}

#[test]
fn giving_way_settles_a_standoff_between_daemons_and_leaves_a_backup() {
    for office_dials in [true, false] {
        let (office, spare, _servers) = standoff(office_dials);
        let keys = office.keys();
        spare.run(&["primary", "give-way"]).fails(2, &["not holding out"]);
        office.ok(&["primary", "give-way"]);
        wait_for_peace(&spare, &office);
        assert_settled(&[&office, &spare], &["rival"]);

        office.site.sh("cp office/collections/*.replaced-* old.backup").exits(0);
        let rescue = office.site.node("rescue");
        fs::create_dir(rescue.dir()).unwrap();
        fs::copy(office.dir().join("device.key"), rescue.dir().join("device.key")).unwrap();
        rescue.ok(&["restore", "old.backup"]);
        assert_eq!(rescue.keys(), keys);

        // The list would restore the old data as a whole, so it also deletes the rival's row.
        let (puts, others): (Vec<_>, Vec<_>) = office
            .ok(&["conflicts"])
            .into_iter()
            .partition(|entry| entry["update"][0]["put"] == "t");
        assert_eq!((puts.len(), others.len()), (ROWS, 1));
        let listed = column(&puts, "id");
        let ids = Vec::from_iter(listed.iter().map(String::as_str));
        office.ok(&[&["conflicts", "redo"], &ids[..]].concat());
        wait_until("the rows are back", || spare.keys().len() == ROWS + 1);
    }
}

#[test]
fn a_full_bundle_from_the_winner_moves_the_loser_once_it_gives_way() {
    let (office, spare, servers) = standoff(true);
    servers.into_iter().for_each(|server| drop(server.stop()));
    spare.ok(&["bundle", "create", "full.bundle"]);
    office.run(&["bundle", "apply", "full.bundle"]).fails(1, &["will not move to a rival chain"]);
    assert_eq!(office.keys().len(), ROWS);
    office.ok(&["primary", "give-way"]);
    office.ok(&["bundle", "apply", "full.bundle"]);
    assert_eq!(office.status()["primary_device"], spare.id());
    assert_eq!(office.keys(), ["rival"]);
}

#[test]
fn the_log_of_a_standoff_names_both_commands() {
    let (_office, _spare, servers) = standoff(true);
    for log in servers.map(|server| server.stop().stderr) {
        assert!(log.contains("`bayou primary take-over`"), "{log}");
        assert!(log.contains("`bayou primary give-way`"), "{log}");
    }
}
