use std::slice;

use super::*;
use crate::x509::write;
use crate::{Revocation, RevocationSet, Rights};

fn revoke(signer: Option<&Certificate>, targets: &[Certificate]) -> Result<Revocation, CertError> {
    Revocation::issue(&root(), &signer.map_or(key(ROOT), holder_key), signer, targets)
}

/// A revocation signed with no regard for who stands above whom.
fn forge(signer: &Certificate, target: &Certificate) -> Result<Revocation, CertError> {
    let name = signer.as_issuer().name();
    let crl = write::crl(&[target.serial()], &name, &holder_key(signer)).unwrap();
    Revocation::verify(&root(), &[&crl, signer.bytes()].concat())
}

fn set_of(revocations: &[&Revocation]) -> RevocationSet {
    let mut set = RevocationSet::default();
    revocations.iter().for_each(|revocation| set.insert(revocation));
    set
}

fn family() -> [Certificate; 3] {
    let office = grant(1, &named("office"));
    let van = delegate(&office, 2, &named("van"));
    let phone = delegate(&van, 3, &named("phone"));
    [office, van, phone]
}

#[test]
fn a_revocation_voids_its_target_and_all_below() {
    let [office, van, phone] = family();
    let sibling = delegate(&office, 4, &named("van"));
    for signer in [None, Some(&office)] {
        let revocation = revoke(signer, slice::from_ref(&van)).unwrap();
        let set = set_of(&[&revocation]);
        assert_refused(set.check(&van), &["revoked", "certificate 1 of 2", "van"]);
        assert_refused(
            phone.authorize(id(3), Rights::READ, NOW, &set),
            &["revoked", "certificate 2 of 3", "van", &revocation.signer().to_string()],
        );
        assert_eq!((set.check(&office), set.check(&sibling)), (Ok(()), Ok(())));
        let voided = [&office, &van, &phone, &sibling].map(|chain| revocation.voids(chain));
        assert_eq!(voided, [false, true, true, false]);
    }
}

#[test]
fn a_revocation_counts_even_if_its_signer_is_revoked() {
    let [office, van, phone] = family();
    let by_office = revoke(Some(&office), slice::from_ref(&phone)).unwrap();
    let by_root = revoke(None, &[van]).unwrap();
    for set in [set_of(&[&by_office, &by_root]), set_of(&[&by_root, &by_office])] {
        assert_refused(set.check(&phone), &["certificate 1 of 3", &id(1).to_string()]);
    }
}

#[test]
fn nobody_revokes_upward_sideways_or_himself() {
    let [office, van, _] = family();
    for target in [delegate(&office, 4, &delegating()), van.clone(), office] {
        assert_refused(revoke(Some(&van), slice::from_ref(&target)), &["not above"]);
        let forged = forge(&van, &target).unwrap();
        assert_eq!(set_of(&[&forged]).check(&target), Ok(()));
        assert!(!forged.voids(&target));
    }
    assert_refused(forge(&grant(5, &Terms::default()), &van), &["right not held"]);
    assert_refused(Revocation::issue(&root(), &key(2), None, &[van]), &["root key"]);
}

#[test]
fn an_issuer_cannot_borrow_a_serial_number() {
    let victim = grant(1, &Terms::default());
    let dishonest = grant(2, &delegating());
    assert_ne!(delegate(&dishonest, 1, &Terms::default()).serial(), victim.serial());

    let issuer = dishonest.as_issuer();
    let mut claims = issuer.claims(id(1), &Terms::default(), [0; 8]);
    claims.serial = victim.serial();
    let der = write::certificate(&claims, &issuer.name(), &key(2)).unwrap();
    assert_refused(root().verify(&[&der, dishonest.bytes()].concat()), &["serial number"]);
}

#[test]
fn granting_again_does_not_revive_old_delegates() {
    let [office, van, _] = family();
    let set = set_of(&[&revoke(None, slice::from_ref(&office)).unwrap()]);
    let again = root().grant(&key(ROOT), id(1), &named("office")).unwrap();
    assert_eq!(set.check(&again), Ok(()));

    let leaf = van.bytes().strip_suffix(office.bytes()).unwrap();
    assert_refused(root().verify(&[leaf, again.bytes()].concat()), &["does not follow"]);
}

#[test]
fn revocations_are_repeatable_and_survive_both_encodings() {
    let [office, van, phone] = family();
    for signer in [None, Some(&office)] {
        let revocation = revoke(signer, &[van.clone(), phone.clone()]).unwrap();
        let reordered = revoke(signer, &[phone.clone(), van.clone(), phone.clone()]).unwrap();
        assert_eq!(revocation.id(), reordered.id());
        assert_eq!(revocation.signer(), signer.map_or(id(ROOT), Certificate::device));
        assert_eq!(Revocation::verify(&root(), revocation.bytes()).as_ref(), Ok(&revocation));
        assert_eq!(Revocation::from_pem(&root(), revocation.to_pem().as_bytes()), Ok(revocation));
    }
    assert_malformed(revoke(None, &[]), &["1 to 1024"]);
}

#[test]
fn a_revocation_from_another_collection_is_refused() {
    let [office, van, _] = family();
    for (root_key, name) in [(key(ROOT), "other"), (key(7), "survey")] {
        let other = Root::create(&root_key, name).unwrap();
        let words = ["wrong collection"];
        assert_refused(Revocation::issue(&other, &root_key, None, slice::from_ref(&van)), &words);
        for signer in [None, Some(&office)] {
            let revocation = revoke(signer, slice::from_ref(&van)).unwrap();
            assert_refused(Revocation::verify(&other, revocation.bytes()), &words);
            assert_refused(Revocation::from_pem(&other, revocation.to_pem().as_bytes()), &words);
        }
    }
}

#[test]
fn the_largest_revocation_fits() {
    let (root, root_key, device) = (root(), key(ROOT), id(1));
    let grant = |nonce: u64| {
        root.grant_with_nonce(&root_key, device, &Terms::default(), nonce.to_be_bytes()).unwrap()
    };
    let targets: Vec<Certificate> = (0..1025).map(grant).collect();
    assert_malformed(revoke(None, &targets), &["not 1025"]);
    let set = set_of(&[&revoke(None, &targets[1..]).unwrap()]);
    assert_eq!(targets.iter().filter(|chain| set.check(chain).is_err()).count(), 1024);
}
