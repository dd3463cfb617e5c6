//! Watches replicas from outside, and panics when one breaks a promise.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::rc::Rc;
use std::sync::Arc;

use super::World;
use super::model::{Action, Rows};
use super::replay::{Replay, Turn, takes_effect};
use crate::chain::StoredBlock;
use crate::contents::Moment;
use crate::log::block::{SignedHeader, Verdict, Verdicts};
use crate::log::ids::{Hash, LogId, Position};
use crate::log::marks::Mark;
use crate::log::op::{Op, Redo};
use crate::log::run::Run;
use crate::revoked::Revoked;
use crate::state::cell::{self, Failure};
use crate::state::failures::IN_DOUBT;
use crate::{Draft, Error, Event, Outcome, Receipt, Replica, View, WriteId, codec};

/// What a node was last seen to have.
#[derive(Clone, Default)]
struct Seen {
    version: Option<u64>,
    /// Applied, merged or listed.
    accounted: BTreeSet<usize>,
    replay: Rc<Replay>,
    /// Blocks up to this were compacted.
    base_height: u64,
    /// The backups that it has kept of states that it gave up.
    backups: usize,
    /// A person has rebuilt its store since, which keeps the old one itself.
    was_rebuilt: bool,
    told: BTreeMap<WriteId, Receipt>,
}

/// What bears on whether a write may be denied for expiry.
#[derive(Default)]
pub(super) struct Expiry {
    /// The true time is past the end of the certificates that expire.
    pub has_come: bool,
    /// The nodes whose clocks have been set past it.
    pub clocks_ahead: BTreeSet<usize>,
    /// Actions that no other node had when their own took a certificate that never expires.
    pub renewed: BTreeSet<usize>,
    pub has_rebuilds: bool,
}

#[derive(Default)]
pub(super) struct Promises {
    actions: Vec<Action>,
    by_bytes: HashMap<Vec<u8>, usize>,
    /// For each action, those that its author had seen.
    causes: Vec<BTreeSet<usize>>,
    /// A client has no copy of what it read, so its write can outrun commits that lost.
    of_clients: BTreeSet<usize>,
    after_block: HashMap<Hash, Rc<Replay>>,
    seen: BTreeMap<usize, Seen>,
    /// The hash of every run ever seen, by log and first number.
    runs: BTreeMap<WriteId, Hash>,
    forked_logs: BTreeSet<LogId>,
    /// A primary was replaced, restored or copied, or a log may fork, so commits may move.
    pub is_disturbed: bool,
    /// A store was restored or copied, so two chains may share a term.
    pub has_twins: bool,
    pub has_revocations: bool,
    /// A primary was made to sign one.
    pub has_wrong_digest: bool,
    /// A running machine was cloned with its markers, which alone can fork a log.
    pub may_fork: bool,
    /// A write that took effect before one that its author had seen.
    overtaker: Option<WriteId>,
    /// Some writes were declared gone, which lets those that followed them go first.
    has_voids: bool,
    /// The nodes that a person has told to give way.
    pub giving_way: BTreeSet<usize>,
    pub expiry: Expiry,
    ever_redone: BTreeSet<usize>,
    /// A redo was compacted and lost, and so is listed as rows in place of its write.
    has_dismissals: bool,
    /// The names under which rows of lost chains were listed.
    row_listings: BTreeSet<WriteId>,
}

impl Promises {
    /// Call this before the writes are saved, and just after checking their node.
    pub(super) fn expect(&mut self, node: usize, actions: Vec<Action>, drafts: &[Draft]) {
        self.expect_after(self.in_effect(node), actions, drafts);
    }

    /// The same for a client whose session has seen `causes`. Gives the actions' numbers.
    pub(super) fn expect_of_client(
        &mut self,
        causes: &BTreeSet<usize>,
        actions: Vec<Action>,
        drafts: &[Draft],
    ) -> Vec<usize> {
        let first = self.actions.len();
        self.expect_after(causes.clone(), actions, drafts);
        self.of_clients.extend(first..self.actions.len());
        (first..self.actions.len()).collect()
    }

    fn expect_after(
        &mut self,
        mut causes: BTreeSet<usize>,
        actions: Vec<Action>,
        drafts: &[Draft],
    ) {
        for (action, draft) in actions.into_iter().zip(drafts) {
            self.by_bytes.insert(draft.bytes.clone(), self.actions.len());
            self.causes.push(causes.clone());
            causes.insert(self.actions.len());
            self.actions.push(action);
        }
    }

