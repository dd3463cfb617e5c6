//! All that a collection's store holds, as the parts that own it.

use std::ops::Deref;
use std::sync::Arc;

use bayou_certs::{CertId, Certificate, Root};
use serde::{Deserialize, Serialize};
use serde_bytes::{ByteBuf, Bytes};

use crate::chain::{ChainRecord, CommitChain};
use crate::log::ids::{Commit, Head, LogId, short};
use crate::pending::{Backlog, Pending, RunContext, Runner};
use crate::staging::{Progress, Staging};
use crate::state::{State, StateRecord};
use crate::store::names::{self, local};
use crate::store::table::{ReadOnly, Readable, Table, Writable};
use crate::store::{ReadTxn, Store, Tables};
use crate::{Disk, Error, Result};

/// `T` says whether the tables can be written.
pub(crate) struct Contents<T> {
    pub state: State<T>,
    pub pending: Pending<T>,
    pub chain: CommitChain<T>,
    pub staging: Staging<T>,
    /// Small records of this node's own, under the keys in [`local`]. Each belongs to the type that reads it.
    pub local: Table<T>,
    pub own: Own,
}

/// The parts' bookkeeping, which is stored as one record. The order of the fields is a format.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Meta {
    is_swapped: bool,
    pub chain: ChainRecord,
    pub backlog: Backlog,
    state: StateRecord,
    pub own: Own,
}

/// What a store knows of its own device.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Own {
    /// The last run that this store signed, and the certificate of its log.
    pub log: Option<(Head, CertId)>,
    pub retirement: Retirement,
    /// The wall clock in seconds when a block last arrived or was made; 0 for never.
    pub last_commit_secs: u64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Retirement {
    #[default]
    Active,
    /// No longer writes, but no peer is yet known to hold everything.
    Leaving,
    Left,
}

impl Own {
    pub(crate) fn is_active(&self) -> bool {
        self.retirement == Retirement::Active
    }

    pub(crate) fn check_active(&self) -> Result<()> {
        if self.is_active() {
            return Ok(());
        }
        Err(Error::unauthorized(
            "this device has retired from the collection; its data can still be read",
        ))
    }
}

impl<T: Readable> Contents<T> {
    pub(crate) fn open(tables: &impl Tables<Access = T>, root: &Root) -> Result<Self> {
        let records = tables.open(names::LOCAL)?;
        let Meta { is_swapped, chain, backlog, state, own } =
            records.record(local::META)?.unwrap_or_default();
        let (staging, cells) = Staging::open(tables, is_swapped)?;
        Ok(Self {
            state: State::open(tables, cells, state)?,
            pending: Pending::open(tables, root.clone(), backlog)?,
            chain: CommitChain::open(tables, root.clone(), chain)?,
            staging,
            local: records,
            own,
        })
    }

    pub(crate) fn root(&self) -> &Root {
        self.pending.root()
    }

    pub(crate) fn meta(&self) -> Result<Meta> {
        Ok(self.local.record(local::META)?.unwrap_or_default())
    }

    /// The certificate of a log that is committed or held.
    pub(crate) fn certificate_of(&self, log: LogId) -> Result<Certificate> {
        self.pending.certificate_of(self.state.committed(), log)
    }

    /// The unfinished snapshot, unless this replica's own chain has passed it.
    pub(crate) fn arriving_snapshot(&self) -> Result<Option<Progress>> {
        let Some(progress) = self.staging.progress(&self.local)? else { return Ok(None) };
        let head = self.chain.parse(&progress.offer().head)?;
        Ok(head.commit().outranks(&self.chain.last()).then_some(progress))
    }

    /// Whether a commit that does not outrank the last is visibly on another chain.
    pub(crate) fn is_off_chain(&self, commit: &Commit) -> Result<bool> {
        self.chain.excludes(&self.local, commit)
    }

    /// Whether another run has visibly committed under some of the numbers from `first_seq` to `head`'s.
    pub(crate) fn has_displaced(&self, first_seq: u64, head: &Head) -> Result<bool> {
        let Some(log) =
            self.state.committed().log_record(head.log)?.filter(|log| log.head.seq >= first_seq)
        else {
            return Ok(false);
        };
        let committed = self.chain.committed_run(head.last_write())?;
        Ok(!committed.map_or(log.covers(head), |run| run.hash == short(&head.hash)))
    }
}

impl<'txn> Contents<Writable<'txn>> {
    pub(crate) fn runner<'a>(&'a mut self, context: &'a mut RunContext) -> Runner<'a, 'txn> {
        Runner { state: &mut self.state, pending: &mut self.pending, context }
    }

    /// Stores this device's certificate, which makes it an active member.
    pub(crate) fn save_certificate(&mut self, certificate: &Certificate) -> Result<()> {
        self.own.retirement = Retirement::Active;
        let both = (Bytes::new(certificate.root().der()), Bytes::new(certificate.bytes()));
        self.local.put_record(local::CERTIFICATES, &both)
    }

    /// Stores the parts' bookkeeping, and gives it. Every transaction ends with this.
    pub(crate) fn close(mut self) -> Result<Meta> {
        let meta = Meta {
            is_swapped: self.staging.is_swapped(),
            chain: self.chain.into_record(),
            backlog: self.pending.into_backlog(),
            state: self.state.into_record(),
            own: self.own,
        };
        self.local.update_record(local::META, &meta).map(|()| meta)
    }
}

/// This device's certificate, unless the store was never filled.
pub(crate) fn own_certificate(records: &Table<impl Readable>) -> Result<Option<Certificate>> {
    let Some((root, bytes)): Option<(ByteBuf, ByteBuf)> = records.record(local::CERTIFICATES)?
    else {
        return Ok(None);
    };
    Root::from_der(&root).and_then(|root| root.verify(&bytes)).map(Some).map_err(Error::damaged)
}

/// The store as one commit left it. Keep it briefly: the file cannot reuse space meanwhile.
pub(crate) struct Moment {
    contents: Contents<ReadOnly>,
    txn: ReadTxn,
}

impl Deref for Moment {
    type Target = Contents<ReadOnly>;

    fn deref(&self) -> &Self::Target {
        &self.contents
    }
}

impl Moment {
    pub(crate) fn latest(store: &Store<Self>, root: &Root) -> Result<Arc<Self>> {
        store.moment(|txn| Ok(Self { contents: Contents::open(&txn, root)?, txn }))
    }

    /// Checks every entry's checksum, and that no table has lost one.
    pub(crate) fn verify_tables(&self) -> Result<()> {
        self.txn.verify()
    }

    /// Writes a new store of this moment. A snapshot that is still arriving is no part of it.
    pub(crate) fn copy_to(&self, disk: Arc<dyn Disk>) -> Result<()> {
        Store::<Self>::make(disk, |txn| {
            self.txn.copy_to(txn, Some(self.staging.cells().name()))?;
            let mut contents = Contents::open(&txn, self.root())?;
            contents.staging.discard(&mut contents.local)
        })
    }
}
