//! What an earlier build stored and sent must open in this one, and what a later one does must be refused.
//!
//! The files in `fixtures/` are never rewritten. A new format version adds a folder of its own,
//! which `BAYOU_NEW_FIXTURES=FOLDER` has this test write.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Once;

use bayou_certs::{Certificate, DeviceId, DeviceKey, StoreKey, Terms};
use serde_json::{Value, json};

use super::clients::leave_unanswered;
use super::encodings::encodings;
use super::{increment, put, synced};
use crate::testing::{
    Action, ClientMachine, Line, MemoryDisk, REBOOK, World, link_from, seeded_keys,
};
use crate::{Client, Draft, Guarantees, Keyring, Ticket, Token, View, codec};

/// The device whose store is kept, and the one that its bundle and its session are for.
const KEYS: [[u8; 32]; 2] = [[1; 32], [2; 32]];

fn ticket(world: &World) -> Ticket {
    let (collection, host) = (world.root.collection(), DeviceKey::from_seed(KEYS[0]).id());
    Ticket { collection, host, secret: [4; 16], addresses: vec![vec![4, 127, 0, 0, 1, 6, 18, 146]] }
}

fn write_fixtures(folder: &Path) {
    let mut world = synced(3);
    // The reader's store is encrypted, and the keeper's is not.
    let keys = seeded_keys(0);
    let [keeper, reader] = KEYS.map(|seed| {
        world.keys = (seed == KEYS[1]).then(|| keys.clone());
        let chain = world.grant(DeviceKey::from_seed(seed).id(), &Terms::default());
        world.add_member(DeviceKey::from_seed(seed), chain)
    });
    let book = |key: &str| {
        Action::Book { key: key.into(), day: 1, start: 0, alternates: vec![2, 4], by: 0 }.write()
    };
    world
        .save(
            0,
            vec![
                Draft::add_procedure("rebook", REBOOK).unwrap(),
                Draft::add_index("rooms", &["day"]).unwrap(),
            ],
        )
        .unwrap();
    world.write_all(0, &[book("a"), put("gone", 1), increment().delete("t", "gone")]).unwrap();
    world.sync_all();
    let (client, clone) = (ClientMachine::new(&mut world), world.copy_node(2, true));
    leave_unanswered(&mut world, &client, put("by a client", 1));
    for node in [2, clone] {
        world.write(node, put("forked", node));
    }
    [2, clone].into_iter().for_each(|node| _ = world.sync(node, 0).unwrap());
    world.hand_over(0, 1);
    world.sync(1, 0).unwrap();
    world.write_all(1, &[book("b"), put("k", 1).check_none("SELECT _key FROM t", ())]).unwrap();
    let (outcast, root_key) = (world.device(2), world.root_key.clone());
    world.with_replica(1, |replica| replica.revoke(outcast, Some(root_key))).unwrap();
    world.sync(keeper, 1).unwrap();
    world.compact(keeper, 2).unwrap();
    world
        .write_all(
            keeper,
            &[book("c"), book("d"), increment().set("t", "k", &json!({"v": [1.5, "é"]}))],
        )
        .unwrap();

    let mut token = Token::default();
    world.read(keeper, View::Full, |reading| reading.serve(&mut token, Guarantees::ALL));
    let bundle = world.bundle(keeper, reader, None, 1 << 20).unwrap().concat();
    // Taken while they run, as a crash would leave them, so that their journals count.
    let [store, reader_store] = [keeper, reader].map(|node| world.disk(node).files());
    let expected = contents(&world, keeper);
    world.recording = Some(Vec::new());
    let wire = world.connect(keeper, reader, Line::LAN);
    world.level(wire, u64::MAX).unwrap();
    let chain = world.replica(keeper).certificate().to_pem();

    std::fs::create_dir_all(folder).unwrap();
    for (name, bytes) in [
        ("store.packed", codec::pack(&store[0])),
        ("store.journal.packed", codec::pack(&store[1])),
        ("reader-store.packed", codec::pack(&reader_store[0])),
        ("reader-store.journal.packed", codec::pack(&reader_store[1])),
        ("bundle", bundle),
        ("session", world.recording.take().unwrap()),
        ("token", token.to_string().into()),
        ("ticket", ticket(&world).to_string().into()),
        ("client", client.file()),
        ("encodings.json", format!("{:#}\n", json!(encodings())).into()),
        ("data.key", keys.lock(0)),
        ("chain.sealed", keys.portable().seal_file(chain.as_bytes())),
        ("chain.pem", chain.into()),
        ("expected.json", format!("{expected:#}\n").into()),
    ] {
        std::fs::write(folder.join(name), bytes).unwrap();
    }
}