    /// From now on the node must account for these writes.
    pub(super) fn acknowledged(&mut self, node: usize, drafts: &[Draft]) {
        self.seen
            .entry(node)
            .or_default()
            .accounted
            .extend(drafts.iter().map(|draft| self.by_bytes[&draft.bytes]));
    }

    /// The node's store was replaced, so it owes nothing that it had.
    pub(super) fn forget(&mut self, node: usize) {
        self.seen.remove(&node);
    }

    /// The node was started again, and its app with it.
    pub(super) fn restarted(&mut self, node: usize) {
        let seen = self.seen.entry(node).or_default();
        (seen.version, seen.told) = (None, BTreeMap::new());
    }

    pub(super) fn is_redo_of_action(&self, draft: &Draft) -> bool {
        let Ok(Op::Redo(redo)) = Op::decode(&draft.bytes) else { return false };
        // A row that is listed as a put can be the very bytes of the write that made it.
        let is_action =
            self.by_bytes.contains_key(redo.op) && !self.row_listings.contains(&redo.claim);
        // The manual states the limit: on a rival chain, a forked id may mean the other copy's write.
        let may_be_mistaken =
            |id: WriteId| redo.fork.is_none() && self.forked_logs.contains(&id.log);
        is_action && !redo.origin.is_some_and(may_be_mistaken)
    }

    pub(super) fn rebuilt(&mut self, node: usize) {
        self.seen.entry(node).or_default().was_rebuilt = true;
    }

    /// The writes that only this node has.
    pub(super) fn only_at(&self, node: usize) -> BTreeSet<usize> {
        let others = self.seen.iter().filter(|(other, _)| **other != node);
        others.fold(self.in_effect(node), |only, (_, other)| &only - &other.accounted)
    }

    /// The writes that a node had when it was last checked.
    pub(super) fn accounted(&self, node: usize) -> BTreeSet<usize> {
        self.seen[&node].accounted.clone()
    }

    /// The writes that a node's full view had run when it was last checked.
    pub(super) fn in_effect(&self, node: usize) -> BTreeSet<usize> {
        self.seen.get(&node).iter().flat_map(|seen| seen.replay.done.keys().copied()).collect()
    }

    /// Whether a write may be gone without a trace in what followed it.
    pub(super) fn may_hide_a_loss(&self) -> bool {
        self.has_voids || self.has_twins
    }

    /// Commits that lose keep their place before the writes that followed them, unless they are gone.
    /// This is judged at the end, since one replica can show the effect before another shows why.
    ///
    /// The manual states the limit: past compacted blocks, two chains of one term look alike.
    pub(super) fn check_order(&self) {
        if let Some(write) = self.overtaker.filter(|_| !self.may_hide_a_loss()) {
            panic!("write {write} overtook one that its author had seen, and that was never lost");
        }
    }

    /// Whether the simulator itself has made the damage that this error reports.
    pub(super) fn has_planted(&self, error: &Error) -> bool {
        // A client is sent an error's text, and not its cause.
        self.has_wrong_digest && error.to_string().contains(crate::state::digest::MISMATCH)
    }

    pub(super) fn has_seen_fork(&self) -> bool {
        !self.forked_logs.is_empty()
    }

    pub(super) fn check(&mut self, world: &mut World, node: usize) {
        if world.nodes[node].engine.is_none()
            || world.disk(node).is_failing() && world.replica(node).moment().is_err()
        {
            return;
        }
        let (before, version) =
            (self.seen.remove(&node).unwrap_or_default(), world.replica(node).version());
        let now = world.replica(node).moment().unwrap();
        if before.version == Some(version)
            && now.chain.last() == world.replica(node).last_commit()
            && now.pending.backlog().tips() == world.replica(node).backlog().tips()
        {
            self.seen.insert(node, before);
            return;
        }
        assert!(
            self.has_twins || world.replica(node).alarms().next().is_none(),
            "node {node} raises an alarm, though no store was copied or restored"
        );
        let committed = self.replay_blocks(world, &now);
        assert_eq!(
            rows_at(&now, Position::COMMITTED),
            committed.rows,
            "node {node}: the committed view is not the model's"
        );
        let full = Rc::new(self.replay_tentative(world, node, &now, &committed));
        assert_eq!(
            rows_at(&now, Position::END),
            full.rows,
            "node {node}: the full view is not the model's"
        );
        let run = full.done.keys().chain(full.redone.keys()).copied();
        let accounted = run.chain(self.listed(&now)).collect();
        self.check_none_listed_is_in_effect(world, node, &committed);
        let mut after = Seen {
            version: Some(version),
            accounted,
            replay: full,
            base_height: now.chain.base().height,
            backups: world.nodes[node].host.backups.lock().unwrap().len(),
            ..Seen::default()
        };
        let events = world.take_events(node);
        assert!(
            !events.iter().any(|event| format!("{event:?}").contains("format version")),
            "node {node}: a session carried something that an older build cannot read"
        );
        self.check_compacted_losses(world, node, &before, &after);
        self.check_nothing_vanished(node, &before, &after, &now);
        self.check_receipts(world, node, before, &mut after, &events);
        self.seen.insert(node, after);
    }

