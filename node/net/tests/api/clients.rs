//! Devices without a replica.

use std::time::Duration;

use bayou::ErrorKind::{Failed, Invalid, Unauthorized};
use bayou::{Grant, Node, Outcome, Rights, Write};
use serde_json::{Value, json};

use crate::proxy::Proxy;
use crate::support::{
    Home, NAME, Site, claim, count, increment, let_clock_pass, note, notes, refused,
};

/// Increments through `server`, whose answers are lost from the moment that it has the write.
async fn increment_unanswered(client: &Node, server: &Site) {
    let (data, before) = (server.data.clone(), count(server));
    let proxy = Proxy::to(server, move || count(&data) > before).await;
    let result = client.remote(NAME, &proxy.address).unwrap().write(increment()).await;
    refused(result, Failed, "server");
    assert_eq!(count(server), before + 1);
}

#[tokio::test]
async fn a_retry_through_another_server_counts_once() {
    let home = Home::new();
    let [primary, first, second] = home.sites().await;
    let client = home.client("client", &primary).await;

    increment_unanswered(&client, &first).await;
    let remote = client.remote(NAME, &second.address).unwrap();
    let retried = remote.write(increment()).await.unwrap();
    assert_eq!(first.receipt(retried.id), Ok(Some(retried)));
    for site in [&first, &second, &first] {
        site.meet(&primary).await;
    }
    assert_eq!([&primary, &first, &second].map(|site| count(&site.committed())), [1, 1, 1]);

    // Once it has been answered, the same write again is a new one.
    assert_ne!(remote.write(increment()).await.unwrap().id, retried.id);
    assert_eq!(count(&second), 2);
}

#[tokio::test]
async fn a_retry_counts_once_after_a_restart_and_after_the_write_has_committed() {
    let home = Home::new();
    let [primary, other] = home.sites().await;
    let client = home.client("client", &primary).await;
    increment_unanswered(&client, &primary).await;
    client.close();
    other.meet(&primary).await;

    let remote = home.node("client").remote(NAME, &other.address).unwrap();
    assert!(remote.write(increment()).await.unwrap().is_committed());
    other.meet(&primary).await;
    assert_eq!((count(&primary), count(&other)), (1, 1));
}

#[tokio::test]
async fn a_retry_counts_once_after_another_write() {
    let home = Home::new();
    let [primary] = home.sites().await;
    let client = home.client("client", &primary).await;
    increment_unanswered(&client, &primary).await;
    let remote = client.remote(NAME, &primary.address).unwrap();
    remote.delete("other", "row").await.unwrap();
    remote.write(increment()).await.unwrap();
    assert_eq!(count(&primary), 1);
}

#[tokio::test]
async fn a_write_outlives_the_only_server_that_had_it() {
    let home = Home::new();
    let [primary, doomed] = home.sites().await;
    let client = home.client("client", &primary).await;
    let receipt = client.remote(NAME, &doomed.address).unwrap().write(increment()).await.unwrap();
    doomed.node.close();

    let remote = client.remote(NAME, &primary.address).unwrap();
    assert_eq!(remote.receipt(receipt.id).await, Ok(None));
    assert_eq!(remote.write_all(&[]).await, Ok(Vec::new()));
    assert!(remote.receipt(receipt.id).await.unwrap().unwrap().is_committed());
    assert_eq!(count(&primary), 1);
}

#[tokio::test]
async fn a_renewal_keeps_the_writes_that_a_client_had_not_delivered() {
    const LIFETIME_SECS: u64 = 8;
    let home = Home::new();
    let primary = home.primary().await;
    // The primary never hears from the issuer, so only the client can tell it of the renewal.
    let issuer = home.member("issuer", &primary, Grant::new().delegate(true)).await;
    let terms = Grant::new().rights(Rights::READ | Rights::WRITE);
    let brief = terms.clone().expires_in(Duration::from_secs(LIFETIME_SECS));
    let client = home.granted("client", &issuer, brief).await;
    let receipt = client.remote(NAME, &issuer.address).unwrap().write(increment()).await.unwrap();
    let_clock_pass(LIFETIME_SECS + 1).await;
    let deliver = async || client.remote(NAME, &primary.address)?.write_all(&[]).await;
    refused(deliver().await, Unauthorized, "expired");

    client.join(issuer.grant(client.device(), terms).await.unwrap()).await.unwrap();
    deliver().await.unwrap();
    let landed = primary.receipt(receipt.id).unwrap().unwrap();
    assert_eq!((landed.outcome, landed.is_committed()), (Outcome::Applied, true));
    assert_eq!((count(&primary), primary.conflicts()), (1, Ok(vec![])));
}

