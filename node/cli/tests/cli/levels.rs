//! Levels among nodes of this build. `tests/releases` has those with older builds.

use serde_json::json;

use crate::conflicts::add_if_open;
use crate::site::{Site, primary};

#[test]
fn a_new_collection_is_at_the_newest_level_and_its_certificates_say_so() {
    let office = primary();
    assert_eq!(office.admit("laptop", &[]).status()["level"], 2);
    let csn = office.status()["csn"].clone();
    assert_eq!(office.one(&["upgrade"]), json!({"level": 2}));
    assert_eq!(office.status()["csn"], csn);
    for level in ["0", "3"] {
        office.run(&["init", "other", "--level", level]).fails(2, &["level"]);
    }
    assert_eq!(office.ok(&["collections"]).len(), 1);
}

#[test]
fn a_redo_waits_for_an_upgrade_on_the_primary() {
    let office = Site::new().node("office");
    office.ok(&["init", "rooms", "--level", "1"]);
    let (laptop, server) = (office.admit("laptop", &[]), office.serve());
    let failed = add_if_open(&laptop, 1);
    laptop.sync(&server);
    laptop.put("open");
    assert_eq!(laptop.status()["level"], 1);
    laptop.run(&["conflicts", "redo", &failed]).fails(2, &["level 2", "upgrade"]);
    laptop.run(&["upgrade"]).fails(5, &["only the primary", &office.id()]);

    assert_eq!(office.one(&["upgrade"]), json!({"level": 2}));
    laptop.sync(&server);
    assert_eq!(laptop.status()["level"], 2);
    let log = laptop.says(&["log"]);
    assert!(log.contains("reaches level 2") && log.contains("upgrade to level 2"), "{log}");
    assert_eq!(laptop.one(&["conflicts", "redo", &failed])["outcome"], "applied");
}
