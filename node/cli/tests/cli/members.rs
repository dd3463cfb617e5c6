//! Letting devices in and out, and moving the primary role.

use std::path::Path;

use serde_json::json;

use crate::process::{skip, wait_until};
use crate::site::{BAYOU, LOOPBACK, Site, assert_settled, column, primary, text};

#[test]
fn a_device_joins_by_file_with_nobody_in_reach() {
    let office = primary();
    let laptop = office.site.node("laptop");
    office.ok(&["grant", &laptop.id(), "--out", "laptop.pem", "--name", "Laptop 1"]);
    assert_eq!(office.member(&laptop)["state"], "granted");
    let joined = laptop.feed(&["join", "-"], office.site.read("laptop.pem")).value();
    assert_eq!(joined["collection"], office.status()["collection"]);
    assert_eq!(joined["device"], laptop.id());
    laptop.put("offline");
    laptop.meet(&office);
    assert_settled(&[&office, &laptop], &["offline"]);
    assert_eq!(laptop.status()["primary"], false);
    assert_eq!(
        office.member(&laptop),
        json!({"device": laptop.id(), "name": "Laptop 1", "rights": "read,write,server",
               "delegate": false, "issuer": null, "expires_at": null, "state": "active", "primary": false})
    );
}

#[test]
fn a_ticket_works_once_beside_serve() {
    let office = primary();
    office.put("k");
    let server = office.serve_with(&["--log-level", "debug"]);
    let ticket = text(&office.one(&["invite", "--name", "phone"])["ticket"]);
    let phone = office.site.node("phone");
    // A QR code holds it in capitals.
    let joined = phone.one(&["join", &ticket.to_uppercase()]);
    assert_eq!(joined["collection"], office.status()["collection"]);
    assert_settled(&[&office, &phone], &["k"]);
    assert_eq!(office.member(&phone)["name"], "phone");
    office.site.node("thief").run(&["join", &ticket]).fails(5, &["ticket"]);
    assert!(!server.stop().stderr.contains(&ticket));
}

#[test]
fn invite_listens_by_itself_until_the_ticket_is_used() {
    let office = primary();
    let phone = office.site.node("phone");
    // The second time renews the certificate of a device that is already a member.
    for key in ["first", "second"] {
        let mut invite = office.start(&["invite", "--listen", LOOPBACK]);
        let ticket = text(&invite.json()["ticket"]);
        office.put(key);
        phone.one(&["join", &ticket]);
        assert!(invite.wait().exits(0).stderr.contains(&phone.id()));
        phone.one(&["get", "t", key]);
    }
    let expired = office.run(&["invite", "--listen", LOOPBACK, "--valid-for", "1s"]).exits(1);
    assert!(expired.stderr.contains("expired"));
}

#[test]
fn delegation_narrows_and_falls_with_its_issuer() {
    let office = primary();
    let lead = office.admit("lead", &["--delegate", "--rights", "read,server"]);
    let viewer = lead.admit("viewer", &["--rights", "read,server"]);
    let other = office.site.node("other").id();
    lead.run(&["grant", &other, "--out", "x.pem", "--rights", "write"]).fails(5, &["write"]);
    viewer.run(&["grant", &other, "--out", "x.pem", "--rights", "read"]).fails(5, &["delegating"]);
    viewer.run(&["put", "t", "k", "{}"]).fails(5, &["write"]);
    viewer.run(&["primary", "take-over"]).fails(5, &["root key"]);

    let server = office.serve();
    viewer.sync(&server);
    assert_eq!(office.member(&viewer)["issuer"], lead.id());
    viewer.run(&["revoke", &office.id()]).fails(5, &[]);
    office.ok(&["revoke", &lead.id()]);
    assert_eq!(office.member(&viewer)["state"], "revoked");
    viewer.run(&["sync", &server.address]).fails(5, &["revoked"]);
}

#[test]
fn revoking_keeps_committed_writes_and_denies_the_rest() {
    let office = primary();
    let (laptop, phone) = (office.admit("laptop", &[]), office.admit("phone", &[]));
    let server = office.serve();
    phone.put("committed");
    phone.sync(&server);
    let late = phone.put("late");
    phone.meet(&laptop);
    office.ok(&["revoke", &phone.id()]);
    laptop.sync(&server);
    assert_settled(&[&office, &laptop], &["committed"]);
    let denied = office.ok(&["conflicts"]);
    assert_eq!((column(&denied, "id"), &denied[0]["outcome"]), (vec![late], &json!("denied")));

    phone.run(&["sync", &server.address]).fails(5, &["revoked"]);
    phone.run(&["put", "t", "k", "{}"]).fails(5, &["revoked"]);
    assert!(phone.says(&["status"]).contains("revoked"));
}

