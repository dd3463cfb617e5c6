//! The task that owns the swarm: it listens, dials, and turns streams into conversations.

use std::collections::{BTreeMap, HashMap};
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::ops::ControlFlow;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use bayou_certs::DeviceKey;
use bayou_core::{Error, Result};
use futures::StreamExt;
use libp2p::core::ConnectedPoint;
use libp2p::core::transport::ListenerId;
use libp2p::identity::Keypair;
use libp2p::multiaddr::Protocol;
use libp2p::swarm::dial_opts::{DialOpts, PeerCondition};
use libp2p::swarm::{ConnectionId, DialError, SwarmEvent};
use libp2p::{Multiaddr, PeerId, Swarm, relay};
use tokio::sync::mpsc;
use tokio::task::JoinSet;
use tokio::time::Instant;

use super::address::{
    Target, claim, listening_socket, of_socket, reachable_at, relay_of, socket_of, source_towards,
};
use super::command::{Command, Dialed, Line, Mailbox, Port, Reply};
use super::discovery::{Discovery, Sighting};
use super::handle::NetworkHandle;
use super::mesh::{Mesh, Origin};
use super::neighbours::{Neighbour, Neighbours, Role};
use super::reservations::Reservations;
use super::serving::Serving;
use super::streams::StreamEvent;
use super::swarm::{self, Behaviour, BehaviourEvent};
use super::{conversation, identity};
use crate::machinery::storage::directory::Directory;
use crate::machinery::writer::thread::WriterHandle;

const DEFAULT_PORT: u16 = 4754;
const CONNECTIONS: usize = 256;
/// Connections whose peer has shown no certificate. One more pushes out the oldest.
const STRANGERS: usize = 32;
/// A stranger's connection is closed after this, whatever it is doing.
const STRANGER_TIME: Duration = Duration::from_secs(60);

struct SwarmConnection {
    peer: PeerId,
    address: Multiaddr,
    is_relayed: bool,
    /// This node's end, unless it is relayed.
    own_ip: Option<IpAddr>,
    /// Whether it was open when its peer last reserved a place at this relay.
    may_hold_reservation: bool,
    /// The [`Line`]s that use it.
    users: usize,
    /// When it is closed, unless it has become a member's by then.
    stranger_until: Option<Instant>,
}

#[derive(Clone, Copy, PartialEq)]
enum Mode {
    /// It neither listens nor dials of its own accord.
    NotServing,
    /// It listens, and dials only when it is told to.
    Passive,
    /// It listens, and dials whom the mesh chooses.
    Active,
}

/// Starts the driver. The receiver ends once every socket is closed.
pub(crate) fn spawn(
    runtime: &tokio::runtime::Handle,
    key: &DeviceKey,
    writer: WriterHandle,
    directory: &Directory,
) -> (NetworkHandle, std::sync::mpsc::Receiver<()>) {
    let ((mailbox, queue), (alive, ended)) = (Mailbox::new(), std::sync::mpsc::channel());
    let handle = NetworkHandle::new(mailbox.clone(), writer.clone());
    let (keys, directory) = (identity::keypair(key), directory.clone());
    runtime.spawn(async move {
        match Driver::new(&keys, mailbox, writer, &directory) {
            Ok(driver) => driver.run(queue).await,
            Err(error) => tracing::error!(%error, "the network could not start"),
        }
        drop(alive);
    });
    (handle, ended)
}

struct Driver {
    swarm: Swarm<Behaviour>,
    mailbox: Mailbox,
    writer: WriterHandle,
    mesh: Mesh,
    neighbours: Neighbours,
    connections: BTreeMap<ConnectionId, SwarmConnection>,
    dials: HashMap<ConnectionId, (Target, Port, Reply<Dialed>)>,
    /// Dials and conversations. They end with the driver.
    tasks: JoinSet<()>,
    listeners: Vec<SocketAddr>,
    discovery: Option<Discovery>,
    is_relay: Arc<AtomicBool>,
    reservations: Reservations,
    mode: Mode,
    serving_since: Option<Instant>,
}

