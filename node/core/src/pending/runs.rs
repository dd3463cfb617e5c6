//! The runs that a replica holds and that have not committed.
//!
//! The invariant: each follows its log's last committed run, or another that is held. Callers keep it,
//! by adding a run only after the one before it, and by pruning a log that a commit has forked.

use std::collections::BTreeSet;

use bayou_certs::{Certificate, DeviceId, Root};
use serde::{Deserialize, Serialize};

use crate::error::ensure;
use crate::invariant::invariant;
use crate::log::ids::{Head, LogId, RunKey, WriteId};
use crate::log::run::Run;
use crate::state::{Committed, cell};
use crate::store::table::{Readable, Table, Writable, after_key, after_prefix};
use crate::store::{Tables, names};
use crate::{Error, Level, Result, codec, limits};

pub(crate) struct Pending<T> {
    root: Root,
    runs: Table<T>,
    by_log: Table<T>,
    backlog: Backlog,
}

/// The tentative runs in sum.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Backlog {
    /// Of any run that was ever held or committed.
    highest_stamp: u64,
    tips: BTreeSet<Head>,
    writes: u64,
    bytes: u64,
}

/// An entry of `runs`.
#[derive(Serialize, Deserialize)]
pub(crate) struct StoredRun<'a> {
    author: DeviceId,
    #[serde(with = "serde_bytes")]
    packed: &'a [u8],
}

impl StoredRun<'_> {
    /// The run's bytes and its author.
    pub(crate) fn unpack(stored: &[u8]) -> Result<(Vec<u8>, DeviceId)> {
        let StoredRun { author, packed } = codec::decode_stored(stored, "run")?;
        Ok((codec::unpack(packed, limits::RUN_BYTES).map_err(Error::damaged)?, author))
    }
}

impl Backlog {
    /// The *tips*: the runs that no other run of their log follows. A log has one, unless it forked.
    pub(crate) fn tips(&self) -> &BTreeSet<Head> {
        &self.tips
    }

    pub(crate) fn tips_of(&self, log: LogId) -> impl Iterator<Item = &Head> {
        let first = Head { log, seq: 0, stamp: 0, hash: [0; 32] };
        self.tips.range(first..).take_while(move |tip| tip.log == log)
    }

    pub(crate) fn writes(&self) -> u64 {
        self.writes
    }

    pub(crate) fn bytes(&self) -> u64 {
        self.bytes
    }

    pub(crate) fn highest_stamp(&self) -> u64 {
        self.highest_stamp
    }
}

impl<T: Readable> Pending<T> {
    pub(crate) fn open(
        tables: &impl Tables<Access = T>,
        root: Root,
        backlog: Backlog,
    ) -> Result<Self> {
        Ok(Self {
            root,
            runs: tables.open(names::RUNS)?,
            by_log: tables.open(names::RUNS_BY_LOG)?,
            backlog,
        })
    }

    pub(crate) fn root(&self) -> &Root {
        &self.root
    }

    pub(crate) fn backlog(&self) -> &Backlog {
        &self.backlog
    }

    pub(crate) fn into_backlog(self) -> Backlog {
        invariant!(
            [self.backlog.tips.is_empty(), self.runs.is_empty(), self.by_log.is_empty()]
                == [self.is_empty(); 3],
            "there are tips exactly if there are runs"
        );
        self.backlog
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.backlog.writes == 0
    }

    pub(crate) fn run_count(&self) -> Result<u64> {
        self.runs.len()
    }

    pub(crate) fn holds(&self, head: &Head) -> Result<bool> {
        Ok(!self.is_empty() && self.by_log.get(&by_log_key(head))?.is_some())
    }

    pub(crate) fn has_key(&self, key: RunKey) -> Result<bool> {
        Ok(self.runs.get(&key.0)?.is_some())
    }

    /// Whether no run comes before this place in the tentative order.
    pub(crate) fn has_none_before(&self, key: RunKey) -> Result<bool> {
        Ok(self.runs.range(&[], Some(&key.0))?.next().is_none())
    }

    pub(crate) fn has_none_from(&self, key: RunKey) -> Result<bool> {
        Ok(self.runs.range(&key.0, None)?.next().is_none())
    }

    pub(crate) fn run_bytes(&self, key: RunKey) -> Result<Option<(Vec<u8>, DeviceId)>> {
        self.runs.get(&key.0)?.map(|stored| StoredRun::unpack(&stored)).transpose()
    }

    /// A run and its author.
    pub(crate) fn run(&self, key: RunKey) -> Result<Option<(Run, DeviceId)>> {
        let Some((bytes, author)) = self.run_bytes(key)? else { return Ok(None) };
        Ok(Some((Run::parse(self.root.collection(), bytes).map_err(Error::damaged)?, author)))
    }

    /// The run after `cursor` in the tentative order, to which `cursor` then moves. Start with `None`.
    pub(crate) fn next_run(&self, cursor: &mut Option<RunKey>) -> Result<Option<(Run, DeviceId)>> {
        let from = cursor.map(|key| after_key(&key.0)).unwrap_or_default();
        match self.runs.range(&from, None)?.next().transpose()? {
            Some(pair) => self.run(*cursor.insert(RunKey::ending(pair.key())?)),
            None => Ok(None),
        }
    }

