//! Everything over IP. One task, the [`driver`], owns the swarm; this is the handle on it.

mod address;
mod conversation;
mod discovery;
mod driver;
pub(crate) mod identity;
mod mesh;
mod neighbours;
mod pipe;
mod reservations;
mod streams;
mod swarm;
pub(crate) mod tcp;
#[cfg(test)]
mod tests;

use std::time::Duration;

use bayou_certs::{CollectionId, DeviceId, DeviceKey};
use bayou_core::{ConnectionInfo, Error, Result, SyncReport};
use futures::StreamExt;
use futures::stream::FuturesUnordered;
use libp2p::multiaddr::Protocol;
use libp2p::{Multiaddr, PeerId, Stream};
use tokio::sync::{mpsc, oneshot};
use tokio::task::JoinSet;

pub(crate) use self::address::Target;
use self::driver::Driver;
pub(crate) use self::pipe::StreamPipe;
use crate::Network;
use crate::machinery::storage::directory::Directory;
use crate::machinery::writer::pump::{self, Attached};
use crate::machinery::writer::thread::WriterHandle;

/// Nodes that one `sync_now` dials, beside those that it is connected to.
const SYNC_NOW_DIALS: usize = 8;

enum Command {
    Run(Box<dyn FnOnce(&mut Driver) + Send>),
    Stop,
}

#[derive(Clone)]
pub(crate) struct NetworkHandle {
    commands: mpsc::UnboundedSender<Command>,
    writer: WriterHandle,
}

/// A stream to another node. Its connection closes when this is dropped.
struct Dialed {
    stream: Stream,
    line: Line,
}

/// One libp2p connection, as those who use its stream know it.
struct Line {
    id: libp2p::swarm::ConnectionId,
    peer: PeerId,
    /// Without the peer's id.
    address: Multiaddr,
    is_relayed: bool,
    network: NetworkHandle,
}

impl Drop for Line {
    fn drop(&mut self) {
        let id = self.id;
        self.network.tell(move |driver| driver.release(id));
    }
}

impl Line {
    fn link(&self, is_dialer: bool) -> Result<ConnectionInfo> {
        let transport = if self.is_relayed { "relay" } else { "tcp" };
        Ok(ConnectionInfo {
            peer: identity::device_of(self.peer)?,
            is_dialer,
            is_slow: false,
            transport,
            address: self.address.clone().with(Protocol::P2p(self.peer)).to_string(),
        })
    }
}

impl NetworkHandle {
    /// The receiver ends once every socket is closed.
    pub(crate) fn spawn(
        runtime: &tokio::runtime::Handle,
        key: &DeviceKey,
        writer: WriterHandle,
        directory: &Directory,
    ) -> (Self, std::sync::mpsc::Receiver<()>) {
        let (commands, queue) = mpsc::unbounded_channel();
        let (alive, ended) = std::sync::mpsc::channel();
        let (handle, keys, peers_file) =
            (Self { commands, writer }, identity::keypair(key), directory.path().join("peers"));
        let own = handle.clone();
        runtime.spawn(async move {
            match Driver::new(&keys, own, peers_file) {
                Ok(driver) => driver.run(queue).await,
                Err(error) => tracing::error!(%error, "the network could not start"),
            }
            drop(alive);
        });
        (handle, ended)
    }

    pub(crate) fn stop(&self) {
        let _ = self.commands.send(Command::Stop);
    }

    fn tell(&self, work: impl FnOnce(&mut Driver) + Send + 'static) {
        // If the driver has stopped, dropping the work's reply channel says so.
        let _ = self.commands.send(Command::Run(Box::new(work)));
    }