impl Driver {
    fn new(
        keys: &Keypair,
        mailbox: Mailbox,
        writer: WriterHandle,
        directory: &Directory,
    ) -> Result<Self> {
        let neighbours = Neighbours::new(keys.public().to_peer_id(), directory.clone());
        let is_relay = Arc::default();
        Ok(Self {
            swarm: swarm::build(keys, &writer, &is_relay)?,
            mailbox,
            writer,
            mesh: neighbours.first_mesh(),
            neighbours,
            connections: BTreeMap::new(),
            dials: HashMap::new(),
            tasks: JoinSet::new(),
            listeners: Vec::new(),
            discovery: None,
            is_relay,
            reservations: Reservations::default(),
            mode: Mode::NotServing,
            serving_since: None,
        })
    }

    async fn run(mut self, mut commands: mpsc::UnboundedReceiver<Command>) {
        let mut backlog = self.writer.backlog();
        backlog.mark_changed();
        loop {
            let next = self.plan();
            tokio::select! {
                command = commands.recv() => {
                    if self.obey(command.unwrap_or(Command::Stop)).is_break() {
                        break;
                    }
                }
                event = self.swarm.select_next_some() => self.on_swarm_event(event),
                Some(sighting) = async { Some(self.discovery.as_ref()?.next().await) } => match sighting {
                    Sighting::Node(target) => self.found(target),
                    Sighting::NewInterface => self.mesh.retry_all(Instant::now()),
                    Sighting::LostAddress(ip) => self.on_address_lost(ip),
                },
                Ok(()) = backlog.changed(), if self.mode == Mode::Active => {
                    let is_starved = backlog.borrow_and_update().has_tentative_writes;
                    self.mesh.set_starved(is_starved, Instant::now());
                }
                Some(_) = self.tasks.join_next() => {}
                () = tokio::time::sleep_until(next) => {}
            }
        }
        self.tasks.shutdown().await;
        drop(self);
        // Each connection has a task of its own, which lets go of its socket when it next runs.
        tokio::task::yield_now().await;
    }

    fn obey(&mut self, command: Command) -> ControlFlow<()> {
        match command {
            Command::Serve(serving, reply) => drop(reply.send(self.serve(&serving))),
            Command::OwnAddresses(reply) => drop(reply.send(Ok(self.own_addresses()))),
            Command::KnownNodes(reply) => drop(reply.send(Ok(self.mesh.targets()))),
            Command::ServingSince(reply) => drop(reply.send(Ok(self.serving_since))),
            Command::HealthyNeighbours(reply) => drop(reply.send(Ok(self.neighbours.healthy()))),
            Command::Found(target) => self.found(target),
            Command::Remember(target) => self.neighbours.remember(&target),
            Command::RetryAll => self.mesh.retry_all(Instant::now()),
            Command::Dial(target, port, reply) => self.dial(target, port, reply),
            Command::Converse(dialed, role, admitted) => self.converse(*dialed, role, admitted),
            Command::Stands(id, neighbour) => self.on_standing(id, neighbour),
            Command::ConversationEnded(id) => self.neighbours.remove(id),
            Command::MeshDialEnded(known, ending) => self.mesh.ended(known, ending, Instant::now()),
            Command::Release(id) => self.release(id),
            Command::Stop => return ControlFlow::Break(()),
        }
        ControlFlow::Continue(())
    }

    fn serve(&mut self, serving: &Serving) -> Result<()> {
        if self.mode != Mode::NotServing {
            return Err(Error::invalid("the node is already serving"));
        }
        let parse = |texts: &[String]| {
            texts.iter().map(|text| Target::parse(text)).collect::<Result<Vec<_>>>()
        };
        let (peers, relays) = (parse(&serving.peers)?, parse(&serving.relays)?);
        let mut sockets = serving
            .listen
            .iter()
            .map(|text| claim(listening_socket(text)?))
            .collect::<Result<Vec<_>>>()?;
        if serving.listen_anywhere {
            let on = |port| claim((Ipv4Addr::UNSPECIFIED, port).into());
            sockets.push(on(DEFAULT_PORT).or_else(|_| on(0))?);
        }
        self.discovery = serving
            .mdns
            .then(|| Discovery::start(*self.swarm.local_peer_id(), &sockets))
            .transpose()?;
        for socket in sockets {
            self.swarm
                .listen_on(of_socket(socket))
                .map_err(|error| Error::failed(format!("cannot listen on {socket}: {error:?}")))?;
            self.listeners.push(socket);
        }
        if serving.relay_server {
            self.is_relay.store(true, Ordering::Release);
            self.swarm.behaviour_mut().relay.set_status(Some(relay::Status::Enable));
        }
        for (targets, origin) in [(peers, Origin::Configured), (relays, Origin::Relay)] {
            targets.into_iter().for_each(|target| self.mesh.learn(target, origin, Instant::now()));
        }
        self.mode = if serving.passive { Mode::Passive } else { Mode::Active };
        self.serving_since = Some(Instant::now());
        Ok(())
    }

