//! The command line names the command or flag that a message calls for, whoever has the node open.

use std::fs;

use crate::site::{Node, Site, primary};

fn alone_and_served(node: &Node, story: impl Fn()) {
    story();
    let _server = node.serve();
    story();
}

#[test]
fn a_node_with_no_collection_is_told_how_to_get_one() {
    let node = Site::new().node("new");
    node.run(&["status"]).fails(2, &["bayou init NAME"]);
    node.id();
    alone_and_served(&node, || node.run(&["status"]).fails(3, &["bayou init NAME", "bayou join"]));
}

#[test]
fn a_flag_is_named_and_only_the_file_at_fault() {
    let node = primary();
    node.site.save("summary", node.says(&["bundle", "summary"]));
    node.site.save("good.rhai", "let a = 1;");
    alone_and_served(&node, || {
        let bundle = node.run(&["bundle", "create", "out", "--since", "summary"]);
        bundle.fails(2, &["error: this replica knows", "--for"]);
        let added = node.run(&["procedure", "add", "", "good.rhai"]).exits(2);
        assert!(!added.stderr.contains("good.rhai"), "{}", added.stderr);
        node.feed(&["bundle", "apply", "-"], "junk").fails(2, &["error: standard input: "]);
    });
}

#[test]
fn damage_is_met_with_the_command_that_mends_it() {
    let node = primary();
    fs::write(node.file("bayou"), [0xa5; 10_000]).unwrap();
    alone_and_served(&node, || {
        node.run(&["tables"]).fails(1, &["damaged", "`bayou rebuild"]);
        assert!(node.says(&["status"]).contains("`bayou rebuild"));
    });
    let log = node.serve().stop().stderr;
    assert!(log.contains("would not open") && log.contains("`bayou rebuild"), "{log}");
}
