//! What transactions have done, for the app and for peers.

use std::collections::{BTreeMap, BTreeSet};

use crate::log::ids::RunKey;
use crate::{Event, Receipt, WriteId};

#[derive(Default)]
pub(crate) struct News {
    /// Whether [`note`](Self::note) keeps receipts. They cost memory and time in a large sync.
    pub wants_receipts: bool,
    pub receipts: BTreeMap<WriteId, Receipt>,
    pub events: Vec<Event>,
    /// The tables whose rows may look different in either view.
    pub tables: BTreeSet<String>,
    pub all_tables: bool,
    /// What this device itself just signed, which no peer can have yet.
    pub own_runs: Vec<RunKey>,
    pub own_blocks: Vec<u64>,
}

impl News {
    pub(crate) fn note(&mut self, receipt: Receipt) {
        if self.wants_receipts {
            self.receipts.insert(receipt.id, receipt);
        }
    }

    pub(crate) fn alarm(&mut self, message: impl Into<String>) {
        self.events.push(Event::Alarm { message: message.into() });
    }

    pub(crate) fn absorb(&mut self, mut later: Self) {
        self.receipts.append(&mut later.receipts);
        self.events.append(&mut later.events);
        self.tables.append(&mut later.tables);
        self.all_tables |= later.all_tables;
        self.own_runs.append(&mut later.own_runs);
        self.own_blocks.append(&mut later.own_blocks);
    }
}