    fn own_addresses(&self) -> Target {
        let direct = self.listeners.iter().copied().flat_map(reachable_at).flatten().map(of_socket);
        let relayed = self.swarm.listeners().cloned().filter_map(|mut address| {
            address.pop().and_then(|_| relay_of(&address)).map(|_| address)
        });
        Target {
            peer: Some(*self.swarm.local_peer_id()),
            addresses: direct.chain(relayed).collect(),
        }
    }

    fn found(&mut self, target: Target) {
        if target.peer != Some(*self.swarm.local_peer_id()) {
            self.mesh.learn(target, Origin::Found, Instant::now());
        }
    }

    /// Does what is due, and says when to look again.
    fn plan(&mut self) -> Instant {
        let now = Instant::now();
        let mut strangers: Vec<_> = self
            .connections
            .iter()
            .filter_map(|(id, connection)| Some((connection.stranger_until?, *id)))
            .collect();
        strangers.sort_unstable();
        let overdue = strangers
            .partition_point(|(until, _)| *until <= now)
            .max(strangers.len().saturating_sub(STRANGERS));
        strangers.drain(..overdue).for_each(|(_, id)| self.close(id));
        let next = strangers.first().map_or(now + Duration::from_secs(3600), |(until, _)| *until);
        if self.mode != Mode::Active {
            return next;
        }
        let healthy = self.neighbours.healthy();
        let plan = self.mesh.plan(&healthy, now);
        for (known, target, origin) in plan.dial {
            let network = NetworkHandle::new(self.mailbox.clone(), self.writer.clone());
            self.tasks.spawn(conversation::dial_for_mesh(network, known, target, origin));
        }
        let is_let_go = |known| plan.let_go.contains(&known);
        self.hang_up(
            self.neighbours.matching(|neighbour| neighbour.role.known().is_some_and(is_let_go)),
        );
        if let Some(discovery) = self.discovery.as_mut().filter(|_| plan.rediscover) {
            discovery.ask_again();
        }
        let relays = self.neighbours.circuits();
        let retry =
            self.reservations.renew(relays, now, |circuit| self.swarm.listen_on(circuit).ok());
        next.min(self.mesh.next_plan(&healthy, now)).min(retry.unwrap_or(next))
    }

    fn hang_up(&self, conversations: Vec<bayou_core::ConnectionId>) {
        conversations.into_iter().for_each(|id| self.writer.hang_up(id));
    }

    fn dial(&mut self, target: Target, port: Port, reply: Reply<Dialed>) {
        let options = match (target.peer, target.addresses.first().cloned()) {
            (None, Some(address)) => {
                let options = DialOpts::unknown_peer_id().address(address);
                if port == Port::Listening { options } else { options.allocate_new_port() }.build()
            }
            (peer, _) => {
                let options = DialOpts::peer_id(peer.unwrap_or(*self.swarm.local_peer_id()))
                    .condition(PeerCondition::Always)
                    .addresses(target.addresses.clone());
                if port == Port::Listening { options } else { options.allocate_new_port() }.build()
            }
        };
        let id = options.connection_id();
        match self.swarm.dial(options) {
            Ok(()) => drop(self.dials.insert(id, (target, port, reply))),
            Err(error) => drop(reply.send(Err(dial_error(&error)))),
        }
    }

