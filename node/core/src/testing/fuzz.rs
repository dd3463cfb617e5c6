//! Feeds arbitrary bytes to everything that parses them, for the fuzzer and for seeded tests alike.
//!
//! An input's first byte picks a parser. Parsers that sit behind a hash, a checksum or a signature
//! are also given their input with that made right, as a hostile member could.

use std::cell::RefCell;

use bayou_certs::{Certificate, DeviceId, DeviceKey, Revocation};
use serde_json::json;

use super::model::{Action, REBOOK, TAKE};
use super::wires::{frames_of, link_from};
use super::{Files, Line, MemoryDisk, World};
use crate::log::block::SignedHeader;
use crate::log::ids::hash_of;
use crate::log::op::Op;
use crate::log::run::Run;
use crate::wire::message::{Frame, Message, Piece};
use crate::{Draft, Error, Ticket, Token, View, Write, WriteId, codec, limits};

/// A group of parsers.
#[derive(Clone, Copy, Debug)]
pub enum Target {
    /// Frames, runs, blocks, snapshots and bundles.
    Wire,
    /// Chains, revocations, keys, tickets, tokens, summaries and ids.
    Credentials,
    /// Writes, SQL, rows and merge procedures.
    Requests,
}

/// A primary, a victim, and what the primary once sent to it.
struct Stage {
    world: World,
    /// The victim's file before it heard of anything.
    victim: Files,
    handshake: Vec<u8>,
    samples: [Vec<Vec<u8>>; 3],
}

const PRIMARY: usize = 0;
const VICTIM: usize = 1;

thread_local! {
    static STAGE: RefCell<Stage> = RefCell::new(Stage::new());
}

/// Valid inputs, to start from.
pub fn samples(target: Target) -> Vec<Vec<u8>> {
    STAGE.with_borrow(|stage| stage.samples[target as usize].clone())
}

/// Panics if the input makes anything panic, even where the product would catch that.
pub fn run(target: Target, input: &[u8]) {
    let Some((&choice, bytes)) = input.split_first() else { return };
    let panics = super::caught_panics();
    STAGE.with_borrow_mut(|stage| match target {
        Target::Wire => stage.wire(choice % 5, bytes),
        Target::Credentials => stage.credentials(choice % 5, bytes),
        Target::Requests => stage.requests(choice % 4, bytes),
    });
    assert_eq!(super::caught_panics(), panics, "a panic was caught");
}

fn chosen(choice: u8, bytes: impl AsRef<[u8]>) -> Vec<u8> {
    [&[choice], bytes.as_ref()].concat()
}

impl Stage {
    fn new() -> Self {
        let mut world = World::new(1, 3);
        let procedures = [("rebook", REBOOK), ("take", TAKE)]
            .map(|(name, source)| Draft::add_procedure(name, source).unwrap());
        world
            .save(
                PRIMARY,
                [procedures.into(), vec![Draft::add_index("rooms", &["day"]).unwrap()]].concat(),
            )
            .unwrap();
        world.sync_all();
        let mut random = fastrand::Rng::with_seed(1);
        let writes: Vec<Write> =
            (0..24).map(|by| Action::random(&mut random, by).write()).collect();
        world.write_all(VICTIM, &writes[..8]).unwrap();
        world.write_all(2, &writes[8..16]).unwrap();
        world.write_all(PRIMARY, &writes[16..]).unwrap();
        let mut stage = Self {
            victim: world.disk(VICTIM).files(),
            world,
            handshake: Vec::new(),
            samples: Default::default(),
        };
        stage.samples = [stage.wire_samples(), stage.credential_samples(), Vec::new()];
        for write in &writes {
            stage.samples[2].push(chosen(0, serde_json::to_vec(write).unwrap()));
            stage.samples[2].push(chosen(
                1,
                &stage.world.replica(PRIMARY).reader().draft(std::slice::from_ref(write)).unwrap()
                    [0]
                .bytes,
            ));
        }
        let queries = [
            "SELECT *, start + 1 AS n FROM rooms WHERE day IN (1, ?) AND NOT by BETWEEN 2 AND 9.5 ORDER BY a.b DESC LIMIT 3 OFFSET 1",
            "SELECT count(*), avg(by) FROM notes WHERE _key LIKE 'a%' OR \"sum\" IS NULL",
        ];
        stage.samples[2].extend(
            queries
                .map(|sql| chosen(2, sql))
                .into_iter()
                .chain([REBOOK, TAKE].map(|source| chosen(3, source))),
        );
        stage
    }

