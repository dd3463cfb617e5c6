//! Making listed writes again, and dismissing many.

use serde_json::{Value, json};

use crate::site::{Node, column, primary, text};

/// Adds to a count, but only once the row `open` is there. Gives the write's id.
pub fn add_if_open(node: &Node, by: u32) -> String {
    let check = json!({"query": "SELECT _key FROM t", "expect": [{"_key": "open"}]});
    let add = json!({"add": "counts", "key": "all", "field": "n", "by": by});
    text(&node.write(&json!({"update": [add], "check": [check]}))["id"])
}

fn count(node: &Node) -> Value {
    node.one(&["get", "counts", "all"])["n"].clone()
}

fn listed(node: &Node) -> Vec<String> {
    column(&node.ok(&["conflicts"]), "id")
}

#[test]
fn a_redo_takes_effect_once_wherever_it_is_run() {
    let office = primary();
    let (laptop, server) = (office.admit("laptop", &[]), office.serve());
    let [one, ten] = [1, 10].map(|by| add_if_open(&office, by));
    let hundred = add_if_open(&laptop, 100);
    laptop.run(&["conflicts", "redo", &hundred]).fails(2, &["tentative"]);
    office.put("open");
    // It arrives after the row, and so needs no redo.
    laptop.sync(&server);
    assert_eq!((count(&office), listed(&office)), (json!(100), vec![one.clone(), ten.clone()]));
    office.run(&["conflicts", "redo", &one, &hundred]).fails(3, &[&hundred]);

    assert!(laptop.ok(&["conflicts", "redo", "--all"]).is_empty(), "they are not its own");
    laptop.ok(&["conflicts", "redo", &ten, &one]);
    assert_eq!(column(&laptop.ok(&["log", "--last", "2"]), "redoes"), [one.clone(), ten]);
    assert!(laptop.says(&["log"]).contains("again: "));
    let redone = office.ok(&["conflicts", "redo", "--all"]);
    assert_eq!(column(&redone, "outcome"), ["applied", "applied"]);
    assert_eq!(office.one(&["conflicts", "redo", &one]), redone[0]);

    laptop.sync(&server);
    for node in [&office, &laptop] {
        assert_eq!((count(node), listed(node)), (json!(111), vec![]));
        assert_eq!(node.one(&["receipt", &one])["outcome"], "conflict");
    }
}

#[test]
fn a_redo_that_fails_is_listed_in_place_of_the_original() {
    let office = primary();
    let again = office.one(&["conflicts", "redo", &add_if_open(&office, 1)]);
    assert_eq!(
        (&again["outcome"], listed(&office)),
        (&json!("conflict"), vec![text(&again["id"])])
    );
    office.put("open");
    office.one(&["conflicts", "redo", "--all"]);
    assert_eq!((count(&office), listed(&office)), (json!(1), vec![]));
}

#[test]
fn many_are_dismissed_all_or_none_and_a_tentative_one_only_by_name() {
    let office = primary();
    let laptop = office.admit("laptop", &[]);
    let [a, b, c, d] = [1, 2, 3, 4].map(|by| add_if_open(&office, by));
    assert_eq!(office.ok(&["conflicts", "dismiss", &a, &b]).len(), 2);
    let applied = office.put("k");
    office.run(&["conflicts", "dismiss", &c, &applied]).fails(3, &[&applied]);
    office.run(&["conflicts", "dismiss", &c, "--all"]).fails(2, &["--all"]);
    assert_eq!(listed(&office), [c, d]);

    laptop.meet(&office);
    let tentative = add_if_open(&laptop, 5);
    assert_eq!(laptop.ok(&["conflicts", "dismiss", "--all"]).len(), 2);
    assert_eq!(laptop.one(&["conflicts"])["id"], tentative);
    laptop.one(&["conflicts", "dismiss", &tentative]);
    laptop.meet(&office);
    assert!(listed(&office).is_empty());
}
