use rcgen::{BasicConstraints, CertificateParams, CustomExtension, IsCa};

use super::*;
use crate::x509::write;
use crate::{CertId, RevocationSet, Rights};

/// A delegation from `parent` to device 9, altered before it is signed.
fn forge(
    parent: &Certificate,
    alter: impl FnOnce(&mut CertificateParams),
) -> Result<Certificate, CertError> {
    let issuer = parent.as_issuer();
    let claims = issuer.claims(id(9), &Terms::default(), [0; 8]);
    let mut params = write::certificate_params(&claims).unwrap();
    alter(&mut params);
    let der = write::sign(&params, id(9), &issuer.name(), &holder_key(parent)).unwrap();
    root().verify(&[&der, parent.bytes()].concat())
}

#[test]
fn a_chain_says_what_was_issued() {
    let terms = Terms { rights: Rights::SERVER, expires: Some(NOW), ..named("tablet é") };
    let issued = delegate(&grant(1, &delegating()), 2, &terms);
    for chain in [root().verify(issued.bytes()), Certificate::from_pem(issued.to_pem().as_bytes())]
    {
        let chain = chain.unwrap();
        assert_eq!(chain.id(), CertId::of(issued.bytes()));
        assert_eq!((chain.device(), chain.name()), (id(2), Some("tablet é")));
        assert_eq!(chain.rights().to_string(), "read,server");
        assert_eq!((chain.may_delegate(), chain.expires()), (true, Some(NOW)));
        assert_eq!((chain.issuer(), chain.issuers()), (id(1), vec![id(1), id(ROOT)]));
        assert_eq!(chain.root(), &root());
    }
    assert_eq!(Root::from_pem(issued.to_pem().as_bytes()), Ok(root()));
}

#[test]
fn expiries_survive_both_forms_of_x509_time() {
    for secs in [0, 2_524_607_999, 2_524_608_000, 253_402_300_798] {
        assert_eq!(grant(1, &Terms { expires: Some(secs), ..delegating() }).expires(), Some(secs));
    }
    let terms = Terms { expires: Some(u64::MAX), ..delegating() };
    assert_malformed(root().grant(&key(ROOT), id(1), &terms), &["9999"]);
}

#[test]
fn each_refusal_names_the_certificate_and_the_reason() {
    let office = grant(1, &Terms { expires: Some(NOW), ..named("office") });
    let phone = delegate(&office, 2, &Terms { rights: Rights::READ, ..named("phone") });
    let authorize =
        |device, needed, now| phone.authorize(id(device), needed, now, &RevocationSet::default());
    assert_eq!(authorize(2, Rights::READ, 0), Ok(()));
    assert_eq!(authorize(2, Rights::READ, NOW - 1), Ok(()));
    assert_refused(
        authorize(2, Rights::READ, NOW),
        &["expired at 2027-01-15 08:00:00 UTC", "certificate 2 of 2", "office", &id(1).to_string()],
    );
    assert_refused(authorize(1, Rights::READ, 0), &["wrong device", "certificate 1 of 2", "phone"]);
    for needed in [Rights::WRITE, Rights::SERVER, Rights::ALL] {
        assert_refused(authorize(2, needed, 0), &["right not held", "phone"]);
    }
}

#[test]
fn a_delegation_cannot_widen_rights() {
    let reader = grant(1, &Terms { rights: Rights::READ, ..delegating() });
    for rights in [Rights::WRITE, Rights::SERVER, Rights::ALL] {
        let terms = Terms { rights, ..Terms::default() };
        assert_refused(reader.delegate(&key(1), id(2), &terms), &["widens", "rights"]);
        let forged = reader.delegate_unchecked(&key(1), id(2), &terms);
        assert_refused(root().verify(&forged), &["widens", "rights", "certificate 1 of 2"]);
    }
}

#[test]
fn a_delegation_cannot_outlive_its_issuer() {
    let parent = grant(1, &Terms { expires: Some(NOW), ..delegating() });
    let until = |expires| Terms { expires, ..Terms::default() };
    assert_eq!(delegate(&parent, 2, &until(None)).expires(), Some(NOW));
    assert_eq!(delegate(&parent, 2, &until(Some(NOW - 1))).expires(), Some(NOW - 1));
    assert_refused(parent.delegate(&key(1), id(2), &until(Some(NOW + 1))), &["lifetime"]);
    for expires in [None, Some(NOW + 1)] {
        let forged = parent.delegate_unchecked(&key(1), id(2), &until(expires));
        assert_refused(root().verify(&forged), &["widens", "lifetime"]);
    }
}