fn contents(world: &World, node: usize) -> Value {
    let rows = |view| {
        json!([
            world.query(node, view, "SELECT * FROM t"),
            world.query(node, view, "SELECT * FROM rooms WHERE day = 1")
        ])
    };
    let states: Vec<_> = world
        .replica(node)
        .members()
        .unwrap()
        .iter()
        .map(|member| json!([member.device, member.state, member.primary]))
        .collect();
    let conflicts: Vec<_> = world
        .conflicts(node)
        .iter()
        .map(|entry| json!([entry.receipt.id, entry.receipt.csn, entry.write]))
        .collect();
    json!({"committed": rows(View::Committed), "full": rows(View::Full), "conflicts": conflicts, "members": states})
}

struct Fixtures(std::path::PathBuf);

impl Fixtures {
    fn all() -> Vec<Self> {
        static WRITTEN: Once = Once::new();
        if let Some(folder) = std::env::var_os("BAYOU_NEW_FIXTURES") {
            WRITTEN.call_once(|| write_fixtures(Path::new(&folder)));
        }
        let folders =
            std::fs::read_dir(Path::new(env!("CARGO_MANIFEST_DIR")).join("fixtures")).unwrap();
        folders.map(|folder| Self(folder.unwrap().path())).collect()
    }

    fn read(&self, name: &str) -> Vec<u8> {
        std::fs::read(self.0.join(name)).unwrap()
    }

    /// The stored node, or its reader as it was before the bundle and the session.
    fn open(&self, is_reader: bool) -> (World, usize) {
        let name = if is_reader { "reader-store" } else { "store" };
        let (mut world, node) = self.machine(name, KEYS[usize::from(is_reader)]);
        world.start(node).unwrap();
        (world, node)
    }

    /// A node that is still down. It has the folder's data key, if there is one.
    fn machine(&self, name: &str, key: [u8; 32]) -> (World, usize) {
        let mut world = World::new(0, 1);
        world.root = Certificate::from_pem(&self.read("chain.pem")).unwrap().root().clone();
        let files = ["", ".journal"].map(|part| {
            codec::unpack(&self.read(&format!("{name}{part}.packed")), usize::MAX).unwrap()
        });
        if let Ok(file) = std::fs::read(self.0.join("data.key")) {
            let random = std::sync::Arc::new(|| std::array::from_fn(|_| fastrand::u8(..)));
            world.keys =
                Some(Keyring::unlock(&StoreKey::from_bytes([7; 32]), random, &file).unwrap().0);
            let sealed = Keyring::open_file(world.keys.as_ref(), &self.read("chain.sealed"));
            assert_eq!(sealed, Ok(self.read("chain.pem")));
        }
        let node = world.add_machine(DeviceKey::from_seed(key), MemoryDisk::holding(files));
        (world, node)
    }

    fn assert_holds_all(&self, world: &World, node: usize) {
        assert_eq!(
            contents(world, node),
            serde_json::from_slice::<Value>(&self.read("expected.json")).unwrap()
        );
        let mut token: Token = String::from_utf8(self.read("token")).unwrap().parse().unwrap();
        world.read(node, View::Full, |reading| {
            reading.verify().and(reading.serve(&mut token, Guarantees::ALL))
        });
    }
}

fn hear(world: &mut World, node: usize, peer: DeviceId, bytes: &[u8]) -> Option<crate::Error> {
    world.with_engine(node, |engine, _| {
        let connection = engine.connect(link_from(peer));
        for frame in crate::testing::frames_of(bytes) {
            engine.receive(connection, &frame);
            while matches!(engine.transmit(connection), crate::Transmit::Bytes(_))
                && !engine.is_ending(connection)
            {}
        }
        engine.disconnect(connection, None)
    })
}

