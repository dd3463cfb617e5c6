//! Encrypted data directories, and erasing.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

use bayou::{DeviceKey, StoreKey};
use serde_json::json;

use crate::site::{Node, Site, assert_settled, primary, text};

const NAME: &str = "clinic-of-st-anne";
const ROW: &str = r#"{"diagnosis": "a-private-matter"}"#;
const SECRETS: [&str; 6] =
    [NAME, "a-private-matter", "diagnosis", "patient-zero", "PRIVATE KEY", "CERTIFICATE"];

fn files_under(folder: &Path) -> BTreeMap<PathBuf, Vec<u8>> {
    let mut files = BTreeMap::new();
    for path in fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()) {
        if path.is_dir() {
            files.extend(files_under(&path));
        } else if path.is_file() {
            files.insert(path.clone(), fs::read(path).unwrap());
        }
    }
    files
}

#[track_caller]
fn assert_shows_nothing(files: &BTreeMap<PathBuf, Vec<u8>>) {
    for (path, bytes) in files {
        let text = String::from_utf8_lossy(bytes);
        let shown = SECRETS.iter().find(|secret| text.contains(**secret));
        assert_eq!(shown, None, "in {}", path.display());
    }
}

fn clinic(node: Node) -> Node {
    node.ok(&["init", NAME]);
    node.one(&["put", "t", "patient-zero", ROW]);
    node
}

fn admit_encrypted(office: &Node, name: &str, terms: &[&str]) -> Node {
    let (member, file) =
        (office.site.node(name).with_key(&format!("{name}.key")), format!("{name}.pem"));
    office.ok(&[&["grant", &member.id(), "--out", &file], terms].concat());
    member.ok(&["join", &file]);
    member
}

#[test]
fn an_encrypted_node_backs_up_restores_and_rebuilds_and_its_files_show_nothing() {
    let office = clinic(Site::new().node("office").with_key("office.key"));
    let (laptop, phone) = (
        admit_encrypted(&office, "laptop", &[]),
        admit_encrypted(&office, "phone", &["--rights", "read,write"]),
    );
    let server = office.serve();
    laptop.sync(&server);
    phone.one(&["put", "t", "by the client", ROW, "--server", &server.address]);
    laptop.one(&["put", "t", "unsent", ROW]);
    laptop.ok(&["backup", "laptop/kept.backup"]);
    assert_eq!([&office, &laptop, &phone].map(|node| node.status()["encrypted"].take()), [true; 3]);

    let store = laptop.file("bayou");
    let mut bytes = fs::read(&store).unwrap();
    bytes[..4096].fill(0);
    fs::write(&store, bytes).unwrap();
    assert_eq!(laptop.one(&["rebuild", &server.address])["kept_writes"], 1);
    assert_settled(&[&office, &laptop], &["by the client", "patient-zero", "unsent"]);

    let spare = Node { name: "spare".into(), ..laptop.clone() };
    laptop.site.sh("mkdir spare && cp laptop/device.key spare/").exits(0);
    let stranger = spare.with_key("office.key");
    stranger.run(&["restore", "laptop/kept.backup"]).fails(5, &["wrong store key"]);
    spare.ok(&["restore", "laptop/kept.backup"]);
    assert_eq!(spare.keys(), ["patient-zero", "unsent"]);

    for node in [&office, &laptop, &phone, &spare] {
        let files = files_under(&node.dir());
        assert_shows_nothing(&files);
        let key = node.key.as_ref().unwrap();
        let device = format!("{}/device.key", node.name);
        node.ok(&["store-key", "unseal", &device, "--out", &format!("{}.plain", node.name)]);
        let secrets = [
            DeviceKey::load(&node.site.path(&format!("{}.plain", node.name))).unwrap().seed(),
            StoreKey::load(&node.site.path(key)).unwrap().to_bytes(),
        ];
        assert!(
            files
                .values()
                .all(|bytes| bytes.windows(32).all(|part| secrets.iter().all(|it| it != part)))
        );
    }
}

#[test]
fn a_missing_or_wrong_key_exits_with_5_and_changes_nothing() {
    let office = clinic(Site::new().node("office").with_key("right.key"));
    let plain = clinic(office.site.node("plain")).with_key("right.key");
    office.site.save("garbage.key", "not a key");
    let wrongs = [
        (office.site.node("office"), "no store key"),
        (office.with_key("wrong.key"), "wrong store key"),
        (Node { key: Some("absent.key".into()), ..office.clone() }, "absent.key"),
        (office.with_key("garbage.key"), "garbage.key"),
        (plain, "not encrypted"),
    ];
    for is_served in [false, true] {
        let _server = is_served.then(|| office.serve());
        for (node, why) in &wrongs {
            let before = files_under(&node.dir());
            for command in [
                &["id"][..],
                &["status"],
                &["put", "t", "k", "{}"],
                &["serve"],
                &["forget", "--force"],
            ] {
                let ended = node.run(command);
                assert!(!ended.stderr.contains("damaged"), "{}", ended.stderr);
                ended.fails(5, &[why]);
            }
            assert!(before == files_under(&node.dir()));
        }
    }
    office.run(&["store-key", "new", "right.key"]).fails(2, &["exists"]);
    office.run(&["export", "t", "--out", "right.key"]).fails(2, &["private key"]);
    office.run(&["store-key", "set", "garbage.key"]).fails(2, &["garbage.key"]);
    assert_eq!(office.keys(), ["patient-zero"]);
}