    fn on_swarm_event(&mut self, event: SwarmEvent<BehaviourEvent>) {
        match event {
            SwarmEvent::ConnectionEstablished { peer_id, connection_id, endpoint, .. } => {
                self.on_connected(connection_id, peer_id, &endpoint)
            }
            SwarmEvent::OutgoingConnectionError { connection_id, error, .. } => {
                self.on_dial_error(connection_id, &error)
            }
            SwarmEvent::ConnectionClosed { connection_id, .. } => {
                self.connections.remove(&connection_id);
                self.fail_dial(connection_id, Error::failed("it hung up"));
            }
            SwarmEvent::NewListenAddr { listener_id, address } => {
                self.on_listening(listener_id, address)
            }
            SwarmEvent::ExpiredListenAddr { address, .. } => {
                self.swarm.remove_external_address(&address);
                socket_of(&address).inspect(|socket| self.on_address_lost(socket.ip()));
            }
            SwarmEvent::ListenerClosed { listener_id, reason, .. } => {
                self.reservations.lost(listener_id, reason, Instant::now())
            }
            SwarmEvent::Behaviour(BehaviourEvent::Relay(
                relay::Event::ReservationReqAccepted { src_peer_id, renewed: false },
            )) => self.on_reserved(src_peer_id),
            SwarmEvent::Behaviour(BehaviourEvent::Streams((id, event))) => {
                self.on_stream(id, event)
            }
            SwarmEvent::Behaviour(BehaviourEvent::Dcutr(event)) => match event.result {
                Ok(direct) => self.swarm.behaviour_mut().streams.open(event.remote_peer_id, direct),
                Err(error) => {
                    tracing::debug!(peer = %event.remote_peer_id, %error, "no hole could be punched")
                }
            },
            _ => {}
        }
    }

    fn on_listening(&mut self, listener: ListenerId, address: Multiaddr) {
        tracing::debug!(%address, "listening");
        self.reservations.granted(listener);
        self.mesh.retry_all(Instant::now());
        // A reservation is refused by its holder unless it names an address of the relay.
        if self.is_relay.load(Ordering::Acquire) {
            self.swarm.add_external_address(address);
        }
    }

    /// TCP would keep these connections, in silence, and they would stand in the way of new ones.
    fn on_address_lost(&mut self, ip: IpAddr) {
        self.abandon(|connection| connection.own_ip == Some(ip));
    }

    /// A node reserves anew when it has lost its connection, perhaps without this relay's noticing.
    /// libp2p would go on sending circuits down the dead one.
    fn on_reserved(&mut self, peer: PeerId) {
        let is_newer = |other: &SwarmConnection| other.peer == peer && !other.may_hold_reservation;
        if self.connections.values().any(is_newer) {
            self.abandon(|connection| connection.peer == peer && connection.may_hold_reservation);
        }
        for connection in self.connections.values_mut() {
            connection.may_hold_reservation |= connection.peer == peer;
        }
    }

    fn abandon(&mut self, is_dead: impl Fn(&SwarmConnection) -> bool) {
        let dead = self.connections.iter().filter(|(_, connection)| is_dead(connection));
        let dead: Vec<_> = dead.map(|(id, _)| *id).collect();
        self.hang_up(self.neighbours.matching(|neighbour| dead.contains(&neighbour.line)));
        dead.into_iter().for_each(|id| self.close(id));
    }

    fn on_connected(&mut self, id: ConnectionId, peer: PeerId, endpoint: &ConnectedPoint) {
        let is_wanted = self.dials.contains_key(&id);
        if !is_wanted && self.connections.len() >= CONNECTIONS {
            tracing::warn!(%peer, "refused a connection: the limit is {CONNECTIONS}");
            return self.close(id);
        }
        let mut address = endpoint.get_remote_address().clone();
        if address.iter().last() == Some(Protocol::P2p(peer)) {
            address.pop();
        }
        let stranger_until = (!is_wanted).then(|| Instant::now() + STRANGER_TIME);
        let own_ip = match endpoint {
            ConnectedPoint::Dialer { .. } => socket_of(&address).and_then(source_towards),
            ConnectedPoint::Listener { local_addr, .. } => {
                socket_of(local_addr).map(|own| own.ip())
            }
        };
        self.connections.insert(
            id,
            SwarmConnection {
                peer,
                address,
                is_relayed: endpoint.is_relayed(),
                own_ip,
                may_hold_reservation: false,
                users: 0,
                stranger_until,
            },
        );
        if is_wanted {
            self.swarm.behaviour_mut().streams.open(peer, id);
        }
    }

