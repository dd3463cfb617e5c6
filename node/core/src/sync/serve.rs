//! Answers a client: a device with no replica, which reads and writes through this one.

use bayou_certs::{Certificate, Rights};

use super::stream::ConnectionId;
use crate::budget::Budget;
use crate::contents::Moment;
use crate::log::ids::Head;
use crate::log::run::Run;
use crate::replica::next_stamp;
use crate::wire::message::{Answer, Ask, Lookup, RunState};
use crate::{Error, ErrorKind, Reading, Replica, Result, View, limits, row};

/// A client's query gets this many times the budget of a write: about two seconds.
const QUERY_BUDGETS: u64 = 50;

pub(super) enum Served {
    Now(Answer),
    /// A read, which must not hold up the writer.
    Later(Box<dyn FnOnce() -> Result<Answer> + Send>),
}

/// A client's read.
pub struct Job {
    pub(super) connection: ConnectionId,
    pub(super) index: usize,
    pub(super) work: Box<dyn FnOnce() -> Result<Answer> + Send>,
}

/// The result of a [`Job`].
pub struct FinishedJob(pub(super) ConnectionId, pub(super) usize, pub(super) Result<Answer>);

impl Job {
    /// Does the work.
    pub fn run(self) -> FinishedJob {
        FinishedJob(self.connection, self.index, (self.work)())
    }
}

pub(super) fn serve(replica: &mut Replica, client: &Certificate, ask: Ask) -> Result<Served> {
    let right = match ask {
        Ask::Read { .. } => Rights::READ,
        Ask::Prepare { .. } | Ask::Offer(_) => Rights::WRITE,
        Ask::Receipts(_) => client.rights(),
    };
    let host = replica.device().host.clone();
    client.authorize(client.device(), right, host.wall_secs(), replica.revoked().set())?;
    if matches!(ask, Ask::Read { .. }) && replica.has_lost_level() {
        return Err(Error::new(
            ErrorKind::Behind,
            "this server serves no reads until the collection's upgrade has committed again",
        ));
    }
    let reader = replica.reader();
    Ok(match ask {
        Ask::Read { lookup, view, mut token, guarantees } => Served::Later(Box::new(move || {
            reader.read(view, |reading| {
                reading.serve(&mut token, guarantees)?;
                Ok(Answer::Rows { rows: look_up(reading, &lookup)?, token })
            })
        })),
        Ask::Receipts(ids) => Served::Later(Box::new(move || {
            reader
                .read(View::Full, |reading| ids.iter().map(|id| reading.receipt(*id)).collect())
                .map(Answer::Receipts)
        })),
        Ask::Prepare { needs, procedures, saved } => Served::Later(Box::new(move || {
            reader.read(View::Full, |reading| {
                let now = reading.moment();
                reading.holds(&needs)?;
                Ok(Answer::Prepared {
                    stamp: next_stamp(host.wall_us(), now.pending.backlog().highest_stamp()),
                    procedures: procedures
                        .iter()
                        .map(|name| reading.procedure_hash(name))
                        .collect::<Result<_>>()?,
                    saved: saved
                        .iter()
                        .map(|head| run_state(now, head.seq, head))
                        .collect::<Result<_>>()?,
                })
            })
        })),
        Ask::Offer(bytes) => {
            let run = Run::parse(replica.id(), bytes.into_vec())?;
            replica.admit_offered(&run, client)?;
            Served::Now(Answer::Offered(run_state(
                &*replica.moment()?,
                run.first_seq(),
                &run.head,
            )?))
        }
    })
}

fn look_up(reading: &Reading, lookup: &Lookup) -> Result<Vec<String>> {
    let (sql, params) = match lookup {
        Lookup::Row { table, key } => {
            return Ok(reading.get(table, key)?.iter().map(ToString::to_string).collect());
        }
        Lookup::Query { sql, params } => (sql, params),
    };
    limits::at_most("the parameter list", params.len(), limits::SOURCE_BYTES)?;
    row::check_json(params)?;
    let params: Vec<serde_json::Value> = serde_json::from_str(params).map_err(Error::invalid)?;
    let (mut rows, mut bytes) = (Vec::new(), 0);
    reading.query_within(Budget::of_writes(QUERY_BUDGETS), sql, &params, &mut |row| {
        bytes += row.len() + 4;
        limits::at_most("a result for a client", bytes, limits::REMOTE_RESULT_BYTES)?;
        rows.push(row);
        Ok(())
    })?;
    Ok(rows)
}

fn run_state(now: &Moment, first_seq: u64, head: &Head) -> Result<RunState> {
    Ok(if now.pending.holds(head)? {
        RunState::Held
    } else if now.has_displaced(first_seq, head)? {
        RunState::Forked
    } else if now.state.committed().has_committed(head)? {
        RunState::Committed
    } else {
        RunState::Missing
    })
}
