//! Signs this device's own writes.

use bayou_certs::{Certificate, Rights};

use super::transaction::Txn;
use crate::log::ids::{Head, WriteId};
use crate::log::op::{Draft, Op, split_into_runs};
use crate::log::run::{Opening, Predecessor, Run, RunHeader};
use crate::replica::naming::{Naming, log_to_continue, next_stamp};
use crate::replica::readiness::Readiness;
use crate::{Level, Receipt, Result};

impl Txn<'_, '_> {
    pub(in crate::replica) fn check_may_sign(&self, right: Rights) -> Result<()> {
        self.data.own.check_active()?;
        self.runs.revoked.authorize(&self.context.certificate, right, self.host().wall_secs())
    }

    /// The collection's level, as far as this replica knows.
    pub(in crate::replica) fn level(&self) -> Level {
        self.memory.level.known(self.data.chain.record(), self.context.certificate.level())
    }

    /// Signs an app's writes. Gives the log's new head, and how each write has fared.
    pub(in crate::replica) fn author_with_receipts(
        &mut self,
        drafts: &[Draft],
    ) -> Result<(Option<Head>, Vec<Receipt>)> {
        self.runs.news.wants_receipts = true;
        let head = self.author(drafts)?;
        self.runner().rerun_stale()?;
        let ids = head.iter().flat_map(|head| {
            (head.seq + 1 - drafts.len() as u64..=head.seq)
                .map(|seq| WriteId { log: head.log, seq })
        });
        Ok((head, ids.filter_map(|id| self.runs.news.receipts.get(&id).copied()).collect()))
    }

    /// Signs writes into this device's log, after all that it has seen. Gives the log's new head.
    pub(in crate::replica) fn author(&mut self, drafts: &[Draft]) -> Result<Option<Head>> {
        let (mut head, own) = (None, &self.context.certificate);
        for drafts in split_into_runs(drafts) {
            let marker = || self.marker.or_else(|| self.host().marker(own.root().collection()));
            let previous =
                if head.is_some() { head } else { log_to_continue(&self.data, own.id(), marker)? };
            if previous.is_none() {
                self.memory.naming = Naming::for_new_log(&self.data, self.me())?;
            }
            let (after_commit, after) = self.memory.naming.take_news(&self.data, previous);
            let signed = self.sign_and_place(
                RunHeader { after_commit, after, ..self.bare_header(previous) },
                drafts,
            )?;
            (self.data.own.log, self.marker, head) =
                (Some((signed, own.id())), Some(signed.hash), Some(signed));
        }
        Ok(head)
    }

    /// Signs writes into a new log that names nothing, so they reach the primary whatever else is stuck.
    pub(in crate::replica) fn author_unbound(&mut self, drafts: &[Draft]) -> Result<()> {
        let mut head = None;
        for drafts in split_into_runs(drafts) {
            head = Some(self.sign_and_place(self.bare_header(head), drafts)?);
        }
        Ok(())
    }

    /// Signs one run that names nothing and has the lowest stamp, so that it is sent and committed first.
    pub(super) fn author_first(&mut self, draft: Draft) -> Result<()> {
        self.sign_and_place(RunHeader { stamp: 1, ..self.bare_header(None) }, &[draft]).map(drop)
    }

    /// Records a certificate ahead of every tentative write, so that those of its device count.
    pub(in crate::replica) fn record_renewal(&mut self, certificate: &Certificate) -> Result<()> {
        self.author_first(Draft::new(&Op::Grant { certificate: certificate.bytes() })?)
    }

    /// For a run after `previous`, or the first of a new log, that names nothing else.
    fn bare_header(&self, previous: Option<Head>) -> RunHeader {
        let host = self.host();
        let opening = || {
            Predecessor::Opens(Opening::of_replica(
                &self.context.certificate,
                host.nonce(),
                host.reach(),
            ))
        };
        RunHeader {
            link: previous.map_or_else(opening, Predecessor::Follows),
            stamp: next_stamp(host.wall_us(), self.data.pending.backlog().highest_stamp()),
            after_commit: None,
            after: Vec::new(),
        }
    }

    fn sign_and_place(&mut self, header: RunHeader, drafts: &[Draft]) -> Result<Head> {
        let run =
            Run::sign(self.data.root().collection(), &self.context.device.key, header, drafts)?;
        let readiness = if self.is_committing() {
            Readiness::of(&run, &self.data, self.host().reach())?
        } else {
            Readiness::Held
        };
        self.place(&run, readiness)?;
        self.runs.news.own_runs.push(run.head.run_key());
        Ok(run.head)
    }
}
