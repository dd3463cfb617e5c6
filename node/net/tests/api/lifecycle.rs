//! Opening, suspending, resuming and closing.

use std::net::TcpListener;

use bayou::ErrorKind::{Failed, Invalid};
use bayou::{DeviceKey, ErrorKind, Grant, Network};
use serde_json::{Value, json};

use crate::support::{
    Home, NAME, PATIENCE, count, increment, loopback, note, notes, refused, soon, until,
};

/// Linux lists every TCP socket, and which of them this process holds.
#[cfg(target_os = "linux")]
fn open_sockets_on(port: u16) -> usize {
    let own: Vec<_> = std::fs::read_dir("/proc/self/fd")
        .unwrap()
        .filter_map(|entry| std::fs::read_link(entry.ok()?.path()).ok())
        .collect();
    let table = std::fs::read_to_string("/proc/self/net/tcp").unwrap();
    let rows = table.lines().map(|line| line.split_whitespace().collect::<Vec<_>>());
    rows.filter(|row| row[1] == format!("0100007F:{port:04X}"))
        .filter(|row| own.contains(&format!("socket:[{}]", row[9]).into()))
        .count()
}

#[tokio::test]
async fn suspending_releases_the_sockets_and_the_lock() {
    let home = Home::new();
    let [phone, peer] = home.sites().await;
    peer.connect(&phone).await;
    let mut link = phone.link(&peer);
    until(async || phone.transports_to(&peer).await.len() == 2).await;
    refused(home.options("primary").open(), Failed, "already open");
    #[cfg(target_os = "linux")]
    let port = phone.socket().parse::<std::net::SocketAddr>().unwrap().port();
    #[cfg(target_os = "linux")]
    assert!(open_sockets_on(port) >= 2);

    phone.node.suspend();
    #[cfg(target_os = "linux")]
    assert_eq!(open_sockets_on(port), 0);
    while soon(link.join_next()).await.is_some() {}
    until(async || peer.transports_to(&phone).await.is_empty()).await;
    refused(phone.get::<Value>("notes", "any"), Failed, "suspended");
    refused(phone.write(increment()).await, Failed, "suspended");

    let extension = home.node("primary");
    note(&extension.collection(NAME).unwrap(), "from an extension").await;
    refused(phone.node.resume().await, Failed, "already open");
    drop(extension);
    phone.node.resume().await.unwrap();
    assert_eq!(notes(&phone), ["from an extension"]);
}

#[tokio::test]
async fn resuming_reconnects_and_whoever_was_waiting_goes_on() {
    let home = Home::new();
    let primary = home.primary().await;
    let node = home.granted("phone", &primary, Grant::new()).await;
    let phone = node.collection(NAME).unwrap();
    let receipt = note(&phone, "before").await;
    let mut watch =
        phone.watch::<Value>("SELECT _key FROM notes WHERE _key = 'during'", ()).unwrap();
    assert_eq!(soon(watch.next()).await, Some(Ok(Vec::new())));
    let mut commit = std::pin::pin!(phone.wait_for_commit(receipt.id));
    assert!(futures::poll!(&mut commit).is_pending());
    node.serve(Network::new().peer(&primary.address)).await.unwrap();

    node.suspend();
    note(&primary, "during").await;
    assert!(futures::poll!(&mut commit).is_pending());
    node.resume().await.unwrap();
    assert!(soon(commit).await.unwrap().is_committed());
    assert_eq!(soon(watch.next()).await, Some(Ok(vec![json!({"_key": "during"})])));
}

#[tokio::test]
async fn a_resumed_node_is_found_at_the_address_that_it_gave() {
    let home = Home::new();
    let [server, peer] = home.sites().await;
    peer.connect(&server).await;
    server.node.suspend();
    let receipt = note(&peer, "meanwhile").await;
    server.node.resume().await.unwrap();
    assert_eq!(server.node.addresses().await.unwrap(), std::slice::from_ref(&server.address));
    soon(peer.wait_for_commit(receipt.id)).await.unwrap();
}

#[tokio::test]
async fn a_node_resumes_on_another_port_if_its_own_was_taken() {
    let home = Home::new();
    let [server, peer] = home.sites().await;
    server.node.suspend();
    let _squatter = TcpListener::bind(server.socket()).unwrap();
    server.node.resume().await.unwrap();
    let moved = server.node.addresses().await.unwrap().remove(0);
    assert_ne!(moved, server.address);
    peer.sync(&moved).await.unwrap();
}

#[tokio::test]
async fn sync_now_counts_the_nodes_that_it_reached() {
    let home = Home::new();
    let [primary, other, gone] = home.sites().await;
    let node = home.granted("phone", &primary, Grant::new()).await;
    let phone = node.collection(NAME).unwrap();
    assert_eq!(soon(node.sync_now(PATIENCE * 2)).await, Ok(0));

    note(&phone, "phone").await;
    note(&other, "other").await;
    soon(gone.retire(&primary.address)).await.unwrap();
    for site in [&primary, &other, &gone] {
        node.add_address(&site.address).unwrap();
    }
    assert_eq!(soon(node.sync_now(PATIENCE * 2)).await, Ok(2));
    assert_eq!(notes(&phone), ["other", "phone"]);
    assert!(notes(&primary.committed()).contains(&"phone".into()));
}