    fn wire_samples(&mut self) -> Vec<Vec<u8>> {
        let mut samples = Vec::new();
        for (sender, compacts) in [(2, false), (PRIMARY, false), (PRIMARY, true)] {
            if compacts {
                self.world.compact(PRIMARY, 0).unwrap();
            }
            self.world.restore(VICTIM, self.victim.clone());
            samples.extend(
                self.world
                    .bundle(sender, VICTIM, None, 1 << 20)
                    .unwrap()
                    .into_iter()
                    .map(|part| chosen(3, part)),
            );
            self.world.recording = Some(Vec::new());
            let wire = self.world.connect(sender, VICTIM, Line::LAN);
            self.world.level(wire, u64::MAX).unwrap();
            self.world.cut(wire);
            let sent = self.world.recording.take().unwrap();
            let frames = frames_of(&sent);
            // The preamble, the hello, the certificate and the summary.
            self.handshake = frames[..4].concat();
            samples.extend(
                frames[1..]
                    .iter()
                    .filter_map(|frame| parcel_in(frame))
                    .map(|parcel| chosen(1, parcel)),
            );
            samples.extend([chosen(0, frames[4..].concat()), chosen(4, sent)]);
        }
        let (run, _) =
            self.world.replica(2).moment().unwrap().pending.next_run(&mut None).unwrap().unwrap();
        samples.push(chosen(2, &run.bytes()[..run.bytes().len() - 64]));
        samples
    }

    fn credential_samples(&mut self) -> Vec<Vec<u8>> {
        let (key, device) = (self.world.nodes[PRIMARY].key.clone(), self.world.device(2));
        let founder = self.world.replica(PRIMARY).certificate().clone();
        let chain = founder.delegate_with_nonce(&key, device, &Default::default(), [1; 8]).unwrap();
        let revocation =
            Revocation::issue(&self.world.root, &key, Some(&founder), std::slice::from_ref(&chain))
                .unwrap();
        let mut token = Token::default();
        self.world
            .read(VICTIM, View::Full, |reading| reading.serve(&mut token, crate::Guarantees::ALL));
        let summary = self.world.with_engine(2, |engine, id| engine.summary(id)).unwrap();
        let ticket = Ticket {
            collection: self.world.root.collection(),
            host: device,
            secret: [3; 16],
            addresses: vec![vec![4, 127, 0, 0, 1, 6, 0, 80]],
        };
        let texts = [
            ticket.to_string(),
            chain.to_pem(),
            revocation.to_pem(),
            key.to_pem(),
            token.to_string(),
            summary,
            device.to_string(),
            format!("{}-7", "0f".repeat(16)),
        ];
        let summary = (
            self.world.root.collection(),
            crate::wire::summary::Summary::of(self.world.replica(2)),
        );
        let binary = [
            chosen(4, codec::encode(&ticket)),
            chosen(1, chain.bytes()),
            chosen(1, revocation.bytes()),
            chosen(2, codec::encode(&token)),
            chosen(3, codec::encode(&summary)),
        ];
        texts.iter().map(|text| chosen(0, text)).chain(binary).collect()
    }

    fn wire(&mut self, choice: u8, bytes: &[u8]) {
        let (version, collection) =
            (self.world.replica(VICTIM).version(), self.world.root.collection());
        match choice {
            0 => self.hear(&[&self.handshake, bytes].concat()),
            1 => self.hear_parcel(bytes),
            2 => {
                let signature = self.world.nodes[2]
                    .key
                    .sign(&hash_of("bayou run", &[collection.as_bytes(), bytes]));
                let signed = [bytes, &signature].concat();
                drop((SignedHeader::parse(collection, &signed), Run::peek(&signed)));
                self.hear_parcel(&codec::encode(&crate::wire::message::Parcel::Runs(vec![
                    serde_bytes::Bytes::new(&signed),
                ])));
            }
            3 => {
                let _ = self.world.apply_part(VICTIM, bytes);
                let envelope = bytes.get(17..bytes.len().saturating_sub(4)).unwrap_or_default();
                let _ = self.world.with_engine(VICTIM, |engine, id| {
                    engine.apply_part(id, engine.open_part(id, envelope)?)
                });
            }
            _ => self.hear(bytes),
        }
        if self.world.replica(VICTIM).version() != version {
            self.world.read(VICTIM, View::Full, |reading| reading.verify());
            self.world.stop(VICTIM);
            self.world.nodes[VICTIM].disk = MemoryDisk::holding(self.victim.clone());
            self.world.start(VICTIM).unwrap();
        }
        self.world.take_events(VICTIM);
    }

