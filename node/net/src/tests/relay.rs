//! What a relay grants to a plain libp2p client, which unlike a node asks without being a member.

use std::time::Duration;

use bayou_certs::DeviceKey;
use futures::StreamExt;
use libp2p::core::upgrade::Version;
use libp2p::swarm::SwarmEvent;
use libp2p::{Multiaddr, Swarm, Transport, noise, relay, yamux};

use crate::machinery::network::identity::keypair;
use crate::machinery::network::tcp::Tcp;
use crate::{Grant, Network, Node, Options};

const PATIENCE: Duration = Duration::from_secs(60);

fn plain_client(key: &DeviceKey) -> Swarm<relay::client::Behaviour> {
    let keys = keypair(key);
    let me = keys.public().to_peer_id();
    let (circuits, behaviour) = relay::client::new(me);
    let transport = circuits
        .or_transport(Tcp::default())
        .upgrade(Version::V1)
        .authenticate(noise::Config::new(&keys).unwrap())
        .multiplex(yamux::Config::default())
        .boxed();
    Swarm::new(transport, behaviour, me, libp2p::swarm::Config::with_tokio_executor())
}

async fn gets_circuit(key: &DeviceKey, circuit: &str) -> bool {
    let mut client = plain_client(key);
    client.dial(circuit.parse::<Multiaddr>().unwrap()).unwrap();
    loop {
        match client.select_next_some().await {
            SwarmEvent::ConnectionEstablished { endpoint, .. } if endpoint.is_relayed() => {
                return true;
            }
            SwarmEvent::OutgoingConnectionError { .. } => return false,
            _ => {}
        }
    }
}

async fn gets_reservation(key: &DeviceKey, relay: &str) -> bool {
    let mut client = plain_client(key);
    client.listen_on(format!("{relay}/p2p-circuit").parse().unwrap()).unwrap();
    loop {
        match client.select_next_some().await {
            SwarmEvent::NewListenAddr { .. } => return true,
            SwarmEvent::ListenerClosed { .. } => return false,
            _ => {}
        }
    }
}

async fn circuit_of(node: &Node) -> String {
    loop {
        if let Some(circuit) = node.addresses().await.unwrap().pop() {
            return circuit;
        }
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
}

#[tokio::test]
async fn a_relay_serves_members_only() {
    let dir = tempfile::tempdir().unwrap();
    let key = || DeviceKey::generate().unwrap();
    let open = |name: &str, key: &DeviceKey| {
        let options = Options::new(dir.path().join(name)).cache_dir(dir.path());
        options.device_key(key.clone()).open().unwrap()
    };
    let (member_key, stranger_key) = (key(), key());
    let (relay, hidden) = (open("relay", &key()), open("hidden", &key()));
    let member = open("member", &member_key);
    let crew = relay.create("crew").await.unwrap();
    let network = Network::new().listen("127.0.0.1:0").relay_server(true);
    let address = relay.serve(network).await.unwrap().remove(0);
    for node in [&hidden, &member] {
        node.join(crew.grant(node.device(), Grant::default()).await.unwrap()).await.unwrap();
        node.serve(Network::new().relay(&address)).await.unwrap();
    }

    let asking = async {
        let (circuit, _) = (circuit_of(&hidden).await, circuit_of(&member).await);
        assert!(!gets_circuit(&stranger_key, &circuit).await);
        assert!(!gets_reservation(&stranger_key, &address).await);
        assert!(gets_circuit(&member_key, &circuit).await);
        assert!(gets_reservation(&member_key, &address).await);
    };
    tokio::time::timeout(PATIENCE, asking).await.unwrap();
}