    fn replay_blocks(&mut self, world: &World, now: &Moment) -> Rc<Replay> {
        let (mut unknown, mut hash) = (Vec::new(), now.chain.last().hash);
        for height in (1..=now.chain.last().height).rev() {
            if self.after_block.contains_key(&hash) {
                break;
            }
            let stored = now
                .chain
                .block(height)
                .unwrap()
                .expect("a block is seen before it is compacted")
                .to_vec();
            let header = SignedHeader::parse(
                world.root.collection(),
                StoredBlock::decode(&stored).unwrap().header,
            )
            .unwrap();
            hash = header.header.previous;
            unknown.push((header, stored));
        }
        let mut replay = self.after_block.get(&hash).cloned().unwrap_or_default();
        for (header, stored) in unknown.into_iter().rev() {
            let (block, next) = (StoredBlock::decode(&stored).unwrap(), Rc::make_mut(&mut replay));
            for (run, entry) in block.runs(world.root.collection()).zip(&block.entries) {
                let (run, verdicts): (Run, Verdicts) =
                    (run.unwrap(), codec::decode(entry.verdicts, "verdicts").unwrap());
                let is_denied = verdicts.of(0).outcome() == Outcome::Denied;
                if is_denied && !self.has_revocations {
                    self.check_denial(now, &run, header.header.time_secs);
                }
                for (index, outcome) in
                    self.replay_run(next, &run, is_denied, Some((header.header.height, &verdicts)))
                {
                    assert_eq!(
                        verdicts.of(index).outcome(),
                        outcome,
                        "the committed outcome of {} is not the model's",
                        run.id(index)
                    );
                }
            }
            next.blocks.push(header.hash);
            self.after_block.insert(header.hash, replay.clone());
        }
        replay
    }

    fn replay_tentative(
        &mut self,
        world: &World,
        node: usize,
        now: &Moment,
        committed: &Replay,
    ) -> Replay {
        let (mut replay, mut after, root) = (committed.clone(), None, &world.root);
        let revoked = if self.has_revocations {
            Revoked::load(&now.local, root).unwrap()
        } else {
            Revoked::default()
        };
        let revoked = Vec::from_iter(revoked.apart_from(&[]));
        while let Some((run, _)) = now.pending.next_run(&mut after).unwrap() {
            let is_denied = !revoked.is_empty() && {
                let chain = now
                    .certificate_of(run.head.log)
                    .unwrap_or_else(|error| panic!("node {node}: {error}"));
                revoked.iter().any(|revocation| revocation.voids(&chain))
            };
            self.replay_run(&mut replay, &run, is_denied, None);
        }
        replay
    }

