//! What a transaction works with, and the work that ends every one.

use std::collections::BTreeSet;

use bayou_certs::{DeviceId, Revocation};

use crate::chain::OpenBlock;
use crate::contents::{Contents, Meta};
use crate::invariant::invariant;
use crate::log::ids::{Hash, LogId};
use crate::news::News;
use crate::pending::{Authors, RunContext, Runner};
use crate::recovery::Losses;
use crate::replica::device::Context;
use crate::replica::memory::Memory;
use crate::replica::renewals::Renewals;
use crate::store::table::Writable;
use crate::{Event, Host, Level, Result};

pub(in crate::replica) struct Txn<'a, 'txn> {
    pub(super) data: Contents<Writable<'txn>>,
    pub(super) context: &'a Context,
    pub(super) memory: Memory,
    pub(super) runs: RunContext,
    pub(super) block: OpenBlock,
    pub(super) renewals: Renewals,
    /// Logs in which a commit may have left tentative runs that can never follow it.
    pub(super) forked: BTreeSet<LogId>,
    /// More blocks may be on their way, so a device that is primary as of these must not commit yet.
    pub(super) is_catching_up: bool,
    /// The last run of this device's own log that this transaction signed.
    pub(super) marker: Option<Hash>,
    primary_before: Option<DeviceId>,
}

/// What the replica keeps, if the transaction reaches the disk.
pub(in crate::replica) struct Finished {
    pub meta: Meta,
    pub memory: Memory,
    pub authors: Authors,
    pub news: News,
}

impl<'a, 'txn> Txn<'a, 'txn> {
    pub(in crate::replica) fn new(
        data: Contents<Writable<'txn>>,
        context: &'a Context,
        memory: Memory,
        authors: Authors,
    ) -> Self {
        let news = News { wants_receipts: context.is_listened_to, ..News::default() };
        Self {
            data,
            context,
            runs: RunContext { authors, revoked: memory.revoked.clone(), news },
            primary_before: memory.lineage.primary(),
            memory,
            block: OpenBlock::default(),
            renewals: Renewals::default(),
            forked: BTreeSet::new(),
            is_catching_up: false,
            marker: None,
        }
    }

    /// Commits what can commit, drops what never can, and runs again what all that has made stale.
    pub(in crate::replica) fn finish(mut self) -> Result<Finished> {
        loop {
            self.commit_waiting()?;
            if self.forked.is_empty() {
                break;
            }
            self.drop_dead_runs(Losses::default(), None)?;
        }
        self.close_block()?;
        self.data.chain.save_digest(&self.data.state, &mut self.data.local)?;
        self.runner().rerun_stale()?;
        self.trim_log()?;
        invariant!(
            self.memory.lineage.term() == self.data.chain.last().term,
            "the lineage is the chain's"
        );
        // Before the commit: a marker that is ahead of the store only costs a new log.
        if let Some(head) = self.marker {
            self.host().set_marker(self.data.root().collection(), head);
        }
        let RunContext { authors, revoked, mut news } = self.runs;
        if let Some(device) =
            self.memory.lineage.primary().filter(|now| Some(*now) != self.primary_before)
        {
            news.events.push(Event::Primary { device });
        }
        if !self.context.is_listened_to {
            news.receipts.clear();
        }
        news.tables = self.data.state.finish(!self.data.pending.is_empty());
        Ok(Finished {
            meta: self.data.close()?,
            memory: Memory { revoked, ..self.memory },
            authors,
            news,
        })
    }

    /// Drops the blocks that are too many or too old.
    pub(in crate::replica) fn trim_log(&mut self) -> Result<()> {
        let (context, now_secs) = (self.context, self.host().wall_secs());
        self.data.chain.trim(&context.device.retention, now_secs, context.pinned_height)
    }

    /// Takes revocations. Every tentative write that they cover is denied.
    pub(in crate::replica) fn revoke(&mut self, revocations: Vec<Revocation>) -> Result<()> {
        let (own, revoked) =
            (&self.context.certificate, std::sync::Arc::make_mut(&mut self.runs.revoked));
        let was_valid = revoked.set().check(own).is_ok();
        revocations
            .into_iter()
            .try_for_each(|revocation| revoked.save(&mut self.data.local, revocation))?;
        if let (true, Err(error)) = (was_valid, revoked.set().check(own)) {
            self.runs.news.events.push(Event::Revoked { reason: error.to_string() });
        }
        self.runner().mark_revoked_stale()
    }

    /// For reading, and for changes that concern one part alone.
    pub(in crate::replica) fn data(&mut self) -> &mut Contents<Writable<'txn>> {
        &mut self.data
    }

    /// For a change to one of the things in memory, which saves itself among the local records.
    pub(in crate::replica) fn parts(
        &mut self,
    ) -> (&mut Contents<Writable<'txn>>, &mut Memory, &mut News) {
        (&mut self.data, &mut self.memory, &mut self.runs.news)
    }

    pub(super) fn runner(&mut self) -> Runner<'_, 'txn> {
        self.data.runner(&mut self.runs)
    }

    /// Call this for each block and run that is stored.
    pub(super) fn hold_level(&mut self, level: Level) -> Result<()> {
        let reach = self.host().reach();
        self.memory.level.raise(&mut self.data.local, level, reach)
    }

    pub(super) fn me(&self) -> DeviceId {
        self.context.certificate.device()
    }

    pub(super) fn host(&self) -> &'a (dyn Host + 'static) {
        &*self.context.device.host
    }
}
