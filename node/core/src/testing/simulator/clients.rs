//! Devices without a replica, which move from server to server in a session with every guarantee.

use std::collections::BTreeSet;

use bayou_certs::Terms;

use super::Simulation;
use crate::testing::client::{ClientMachine, DirectPipe};
use crate::{Call, Client, Error, ErrorKind, Frontier, Guarantees, Result, Token, View, Write};

const MOST_CLIENTS: usize = 2;

pub(super) struct Roamer {
    machine: ClientMachine,
    token: Token,
    /// The actions that the session has read or written.
    seen: BTreeSet<usize>,
    acknowledged: BTreeSet<usize>,
    /// Calls that failed, each with its actions.
    unanswered: Vec<(Vec<Write>, Vec<usize>)>,
    /// The node that it has become.
    node: Option<usize>,
}

impl Simulation {
    pub(super) fn use_client(&mut self, server: usize) -> Result<()> {
        let client = self.any_client()?;
        let turns = if self.random.u8(..3) == 0 { self.random.usize(2..12) } else { usize::MAX };
        let result = match self.random.u8(..20) {
            0 => self.promote(client),
            1 => {
                self.clients[client].machine.reboot();
                Ok(())
            }
            2..4 => self.hand_in(client, server),
            4..10 => self.read_through(client, server),
            _ => self.write_through(client, server, turns),
        };
        if result.as_ref().is_err_and(|error| error.kind() == ErrorKind::Replaced) {
            assert!(self.promises.is_disturbed, "a session was told of a loss, and there was none");
            (self.clients[client].token, self.clients[client].seen) = Default::default();
        }
        result
    }

    fn any_client(&mut self) -> Result<usize> {
        let index = self.random.usize(..MOST_CLIENTS).min(self.clients.len());
        if index == self.clients.len() {
            self.clients.push(Roamer {
                machine: ClientMachine::new(&mut self.world),
                token: Token::default(),
                seen: BTreeSet::new(),
                acknowledged: BTreeSet::new(),
                unanswered: Vec::new(),
                node: None,
            });
        }
        match self.clients[index].node {
            None => Ok(index),
            Some(_) => Err(Error::invalid("that client has a replica by now")),
        }
    }

    fn call<R>(
        &mut self,
        (client, server, turns): (usize, usize, usize),
        work: impl AsyncFnOnce(&mut Client, &mut Call<DirectPipe>) -> Result<R>,
    ) -> Result<R> {
        let result = self.clients[client].machine.call(&mut self.world, server, turns, work);
        self.check_all();
        result
    }

    fn read_through(&mut self, client: usize, server: usize) -> Result<()> {
        let mut token = self.clients[client].token.clone();
        self.call((client, server, usize::MAX), async |client, call| {
            client.get(call, ("notes", "a"), View::Full, (&mut token, Guarantees::ALL)).await
        })?;
        let (roamer, shown) = (&mut self.clients[client], self.promises.in_effect(server));
        assert!(
            roamer.seen.is_subset(&shown) || self.promises.may_hide_a_loss(),
            "node {server} served a session that had seen writes which it lacks"
        );
        (roamer.token, roamer.seen) = (token, shown);
        Ok(())
    }

    /// A new write, or the retry of one that failed.
    fn write_through(&mut self, client: usize, server: usize, turns: usize) -> Result<()> {
        let unanswered = &mut self.clients[client].unanswered;
        let (writes, actions) = if !unanswered.is_empty() && self.random.bool() {
            unanswered.remove(0)
        } else {
            let (actions, writes, drafts) = self.draw_writes(server)?;
            (writes, self.promises.expect_of_client(&self.clients[client].seen, actions, &drafts))
        };
        let id = self.world.root.collection();
        let needs = self.clients[client].token.needs_to_write(id, Guarantees::ALL)?;
        let written = self.call((client, server, turns), async |client, call| {
            client.write(call, &writes, needs).await
        });
        let roamer = &mut self.clients[client];
        let written = written.inspect_err(|error| {
            // A new session would make the same writes with fewer causes.
            if error.kind() != ErrorKind::Replaced {
                roamer.unanswered.push((writes, actions.clone()));
            }
        })?;
        let (accounted, shown) = (self.promises.accounted(server), self.promises.in_effect(server));
        assert!(
            actions.iter().all(|action| accounted.contains(action)),
            "node {server} acknowledged a client's writes, and lacks them"
        );
        roamer.token.note_write(id, &written.frontier);
        roamer.seen.extend(actions.iter().filter(|action| shown.contains(action)));
        roamer.acknowledged.extend(actions);
        Ok(())
    }

    fn hand_in(&mut self, client: usize, server: usize) -> Result<()> {
        self.call((client, server, usize::MAX), async |client, call| {
            client.write(call, &[], Frontier::default()).await.map(drop)
        })
    }

    /// The client joins again, with the `server` right.
    fn promote(&mut self, client: usize) -> Result<()> {
        self.check_room()?;
        let key = self.clients[client].machine.key.clone();
        let chain = self.world.grant(key.id(), &Terms::default());
        let (node, roamer) = (self.world.add_member(key, chain), &mut self.clients[client]);
        roamer.node = Some(node);
        self.world.nodes[node].client_file = Some(roamer.machine.file());
        self.restart(node)
    }

    /// Has every client hand its writes to a server of the healed network, and gives those that must be there.
    pub(super) fn gather_clients(&mut self, server: usize) -> BTreeSet<usize> {
        let mut owed = BTreeSet::new();
        for client in 0..self.clients.len() {
            let is_handed_in =
                self.clients[client].node.is_none() && self.hand_in(client, server).is_ok();
            // What a write follows, or the replica that it went into, may have been revoked. And
            // a client forgets a write once it commits, so it cannot make up for a lost chain.
            if !self.promises.is_disturbed && (is_handed_in || !self.promises.has_revocations) {
                owed.extend(&self.clients[client].acknowledged);
            }
        }
        owed
    }
}