    /// The highest level of any run. This reads them all.
    pub(crate) fn highest_level(&self) -> Result<Level> {
        let (mut highest, mut cursor) = (Level::ONE, None);
        while let Some((run, _)) = self.next_run(&mut cursor)? {
            highest = highest.max(run.level());
        }
        Ok(highest)
    }

    /// The runs of a log that reach `from.seq` or further: each one's last number and key.
    pub(crate) fn runs_from(
        &self,
        from: WriteId,
    ) -> Result<impl Iterator<Item = Result<(u64, RunKey)>>> {
        let end = after_prefix(&from.log.0);
        Ok(self.by_log.range(&from.key(), end.as_deref())?.map(|pair| {
            let pair = pair?;
            Ok((WriteId::from_key(pair.key())?.seq, RunKey::ending(pair.key())?))
        }))
    }

    /// Whether a run of this write's log reaches as far as the write.
    pub(crate) fn reaches(&self, id: WriteId) -> Result<bool> {
        Ok(self.runs_from(id)?.next().is_some())
    }

    /// The first run of a log that reaches `from.seq` or further.
    pub(crate) fn first_from(&self, from: WriteId) -> Result<Option<Run>> {
        let Some((_, key)) = self.runs_from(from)?.next().transpose()? else { return Ok(None) };
        Ok(self.run(key)?.map(|(run, _)| run))
    }

    /// The runs of a log, each after the one that it follows.
    pub(crate) fn keys_of(&self, log: LogId) -> Result<Vec<RunKey>> {
        self.runs_from(WriteId { log, seq: 0 })?.map(|run| Ok(run?.1)).collect()
    }

    /// The certificate of a log that is committed or held.
    pub(crate) fn certificate_of(&self, cells: &Committed<T>, log: LogId) -> Result<Certificate> {
        let bytes = match cells.log_record(log)? {
            Some(record) => {
                cells.get(&cell::certificate(record.certificate))?.map(|bytes| bytes.to_vec())
            }
            None => self
                .first_from(WriteId { log, seq: 0 })?
                .and_then(|run| Some(run.opening()?.chain.clone())),
        };
        self.root
            .verify(&bytes.ok_or_else(|| Error::damaged("a log has no certificate"))?)
            .map_err(Error::damaged)
    }

    /// For a rebuild, which reads what it can.
    pub(crate) fn stored_runs(&self) -> &Table<T> {
        &self.runs
    }

    /// Checks the invariant and the backlog, and has `check_run` look at each run.
    pub(crate) fn verify(
        &self,
        cells: &Committed<T>,
        check_run: &mut dyn FnMut(&Run) -> Result<()>,
    ) -> Result<()> {
        let (mut tips, mut writes, mut cursor) = (BTreeSet::new(), 0, None);
        while let Some((run, _)) = self.next_run(&mut cursor)? {
            check_run(&run)?;
            let committed = cells.log_record(run.head.log)?.map(|log| log.head);
            let linked = run.previous() == committed.as_ref()
                || run.previous().map_or(Ok(false), |head| self.holds(head))?;
            ensure(linked && self.holds(&run.head)?, "a tentative run is cut off from its log")?;
            run.previous().map(|previous| tips.remove(previous));
            tips.insert(run.head);
            writes += run.len() as u64;
        }
        ensure(
            (&tips, writes) == (&self.backlog.tips, self.backlog.writes),
            "the summary does not match the tentative runs",
        )
    }
}

impl Pending<Writable<'_>> {
    /// Adds a run, without running its writes.
    pub(crate) fn insert(&mut self, run: &Run, author: DeviceId) -> Result<()> {
        let stored = codec::encode(&StoredRun { author, packed: &codec::pack(run.bytes()) });
        let is_new = self.runs.put(&run.head.run_key().0, &stored)?.is_none();
        invariant!(is_new, "a run is held once");
        self.by_log.put(&by_log_key(&run.head), &[])?;
        run.previous().map(|previous| self.backlog.tips.remove(previous));
        self.backlog.tips.insert(run.head);
        self.backlog.writes += run.len() as u64;
        self.backlog.bytes += run.bytes().len() as u64;
        self.note_stamp(run.head.stamp);
        Ok(())
    }

    /// Removes a run whose writes are no longer in the layer.
    pub(crate) fn remove(&mut self, run: &Run) -> Result<()> {
        let was_held = self.runs.remove(&run.head.run_key().0)?.is_some();
        invariant!(was_held, "only a held run is removed");
        self.by_log.remove(&by_log_key(&run.head))?;
        self.backlog.tips.remove(&run.head);
        self.backlog.writes -= run.len() as u64;
        self.backlog.bytes -= run.bytes().len() as u64;
        Ok(())
    }

    /// Call this after runs were removed from the end of a log.
    pub(crate) fn set_tips(&mut self, log: LogId, tips: impl IntoIterator<Item = Head>) {
        self.backlog.tips.retain(|tip| tip.log != log);
        self.backlog.tips.extend(tips);
    }

    /// Makes this device's next run come after a write with this stamp.
    pub(crate) fn note_stamp(&mut self, stamp: u64) {
        self.backlog.highest_stamp = self.backlog.highest_stamp.max(stamp);
    }
}

fn by_log_key(head: &Head) -> Vec<u8> {
    [head.last_write().key().as_slice(), &head.run_key().0].concat()
}
