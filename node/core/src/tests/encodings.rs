//! One value of each variant that is stored or sent, since a recorded store or session uses only some.

use std::collections::BTreeMap;

use bayou_certs::{CollectionId, DeviceKey};
use serde::Serialize;
use serde_bytes::{ByteBuf, Bytes};

use crate::log::block::{Block, BlockEntry, Carried, MergedRow, RoleChange, Verdict};
use crate::log::ids::{Commit, Head, LogId, Term};
use crate::log::op::{Change, Check, Data, IndexSpec, Merge, Op, Redo, Update};
use crate::ranges::{Holding, Patch, Question, Range};
use crate::recovery::Stakes;
use crate::staging::{Cells, Offer};
use crate::wire::message::{
    Answer, Ask, Frame, Lookup, Message, Parcel, Piece, Pull, RunState, Want,
};
use crate::{Error, ErrorKind, Frontier, Guarantees, Outcome, Receipt, Token, View, codec};

const HEAD: Head = Head { log: LogId([1; 16]), seq: 2, stamp: 3, hash: [4; 32] };
const TERM: Term = Term { epoch: 5, appointment: [6; 8], hand_overs: 7 };
const COMMIT: Commit = Commit { term: TERM, height: 8, csn: 9, hash: [10; 32] };

fn bytes(byte: u8) -> ByteBuf {
    vec![byte; 2].into()
}

/// In hexadecimal, by type and place in the list. So new samples go at the end of a list.
pub(super) fn encodings() -> BTreeMap<String, String> {
    fn named<T: Serialize>(
        name: &str,
        values: impl IntoIterator<Item = T>,
    ) -> Vec<(String, String)> {
        let hex = |value: T| data_encoding::HEXLOWER.encode(&codec::encode(&value));
        values
            .into_iter()
            .enumerate()
            .map(|(index, value)| (format!("{name} {index:02}"), hex(value)))
            .collect()
    }
    let device = DeviceKey::from_seed([1; 32]).id();
    let kinds = [
        ErrorKind::Failed,
        ErrorKind::Invalid,
        ErrorKind::NotFound,
        ErrorKind::Behind,
        ErrorKind::Unauthorized,
        ErrorKind::Replaced,
    ];
    let outcomes =
        [Outcome::Applied, Outcome::Merged, Outcome::Conflict, Outcome::Denied, Outcome::Settled];
    let all = [
        named("op", ops()),
        named("verdict", verdicts()),
        named("frame", frames()),
        named("message", messages()),
        named("parcel", parcels()),
        named("ask", asks()),
        named("answer", answers()),
        named("role", [RoleChange::Appointed(vec![1]), RoleChange::HandOver(device)]),
        named("error", kinds),
        named("outcome", outcomes),
    ];
    all.into_iter().flatten().collect()
}

fn ops() -> Vec<Op<'static>> {
    let changes =
        [Change::Put("{}"), Change::Delete, Change::Set("{}"), Change::Add { field: "f", by: "1" }];
    let (id, index) = (HEAD.last_write(), || IndexSpec { table: "t", columns: vec!["c"] });
    vec![
        Op::Data(Data {
            updates: changes.map(|change| Update { table: "t", key: "k", change }).into(),
            checks: vec![Check { query: "q", params: "[1]", expect: "[]" }],
            merge: Some(Merge { name: "m", procedure: [1; 32], args: "{}" }),
        }),
        Op::AddProcedure { name: "p", source: "1" },
        Op::RemoveProcedure { name: "p" },
        Op::AddIndex(index()),
        Op::RemoveIndex(index()),
        Op::Grant { certificate: &[1] },
        Op::Join,
        Op::Retire,
        Op::Dismiss(id),
        Op::Void { runs: vec![HEAD], abandoned: &[1] },
        Op::Lost { id, author: DeviceKey::from_seed([1; 32]).id(), reason: "r", op: &[1] },
        Op::Redo(Redo {
            listed: id,
            claim: id.renamed(&[1]),
            origin: Some(id),
            fork: None,
            op: &[1],
        }),
    ]
}

fn verdicts() -> Vec<Verdict> {
    let row = |row: Option<&str>| MergedRow {
        table: "t".into(),
        key: "k".into(),
        row: row.map(Into::into),
    };
    vec![
        Verdict::Applied,
        Verdict::Merged(vec![row(Some("{}")), row(None)]),
        Verdict::Conflict("why".into()),
        Verdict::Denied("why".into()),
        Verdict::Moot,
    ]
}

