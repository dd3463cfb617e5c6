//! A peer that speaks the protocol and lies.

use bayou_certs::{DeviceId, DeviceKey, Rights, Root, Terms};
use serde_bytes::Bytes;

use super::{put, synced};
use crate::log::block::{
    Block, BlockEntry, BlockHeader, BodyHasher, Carried, RoleChange, SignedHeader, Verdict,
    Verdicts,
};
use crate::log::ids::{Head, Term};
use crate::log::lineage::appoint;
use crate::log::op::{Change, Data, Draft, Op, Update};
use crate::log::run::{Opening, Predecessor, Run, RunHeader};
use crate::staging::{Cells, Offer};
use crate::state::digest::Digest;
use crate::testing::{Line, World, frames_of, link_from};
use crate::wire::message::{self, Frame, Message, Parcel, Piece};
use crate::wire::summary::Summary;
use crate::{ConnectionId, Error, ErrorKind, Level, Outcome, Transmit, codec, limits};

const PRIMARY: usize = 0;
const VICTIM: usize = 1;
const ROGUE: usize = 2;

struct Rogue {
    world: World,
    connection: ConnectionId,
    heard: Vec<u8>,
}

impl Rogue {
    /// Connects as `device`, and says nothing yet.
    fn dial(mut world: World, device: DeviceId) -> Self {
        let connection = world.with_engine(VICTIM, |engine, _| engine.connect(link_from(device)));
        Self { world, connection, heard: Vec::new() }
    }

    fn show(world: World, device: DeviceId, chain: &[u8]) -> Result<Self, Error> {
        let hello = Frame::Hello {
            instance: 1,
            wall_secs: 0,
            tags: vec![message::tag(&world.root, device, world.device(VICTIM))],
        };
        let mut rogue = Self::dial(world, device);
        rogue.say_bytes(&message::preamble())?;
        rogue.say(hello)?;
        rogue.say(Frame::Channel(
            0,
            Message::Open { certificate: chain.to_vec().into(), as_client: false },
        ))?;
        rogue
            .say(Frame::Channel(0, Summary::default().change_from(&Summary::default())))
            .map(|()| rogue)
    }

    /// With its own, valid certificate.
    fn member(world: World) -> Self {
        let (device, chain) = (world.device(ROGUE), world.replica(ROGUE).certificate().clone());
        Self::show(world, device, chain.bytes()).unwrap()
    }

    fn say(&mut self, frame: Frame) -> Result<(), Error> {
        let mut bytes = Vec::new();
        frame.append_to(&mut bytes);
        self.say_bytes(&bytes)
    }

    /// Gives the reason if the victim hangs up.
    fn say_bytes(&mut self, bytes: &[u8]) -> Result<(), Error> {
        self.world.with_engine(VICTIM, |engine, _| {
            engine.receive(self.connection, bytes);
            loop {
                match engine.transmit(self.connection) {
                    Transmit::Bytes(bytes) => self.heard.extend(bytes),
                    Transmit::Idle => return Ok(()),
                    Transmit::Close(error) => return Err(error.expect("a reason")),
                }
            }
        })
    }

    fn send(&mut self, parcel: &Parcel) -> Result<(), Error> {
        let piece = Piece::whole(codec::pack(&codec::encode(parcel)));
        self.say(Frame::Channel(0, Message::Piece(piece)))
    }

    fn send_runs(&mut self, runs: &[&[u8]]) -> Result<(), Error> {
        self.send(&Parcel::Runs(runs.iter().map(|run| Bytes::new(run)).collect()))
    }

    /// The victim must hang up for this reason, and hold what it held.
    fn assert_refused(
        mut self,
        reason: &str,
        attempt: impl FnOnce(&mut Self) -> Result<(), Error>,
    ) {
        let before = Summary::of(self.world.replica(VICTIM));
        let error = attempt(&mut self).unwrap_err();
        assert!(error.to_string().contains(reason), "{error}");
        assert_eq!(Summary::of(self.world.replica(VICTIM)), before);
        self.world.sync(VICTIM, PRIMARY).unwrap();
        self.world.assert_agree(&[PRIMARY, VICTIM]);
    }
}

fn last_run(world: &World, node: usize) -> Run {
    let (now, tip) = (
        world.replica(node).moment().unwrap(),
        world.replica(node).moment().unwrap().own.log.unwrap().0,
    );
    now.pending.run(tip.run_key()).unwrap().unwrap().0
}

