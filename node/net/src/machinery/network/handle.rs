//! How the rest of the node uses the network.

use std::time::Duration;

use bayou_certs::{CollectionId, DeviceId};
use bayou_core::{Error, Result, SyncReport};
use futures::StreamExt;
use futures::stream::FuturesUnordered;
use libp2p::Multiaddr;
use tokio::task::JoinSet;
use tokio::time::Instant;

use super::address::{self, Target};
use super::command::{Command, Dialed, Line, Mailbox, Port};
use super::neighbours::Role;
use super::round::{Peer, Round};
use super::serving::Serving;
use crate::machinery::writer::pump::{self, Attached};
use crate::machinery::writer::thread::WriterHandle;

/// How often a `sync_now` looks for nodes that were found meanwhile.
const LOOK_AGAIN: Duration = Duration::from_millis(50);

#[derive(Clone)]
pub(crate) struct NetworkHandle {
    driver: Mailbox,
    writer: WriterHandle,
}

impl NetworkHandle {
    pub(super) fn new(driver: Mailbox, writer: WriterHandle) -> Self {
        Self { driver, writer }
    }

    pub(super) fn tell(&self, command: Command) {
        self.driver.tell(command);
    }

    pub(crate) fn stop(&self) {
        self.tell(Command::Stop);
    }

    pub(crate) async fn serve(&self, serving: Serving) -> Result<Vec<String>> {
        self.driver.ask(|reply| Command::Serve(serving, reply)).await?;
        self.addresses().await
    }

    pub(crate) async fn addresses(&self) -> Result<Vec<String>> {
        Ok(self.driver.ask(Command::OwnAddresses).await?.texts().collect())
    }

    pub(crate) async fn bare_addresses(&self) -> Result<Vec<Multiaddr>> {
        Ok(self.driver.ask(Command::OwnAddresses).await?.addresses)
    }

    pub(crate) fn add_address(&self, address: &str) -> Result<()> {
        Target::parse(address).map(|target| self.tell(Command::Found(target)))
    }

    /// As a discovered node, but also kept for the next time that this node serves.
    pub(crate) fn remember(&self, target: Target) {
        self.tell(Command::Remember(target.clone()));
        self.tell(Command::Found(target));
    }

    pub(crate) fn collections_changed(&self) {
        self.tell(Command::RetryAll);
    }

    /// Tries a target's direct addresses, and then its relays.
    pub(super) async fn dial(&self, target: &Target, port: Port) -> Result<Dialed> {
        let Target { peer, addresses } = target.resolved().await?;
        let (relayed, direct): (Vec<_>, Vec<_>) =
            addresses.into_iter().partition(|address| address::relay_of(address).is_some());
        // Without an id to tell them by, libp2p takes one address at a time.
        let direct = direct.chunks(if peer.is_some() { direct.len().max(1) } else { 1 });
        let mut failure = Error::failed("it has no address");
        for addresses in direct.chain(relayed.chunks(1)) {
            let attempt = async {
                if let Some(relay) = address::relay_of(&addresses[0]) {
                    Box::pin(self.befriend(relay)).await.map_err(|error| error.at("the relay"))?;
                }
                let target = Target { peer, addresses: addresses.to_vec() };
                self.driver.ask(|reply| Command::Dial(target, port, reply)).await
            };
            match attempt.await {
                Ok(dialed) => return Ok(dialed),
                Err(error) => failure = error,
            }
        }
        Err(failure.at(format_args!("cannot reach {target}")))
    }

    /// A relay serves only members, so a circuit needs a conversation with it first.
    async fn befriend(&self, relay: Target) -> Result<()> {
        let neighbours = self.driver.ask(Command::HealthyNeighbours).await?;
        if relay.peer.is_some_and(|peer| neighbours.contains(&peer)) {
            return Ok(());
        }
        let dialed = Box::new(self.dial(&relay, Port::Listening).await?);
        self.driver.ask(|admitted| Command::Converse(dialed, Role::Passage, Some(admitted))).await
    }

    /// Dials, syncs one collection, and hangs up.
    pub(crate) async fn sync_once(
        self,
        target: Target,
        id: CollectionId,
    ) -> Result<(DeviceId, SyncReport)> {
        let visit = self.visit(&target).await?;
        let synced = visit.sync(id).await.map(|report| (visit.device, report));
        visit.leave().await;
        synced
    }

    pub(crate) async fn visit(&self, target: &Target) -> Result<Visit> {
        let Dialed { stream, line } = self.dial(target, Port::Fresh).await?;
        let info = line.info(Role::Dialer)?;
        let device = info.peer;
        let (attached, pumping) = pump::attach(&self.writer, info, stream).await?;
        let mut pump = JoinSet::new();
        pump.spawn(pumping);
        Ok(Visit { device, attached, writer: self.writer.clone(), pump, _line: line })
    }

    /// Gives the number of nodes with which every shared collection was synced in time.
    pub(crate) async fn sync_with_all(
        &self,
        collections: Vec<CollectionId>,
        limit: Duration,
    ) -> Result<usize> {
        let sync = async |peer: Peer| {
            let (connection, device, _visit) = match peer {
                Peer::Connected(connection, device) => (connection, device, None),
                Peer::Known(target) => {
                    let visit = self.visit(&target).await.ok()?;
                    (visit.attached.id(), visit.device, Some(visit))
                }
            };
            let results = collections.iter().map(|id| self.writer.sync(connection, *id));
            let results = futures::future::join_all(results).await;
            let unshared = |error: &Error| error.kind() == bayou_core::ErrorKind::Unauthorized;
            (results.iter().any(Result::is_ok)
                && results.iter().all(|result| result.as_ref().err().is_none_or(unshared)))
            .then_some(device)
        };
        let serving_since = self.driver.ask(Command::ServingSince).await?;
        let mut round =
            Round::new(serving_since.filter(|_| !collections.is_empty()), Instant::now());
        let mut syncs = FuturesUnordered::new();
        let syncing = async {
            loop {
                let known = self.driver.ask(Command::KnownNodes).await?;
                syncs.extend(round.newcomers(self.writer.members(), known).into_iter().map(&sync));
                if syncs.is_empty() && !round.expects_more(Instant::now()) {
                    return Ok::<_, Error>(());
                }
                tokio::select! {
                    Some(synced) = syncs.next() => round.note_synced(synced),
                    () = tokio::time::sleep(LOOK_AGAIN) => {}
                }
            }
        };
        tokio::time::timeout(limit, syncing).await.unwrap_or(Ok(()))?;
        Ok(round.synced())
    }
}

/// A stream that lasts for one task, and is not part of the mesh.
pub(crate) struct Visit {
    device: DeviceId,
    attached: Attached,
    writer: WriterHandle,
    pump: JoinSet<Result<()>>,
    _line: Line,
}

impl Visit {
    /// Who answered.
    pub(crate) fn device(&self) -> DeviceId {
        self.device
    }

    pub(crate) async fn sync(&self, collection: CollectionId) -> Result<SyncReport> {
        self.writer.sync(self.attached.id(), collection).await
    }

    /// Hangs up, and waits until the peer has heard the last word.
    pub(crate) async fn leave(mut self) {
        self.writer.hang_up(self.attached.id());
        self.pump.join_next().await;
    }
}