#[tokio::test]
async fn a_client_has_checks_merges_and_both_views() {
    let home = Home::new();
    let [primary, server] = home.sites().await;
    server.add_procedure("stand", r#"put("standing", args.by, #{})"#).await.unwrap();
    let client = home.client("client", &primary).await;
    refused(client.collection(NAME), Invalid, "holds no replica");
    let remote = client.remote(NAME, &server.address).unwrap();

    let writes = [claim("a"), claim("b"), claim("c").merge("stand", &json!({"by": "c"}))];
    let receipts = remote.write_all(&writes).await.unwrap();
    let outcomes: Vec<_> = receipts.iter().map(|receipt| receipt.outcome).collect();
    assert_eq!(outcomes, [Outcome::Applied, Outcome::Conflict, Outcome::Merged]);
    assert_eq!(server.conflicts().unwrap()[0].author, client.device());
    let sql = "SELECT _key FROM standing WHERE _key = ?";
    assert_eq!(remote.query(sql, "c").await, Ok(vec![json!({"_key": "c"})]));
    assert_eq!(remote.committed().query::<Value>(sql, "c").await, Ok(Vec::new()));

    refused(remote.write(Write::new().merge("unknown", &())).await, Invalid, "\"unknown\"");
    refused(remote.query::<Value>(sql, ()).await, Invalid, "parameter");
}

#[tokio::test]
async fn a_client_has_only_the_rights_that_it_was_given() {
    let home = Home::new();
    let server = home.primary().await;
    note(&server, "public").await;
    let with = async |name: &str, rights: Rights| {
        let node = home.granted(name, &server, Grant::new().rights(rights)).await;
        node.remote(NAME, &server.address).unwrap()
    };

    let reader = with("reader", Rights::READ).await;
    assert_eq!(reader.get("notes", "public").await, Ok(Some(json!({}))));
    refused(reader.delete("notes", "public").await, Unauthorized, "right not held");
    let sensor = with("sensor", Rights::WRITE).await;
    sensor.put("notes", "reading", &json!({})).await.unwrap();
    refused(sensor.get::<Value>("notes", "public").await, Unauthorized, "right not held");
    assert_eq!(notes(&server), ["public", "reading"]);
}

#[tokio::test]
async fn a_client_refuses_a_server_that_it_knows_to_be_revoked() {
    let home = Home::new();
    let [primary, stolen] = home.sites().await;
    let client = home.client("client", &primary).await;
    primary.revoke(stolen.node.device()).await.unwrap();

    let open = client.remote(NAME, &stolen.address).unwrap();
    assert_eq!(open.get::<Value>("notes", "any").await, Ok(None));
    client.remote(NAME, &primary.address).unwrap().get::<Value>("notes", "any").await.unwrap();
    refused(open.get::<Value>("notes", "any").await, Unauthorized, "revoked");

    client.close();
    let again = home.node("client").remote(NAME, &stolen.address).unwrap();
    refused(again.write(increment()).await, Unauthorized, "revoked");
    assert_eq!(count(&stolen), 0);
}

#[tokio::test]
async fn a_server_refuses_a_revoked_client() {
    let home = Home::new();
    let server = home.primary().await;
    let client = home.client("client", &server).await;
    let remote = client.remote(NAME, &server.address).unwrap();
    remote.write(increment()).await.unwrap();

    server.revoke(client.device()).await.unwrap();
    refused(remote.get::<Value>("counters", "visits").await, Unauthorized, "revoked");
    refused(remote.write(increment()).await, Unauthorized, "revoked");
    assert_eq!(count(&server), 1);
}

#[tokio::test]
async fn a_client_connects_afresh_after_a_suspension() {
    let home = Home::new();
    let server = home.primary().await;
    let client = home.client("client", &server).await;
    let remote = client.remote(NAME, &server.address).unwrap();
    remote.write(increment()).await.unwrap();
    client.suspend();
    client.resume().await.unwrap();
    remote.write(increment()).await.unwrap();
    assert_eq!(count(&server), 2);
}

#[tokio::test]
async fn with_no_session_a_client_writes_at_a_server_that_lacks_its_last_commit() {
    let home = Home::new();
    let [primary, stale] = home.sites().await;
    let client = home.client("client", &primary).await;
    for server in [&primary, &stale] {
        client.remote(NAME, &server.address).unwrap().write(increment()).await.unwrap();
    }
    assert_eq!((count(&primary), count(&stale)), (1, 1));
    stale.meet(&primary).await;
    assert_eq!(count(&primary), 2);
}