#[test]
fn an_expired_certificate_is_refused_until_it_is_renewed() {
    let office = primary();
    let server = office.serve();
    let laptop = office.admit("laptop", &["--expires", "8s"]);
    laptop.put("in time");
    laptop.sync(&server);
    assert!(laptop.says(&["status"]).contains("expires"));
    wait_until("it has expired", || office.member(&laptop)["state"] == "expired");
    laptop.run(&["put", "t", "late", "{}"]).fails(5, &["expired"]);
    laptop.run(&["sync", &server.address]).fails(5, &["expired"]);
    office.admit("laptop", &[]).put("renewed");
    laptop.sync(&server);
    assert_settled(&[&office, &laptop], &["in time", "renewed"]);
}

#[test]
fn a_retiring_primary_leaves_its_writes_and_its_role_to_the_peer() {
    let office = primary();
    let laptop = office.admit("laptop", &[]);
    office.put("last");
    let server = laptop.serve();
    office.ok(&["retire", &server.address]);
    assert_eq!(laptop.status()["primary"], true);
    assert_eq!(laptop.member(&office)["state"], "retired");
    assert!(laptop.one(&["put", "t", "next", "{}"])["csn"].is_u64());
    assert_eq!(laptop.keys(), ["last", "next"]);
    office.run(&["put", "t", "k", "{}"]).fails(5, &["retired"]);
    office.one(&["get", "t", "last"]);
}

#[test]
fn a_retired_device_that_joins_again_writes_again() {
    let office = primary();
    let (laptop, server) = (office.admit("laptop", &[]), office.serve());
    for (key, has_new_certificate) in [("first", false), ("second", true)] {
        laptop.ok(&["retire", &server.address]);
        assert_eq!(office.member(&laptop)["state"], "retired");
        if has_new_certificate {
            office.admit("laptop", &[]);
        } else {
            laptop.ok(&["join", "laptop.pem"]);
        }
        assert_eq!(laptop.status()["retired"], false);
        laptop.put(key);
        laptop.sync(&server);
        assert_eq!(office.member(&laptop)["state"], "active");
    }
    assert_settled(&[&office, &laptop], &["first", "second"]);
}

#[test]
fn the_primary_role_is_handed_over() {
    let office = primary();
    let laptop = office.admit("laptop", &[]);
    laptop.meet(&office);
    laptop.run(&["primary", "hand-over", &office.id()]).fails(5, &["primary"]);
    office.ok(&["primary", "hand-over", &laptop.id()]);
    assert_eq!(office.one(&["put", "t", "k", "{}"])["csn"], json!(null));
    office.meet(&laptop);
    assert_eq!([&office.status()["primary"], &laptop.status()["primary"]], [false, true]);
    assert_settled(&[&office, &laptop], &["k"]);
}

#[test]
fn an_offline_authority_grants_and_revokes() {
    if !Path::new(BAYOU).with_file_name("bayou-cert").exists() {
        return skip("bayou-cert is not built; test the whole workspace");
    }
    let site = Site::new();
    let (office, laptop) = (site.node("office"), site.node("laptop"));
    site.sh(
        "bayou-cert keygen --out root.key && bayou-cert root rooms --key root.key --out root.pem",
    )
    .exits(0);
    office.ok(&["init", "rooms", "--root-key", "root.key"]);
    assert_eq!(site.sh("ls office/collections | grep -c key; true").text(), "0");
    site.sh(&format!(
        "bayou-cert grant {} --root root.pem --key root.key --out l.pem",
        laptop.id()
    ))
    .exits(0);
    laptop.ok(&["join", "l.pem"]);
    laptop.put("k");
    laptop.meet(&office);
    assert_settled(&[&office, &laptop], &["k"]);

    // Without the root key the primary can only delegate, and cannot revoke a grant.
    let phone = office.admit("phone", &[]);
    assert_eq!(office.member(&phone)["issuer"], office.id());
    site.sh("bayou-cert verify phone.pem --root root.pem").exits(0);
    office.run(&["revoke", &laptop.id()]).fails(5, &[]);

    site.sh("bayou-cert revoke l.pem --key root.key --out l.crl").exits(0);
    phone.ok(&["revoke", "--crl", "l.crl"]);
    phone.meet(&office);
    assert_eq!(office.member(&laptop)["state"], "revoked");
    laptop.run(&["sync", &office.serve().address]).fails(5, &["revoked"]);
}

#[test]
fn a_retired_device_refuses_to_revoke_and_says_that_it_has_the_root_key() {
    let office = primary();
    let (heir, phone) = (office.admit("heir", &[]), office.admit("phone", &[]));
    let retired = office.run(&["retire", &heir.serve().address]).exits(0);
    let root_key = office.file("root-key");
    assert!(
        retired.stderr.contains(root_key.file_name().unwrap().to_str().unwrap()),
        "{retired:?}"
    );
    office.run(&["revoke", &phone.id()]).fails(5, &["retired", "root key"]);
    heir.ok(&["revoke", &phone.id(), "--root-key", root_key.to_str().unwrap()]);
    assert_eq!(heir.member(&phone)["state"], "revoked");
}