    fn on_stream(&mut self, id: ConnectionId, event: StreamEvent) {
        let (stream, role) = match event {
            StreamEvent::Accepted(stream) => (stream, Role::Listener),
            StreamEvent::Opened(Ok(stream)) => (stream, Role::Dialer),
            StreamEvent::Opened(Err(error)) => {
                self.fail_dial(id, Error::failed(format!("it is no Bayou node ({error})")));
                return self.close(id);
            }
        };
        let Some(connection) = self.connections.get_mut(&id) else { return };
        connection.users += 1;
        let line = Line {
            id,
            peer: connection.peer,
            address: connection.address.clone(),
            is_relayed: connection.is_relayed,
            driver: self.mailbox.clone(),
        };
        let dialed = Dialed { stream, line };
        match role.is_dialer().then(|| self.dials.remove(&id)).flatten() {
            Some((.., reply)) => drop(reply.send(Ok(dialed))),
            None => self.converse(dialed, role, None),
        }
    }

    /// libp2p takes the first address that answers, and only then looks at who did. So the others
    /// are tried again without it.
    fn on_dial_error(&mut self, id: ConnectionId, error: &DialError) {
        let Some((mut target, port, reply)) = self.dials.remove(&id) else { return };
        let before = target.addresses.len();
        if let DialError::WrongPeerId { address, .. } | DialError::LocalPeerId { address } = error {
            let is_it = |own: &Multiaddr| own.iter().eq(address.iter().take(own.iter().count()));
            target.addresses.retain(|own| !is_it(own));
        }
        if (1..before).contains(&target.addresses.len()) {
            self.dial(target, port, reply);
        } else {
            drop(reply.send(Err(dial_error(error))));
        }
    }

    fn fail_dial(&mut self, id: ConnectionId, error: Error) {
        if let Some((.., reply)) = self.dials.remove(&id) {
            drop(reply.send(Err(error)));
        }
    }

    fn converse(&mut self, dialed: Dialed, role: Role, admitted: Option<Reply<()>>) {
        if let Some(known) = role.known() {
            self.mesh.answered(known);
        }
        self.tasks.spawn(conversation::run(self.writer.clone(), dialed, role, admitted));
    }

    fn on_standing(&mut self, id: bayou_core::ConnectionId, neighbour: Neighbour) {
        let line = self.connections.entry(neighbour.line);
        line.and_modify(|connection| connection.stranger_until = None);
        if let Some(known) = neighbour.role.known() {
            self.mesh.connected(known, neighbour.peer, neighbour.is_healthy(), Instant::now());
        }
        self.neighbours.insert(id, neighbour);
        self.hang_up(self.neighbours.redundant());
    }

    /// Closes a connection once nothing uses it.
    fn release(&mut self, id: ConnectionId) {
        let Some(connection) = self.connections.get_mut(&id) else { return };
        connection.users -= 1;
        if connection.users == 0 {
            self.close(id);
        }
    }

    fn close(&mut self, id: ConnectionId) {
        self.connections.remove(&id);
        self.swarm.close_connection(id);
    }
}

fn dial_error(error: &DialError) -> Error {
    match error {
        DialError::WrongPeerId { obtained, .. } => {
            Error::unauthorized(format!("wrong device: {obtained} answered"))
        }
        DialError::LocalPeerId { .. } => Error::invalid("that is this device, or a copy of it"),
        DialError::Transport(failures) if !failures.is_empty() => {
            let first: &dyn std::error::Error = &failures[0].1;
            let mut causes = std::iter::successors(Some(first), |error| error.source())
                .map(ToString::to_string)
                .filter(|text| !text.is_empty());
            Error::failed(causes.by_ref().last().unwrap_or_default())
        }
        other => Error::failed(other),
    }
}