#[test]
fn only_a_holder_who_may_delegate_can() {
    let (plain, terms) = (grant(1, &Terms::default()), Terms::default());
    let words = ["right not held", "certificate 2 of 2", "delegating"];
    assert_refused(plain.delegate(&key(1), id(2), &terms), &words);
    assert_refused(root().verify(&plain.delegate_unchecked(&key(1), id(2), &terms)), &words);

    let parent = grant(1, &delegating());
    assert_refused(parent.delegate(&key(3), id(2), &terms), &["wrong device"]);
    assert_refused(root().grant(&key(3), id(2), &terms), &["wrong device", "root key"]);
    let forged = parent.delegate_unchecked(&key(3), id(2), &terms);
    assert_refused(root().verify(&forged), &["bad signature", "certificate 1 of 2"]);
}

#[test]
fn a_chain_from_another_collection_is_refused() {
    for (root_key, name) in [(key(ROOT), "other"), (key(7), "survey")] {
        let other = Root::create(&root_key, name).unwrap();
        let chain = other.grant_with_nonce(&root_key, id(1), &delegating(), [0; 8]).unwrap();
        assert_refused(root().verify(chain.bytes()), &["wrong collection"]);
    }
}

#[test]
fn eight_certificates_are_the_most() {
    let longest = named(&"🐊".repeat(64));
    let chain = (2..=8).fold(grant(1, &longest), |chain, next| delegate(&chain, next, &longest));
    assert_eq!(root().verify(chain.bytes()).unwrap().issuers().len(), 8);
    assert_refused(chain.delegate(&key(8), id(9), &longest), &["too deep"]);
    assert_refused(
        root().verify(&chain.delegate_unchecked(&key(8), id(9), &longest)),
        &["too deep"],
    );
}

#[test]
fn unknown_extensions_are_ignored_unless_critical_or_huge() {
    let parent = grant(1, &delegating());
    let extended = |critical, size| {
        forge(&parent, |params| {
            let mut extension = CustomExtension::from_oid_content(&[2, 999, 1], vec![0; size]);
            extension.set_criticality(critical);
            params.custom_extensions.push(extension);
        })
    };
    assert_eq!(extended(false, 2).unwrap().device(), id(9));
    assert_malformed(extended(true, 2), &["certificate 1 of 2", "unknown critical extension"]);
    assert_malformed(extended(false, 2000), &["larger than"]);
}

#[test]
fn certificates_outside_the_profile_are_malformed() {
    let parent = grant(1, &delegating());
    let check = |alter: fn(&mut CertificateParams), word| {
        assert_malformed(forge(&parent, alter), &[word]);
    };
    check(|params| params.not_before = rcgen::date_time_ymd(2030, 1, 1), "1970");
    check(|params| params.not_after = rcgen::date_time_ymd(1960, 1, 1), "ends before");
    check(|params| params.subject_alt_names.clear(), "no Bayou collection");
    check(|params| params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained), "key usage");
    check(|params| params.serial_number = Some(7.into()), "serial number");
    check(|params| params.distinguished_name.push(rcgen::DnType::CommonName, "\x1b[2J"), "control");
    let second_usage = |params: &mut CertificateParams| {
        let usage = CustomExtension::from_oid_content(&[2, 5, 29, 15], vec![3, 2, 1, 0x86]);
        params.custom_extensions.push(usage);
    };
    check(second_usage, "repeats");
}

#[test]
fn a_chain_has_one_encoding() {
    let chain = grant(1, &Terms::default());
    let bytes = chain.bytes();
    let longer_length = [&[0x30, 0x83, 0], &bytes[2..]].concat();
    let indefinite_length = [&[0x30, 0x80], &bytes[4..], &[0, 0]].concat();
    let (padded, with_root) = ([bytes, &[0]].concat(), [bytes, root().der()].concat());
    for other in [longer_length, indefinite_length, padded, with_root, Vec::new()] {
        assert_malformed(root().verify(&other), &["certificate"]);
    }
    assert_refused(root().verify(&bytes.repeat(2)), &["bad signature"]);
}

#[test]
fn weak_keys_and_bad_names_get_no_certificate() {
    let mut identity_point = [0; 32];
    identity_point[0] = 1;
    let weak = DeviceId::from_bytes(identity_point);
    assert_malformed(root().grant(&key(ROOT), weak, &Terms::default()), &["weak"]);
    assert_malformed(weak.to_string().parse::<DeviceId>(), &["weak"]);
    assert_eq!(weak.exchange_key(), None);
    let mut accepted_by_lax_rules = [0; 64];
    accepted_by_lax_rules[0] = 1;
    assert!(!weak.verify(b"anything", &accepted_by_lax_rules));
    let forged = grant(1, &delegating()).delegate_unchecked(&key(1), weak, &Terms::default());
    assert_malformed(root().verify(&forged), &["weak"]);

    for name in ["", " ", "a\nb", "a\u{202e}b", &"x".repeat(65)] {
        assert_malformed(Root::create(&key(ROOT), name), &["the name"]);
        assert_malformed(root().grant(&key(ROOT), id(1), &named(name)), &["the name"]);
    }
}
