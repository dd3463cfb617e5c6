//! What `revoke` leaves in force, and what it refuses.

use std::path::Path;

use serde_json::json;

use crate::process::skip;
use crate::site::{BAYOU, Site, column, primary};

#[test]
fn it_warns_of_a_certificate_that_it_cannot_void() {
    let office = primary();
    let lead = office.admit("lead", &["--delegate"]);
    let phone = lead.admit("phone", &[]);
    office.admit("phone", &[]);
    lead.meet(&office);

    let revoked = lead.run(&["revoke", &phone.id()]);
    assert!(revoked.stderr.contains("still gets into rooms"), "{revoked:?}");
    let collection = &office.status()["collection"];
    assert_eq!(revoked.value(), json!({"collection": collection, "name": "rooms", "issuer": null}));
    assert!(lead.says(&["revoke", &phone.id()]).contains("keeps other certificates"));

    let revoked = office.run(&["revoke", &phone.id()]).exits(0);
    assert!(revoked.stdout.is_empty() && !revoked.stderr.contains("still gets"), "{revoked:?}");
}

#[test]
fn it_names_the_other_collections_and_can_cover_them_all() {
    let office = primary();
    let phone = office.site.node("phone").id();
    for name in ["stock", "wages", "unshared"] {
        office.ok(&["init", name]);
    }
    let everywhere = ["revoke", &phone, "--all-collections"];
    office.run(&everywhere).fails(3, &["knows a certificate"]);
    for name in ["rooms", "stock", "wages"] {
        office.ok(&["-c", name, "grant", &phone, "--out", "phone.pem"]);
    }

    let mut kept = column(&office.ok(&["-c", "rooms", "revoke", &phone]), "name");
    kept.sort();
    assert_eq!(kept, ["stock", "wages"]);
    assert!(office.ok(&everywhere).is_empty());
    for name in ["rooms", "stock", "wages"] {
        let members = office.ok(&["-c", name, "members"]);
        let member = members.iter().find(|member| member["device"] == phone).unwrap();
        assert_eq!(member["state"], "revoked", "{name}");
    }
}

#[test]
fn the_primary_does_not_revoke_itself() {
    let office = primary();
    for flags in [&[][..], &["--all-collections"]] {
        office.run(&[&["revoke", &office.id()], flags].concat()).fails(2, &["is the primary"]);
    }
    assert!(office.one(&["put", "t", "k", "{}"])["csn"].is_u64());
}

#[test]
fn the_primary_does_not_publish_its_own_revocation() {
    if !Path::new(BAYOU).with_file_name("bayou-cert").exists() {
        return skip("bayou-cert is not built; test the whole workspace");
    }
    let office = Site::new().node("office");
    office.ok(&["init", "rooms", "--root-key", "root.key"]);
    let revoke = "bayou-cert revoke office/collections/*.pem --key root.key --out own.crl";
    office.site.sh(revoke).exits(0);
    office.run(&["revoke", "--crl", "own.crl"]).fails(2, &["is the primary", "hand the role"]);
    assert!(office.one(&["put", "t", "k", "{}"])["csn"].is_u64());
}
