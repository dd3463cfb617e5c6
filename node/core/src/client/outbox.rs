//! A client's writes, which it signs, saves, and offers to any server until they commit.

use std::collections::{BTreeMap, BTreeSet};

use bayou_certs::{CollectionId, Rights};

use super::call::{Call, Pipe};
use super::requests::Client;
use super::saved::{SavedRun, Signed};
use crate::log::ids::{Hash, Head, LogId, Term, hash_of};
use crate::log::op::{Draft, Op, split_into_runs};
use crate::log::run::{Opening, Predecessor, Run, RunHeader};
use crate::session::Frontier;
use crate::wire::message::{Answer, Ask, RunState, out_of_turn};
use crate::{Error, ErrorKind, Result, Write, WriteId, Written, codec, limits};

/// How many calls whose answers were lost can still be retried.
const UNANSWERED_CALLS: usize = 64;

/// What a run must follow, beside the one before it in its log.
struct Causes {
    commit: Option<(Term, u64)>,
    runs: Vec<Head>,
}

impl Client {
    /// Signs writes, saves them, and hands them to the server, after any earlier ones that it lacks.
    ///
    /// If an earlier call failed after saving, and this one has the same writes, it is that call's
    /// retry: the saved run is offered again, so it counts once whichever servers got it.
    /// With no writes, this only hands over the earlier ones, and fails if the server cannot take them.
    pub async fn write(
        &mut self,
        call: &mut Call<impl Pipe>,
        writes: &[Write],
        needs: Frontier,
    ) -> Result<Written> {
        self.authorize(Rights::WRITE)?;
        let names = Vec::from_iter(
            writes.iter().filter_map(Write::procedure).map(String::from).collect::<BTreeSet<_>>(),
        );
        // The log's head comes first, since this server may lack it even though it has committed.
        let own_head = self.saved.own_log.map(|(head, _)| head);
        let saved = own_head
            .into_iter()
            .chain(self.saved.runs.iter().map(|run| run.head))
            .take(limits::LIST_ITEMS)
            .collect();
        let Answer::Prepared { stamp, procedures, saved } = self
            .ask(call, Ask::Prepare { needs: needs.clone(), procedures: names.clone(), saved })
            .await?
        else {
            return Err(out_of_turn());
        };
        let pinned: BTreeMap<String, Option<Hash>> = names.into_iter().zip(procedures).collect();
        let fingerprint = fingerprint_of(writes)?;
        let drafts = match self.unanswered(&fingerprint) {
            Some(_) => Vec::new(),
            None => Write::draft_all(writes, |write| {
                write.draft(|name| Ok(pinned.get(name).copied().flatten()))
            })?,
        };

        let is_forgotten = |head: &Head| self.saved.runs.iter().all(|run| run.head != *head);
        let (head_state, saved) = saved.split_at(saved.len().min(own_head.iter().len()));
        let is_known = matches!(head_state, [RunState::Held | RunState::Committed]);
        let cut_off = own_head.filter(|head| !is_known && is_forgotten(head));
        let mut stuck = self.offer_saved(call, saved, stamp).await?;
        if writes.is_empty() && !stuck.is_empty() {
            return Err(Error::new(
                ErrorKind::Behind,
                "this server lacks writes that some of this device's follow, so those are held back; sync it, or try another",
            ));
        }
        stuck.extend(cut_off.map(|head| head.log));
        if !drafts.is_empty() {
            let (held, Frontier { commit, heads }) = (self.saved.runs.len(), needs);
            let causes = Causes {
                commit: (commit.height > 0).then_some((commit.term, commit.csn)),
                runs: heads,
            };
            self.save_or_undo(|client| {
                let signed = client.sign(&drafts, stamp, &causes, &stuck)?;
                let unanswered = &mut client.saved.unanswered;
                unanswered.drain(..unanswered.len().saturating_sub(UNANSWERED_CALLS - 1));
                unanswered.push((fingerprint, signed));
                Ok(())
            })?;
            self.offer_saved(call, &vec![RunState::Held; held], stamp).await?;
        }
        let Signed { ids, head } = self.unanswered(&fingerprint).unwrap_or_default();
        let receipts = self.receipts(call, &ids).await?.into_iter().collect::<Option<Vec<_>>>().ok_or_else(|| {
            Error::new(ErrorKind::Behind, "this server lacks writes that the saved write follows; try the same write on another")
        })?;
        let heads = head.into_iter().collect();
        self.saved.unanswered.retain(|(call, _)| *call != fingerprint);
        // The write is made, and an error now would have the caller make it again.
        self.store()
            .unwrap_or_else(|error| tracing::warn!(%error, "could not note a server's answer"));
        Ok(Written { receipts, frontier: Frontier { heads, ..Frontier::default() } })
    }

    fn unanswered(&self, fingerprint: &Hash) -> Option<Signed> {
        let found = self.saved.unanswered.iter().find(|(call, _)| call == fingerprint);
        found.map(|(_, signed)| signed.clone())
    }

    /// A run that is not on disk must never be sent: after a restart, its retry would be signed anew.
    fn save_or_undo<R>(&mut self, change: impl FnOnce(&mut Self) -> Result<R>) -> Result<R> {
        let before = self.saved.clone();
        let saved = change(self).and_then(|result| self.store().map(|()| result));
        saved.inspect_err(|_| self.saved = before)
    }

