//! The TCP transport, with port reuse for hole punching.
//!
//! libp2p's own watches interfaces through `SCDynamicStore`, which iOS does not offer, and a
//! listener whose watcher fails never accepts. This one polls `getifaddrs`, alike on every system.

use std::collections::VecDeque;
use std::future::{Ready, ready};
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use futures::FutureExt;
use futures::future::BoxFuture;
use libp2p::core::transport::{DialOpts, ListenerId, PortUse, TransportError, TransportEvent};
use libp2p::multiaddr::Protocol;
use libp2p::{Multiaddr, Transport};
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::time::{Instant, Sleep, sleep, timeout};
use tokio_util::compat::{Compat, TokioAsyncReadCompatExt};

use super::address::{of_socket, reachable_at, socket_of, wildcard_like};

const BACKLOG: u32 = 1024;
/// How often a listener on every interface looks at which addresses those have.
const ADDRESS_CHECK: Duration = Duration::from_secs(2);
/// Accepting fails for as long as the process is out of file descriptors.
const REST_AFTER_ERROR: Duration = Duration::from_millis(100);
/// A connection may fail just before it is accepted. This many failures in a row mean that the system
/// has killed the socket, as iOS does to a suspended app's.
const FAILURES_OF_A_DEAD_SOCKET: u8 = 3;
const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
const BETWEEN_WARNINGS: Duration = Duration::from_secs(60);

type Stream = Compat<TcpStream>;
type Event = TransportEvent<Ready<io::Result<Stream>>, io::Error>;

#[derive(Default)]
pub(crate) struct Tcp {
    listeners: Vec<Listener>,
    events: VecDeque<Event>,
}

struct Listener {
    id: ListenerId,
    socket: TcpListener,
    bound: SocketAddr,
    announced: Vec<SocketAddr>,
    /// `None` once the addresses can no longer change.
    next_check: Option<Pin<Box<Sleep>>>,
    rest: Option<Pin<Box<Sleep>>>,
    warned_at: Option<Instant>,
    failures: u8,
}

impl Listener {
    fn poll_addresses(&mut self, context: &mut Context, events: &mut VecDeque<Event>) {
        while let Some(timer) = &mut self.next_check
            && timer.poll_unpin(context).is_ready()
        {
            timer.as_mut().reset(Instant::now() + ADDRESS_CHECK);
            self.next_check.take_if(|_| !self.bound.ip().is_unspecified());
            // A failure to look is no sign that any address has gone.
            let Ok(found) = reachable_at(self.bound) else { continue };
            let (listener_id, before) = (self.id, std::mem::replace(&mut self.announced, found));
            for gone in before.iter().filter(|old| !self.announced.contains(old)) {
                events.push_back(Event::AddressExpired {
                    listener_id,
                    listen_addr: of_socket(*gone),
                });
            }
            for new in self.announced.iter().filter(|new| !before.contains(new)) {
                events.push_back(Event::NewAddress { listener_id, listen_addr: of_socket(*new) });
            }
        }
    }

    fn poll_accept(&mut self, context: &mut Context) -> Poll<Event> {
        if let Some(rest) = &mut self.rest {
            std::task::ready!(rest.poll_unpin(context));
            self.rest = None;
        }
        let accepted = self.socket.poll_accept(context);
        self.failures = match &accepted {
            Poll::Ready(Err(error)) if !is_shortage(error) => self.failures.saturating_add(1),
            _ => 0,
        };
        if self.failures >= FAILURES_OF_A_DEAD_SOCKET
            && let Ok(socket) = listen(self.bound)
        {
            tracing::info!(address = %self.bound, "the system closed a listener, which is bound again");
            (self.socket, self.failures) = (socket, 0);
        }
        Poll::Ready(match std::task::ready!(accepted) {
            Ok((stream, remote)) => Event::Incoming {
                listener_id: self.id,
                local_addr: of_socket(stream.local_addr().unwrap_or(self.bound)),
                send_back_addr: of_socket(remote),
                upgrade: ready(prepared(stream)),
            },
            Err(error) => {
                if self.warned_at.is_none_or(|at| at.elapsed() >= BETWEEN_WARNINGS) {
                    tracing::warn!(address = %self.bound, %error, "cannot accept connections");
                    self.warned_at = Some(Instant::now());
                }
                self.rest = Some(Box::pin(sleep(REST_AFTER_ERROR)));
                Event::ListenerError { listener_id: self.id, error }
            }
        })
    }

    /// Whether a dial to `remote` can come from this listener's port.
    fn faces(&self, remote: IpAddr) -> bool {
        let own = self.bound.ip();
        own.is_ipv4() == remote.is_ipv4()
            && (own.is_unspecified() || own.is_loopback() == remote.is_loopback())
    }
}