fn raw_put(row: &str) -> Draft {
    let op = Op::Data(Data {
        updates: vec![Update { table: "t", key: "k", change: Change::Put(row) }],
        checks: vec![],
        merge: None,
    });
    Draft { bytes: codec::encode(&op), guarded: false, level: Level::ONE }
}

/// Opens a log under any certificate and key.
fn opening_run(world: &World, key: &DeviceKey, chain: &[u8], stamp: u64, draft: Draft) -> Run {
    let link =
        Predecessor::Opens(Opening { nonce: [0; 16], device: key.id(), chain: chain.to_vec() });
    Run::sign(
        world.root.collection(),
        key,
        RunHeader { link, stamp, after_commit: None, after: vec![] },
        &[draft],
    )
    .unwrap()
}

/// Certificates that must not count, each with the key that shows it and what the refusal says.
fn bad_chains(world: &mut World) -> Vec<(DeviceKey, Vec<u8>, &'static str)> {
    let (holder, key, other_root) = (world.new_key(), world.new_key(), world.new_key());
    let reader = world
        .grant(holder.id(), &Terms { rights: Rights::READ, delegate: true, ..Terms::default() });
    let foreign = Root::create(&other_root, "test")
        .unwrap()
        .grant(&other_root, key.id(), &Terms::default())
        .unwrap();
    vec![
        (
            key.clone(),
            reader.delegate_unchecked(&holder, key.id(), &Terms::default()),
            "right not held",
        ),
        (key.clone(), foreign.bytes().to_vec(), "wrong collection"),
        (key, world.replica(PRIMARY).certificate().bytes().to_vec(), "wrong device"),
    ]
}

#[test]
fn a_chain_that_widens_rights_or_is_of_another_collection_or_key_opens_no_session_and_signs_no_run()
{
    for (key, chain, reason) in bad_chains(&mut synced(3)) {
        let error = Rogue::show(synced(3), key.id(), &chain).err().unwrap();
        assert!(
            error.kind() == ErrorKind::Unauthorized && error.to_string().contains(reason),
            "{error}"
        );
        Rogue::member(synced(3)).assert_refused(reason, |rogue| {
            let run = opening_run(&rogue.world, &key, &chain, 1, raw_put("{}"));
            rogue.send_runs(&[run.bytes()])
        });
    }
}

#[test]
fn a_stranger_learns_nothing_and_is_soon_dropped() {
    let mut world = synced(3);
    let (stranger, id) = (world.new_key().id(), world.root.collection());
    let mut rogue = Rogue::dial(world, stranger);
    rogue.say_bytes(&message::preamble()).unwrap();
    let Ok(Frame::Hello { tags, .. }) = codec::decode(&frames_of(&rogue.heard)[1][4..], "frame")
    else {
        panic!("no hello")
    };
    rogue.say(Frame::Hello { instance: 1, wall_secs: 0, tags }).unwrap();
    rogue.world.run_for(11_000_000);
    assert_eq!(rogue.say_bytes(&[]).unwrap_err().kind(), ErrorKind::Unauthorized);
    for secret in [id.as_bytes().as_slice(), rogue.world.device(PRIMARY).as_bytes(), b"test"] {
        assert!(!rogue.heard.windows(secret.len()).any(|window| window == secret));
    }
    assert_eq!(frames_of(&rogue.heard).len(), 3, "the preamble, a hello and a goodbye");
}

#[test]
fn a_relay_cannot_alter_a_run_or_withhold_what_it_names() {
    let mut world = synced(5);
    world.write(3, put("k", "cause"));
    let cause = last_run(&world, 3);
    world.sync(3, 4).unwrap();
    world.write(4, put("k", "effect"));
    let effect = last_run(&world, 4);
    world.write(4, put("k", "further effect"));
    let further = last_run(&world, 4);

    let mut rogue = Rogue::member(world);
    rogue.send_runs(&[further.bytes(), effect.bytes(), further.bytes()]).unwrap();
    assert_eq!(rogue.world.status(VICTIM).tentative, 0);
    rogue.send_runs(&[cause.bytes(), effect.bytes()]).unwrap();
    assert_eq!(rogue.world.value(VICTIM, "k"), "effect");

    let mut altered = further.bytes().to_vec();
    let at = altered.windows(7).position(|window| window == b"further").unwrap();
    altered[at] = b'F';
    rogue.assert_refused("not signed by its author", |rogue| rogue.send_runs(&[&altered]));
}