    /// Offers each saved run that `states` does not show the server to have, and forgets those that
    /// have committed. Gives the logs of which the server could not take all.
    async fn offer_saved(
        &mut self,
        call: &mut Call<impl Pipe>,
        states: &[RunState],
        stamp: u64,
    ) -> Result<BTreeSet<LogId>> {
        let (stuck, forked) = self.offer_each(call, states).await?;
        if forked.is_empty() {
            return Ok(stuck);
        }
        self.save_or_undo(|client| client.sign_again(&forked, stamp, &stuck))?;
        let (mut stuck, forked) = self.offer_each(call, &[]).await?;
        stuck.extend(forked.iter().map(|run| run.head.log));
        Ok(stuck)
    }

    /// One pass of [`offer_saved`](Self::offer_saved). It also gives the runs that have lost a fork.
    async fn offer_each(
        &mut self,
        call: &mut Call<impl Pipe>,
        states: &[RunState],
    ) -> Result<(BTreeSet<LogId>, Vec<Run>)> {
        let (mut stuck, mut done, mut forked) =
            (BTreeSet::new(), BTreeSet::new(), Vec::<Run>::new());
        for (index, SavedRun { head, bytes, .. }) in self.saved.runs.clone().into_iter().enumerate()
        {
            let mut state = states.get(index).copied().unwrap_or(RunState::Missing);
            if forked.iter().any(|run| run.head.log == head.log) {
                state = RunState::Forked;
            } else if state == RunState::Missing && !stuck.contains(&head.log) {
                let Answer::Offered(after) = self.ask(call, Ask::Offer(bytes.clone())).await?
                else {
                    return Err(out_of_turn());
                };
                state = after;
            }
            match state {
                RunState::Held => {}
                RunState::Committed => drop(done.insert(head)),
                RunState::Missing => drop(stuck.insert(head.log)),
                RunState::Forked => forked.push(Run::parse(self.collection(), bytes.into_vec())?),
            }
        }
        self.saved.runs.retain(|run| !done.contains(&run.head));
        Ok((stuck, forked))
    }

    /// Moves the writes of runs that lost a fork to a log in which they can commit, each with its causes.
    fn sign_again(&mut self, runs: &[Run], stamp: u64, stuck: &BTreeSet<LogId>) -> Result<()> {
        let lost = BTreeSet::from_iter(runs.iter().map(|run| run.head));
        let closed = lost.iter().map(|head| head.log).chain(stuck.iter().copied()).collect();
        self.saved.runs.retain(|run| !lost.contains(&run.head));
        for run in runs {
            let named = run.previous().into_iter().chain(&run.header.after);
            let causes = Causes {
                commit: run.header.after_commit,
                runs: named.filter(|head| !lost.contains(head)).copied().collect(),
            };
            let drafts = (0..run.len()).map(|index| Draft::new(&run.op(index)?));
            let Signed { ids, head } =
                self.sign(&drafts.collect::<Result<Vec<_>>>()?, stamp, &causes, &closed)?;
            let moved: BTreeMap<WriteId, WriteId> =
                (0..run.len()).map(|index| run.id(index)).zip(ids).collect();
            for (_, call) in &mut self.saved.unanswered {
                for id in &mut call.ids {
                    if let Some(new) = moved.get(id) {
                        (*id, call.head) = (*new, head);
                    }
                }
            }
        }
        Ok(())
    }

    /// Signs into this device's log, or into a new one if that is `stuck` or may have been copied.
    fn sign(
        &mut self,
        drafts: &[Draft],
        stamp: u64,
        causes: &Causes,
        stuck: &BTreeSet<LogId>,
    ) -> Result<Signed> {
        // A device may be a replica as well, whose log has the collection's own marker.
        let marker =
            CollectionId::from_bytes(hash_of("bayou client", &[self.collection().as_bytes()]));
        let mut head = self
            .saved
            .own_log
            .filter(|(head, certificate)| {
                *certificate == self.certificate.id()
                    && !stuck.contains(&head.log)
                    && self.host.marker(marker) == Some(head.hash)
            })
            .map(|(head, _)| head);
        let join = if head.is_none() { vec![Draft::new(&Op::Join)?] } else { Vec::new() };
        let mut ids = Vec::new();
        for drafts in split_into_runs(&[join.as_slice(), drafts].concat()) {
            let header = RunHeader {
                link: head.map_or_else(
                    || Predecessor::Opens(Opening::new(&self.certificate, self.host.nonce())),
                    Predecessor::Follows,
                ),
                stamp: head
                    .iter()
                    .chain(&causes.runs)
                    .fold(stamp, |stamp, named| stamp.max(named.stamp.saturating_add(1))),
                after_commit: causes.commit,
                after: causes.runs.clone(),
            };
            let run = Run::sign(self.collection(), &self.key, header, drafts)?;
            ids.extend((0..run.len()).map(|index| run.id(index)));
            let had_replica = self.certificate.rights().contains(Rights::SERVER);
            self.saved.runs.push(SavedRun {
                head: run.head,
                bytes: run.bytes().to_vec().into(),
                had_replica,
            });
            self.saved.own_log = Some((run.head, self.certificate.id()));
            self.host.set_marker(marker, run.head.hash);
            head = Some(run.head);
        }
        Ok(Signed { ids: ids.split_off(join.len()), head })
    }
}

/// Tells a retry from a new call. It leaves out the procedures' hashes, which may differ by server.
fn fingerprint_of(writes: &[Write]) -> Result<Hash> {
    let drafts = Write::draft_all(writes, Write::draft_unpinned)?;
    let bytes = Vec::from_iter(drafts.iter().map(|draft| &draft.bytes));
    Ok(hash_of("bayou retry", &[&codec::encode(&bytes)]))
}