#[test]
fn a_directory_in_use_is_encrypted_and_then_changes_its_key() {
    let plain = clinic(Site::new().node("office"));
    let laptop = plain.admit("laptop", &[]);
    plain.ok(&["backup", "plain.backup"]);
    let mut server = plain.serve();
    plain.one(&["put", "t", "in the journal", ROW]);
    let (first, second) = (plain.with_key("first.key"), plain.with_key("second.key"));
    plain.ok(&["store-key", "set", "first.key"]);
    assert_shows_nothing(&files_under(&plain.dir()));
    laptop.sync(&server);
    first.ok(&["backup", "first.backup"]);

    plain.run(&["store-key", "set", "second.key"]).fails(5, &["no store key"]);
    first.ok(&["store-key", "set", "second.key"]);
    first.ok(&["store-key", "set", "second.key"]);
    first.run(&["status"]).fails(5, &["wrong store key"]);
    server.signal(rustix::process::Signal::KILL);
    assert_settled(&[&second, &laptop], &["in the journal", "patient-zero"]);

    let root_key = second.file("root-key");
    let take_over = ["primary", "take-over", "--root-key", root_key.to_str().unwrap()];
    laptop.run(&take_over).fails(5, &["no store key"]);
    laptop
        .with_key("first.key")
        .run(&["store-key", "unseal", take_over[3], "--out", "root.pem"])
        .exits(5);
    laptop.with_key("second.key").ok(&["store-key", "unseal", take_over[3], "--out", "root.pem"]);
    laptop.ok(&["primary", "take-over", "--root-key", "root.pem"]);

    for (backup, rows) in [("first.backup", 2), ("plain.backup", 1)] {
        second.ok(&["forget", "--force"]);
        second.ok(&["restore", backup]);
        assert_eq!(second.keys().len(), rows);
        assert_shows_nothing(&files_under(&plain.dir()));
    }
}

#[test]
fn one_wrong_bit_in_the_data_key_does_no_harm_and_a_lost_one_is_not_replaced() {
    let office = clinic(Site::new().node("office").with_key("office.key"));
    let mut file = office.site.read("office/data.key");
    file[40] ^= 1;
    office.site.save("office/data.key", file);
    assert_eq!(office.keys(), ["patient-zero"]);
    fs::remove_file(office.dir().join("data.key")).unwrap();
    office.run(&["status"]).fails(1, &["data.key is missing"]);
    assert!(!office.dir().join("data.key").exists());
}

#[test]
fn forgetting_refuses_to_lose_anything_unless_it_is_forced() {
    let office = primary();
    let (laptop, courier) = (office.admit("laptop", &[]), office.admit("courier", &[]));
    [&laptop, &courier].into_iter().for_each(|node| _ = node.meet(&office));
    office.run(&["forget"]).fails(2, &["root key", "--force"]);
    fs::rename(office.file("root-key"), office.site.path("root.key")).unwrap();
    office.run(&["forget"]).fails(2, &["primary"]);

    laptop.put("unsent");
    laptop.run(&["forget"]).fails(2, &["no other is known to have"]);
    laptop.meet(&courier);
    laptop.ok(&["init", "other"]);
    let served = laptop.serve();
    laptop.ok(&["-c", "rooms", "forget"]);
    assert_eq!(laptop.one(&["collections"])["name"], "other");
    let other = text(&laptop.status()["collection"]);
    let left = files_under(&laptop.dir().join("collections"));
    assert!(left.keys().all(|path| path.to_str().unwrap().contains(&other)));
    courier.run(&["sync", &served.address]).exits(5);

    laptop.ok(&["join", "laptop.pem"]);
    courier.sync(&served);
    assert_eq!(laptop.one(&["-c", "rooms", "get", "t", "unsent"]), json!({}));
    office.ok(&["forget", "--force"]);
    assert!(files_under(&office.dir().join("collections")).is_empty());
}

#[test]
fn a_forgetting_that_was_killed_is_finished() {
    let office = primary();
    fs::write(office.file("bayou").with_extension("forgetting"), "").unwrap();
    fs::remove_file(office.file("pem")).unwrap();
    assert!(office.ok(&["collections"]).is_empty());
    assert!(files_under(&office.dir().join("collections")).is_empty());
}

#[test]
fn a_revoked_device_erases_the_collection_only_if_it_was_told_to() {
    let office = primary();
    let members = [("kept", &[][..]), ("lost", &[]), ("client", &["--rights", "read,write"])]
        .map(|(name, terms)| office.admit(name, terms));
    let server = office.serve();
    for node in &members {
        if node.name != "kept" {
            node.site.save(&format!("{}/bayou.toml", node.name), "erase-when-revoked = true");
        }
        node.ok(&["sync", &server.address]);
        office.ok(&["revoke", &node.id()]);
        node.run(&["sync", &server.address]).fails(5, &["revoked"]);
        let is_erased = files_under(&node.dir().join("collections")).is_empty();
        assert_eq!(is_erased, node.name != "kept", "{}", node.name);
    }
    office.site.save("kept/bayou.toml", "erase-when-revoked = true");
    members[0].run(&["export", "t"]).exits(3);
    assert!(files_under(&members[0].dir().join("collections")).is_empty());
}