#[test]
fn what_every_release_stored_and_sent_still_opens() {
    let all = Fixtures::all();
    assert!(!all.is_empty());
    for fixtures in all {
        let (mut world, node) = fixtures.open(false);
        fixtures.assert_holds_all(&world, node);
        world.write(node, increment());
        assert_eq!(world.value(node, "counter"), 3);

        let runs = Client::runs_left_behind(&fixtures.read("client")).unwrap();
        world.with_engine(node, |engine, id| engine.inherit(id, runs)).unwrap();
        assert_eq!(world.value(node, "by a client"), 1);
        let read: Ticket = String::from_utf8(fixtures.read("ticket")).unwrap().parse().unwrap();
        assert_eq!(read.to_string(), ticket(&world).to_string());

        let (mut world, reader) = fixtures.open(true);
        world.apply_part(reader, &fixtures.read("bundle")).unwrap();
        fixtures.assert_holds_all(&world, reader);

        let (mut world, reader) = fixtures.open(true);
        assert_eq!(
            hear(&mut world, reader, DeviceKey::from_seed(KEYS[0]).id(), &fixtures.read("session")),
            None
        );
        fixtures.assert_holds_all(&world, reader);
    }
}

#[test]
fn a_power_cut_or_a_full_disk_at_any_step_of_a_migration_loses_nothing() {
    let fixtures = Fixtures(Path::new(env!("CARGO_MANIFEST_DIR")).join("fixtures/1"));
    for (successes, loses_power) in (0..).flat_map(|count| [(count, false), (count, true)]) {
        let (mut world, node) = fixtures.machine("store", KEYS[0]);
        world.disk(node).fail_after(successes, u32::MAX);
        let is_done = world.start(node).is_ok();
        if loses_power {
            world.disk(node).lose_power(&mut fastrand::Rng::with_seed(successes.into()));
        }
        world.disk(node).mend();
        world.restart(node);
        fixtures.assert_holds_all(&world, node);
        if is_done {
            assert!(successes > 10);
            break;
        }
    }
}

#[test]
fn a_migration_gives_no_checks_to_a_page_that_is_damaged_already() {
    let fixtures = Fixtures(Path::new(env!("CARGO_MANIFEST_DIR")).join("fixtures/1"));
    let (mut world, node) = fixtures.machine("store", KEYS[0]);
    world.disk(node).damage(|file| {
        let keys =
            Vec::from_iter((0..file.len()).filter(|at| file[*at..].starts_with(b"t\x1fcounter")));
        keys.into_iter().for_each(|at| file[at + 4] ^= 0x40);
    });
    for _ in 0..2 {
        assert_eq!(world.start(node).unwrap_err().known_cause(), Some(crate::Cause::Damaged));
    }
}

#[test]
fn no_variant_is_encoded_otherwise_than_in_a_release() {
    let now = encodings();
    for fixtures in Fixtures::all() {
        let then: BTreeMap<String, String> =
            serde_json::from_slice(&fixtures.read("encodings.json")).unwrap();
        assert!(!then.is_empty());
        then.iter().for_each(|(name, bytes)| assert_eq!(now.get(name), Some(bytes), "{name}"));
    }
}

#[test]
fn a_newer_format_is_refused_with_a_message() {
    let mut world = synced(2);
    let mut bundle = world.bundle(0, 1, None, 1 << 20).unwrap().concat();
    bundle[12] = 2;
    let peer = world.device(0);
    let mut errors = vec![
        world.apply_part(1, &bundle).unwrap_err(),
        world.with_engine(1, |engine, _| {
            let connection = engine.connect(link_from(peer));
            engine.receive(connection, b"bayou\x02");
            engine.disconnect(connection, None).unwrap()
        }),
        codec::to_text("bayou-ticket-", 2, &0).parse::<crate::Ticket>().err().unwrap(),
        codec::to_text("bayou-session-", 2, &0).parse::<Token>().unwrap_err(),
        world.bundle(0, 1, Some(&codec::to_text("bayou-summary-", 2, &0)), 1 << 20).unwrap_err(),
    ];
    for error in errors.drain(..) {
        let message = "format version 2, but this build reads version 1; upgrade";
        assert!(error.to_string().contains(message), "{error}");
    }
    let collection = world.root.collection();
    errors.push(crate::log::run::Run::parse(collection, vec![3; 100]).unwrap_err());
    errors.push(crate::log::block::SignedHeader::parse(collection, &[3; 100]).unwrap_err());
    world
        .with_replica(1, |replica| {
            replica.store().write(|txn| {
                crate::store::Tables::open(&txn, crate::store::names::LOCAL)?
                    .put_record(crate::store::names::local::FORMAT, &3_u32.to_be_bytes())
            })
        })
        .unwrap();
    world.stop(1);
    errors.push(world.start(1).unwrap_err());
    for error in errors {
        assert!(
            error.to_string().contains("format version 3, but this build reads version 2; upgrade"),
            "{error}"
        );
    }
}