#[test]
fn revoking_a_lost_primary_never_cuts_off_the_new_one_and_names_the_others() {
    let office = Site::new().node("office");
    let key = ["--root-key", "root.key"];
    office.ok(&[&["init", "rooms"], &key[..]].concat());
    let (heir, phone) = (office.admit("heir", &[]), office.admit("phone", &[]));
    heir.meet(&office);
    heir.ok(&[&["primary", "take-over"], &key[..]].concat());
    let lost = office.id();
    let revoke = [&["revoke", &lost], &key[..]].concat();
    heir.run(&revoke).fails(2, &["cut off", "bayou grant"]);

    heir.ok(&[&["grant", &heir.id(), "--out", "own.pem"], &key[..]].concat());
    heir.ok(&["join", "own.pem"]);
    let notes = heir.run(&revoke).exits(0).stderr;
    assert_eq!(notes.trim(), format!("note: this cuts off {} (phone)", phone.id()));
    assert!(heir.one(&["put", "t", "k", "{}"])["csn"].is_u64());
}

#[test]
fn a_client_that_becomes_a_replica_delivers_what_only_a_lost_server_had() {
    let office = primary();
    let (lost, kiosk) =
        (office.admit("lost", &[]), office.admit("kiosk", &["--rights", "read,write"]));
    let server = office.serve();
    kiosk.one(&["put", "t", "committed", "{}", "--server", &server.address]);
    lost.sync(&server);
    kiosk.one(&["put", "t", "stranded", "{}", "--server", &lost.serve().address]);

    office.admit("kiosk", &[]);
    // This saves the new certificate beside the old writes.
    kiosk.one(&["get", "t", "committed", "--server", &server.address]);
    kiosk.sync(&server);
    assert_settled(&[&office, &kiosk], &["committed", "stranded"]);
}

#[test]
fn a_clients_write_that_follows_a_lost_one_is_never_passed_over_in_silence() {
    let office = primary();
    let (lost, kiosk) =
        (office.admit("lost", &[]), office.admit("kiosk", &["--rights", "read,write"]));
    lost.put("question");
    let first = lost.serve();
    let through = ["--server", &first.address, "--session", "token"];
    kiosk.one(&[&["get", "t", "question"], &through[..]].concat());
    kiosk.one(&[&["put", "t", "answer", "{}"], &through[..]].concat());

    let server = office.serve();
    kiosk.run(&["sync", &server.address]).fails(4, &["held back"]);
    office.admit("kiosk", &[]).sync(&server);
    assert_eq!(kiosk.status()["warnings"][0]["kind"], "held_back");
    kiosk.ok(&["retire", &server.address]);
    assert_eq!(office.one(&["conflicts"])["update"][0]["key"], "answer");
    assert_eq!(kiosk.status()["warnings"], json!([]));
}

#[test]
fn a_replicas_writes_through_another_server_are_not_held_back() {
    let office = primary();
    let (laptop, other) = (office.admit("laptop", &[]), office.admit("other", &[]));
    let (server, through) = (office.serve(), other.serve());
    for key in ["committed", "tentative"] {
        other.sync(&server);
        laptop.one(&["put", "t", key, "{}", "--server", &through.address]);
    }
    assert_eq!(column(laptop.status()["warnings"].as_array().unwrap(), "kind"), ["no_commit"]);
}

#[test]
fn a_recovery_phrase_serves_as_the_root_key() {
    let office = primary();
    let laptop = office.admit("laptop", &[]);
    laptop.meet(&office);
    let phrase = office.one(&["root-key", "export"])["phrase"].as_str().unwrap().to_owned();
    let file = office.file("bayou").with_extension("phrase");
    let path = file.to_str().unwrap();
    assert_eq!(laptop.run(&["root-key", "export"]).code, Some(3));
    for (wrong, code) in [(phrase.replacen(' ', "x ", 1), 2), ("abandon ".repeat(23) + "art", 5)] {
        std::fs::write(&file, wrong).unwrap();
        assert_eq!(laptop.run(&["root-key", "import", path]).code, Some(code));
    }
    std::fs::write(&file, &phrase).unwrap();
    assert_eq!(laptop.run(&["backup", path]).code, Some(2));
    laptop.ok(&["primary", "take-over", "--root-key", path]);
    for _ in 0..2 {
        laptop.ok(&["root-key", "import", path]);
    }
    assert_eq!(laptop.one(&["root-key", "export"])["phrase"], phrase);
    assert_eq!(laptop.status()["primary"], true);
}