#[tokio::test]
async fn sync_now_after_a_resume_waits_for_a_node_to_be_found() {
    let home = Home::new();
    let primary = home.primary().await;
    let node = home.granted("phone", &primary, Grant::new()).await;
    node.serve(bayou::Network::new()).await.unwrap();
    node.suspend();
    node.resume().await.unwrap();
    let receipt = note(&node.collection(NAME).unwrap(), "phone").await;

    let mut syncing = std::pin::pin!(node.sync_now(PATIENCE * 2));
    let moment = std::time::Duration::from_millis(200);
    assert!(tokio::time::timeout(moment, &mut syncing).await.is_err());
    node.add_address(&primary.address).unwrap();
    assert_eq!(soon(syncing).await, Ok(1));
    soon(primary.wait_for_commit(receipt.id)).await.unwrap();
}

#[tokio::test]
async fn sync_now_gives_up_on_a_silent_address_at_its_limit() {
    let home = Home::new();
    let (site, silent) = (home.primary().await, TcpListener::bind("127.0.0.1:0").unwrap());
    site.node.add_address(&silent.local_addr().unwrap().to_string()).unwrap();
    assert_eq!(soon(site.node.sync_now(std::time::Duration::from_millis(50))).await, Ok(0));
}

#[tokio::test]
async fn closing_ends_every_call_and_feed_and_keeps_the_data() {
    let home = Home::new();
    let [_primary, site] = home.sites().await;
    let receipt = note(&site, "kept").await;
    let (mut events, mut watch) =
        (site.events(), site.watch::<Value>("SELECT * FROM a", ()).unwrap());
    let mut commit = std::pin::pin!(site.wait_for_commit(receipt.id));
    assert!(futures::poll!(&mut commit).is_pending());

    site.node.close();
    refused(soon(commit).await, Failed, "closed");
    assert_eq!(soon(watch.next()).await, None);
    soon(async { while events.next().await.is_some() {} }).await;
    assert_eq!(soon(site.events().next()).await, None);
    refused(site.write(increment()).await, Failed, "closed");
    refused(site.node.resume().await, Failed, "closed");

    let reopened = home.node("site-1");
    assert_eq!(reopened.device(), site.node.device());
    assert_eq!(reopened.collection(NAME).unwrap().receipt(receipt.id), Ok(Some(receipt)));
}

#[test]
fn a_node_needs_no_tokio_and_closes_with_its_last_handle() {
    use futures::executor::block_on;
    let home = Home::new();
    let data = block_on(home.node("plain").create(NAME)).unwrap();
    std::thread::scope(|threads| {
        for _ in 0..8 {
            threads.spawn(|| block_on(data.write(increment())).unwrap());
        }
    });
    assert!(home.options("plain").try_open().unwrap().is_none());
    drop(data);
    assert_eq!(count(&home.node("plain").collection(NAME).unwrap()), 8);
}

#[tokio::test]
async fn a_key_from_a_keychain_is_needed_to_open_the_node_again() {
    let (home, key) = (Home::new(), DeviceKey::generate().unwrap());
    let with = |key: &DeviceKey| home.options("phone").device_key(key.clone()).open();
    refused(home.options("phone").create(false).open(), Invalid, "not a Bayou node");
    with(&key).unwrap().create(NAME).await.unwrap();

    refused(home.options("phone").open(), Failed, "device.key is missing");
    refused(with(&DeviceKey::generate().unwrap()), ErrorKind::Unauthorized, "wrong device");
    assert_eq!(with(&key).unwrap().device(), key.id());
}

#[tokio::test]
async fn a_failed_serve_can_be_tried_again() {
    let home = Home::new();
    let (site, node) = (home.primary().await, home.node("second"));
    refused(node.serve(Network::new().listen(site.socket())).await, Failed, "cannot listen");
    refused(node.serve(loopback().peer("nonsense")).await, Invalid, "\"nonsense\" is no address");
    assert_eq!(node.serve(loopback()).await.unwrap().len(), 1);
    refused(node.serve(loopback()).await, Invalid, "already serving");
}

#[tokio::test]
async fn a_resume_that_could_not_listen_can_be_tried_again() {
    let home = Home::new();
    let (node, squatter) = (home.node("fixed"), TcpListener::bind("127.0.0.1:0").unwrap());
    let socket = squatter.local_addr().unwrap();
    drop(squatter);
    let addresses = node.serve(Network::new().listen(socket.to_string())).await.unwrap();
    node.suspend();
    let squatter = TcpListener::bind(socket).unwrap();
    refused(node.resume().await, Failed, "cannot listen");
    drop(squatter);
    node.resume().await.unwrap();
    assert_eq!(node.addresses().await, Ok(addresses));
}