fn frames() -> Vec<Frame> {
    vec![
        Frame::Hello { instance: 1, wall_secs: 2, tags: vec![[3; 16]] },
        Frame::Ping,
        Frame::Pong,
        Frame::Goodbye(Error::invalid("why")),
        Frame::Redeem([1; 16]),
        Frame::Welcome { root: bytes(1), certificate: bytes(2) },
        Frame::Channel(1, Message::Done),
    ]
}

fn messages() -> Vec<Message> {
    vec![
        Message::Open { certificate: bytes(1), as_client: true },
        Message::Refused { error: Error::unauthorized("why"), revocation: Some(bytes(1)) },
        Message::Summary {
            commit: COMMIT,
            revocations: [1; 16],
            added: vec![HEAD],
            removed: vec![[2; 16]],
        },
        Message::KnownRevocations(vec![[1; 16]]),
        Message::Revocations { list: vec![bytes(1)], is_last: true },
        Message::Pull(Pull {
            wants: vec![Want { log: HEAD.log, after: 2, through: 3 }],
            whole_runs: true,
            tentative_bytes: 4,
            partials: vec![([5; 16], 6)],
            staged: Some(([7; 32], bytes(8))),
        }),
        Message::Piece(Piece {
            parcel: [1; 16],
            size: 2,
            offset: 3,
            bytes: bytes(4),
            progress: (5, 6),
        }),
        Message::Stop,
        Message::Done,
        Message::Flush(1),
        Message::Flushed { round: 2, complete: true },
        Message::Ask(Ask::Offer(bytes(1))),
        Message::Answer(Ok(Answer::Offered(RunState::Held))),
        Message::Answer(Err(Error::failed("why"))),
        Message::Standoff(Stakes { shared: 1, lost: 2 }),
        Message::Compare(Question {
            salt: [1; 8],
            ranges: [Holding::Skipped, Holding::Few([2; 4]), Holding::Many([3; 4])]
                .map(|holding| Range { shared: 4, rest: bytes(5), holding })
                .into(),
        }),
        Message::Compared(vec![1]),
    ]
}

fn parcels() -> Vec<Parcel<'static>> {
    let runs = [Carried::Whole(&[1]), Carried::Notice { stamp: 2, hash: [3; 32] }];
    let entries = runs.map(|run| BlockEntry { run, verdicts: &[4] }).into();
    let cells = vec![(Bytes::new(&[3]), Bytes::new(&[4]))];
    vec![
        Parcel::Blocks(vec![Block { header: &[5], entries }]),
        Parcel::Runs(vec![Bytes::new(&[1])]),
        Parcel::Offer(Offer {
            head: bytes(1),
            lineage: vec![bytes(2)],
            own_blocks: vec![(3, [4; 8])],
        }),
        Parcel::Cells(Cells { commit: [1; 32], after: &[2], cells: cells.clone(), is_last: true }),
        Parcel::Revocations(vec![bytes(1)]),
        Parcel::Patches(vec![Patch { from: &[1], to: &[5], cells }]),
    ]
}

fn frontier() -> Frontier {
    Frontier { commit: COMMIT, heads: vec![HEAD] }
}

fn token() -> Token {
    let mut token = Token::default();
    token.note_write(CollectionId::from_bytes([1; 32]), &frontier());
    token
}

fn asks() -> Vec<Ask> {
    let read = |lookup, view, guarantees| Ask::Read { lookup, view, token: token(), guarantees };
    vec![
        read(
            Lookup::Row { table: "t".into(), key: "k".into() },
            View::Full,
            Guarantees::READ_YOUR_WRITES | Guarantees::MONOTONIC_READS,
        ),
        read(
            Lookup::Query { sql: "q".into(), params: "[]".into() },
            View::Committed,
            Guarantees::READ_YOUR_WRITES | Guarantees::WRITES_FOLLOW_READS,
        ),
        Ask::Prepare { needs: frontier(), procedures: vec!["p".into()], saved: vec![HEAD] },
        Ask::Offer(bytes(1)),
        Ask::Receipts(vec![HEAD.last_write()]),
    ]
}

fn answers() -> Vec<Answer> {
    let saved = vec![RunState::Missing, RunState::Held, RunState::Committed, RunState::Forked];
    let receipt = Receipt { id: HEAD.last_write(), outcome: Outcome::Merged, csn: Some(3) };
    vec![
        Answer::Rows { rows: vec!["{}".into()], token: token() },
        Answer::Prepared { stamp: 1, procedures: vec![Some([2; 32]), None], saved },
        Answer::Offered(RunState::Held),
        Answer::Receipts(vec![Some(receipt), None]),
    ]
}