#[cfg(test)]
impl Tcp {
    pub(super) fn kill_listeners(&self) {
        for listener in &self.listeners {
            rustix::net::shutdown(&listener.socket, rustix::net::Shutdown::Both).unwrap();
        }
    }
}

impl Transport for Tcp {
    type Output = Stream;
    type Error = io::Error;
    type ListenerUpgrade = Ready<io::Result<Stream>>;
    type Dial = BoxFuture<'static, io::Result<Stream>>;

    fn listen_on(
        &mut self,
        id: ListenerId,
        address: Multiaddr,
    ) -> Result<(), TransportError<io::Error>> {
        let wanted = socket_of(&address).ok_or(TransportError::MultiaddrNotSupported(address))?;
        let socket = listen(wanted).map_err(TransportError::Other)?;
        let bound = socket.local_addr().map_err(TransportError::Other)?;
        let next_check = Some(Box::pin(sleep(Duration::ZERO)));
        self.listeners.push(Listener {
            id,
            socket,
            bound,
            announced: Vec::new(),
            next_check,
            rest: None,
            warned_at: None,
            failures: 0,
        });
        Ok(())
    }

    fn remove_listener(&mut self, id: ListenerId) -> bool {
        let was_ours = self.listeners.extract_if(.., |listener| listener.id == id).count() > 0;
        if was_ours {
            self.events.push_back(Event::ListenerClosed { listener_id: id, reason: Ok(()) });
        }
        was_ours
    }

    fn dial(
        &mut self,
        address: Multiaddr,
        options: DialOpts,
    ) -> Result<Self::Dial, TransportError<io::Error>> {
        let place = address.iter().filter(|part| !matches!(part, Protocol::P2p(_))).collect();
        let remote = socket_of(&place)
            .filter(|remote| remote.port() != 0 && !remote.ip().is_unspecified())
            .ok_or(TransportError::MultiaddrNotSupported(address))?;
        let listener = self.listeners.iter().find(|listener| listener.faces(remote.ip()));
        let port = listener
            .filter(|_| options.port_use == PortUse::Reuse)
            .map(|listener| listener.bound.port());
        Ok(async move {
            timeout(CONNECT_TIMEOUT, connect(remote, port)).await.unwrap_or_else(timed_out)
        }
        .boxed())
    }

    fn poll(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<Event> {
        let Self { listeners, events } = &mut *self;
        if events.is_empty() {
            // Each gets its turn, so that a flood on one starves no other.
            for listener in listeners {
                listener.poll_addresses(context, events);
                if let Poll::Ready(event) = listener.poll_accept(context) {
                    events.push_back(event);
                }
            }
        }
        events.pop_front().map_or(Poll::Pending, Poll::Ready)
    }
}

fn timed_out(_: tokio::time::error::Elapsed) -> io::Result<Stream> {
    Err(io::ErrorKind::TimedOut.into())
}

/// Whether the process or the system is short of something, which a new socket would not mend.
fn is_shortage(error: &io::Error) -> bool {
    use rustix::io::Errno;
    let shortages = [Errno::MFILE, Errno::NFILE, Errno::NOBUFS, Errno::NOMEM];
    Errno::from_io_error(error).is_some_and(|errno| shortages.contains(&errno))
}

fn listen(own: SocketAddr) -> io::Result<TcpListener> {
    sharing(own)?.listen(BACKLOG)
}

/// A socket on a port that a listener and its node's dials can have at once.
fn sharing(own: SocketAddr) -> io::Result<TcpSocket> {
    let socket = if own.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    if own.is_ipv6() {
        // Otherwise `[::]` would take IPv4 as well, on some systems only.
        rustix::net::sockopt::set_ipv6_v6only(&socket, true)?;
    }
    socket.set_reuseaddr(true)?;
    socket.set_reuseport(true)?;
    socket.bind(own).map(|()| socket)
}

async fn connect(remote: SocketAddr, from_port: Option<u16>) -> io::Result<Stream> {
    use io::ErrorKind::{AddrInUse, AddrNotAvailable};
    if let Some(port) = from_port {
        match async { sharing((wildcard_like(remote), port).into())?.connect(remote).await }.await {
            // These two ports are connected already, or were a moment ago.
            Err(error) if matches!(error.kind(), AddrInUse | AddrNotAvailable) => {}
            connected => return prepared(connected?),
        }
    }
    prepared(TcpStream::connect(remote).await?)
}

fn prepared(stream: TcpStream) -> io::Result<Stream> {
    stream.set_nodelay(true).map(|()| stream.compat())
}