    fn hear_parcel(&mut self, parcel: &[u8]) {
        let (piece, mut bytes) = (Piece::whole([&[0], parcel].concat()), self.handshake.clone());
        Frame::Channel(0, Message::Piece(piece)).append_to(&mut bytes);
        self.hear(&bytes);
    }

    fn hear(&mut self, bytes: &[u8]) {
        let link = link_from(self.world.device(PRIMARY));
        self.world.with_engine(VICTIM, |engine, id| {
            let connection = engine.connect(link);
            engine.receive(connection, bytes);
            while matches!(engine.transmit(connection), crate::Transmit::Bytes(_)) {}
            engine.status(id).unwrap();
            engine.disconnect(connection, None);
        });
    }

    fn credentials(&mut self, choice: u8, bytes: &[u8]) {
        let (root, text) = (self.world.root.clone(), String::from_utf8_lossy(bytes));
        let sealed = |prefix: &str| {
            let bytes = [&[1], bytes].concat();
            format!(
                "{prefix}{}",
                data_encoding::BASE32_NOPAD
                    .encode(&[bytes.as_slice(), &crc32fast::hash(&bytes).to_be_bytes()].concat())
            )
        };
        let text = match choice {
            0 => text.into_owned(),
            1 => {
                return drop((
                    root.verify(bytes),
                    Revocation::verify(&root, bytes),
                    bayou_certs::Root::from_der(bytes),
                ));
            }
            2 => sealed("bayou-session-"),
            4 => sealed("bayou-ticket-"),
            _ => sealed("bayou-summary-"),
        };
        drop((
            Certificate::from_pem(bytes),
            Revocation::from_pem(&root, bytes),
            DeviceKey::from_pem(bytes),
            text.parse::<DeviceId>(),
            text.parse::<WriteId>(),
            text.parse::<Ticket>(),
        ));
        if let Ok(mut token) = text.parse::<Token>() {
            assert_eq!(token.to_string().parse().as_ref(), Ok(&token));
            let _ = self
                .world
                .replica(VICTIM)
                .reader()
                .read(View::Full, |reading| reading.serve(&mut token, crate::Guarantees::ALL));
        }
        let _ = self.world.bundle(VICTIM, 2, Some(&text), 1 << 20);
    }

    /// Runs what parses against the victim's rows, and saves nothing.
    fn requests(&mut self, choice: u8, bytes: &[u8]) {
        let (text, reader) = (String::from_utf8_lossy(bytes), self.world.replica(VICTIM).reader());
        let drafts = match choice {
            0 => text.parse::<Write>().and_then(|write| reader.draft(&[write])),
            1 => Op::decode(bytes).and_then(|op| Ok(vec![Draft::new(&op)?])),
            2 => (0..3)
                .find_map(|count| {
                    reader.draft(&[Write::new().check_none(&text, vec![1; count])]).ok()
                })
                .ok_or(Error::invalid("")),
            _ => Draft::add_procedure("p", &text).and_then(|procedure| {
                let write = Write::new().merge(
                    "p",
                    &json!({"key": "a", "count": 1, "day": 0, "by": 0, "alternates": [1, 4]}),
                );
                Ok(vec![
                    procedure,
                    write.draft(|_| Ok(Some(crate::state::cell::procedure_hash(&text))))?,
                ])
            }),
        };
        let Ok(drafts) = drafts else { return };
        assert!(drafts.iter().all(|draft| draft.size() <= limits::RUN_BYTES));
        let undo = Error::not_found("only rehearsed");
        let rehearsed =
            self.world.with_replica(VICTIM, |replica| replica.rehearse(&drafts, undo.clone()));
        assert_eq!(rehearsed, Err(undo), "a write that was accepted could not be run");
    }
}

/// The plain parcel that a frame carries whole.
pub(crate) fn parcel_in(frame: &[u8]) -> Option<Vec<u8>> {
    match codec::decode(frame.get(4..)?, "frame").ok()? {
        Frame::Channel(_, Message::Piece(piece)) => {
            codec::unpack(&piece.bytes, limits::PARCEL_BYTES).ok()
        }
        _ => None,
    }
}
