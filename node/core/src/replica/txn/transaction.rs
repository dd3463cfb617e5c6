//! One transaction on a replica, and the work that ends every one.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use bayou_certs::{CollectionId, DeviceId};

use super::admit::Author;
use super::commit::OpenBlock;
use super::expiry::Renewals;
use super::{Context, Memory, News};
use crate::log::ids::{Hash, LogId};
use crate::state::layer::Layer;
use crate::store::table::Writable;
use crate::store::tables::{Meta, Tables};
use crate::{Event, Host, Receipt, Result};

pub(crate) struct Txn<'a, 'txn> {
    pub(crate) layer: Layer<'a, 'txn>,
    pub(super) context: &'a Context,
    pub(super) memory: Memory,
    pub(super) authors: &'a mut HashMap<LogId, Arc<Author>>,
    pub(super) news: News,
    /// Whether to note every write's receipt in `news`.
    pub(super) noting: bool,
    /// Whether there is anything to save. Work that stores something sets it.
    pub(crate) changed: bool,
    /// The CSN of the last write committed, which is ahead of the last block while one is open.
    pub(super) csn: u64,
    pub(super) block: OpenBlock,
    /// Logs in which a commit may have left tentative runs that can never follow it.
    pub(super) forked: BTreeSet<LogId>,
    /// More blocks are on their way, so a device that is primary as of these must not commit yet.
    pub(super) catching_up: bool,
    /// The last run of this device's own log that this transaction signed.
    pub(super) marker: Option<Hash>,
    pub(super) renewals: Renewals,
    primary_before: Option<DeviceId>,
}

pub(super) struct Finished {
    pub changed: bool,
    pub meta: Meta,
    pub memory: Memory,
    pub news: News,
}

impl<'a, 'txn> Txn<'a, 'txn> {
    pub(super) fn new(
        tables: &'a mut Tables<Writable<'txn>>,
        meta: Meta,
        context: &'a Context,
        memory: Memory,
        authors: &'a mut HashMap<LogId, Arc<Author>>,
    ) -> Self {
        Self {
            csn: meta.commit.csn,
            primary_before: memory.lineage.primary(),
            layer: Layer::new(tables, meta),
            context,
            memory,
            authors,
            news: News::default(),
            noting: context.listening,
            changed: false,
            block: OpenBlock::default(),
            forked: BTreeSet::new(),
            catching_up: false,
            marker: None,
            renewals: Renewals::default(),
        }
    }

    /// Commits what can commit, drops what never can, and redoes what all that has spoiled.
    pub(super) fn finish(mut self) -> Result<Finished> {
        loop {
            self.commit_waiting()?;
            if self.forked.is_empty() {
                break;
            }
            self.drop_dead_runs(Vec::new(), &[])?;
        }
        self.close_block()?;
        self.save_digest()?;
        self.redo_stale()?;
        if self.layer.meta.tentative_writes == 0 {
            self.layer.meta.read_lengths = 0;
        }
        self.enforce_retention()?;
        if let Some(device) =
            self.memory.lineage.primary().filter(|now| Some(*now) != self.primary_before)
        {
            self.news.events.push(Event::Primary { device });
        }
        // Before the commit: a marker that is ahead of the store only costs a new log.
        if let Some(head) = self.marker {
            self.host().set_marker(self.collection(), head);
        }
        if !self.context.listening {
            self.news.receipts.clear();
        }
        self.news.tables = self.layer.touched;
        Ok(Finished {
            changed: self.changed,
            meta: self.layer.meta,
            memory: self.memory,
            news: self.news,
        })
    }

    pub(super) fn note(&mut self, receipt: Receipt) {
        if self.noting {
            self.news.receipts.insert(receipt.id, receipt);
        }
    }

    pub(crate) fn collection(&self) -> CollectionId {
        self.context.chain.root().collection()
    }

    pub(super) fn me(&self) -> DeviceId {
        self.context.chain.device()
    }

    pub(super) fn host(&self) -> &'a (dyn Host + 'static) {
        &*self.context.device.host
    }
}