    /// Gives the index and outcome of each of the run's writes that is an action.
    fn replay_run(
        &mut self,
        replay: &mut Replay,
        run: &Run,
        is_denied: bool,
        block: Option<(u64, &Verdicts)>,
    ) -> Vec<(usize, Outcome)> {
        if *self.runs.entry(run.id(0)).or_insert(run.head.hash) != run.head.hash {
            assert!(
                self.may_fork,
                "write {} forks its log, though no machine was cloned",
                run.id(0)
            );
            self.forked_logs.insert(run.head.log);
        }
        let mut outcomes = Vec::new();
        for index in 0..run.len() {
            let (op, bytes) = (run.op(index).unwrap(), run.op_bytes(index));
            let is_in_doubt = block.is_some_and(|(_, verdicts)| {
                matches!(verdicts.of(index), Verdict::Conflict(reason) if reason == IN_DOUBT)
            });
            assert!(
                !is_in_doubt || (self.has_seen_fork() && self.is_disturbed),
                "write {} is in doubt, though no log forked or no chain lost",
                run.id(index)
            );
            let height = block.map(|(height, _)| height);
            let turn = Turn { id: run.id(index), bytes, is_denied, height, is_in_doubt };
            replay.note(&turn, &op);
            self.has_voids |= matches!(&op, Op::Void { runs, .. } if Mark::among(runs).is_none());
            if let Op::Lost { id, reason, op, .. } = op
                && is_row_listing(reason)
            {
                self.row_listings.insert(id.renamed(op));
            }
            self.has_dismissals |= matches!(op, Op::Dismiss(_));
            if let Op::Redo(redo) = op
                && let Some(&action) = self.by_bytes.get(redo.op)
            {
                self.ever_redone.insert(action);
                let original = (redo.origin, redo.op);
                outcomes
                    .push((index, replay.redo(&turn, (action, &self.actions[action]), original)));
            }
            let Some(&action) = self.by_bytes.get(bytes) else { continue };
            let missing = self.causes[action].iter().find(|cause| !replay.done.contains_key(cause));
            assert!(
                missing.is_none() || self.is_disturbed,
                "write {} takes effect before one that its author had seen",
                run.id(index)
            );
            if missing.is_some() && !self.of_clients.contains(&action) {
                self.overtaker.get_or_insert(run.id(index));
            }
            outcomes.push((index, replay.run(&turn, (action, &self.actions[action]))));
        }
        outcomes
    }

    /// The actions that the error log lists with their content, as lost or as part of a denied listing.
    fn listed(&self, now: &Moment) -> Vec<usize> {
        let mut listed = Vec::new();
        now.state
            .at(Position::END)
            .scan_tag(cell::FAILURE, &mut |_, value| {
                let mut bytes =
                    Failure::decode(value)?.listing.map_or(&[][..], |listing| listing.op);
                while let Ok(Op::Lost { op, .. } | Op::Redo(Redo { op, .. })) = Op::decode(bytes) {
                    bytes = op;
                }
                listed.extend(self.by_bytes.get(bytes));
                Ok(true)
            })
            .unwrap();
        listed
    }

    /// With nobody revoked, only expiry can deny a write.
    fn check_denial(&self, now: &Moment, run: &Run, block_secs: u64) {
        let expires = now.certificate_of(run.head.log).unwrap().expires();
        let id = run.id(0);
        assert!(
            expires.is_some_and(|secs| secs <= block_secs),
            "write {id} was denied for no reason"
        );
        // A store that is restored or rebuilt forgets what it knew of its clock, and what was renewed.
        if self.is_disturbed || self.expiry.has_rebuilds {
            return;
        }
        assert!(
            self.expiry.has_come || self.expiry.clocks_ahead.len() > 1,
            "write {id} was denied by a clock that is ahead of all others"
        );
        let is_renewed = |index| {
            self.by_bytes
                .get(run.op_bytes(index))
                .is_some_and(|action| self.expiry.renewed.contains(action))
        };
        assert!(
            !(0..run.len()).any(is_renewed),
            "write {id} was denied, though it left its device after a renewal"
        );
    }

    fn check_none_listed_is_in_effect(&self, world: &World, node: usize, committed: &Replay) {
        if !committed.has_struck_any() || self.may_fork {
            return;
        }
        world.read(node, View::Committed, |reading| {
            reading.conflicts(&mut |entry| {
                let in_effect = self.actions.iter().enumerate().any(|(number, action)| {
                    committed.has_in_effect(number) && action.write() == entry.write
                });
                // A row of a lost chain is listed as a put, which may look like the write that made it.
                let is_row = entry.reason.as_ref().is_some_and(|why| is_row_listing(why));
                assert!(!in_effect || is_row, "node {node} lists {entry:?}, which is in effect");
                Ok(())
            })
        });
    }