    async fn ask<R: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Driver) -> Result<R> + Send + 'static,
    ) -> Result<R> {
        let (reply, answer) = oneshot::channel();
        self.tell(|driver| drop(reply.send(work(driver))));
        answer.await.map_err(|_| Error::stopped())?
    }

    pub(crate) async fn serve(&self, network: Network) -> Result<Vec<String>> {
        self.ask(move |driver| driver.serve(&network)).await?;
        self.addresses().await
    }

    pub(crate) async fn addresses(&self) -> Result<Vec<String>> {
        self.ask(|driver| Ok(driver.own_addresses().texts().collect())).await
    }

    pub(crate) async fn bare_addresses(&self) -> Result<Vec<Multiaddr>> {
        self.ask(|driver| Ok(driver.own_addresses().addresses)).await
    }

    pub(crate) fn add_address(&self, address: &str) -> Result<()> {
        let target = Target::parse(address)?;
        self.tell(|driver| driver.found(target));
        Ok(())
    }

    /// As a discovered node, but also kept for the next time that this node serves.
    pub(crate) fn remember(&self, target: Target) {
        self.tell(|driver| {
            driver.neighbours.remember(&target);
            driver.found(target);
        });
    }

    pub(crate) fn collections_changed(&self) {
        self.tell(|driver| driver.neighbours.mesh.retry_all(tokio::time::Instant::now()));
    }

    /// Tries a target's direct addresses, and then its relays.
    async fn dial(&self, target: &Target, from_listening_port: bool) -> Result<Dialed> {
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
                let (target, (reply, answer)) =
                    (Target { peer, addresses: addresses.to_vec() }, oneshot::channel());
                self.tell(move |driver| driver.dial(target, from_listening_port, reply));
                answer.await.map_err(|_| Error::stopped())?
            };
            match attempt.await {
                Ok(dialed) => return Ok(dialed),
                Err(error) => failure = error,
            }
        }
        Err(failure.at(format_args!("cannot reach {target}")))
    }

    /// A relay serves only members, so a circuit needs a session with it first.
    async fn befriend(&self, relay: Target) -> Result<()> {
        let peer = relay.peer;
        if self
            .ask(move |driver| {
                Ok(driver.neighbours.healthy().iter().any(|neighbour| Some(*neighbour) == peer))
            })
            .await?
        {
            return Ok(());
        }
        let (dialed, (reply, answer)) = (self.dial(&relay, true).await?, oneshot::channel());
        self.tell(|driver| driver.start_session(dialed, true, None, Some(reply)));
        answer.await.map_err(|_| Error::stopped())?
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
        let Dialed { stream, line } = self.dial(target, false).await?;
        let link = line.link(true)?;
        let device = link.peer;
        let (attached, pumping) = pump::attach(&self.writer, link, stream).await?;
        let mut pump = JoinSet::new();
        pump.spawn(pumping);
        Ok(Visit { device, attached, pump, line })
    }

    /// Gives the number of nodes with which every shared collection was synced in time.
    pub(crate) async fn sync_with_all(
        &self,
        collections: Vec<CollectionId>,
        limit: Duration,
    ) -> Result<usize> {
        let open: Vec<_> = crate::lock(&self.writer.members)
            .iter()
            .map(|(connection, device)| (*connection, *device))
            .collect();
        let mut known = self.ask(|driver| Ok(driver.neighbours.mesh.targets())).await?;
        known.retain(|(peer, _)| {
            open.iter().all(|(_, device)| identity::peer_of(*device).ok() != *peer)
        });
        let sync_all = async |connection, device| {
            let results = futures::future::join_all(
                collections.iter().map(|id| self.writer.sync(connection, *id)),
            )
            .await;
            let unshared = |error: &Error| error.kind() == bayou_core::ErrorKind::Unauthorized;
            (results.iter().any(Result::is_ok)
                && results.iter().all(|result| result.as_ref().err().is_none_or(unshared)))
            .then_some(device)
        };
        let dialed = known.iter().take(SYNC_NOW_DIALS).map(async |(_, target)| {
            let visit = self.visit(target).await.ok()?;
            sync_all(visit.attached.id, visit.device).await
        });
        let connected = open.iter().map(|(connection, device)| sync_all(*connection, *device));
        let all = futures::stream::select(
            FuturesUnordered::from_iter(dialed),
            FuturesUnordered::from_iter(connected),
        );
        let synced: Vec<Option<DeviceId>> =
            all.take_until(tokio::time::sleep(limit)).collect().await;
        Ok(synced.into_iter().flatten().collect::<std::collections::BTreeSet<_>>().len())
    }
}

/// A session that lasts for one task, and is not part of the mesh.
pub(crate) struct Visit {
    pub device: DeviceId,
    attached: Attached,
    pump: JoinSet<Result<()>>,
    line: Line,
}

impl Visit {
    pub(crate) async fn sync(&self, collection: CollectionId) -> Result<SyncReport> {
        self.line.network.writer.sync(self.attached.id, collection).await
    }

    /// Hangs up, and waits until the peer has heard the last word.
    pub(crate) async fn leave(mut self) {
        let id = self.attached.id;
        self.line.network.writer.tell(move |writer| writer.engine.hang_up(id));
        self.pump.join_next().await;
    }
}
