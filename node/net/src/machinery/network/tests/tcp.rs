use std::future::poll_fn;
use std::net::SocketAddr;
use std::pin::Pin;

use futures::{AsyncReadExt, AsyncWriteExt};
use libp2p::core::Endpoint;
use libp2p::core::transport::{DialOpts, ListenerId, PortUse, TransportError, TransportEvent};
use libp2p::{Multiaddr, PeerId, Transport};

use crate::machinery::network::address::{Target, listening_socket, of_socket, socket_of};
use crate::machinery::network::tcp::Tcp;

type Event = TransportEvent<<Tcp as Transport>::ListenerUpgrade, std::io::Error>;

async fn next(tcp: &mut Tcp) -> Event {
    poll_fn(|context| Pin::new(&mut *tcp).poll(context)).await
}

async fn listening() -> (Tcp, ListenerId, SocketAddr) {
    let (mut tcp, id) = (Tcp::default(), ListenerId::next());
    tcp.listen_on(id, "/ip4/127.0.0.1/tcp/0".parse().unwrap()).unwrap();
    let address = next(&mut tcp).await.into_new_address().unwrap();
    (tcp, id, socket_of(&address).unwrap())
}

fn from(port_use: PortUse) -> DialOpts {
    DialOpts { role: Endpoint::Dialer, port_use }
}

#[tokio::test]
async fn a_dial_comes_from_the_listening_port_if_asked_and_if_it_can() {
    let ((mut dialer, _, own), (mut server, _, remote)) = (listening().await, listening().await);
    let address = of_socket(remote).with_p2p(PeerId::random()).unwrap();
    let mut open = Vec::new();
    for (port_use, is_shared) in
        [(PortUse::New, false), (PortUse::Reuse, true), (PortUse::Reuse, false)]
    {
        let mut sent = dialer.dial(address.clone(), from(port_use)).unwrap().await.unwrap();
        let (upgrade, source) = next(&mut server).await.into_incoming().unwrap();
        assert_eq!(socket_of(&source) == Some(own), is_shared, "{port_use:?}");
        let (mut received, mut word) = (upgrade.await.unwrap(), [0; 2]);
        sent.write_all(b"hi").await.unwrap();
        received.read_exact(&mut word).await.unwrap();
        assert_eq!(&word, b"hi");
        assert!(sent.get_ref().nodelay().unwrap() && received.get_ref().nodelay().unwrap());
        open.push((sent, received));
    }
}

#[tokio::test]
async fn a_removed_listener_says_so_once() {
    let (mut tcp, id, _) = listening().await;
    assert!(!tcp.remove_listener(ListenerId::next()));
    assert!(tcp.remove_listener(id) && !tcp.remove_listener(id));
    assert!(
        matches!(next(&mut tcp).await, Event::ListenerClosed { listener_id, .. } if listener_id == id)
    );
}

#[test]
fn only_a_host_and_a_port_are_dialed() {
    let circuit = format!("/ip4/127.0.0.1/tcp/1/p2p/{}/p2p-circuit", PeerId::random());
    for text in ["/ip4/127.0.0.1/tcp/0", "/ip4/0.0.0.0/tcp/1", "/ip4/127.0.0.1/udp/1", &circuit] {
        let address: Multiaddr = text.parse().unwrap();
        let dial = Tcp::default().dial(address, from(PortUse::New));
        assert!(matches!(dial, Err(TransportError::MultiaddrNotSupported(_))), "{text}");
    }
}

#[tokio::test]
#[cfg(target_os = "linux")]
async fn a_listener_that_the_system_killed_is_bound_again() {
    let (mut tcp, _, address) = listening().await;
    tcp.kill_listeners();
    assert!(std::net::TcpStream::connect(address).is_err());
    for _ in 0..10 {
        assert!(matches!(next(&mut tcp).await, Event::ListenerError { .. }));
        if let Ok(_dialed) = std::net::TcpStream::connect(address) {
            assert!(next(&mut tcp).await.into_incoming().is_some());
            return;
        }
    }
    panic!("it stays dead");
}

#[test]
#[cfg(target_os = "linux")]
fn a_scoped_address_keeps_its_scope() {
    for text in ["[fe80::1%lo]:4754", "[fe80::1%1]:4754", "/ip6zone/lo/ip6/fe80::1/tcp/4754"] {
        let socket = socket_of(&Target::parse(text).unwrap().addresses[0]).unwrap();
        assert_eq!(socket.to_string(), "[fe80::1%1]:4754");
        assert_eq!(of_socket(socket).to_string(), "/ip6zone/lo/ip6/fe80::1/tcp/4754");
    }
    let error = listening_socket("[fe80::1%absent0]:4754").unwrap_err();
    assert!(error.to_string().contains("no interface absent0"), "{error}");
    for text in ["[fe80::1%]:4754", "[192.0.2.1%lo]:4754", "[fe80::1%lo]:x", "[fe80::1%a/b]:1"] {
        assert!(Target::parse(text).is_err(), "{text}");
    }
}