    /// Compacted commits go only if they are the fewer or a person says so, and a backup keeps their rows.
    fn check_compacted_losses(&self, world: &World, node: usize, before: &Seen, after: &Seen) {
        if after.replay.blocks.starts_with(&before.replay.blocks) || before.was_rebuilt {
            return;
        }
        let (shared, gone): (Vec<_>, Vec<_>) = before
            .replay
            .committed
            .iter()
            .partition(|(id, _)| after.replay.committed.contains_key(id));
        // A log cannot commit again past a write that is compacted.
        let is_compacted = |(_, height): &&(&WriteId, &u64)| **height <= before.base_height;
        let cut_off = BTreeSet::from_iter(gone.iter().filter(is_compacted).map(|(id, _)| id.log));
        let lost = gone.iter().filter(|(id, _)| cut_off.contains(&id.log)).count();
        if lost == 0 {
            return;
        }
        assert!(
            lost <= shared.len() || self.giving_way.contains(&node),
            "node {node} gave up {lost} compacted commits for a chain that shares {}",
            shared.len()
        );
        assert!(
            after.backups > before.backups,
            "node {node} gave up compacted commits, and kept no backup"
        );
        let kept = world.nodes[node].host.backups.lock().unwrap()[before.backups].clone();
        let backup = Replica::open(world.replica(node).device().clone(), Arc::new(kept)).unwrap();
        let old = backup.moment().unwrap();
        assert_eq!(
            rows_at(&old, Position::COMMITTED),
            self.after_block[&old.chain.last().hash].rows
        );
        let fault = backup.reader().read(View::Full, |reading| reading.verify()).err();
        assert_eq!(fault.filter(|error| !self.has_planted(error)), None);
    }

    fn check_nothing_vanished(&self, node: usize, before: &Seen, after: &Seen, now: &Moment) {
        let is_extension = after.replay.blocks.starts_with(&before.replay.blocks);
        assert!(is_extension || self.is_disturbed, "node {node}: a commit was taken back");
        for action in before.accounted.difference(&after.accounted) {
            let was = before.replay.done.get(action);
            let took_snapshot = now.chain.base().height > 0;
            // These are the two limits that the manual states: a rival chain can leave only the rows of
            // writes that were compacted, and a snapshot can hide that a log had forked.
            let was_compacted = !is_extension
                && was.is_none_or(|(.., height)| {
                    height.is_some_and(|height| height <= before.base_height)
                });
            let is_hidden_fork =
                took_snapshot && was.is_some_and(|(id, ..)| self.forked_logs.contains(&id.log));
            assert!(
                was_compacted
                    || is_hidden_fork
                    || (self.has_dismissals && self.ever_redone.contains(action)),
                "node {node}: {:?} vanished; it was {was:?}",
                self.actions[*action]
            );
        }
    }

    /// Receipts agree with the model, and whatever the app was last told of a write is still true.
    fn check_receipts(
        &self,
        world: &World,
        node: usize,
        before: Seen,
        after: &mut Seen,
        events: &[Event],
    ) {
        after.told = before.told;
        after.told.extend(events.iter().filter_map(|event| {
            if let Event::Write(receipt) = event { Some((receipt.id, *receipt)) } else { None }
        }));
        // A write that was listed as lost can come back within a snapshot, whose writes are not told.
        let held: BTreeSet<WriteId> = after.replay.done.values().map(|(id, ..)| *id).collect();
        after.told.retain(|id, _| held.contains(id));
        // What a failed commit would have told is lost with it.
        if world.replica(node).openings() > 1 {
            after.told.clear();
        }
        for (action, &(id, outcome, height)) in &after.replay.done {
            if self.forked_logs.contains(&id.log)
                || before.replay.done.get(action) == Some(&(id, outcome, height))
            {
                continue;
            }
            let is_right = |receipt: &Receipt| {
                let took_effect = takes_effect(outcome);
                receipt.is_committed() == height.is_some()
                    && (receipt.outcome == outcome
                        || (receipt.outcome == Outcome::Settled && took_effect))
            };
            let receipt = world.read(node, View::Full, |reading| reading.receipt(id));
            assert!(
                receipt.as_ref().is_some_and(is_right),
                "node {node}: the receipt is {receipt:?}, but the model says {outcome} at {height:?}"
            );
            // On a rival chain an applied write may turn out merged, which only a snapshot's `settled` could say.
            let told = after
                .told
                .get(&id)
                .filter(|told| !(told.is_committed() && height.is_some() && self.is_disturbed));
            assert!(
                told.is_none_or(is_right),
                "node {node}: the app was last told {told:?}, but the model says {outcome} at {height:?}"
            );
        }
    }
}

fn is_row_listing(reason: &str) -> bool {
    reason.starts_with("this is how it stood")
}

fn rows_at(now: &Moment, position: Position) -> Rows {
    let mut rows = Rows::new();
    now.state
        .at(position)
        .scan(&[cell::FIRST_ROW], None, &mut |cell, row| {
            let (table, key) = cell::as_row(cell).unwrap();
            rows.insert((table.into(), key.into()), serde_json::from_slice(row).unwrap());
            Ok(true)
        })
        .unwrap();
    rows
}