#[test]
fn a_members_own_run_must_be_well_formed_and_within_its_rights() {
    let signed = |rogue: &Rogue, stamp, draft| {
        opening_run(
            &rogue.world,
            &rogue.world.nodes[ROGUE].key,
            rogue.world.replica(ROGUE).certificate().bytes(),
            stamp,
            draft,
        )
    };
    let deep = format!("{{\"v\":{}{}}}", "[".repeat(100_000), "]".repeat(100_000));
    for (row, reason) in [("[1]", "object"), ("{", "JSON"), (deep.as_str(), "64")] {
        Rogue::member(synced(3)).assert_refused(reason, |rogue| {
            rogue.send_runs(&[signed(rogue, 1, raw_put(row)).bytes()])
        });
    }

    let mut rogue = Rogue::member(synced(3));
    let free = (1 << 62) + rogue.world.replica(VICTIM).device().host.wall_us();
    let runs =
        [free + 2, free, free + 1, (1 << 63) - 1].map(|stamp| signed(&rogue, stamp, raw_put("{}")));
    rogue.send_runs(&runs.each_ref().map(Run::bytes)).unwrap();
    assert_eq!(
        rogue.world.replica(VICTIM).backlog().highest_stamp(),
        free + 1,
        "the clock can only be walked up"
    );

    let key = rogue.world.new_key();
    let chain = rogue.world.grant(key.id(), &Terms { rights: Rights::SERVER, ..Terms::default() });
    let run = opening_run(&rogue.world, &key, chain.bytes(), 1, raw_put("{}"));
    rogue.send_runs(&[run.bytes()]).unwrap();
    assert_eq!(rogue.world.receipt(VICTIM, run.id(0)).outcome, Outcome::Denied);
}

/// The header of a block that would follow the victim's last.
fn next_header(world: &World, run: Option<&Head>, verdicts: &[u8]) -> BlockHeader {
    let last = world.replica(VICTIM).moment().unwrap().chain.last_header().unwrap().unwrap();
    let mut body = BodyHasher::default();
    run.inspect(|run| body.add(&run.hash, verdicts));
    BlockHeader {
        height: last.header.height + 1,
        csn: last.header.csn + u64::from(run.is_some()),
        previous: last.hash,
        body: body.finish(),
        change: None,
        ..last.header
    }
}

#[test]
fn only_the_primary_signs_blocks_and_only_the_root_key_appoints() {
    let applied = codec::encode(&Verdicts::default());
    let denied = codec::encode(&Verdicts(vec![(0, Verdict::Denied("no".into()))]));
    for (signer, sent, reason) in [
        (ROGUE, &applied, "not signed by the primary"),
        (PRIMARY, &denied, "not what the primary signed"),
    ] {
        let mut world = synced(3);
        world.write(ROGUE, put("k", 1));
        let run = last_run(&world, ROGUE);
        let header = SignedHeader::sign(
            world.root.collection(),
            &world.nodes[signer].key,
            Level::NEWEST,
            &next_header(&world, Some(&run.head), &applied),
        )
        .unwrap();
        let entries = vec![BlockEntry { run: Carried::Whole(run.bytes()), verdicts: sent }];
        Rogue::member(world).assert_refused(reason, |rogue| {
            rogue.send(&Parcel::Blocks(vec![Block { header: &header.bytes, entries }]))
        });
    }
    for is_hand_over in [true, false] {
        let world = synced(3);
        let (key, mut header) = (world.nodes[ROGUE].key.clone(), next_header(&world, None, &[]));
        let reason = if is_hand_over {
            (header.term, header.change) =
                (Term { hand_overs: 1, ..header.term }, Some(RoleChange::HandOver(key.id())));
            "not signed by the primary"
        } else {
            let (term, RoleChange::Appointed(mut bytes)) =
                appoint(&world.root, &world.root_key, 2, key.id(), header.previous).unwrap()
            else {
                unreachable!()
            };
            *bytes.last_mut().unwrap() ^= 1;
            (header.term, header.change) = (term, Some(RoleChange::Appointed(bytes)));
            "root key"
        };
        let header =
            SignedHeader::sign(world.root.collection(), &key, Level::NEWEST, &header).unwrap();
        Rogue::member(world).assert_refused(reason, |rogue| {
            rogue.send(&Parcel::Blocks(vec![Block { header: &header.bytes, entries: vec![] }]))
        });
    }
}

#[test]
fn a_snapshot_must_be_the_state_that_the_primary_signed() {
    let cells = vec![(Bytes::new(b"t\x1fk"), Bytes::new(br#"{"v":"forged"}"#))];
    for is_own_header in [true, false] {
        let mut world = synced(3);
        world.write(PRIMARY, put("k", 1));
        let mut head =
            world.replica(PRIMARY).moment().unwrap().chain.last_header().unwrap().unwrap();
        if is_own_header {
            let mut digest = Digest::default();
            digest.insert(cells[0].0, cells[0].1);
            let header =
                BlockHeader { digest: digest.hash(), state_bytes: digest.bytes, ..head.header };
            head = SignedHeader::sign(
                world.root.collection(),
                &world.nodes[ROGUE].key,
                Level::NEWEST,
                &header,
            )
            .unwrap();
        }
        let now = world.replica(PRIMARY).moment().unwrap();
        let lineage = now.chain.lineage(&now.local).unwrap().headers();
        let reason = if is_own_header {
            "not signed by the primary"
        } else {
            "not the state that the primary signed"
        };
        Rogue::member(world).assert_refused(reason, |rogue| {
            rogue.send(&Parcel::Offer(Offer {
                head: head.bytes.into(),
                lineage,
                own_blocks: vec![],
            }))?;
            rogue.send(&Parcel::Cells(Cells {
                commit: head.hash,
                after: &[],
                cells: cells.clone(),
                is_last: true,
            }))
        });
    }
}

#[test]
fn sizes_past_a_limit_are_refused_before_their_bytes_arrive() {
    let announce = |bytes: usize| (bytes as u32 + 1).to_be_bytes();
    let world = synced(3);
    let device = world.device(ROGUE);
    let limit = limits::STRANGER_FRAME_BYTES;
    Rogue::dial(world, device).assert_refused(&limit.to_string(), |rogue| {
        rogue.say_bytes(&[message::preamble(), announce(limit).into()].concat())
    });
    Rogue::member(synced(3)).assert_refused(&limits::FRAME_BYTES.to_string(), |rogue| {
        rogue.say_bytes(&announce(limits::FRAME_BYTES))
    });
    let piece = Piece { size: u32::MAX, ..Piece::whole(vec![0]) };
    Rogue::member(synced(3)).assert_refused(&limits::PARCEL_BYTES.to_string(), |rogue| {
        rogue.say(Frame::Channel(0, Message::Piece(piece)))
    });
    let bomb = vec![0; limits::PARCEL_BYTES];
    Rogue::member(synced(3))
        .assert_refused(&limits::PARCEL_BYTES.to_string(), |rogue| rogue.send_runs(&[&bomb]));
}

#[test]
fn peers_that_leave_frames_unfinished_cannot_fill_the_memory() {
    let (mut world, mut connections) = (synced(3), Vec::new());
    let unfinished =
        [(limits::FRAME_BYTES as u32).to_be_bytes().into(), vec![0; limits::FRAME_BYTES - 1]]
            .concat();
    for _ in 0..10 {
        let mut rogue = Rogue::member(world);
        drop(rogue.say_bytes(&unfinished));
        connections.push(rogue.connection);
        world = rogue.world;
    }
    let open = world.with_engine(VICTIM, |engine, _| {
        connections.iter().filter(|connection| !engine.is_ending(**connection)).count()
    });
    assert_eq!(open, limits::BUFFERED_BYTES / limits::FRAME_BYTES);
    world.sync(VICTIM, PRIMARY).unwrap();
}

#[test]
fn a_forked_run_with_the_highest_stamp_does_not_strand_those_who_saw_it() {
    let mut world = synced(3);
    let (key, chain) = (world.nodes[ROGUE].key.clone(), world.replica(ROGUE).certificate().clone());
    let highest = (1 << 62) + world.replica(VICTIM).device().host.wall_us();
    let [shown, committed] =
        [highest, 1].map(|stamp| opening_run(&world, &key, chain.bytes(), stamp, raw_put("{}")));
    for (node, run) in [(VICTIM, shown), (PRIMARY, committed)] {
        world.with_replica(node, |replica| replica.admit(&run)).unwrap();
    }
    let receipt = world.write(VICTIM, put("own", 1));
    world.sync(VICTIM, PRIMARY).unwrap();
    assert!(world.receipt(VICTIM, receipt.id).is_committed());
}

#[test]
fn a_refusal_cannot_plant_a_revocation_of_somebody_else() {
    let world = synced(3);
    let target = world.replica(ROGUE).certificate().clone();
    let revocation =
        bayou_certs::Revocation::issue(&world.root, &world.root_key, None, &[target]).unwrap();
    let refusal = Message::Refused {
        error: Error::unauthorized("no"),
        revocation: Some(revocation.bytes().to_vec().into()),
    };
    Rogue::member(world)
        .assert_refused("the peer refused", |rogue| rogue.say(Frame::Channel(0, refusal)));
}

#[test]
fn a_member_cannot_spoil_a_snapshot_that_another_is_sending() {
    let mut world = synced(3);
    world
        .write_all(
            PRIMARY,
            &(0..100)
                .map(|key| {
                    put(&key.to_string(), super::letters(&mut fastrand::Rng::with_seed(key), 1000))
                })
                .collect::<Vec<_>>(),
        )
        .unwrap();
    world.compact(PRIMARY, 0).unwrap();
    let (commit, wire) = (
        world.replica(PRIMARY).last_commit().hash,
        world.connect(VICTIM, PRIMARY, Line::BLUETOOTH),
    );
    world.run_for(1_500_000);
    let mut rogue = Rogue::member(world);
    let cells = vec![(Bytes::new(b"zz"), Bytes::new(b"junk"))];
    rogue.send(&Parcel::Cells(Cells { commit, after: &[], cells, is_last: false })).unwrap();
    rogue.world.level(wire, 60_000_000).unwrap();
    rogue.world.assert_agree(&[PRIMARY, VICTIM]);
}

#[test]
fn a_member_that_never_ends_a_pull_holds_the_others_back_only_for_a_while() {
    let mut rogue = Rogue::member(synced(3));
    let mut boast = Summary::of(rogue.world.replica(VICTIM));
    boast.commit.csn += 1000;
    rogue.say(Frame::Channel(0, boast.change_from(&Summary::default()))).unwrap();
    rogue.world.write(PRIMARY, put("k", 1));
    rogue.world.connect(VICTIM, PRIMARY, Line::LAN);
    for _ in 0..70 {
        let filler = Piece { size: 1 << 20, ..Piece::whole(vec![0; 70_000]) };
        rogue.say(Frame::Channel(0, Message::Piece(filler))).unwrap();
        rogue.world.run_for(500_000);
    }
    assert_eq!(rogue.world.value(VICTIM, "k"), 1);
}

#[test]
fn logs_past_the_limit_wait_until_some_have_committed() {
    let mut rogue = Rogue::member(synced(3));
    let (key, chain) =
        (rogue.world.nodes[ROGUE].key.clone(), rogue.world.replica(ROGUE).certificate());
    let opens = |number: u128| {
        let link = Predecessor::Opens(Opening::new(chain, number.to_be_bytes()));
        let header = RunHeader { link, stamp: 1, after_commit: None, after: vec![] };
        Run::sign(chain.root().collection(), &key, header, &[raw_put("{}")]).unwrap()
    };
    let runs: Vec<Run> = (0..=limits::TENTATIVE_LOGS as u128).map(opens).collect();
    let runs: Vec<&[u8]> = runs.iter().map(Run::bytes).collect();
    rogue.send_runs(&runs).unwrap();
    assert_eq!(rogue.world.status(VICTIM).tentative, limits::TENTATIVE_LOGS as u64);

    let own = rogue.world.write(VICTIM, put("own", 1));
    rogue.world.sync(VICTIM, PRIMARY).unwrap();
    assert!(rogue.world.receipt(VICTIM, own.id).is_committed());
    rogue.send_runs(&runs[limits::TENTATIVE_LOGS..]).unwrap();
    assert_eq!(rogue.world.status(VICTIM).tentative, 1);
}

#[test]
fn one_forged_signature_among_many_runs_is_found_wherever_it_is() {
    for forged in [0, 1, 49, 50, 99] {
        let mut world = synced(3);
        let mut runs = Vec::new();
        for number in 0..100 {
            world.write(ROGUE, put("k", number));
            runs.push(last_run(&world, ROGUE).bytes().to_vec());
        }
        let at = runs[forged].len() - 40;
        runs[forged][at] ^= 1;
        Rogue::member(world).assert_refused("not signed by its author", |rogue| {
            rogue.send_runs(&runs.iter().map(Vec::as_slice).collect::<Vec<_>>())
        });
    }
}
