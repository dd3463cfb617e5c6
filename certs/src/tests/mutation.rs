//! Damaged and hostile bytes: nothing may panic, and nothing may gain by being altered.

use fastrand::Rng;

use super::*;
use crate::x509::read::Signed;
use crate::{Revocation, Rights};

const SEED: u64 = 1995;
const ROUNDS: usize = 5000;

fn mutate(rng: &mut Rng, original: &[u8]) -> Vec<u8> {
    let mut bytes = original.to_vec();
    for _ in 0..rng.usize(1..=3) {
        let at = rng.usize(..bytes.len());
        match rng.u8(..10) {
            0 => bytes.truncate(at + 1),
            1 => bytes.insert(at, rng.u8(..)),
            2 if at > 0 => drop(bytes.remove(at)),
            3 => bytes[at] = rng.choice([0, 0x30, 0x7f, 0x80, 0x81, 0x84, 0xff]).unwrap(),
            4 => bytes[at] = rng.u8(b'0'..=b'9'),
            _ => bytes[at] ^= 1 << rng.u8(..8),
        }
    }
    bytes
}

fn sequence(content: &[u8]) -> Vec<u8> {
    let [high, low] = u16::try_from(content.len()).unwrap().to_be_bytes();
    match (high, low) {
        (0, ..0x80) => [&[0x30, low], content].concat(),
        (0, _) => [&[0x30, 0x81, low], content].concat(),
        _ => [&[0x30, 0x82, high, low], content].concat(),
    }
}

/// Wraps and signs any body, as an insider could, and appends the insider's chain.
fn sign(body: &[u8], signer: &Certificate) -> Vec<u8> {
    let header = [0x30, 5, 6, 3, 0x2b, 0x65, 0x70, 3, 0x41, 0];
    let signed = sequence(&[body, &header, &holder_key(signer).sign(body)].concat());
    [&signed, signer.bytes()].concat()
}

fn samples() -> (Certificate, Certificate, Revocation) {
    let parent = grant(1, &Terms { rights: Rights::SERVER, expires: Some(NOW), ..named("office") });
    let terms = Terms { rights: Rights::READ, delegate: false, ..named("phone") };
    let chain = delegate(&parent, 2, &terms);
    let targets = [chain.clone()];
    let revocation = Revocation::issue(&root(), &key(1), Some(&parent), &targets).unwrap();
    (parent, chain, revocation)
}

#[test]
fn no_altered_bytes_verify() {
    let (root, mut rng) = (root(), Rng::with_seed(SEED));
    let (_, chain, revocation) = samples();
    let check = |rng: &mut Rng, original: &[u8], accepts: &dyn Fn(&[u8]) -> bool| {
        assert!(accepts(original));
        let flips = (0..original.len() * 8).map(|bit| {
            let mut bytes = original.to_vec();
            bytes[bit / 8] ^= 1 << (bit % 8);
            bytes
        });
        for bytes in flips.chain((0..ROUNDS).map(|_| mutate(rng, original))) {
            assert!(bytes == original || !accepts(&bytes), "accepted {bytes:02x?}");
        }
    };
    check(&mut rng, chain.bytes(), &|bytes| root.verify(bytes).is_ok());
    check(&mut rng, revocation.bytes(), &|bytes| Revocation::verify(&root, bytes).is_ok());
    check(&mut rng, root.der(), &|bytes| Root::from_der(bytes).is_ok());
}

#[test]
fn altered_pem_means_the_same_or_nothing() {
    let (root, mut rng) = (root(), Rng::with_seed(SEED));
    let (_, chain, revocation) = samples();
    let (chain_pem, revocation_pem) = (chain.to_pem(), revocation.to_pem());
    for _ in 0..ROUNDS {
        if let Ok(read) = Certificate::from_pem(&mutate(&mut rng, chain_pem.as_bytes())) {
            assert_eq!(read, chain);
        }
        if let Ok(read) = Revocation::from_pem(&root, &mutate(&mut rng, revocation_pem.as_bytes()))
        {
            assert_eq!(read, revocation);
        }
    }
}

#[test]
fn an_issuer_who_signs_altered_bytes_gains_nothing() {
    let (root, mut rng) = (root(), Rng::with_seed(SEED));
    let (parent, chain, revocation) = samples();
    let certificate = Signed::split(chain.bytes()).unwrap().0.body;
    let crl = Signed::split(revocation.bytes()).unwrap().0.body;
    assert_eq!(sign(certificate, &parent), chain.bytes());
    let meaning =
        |c: &Certificate| (c.device(), c.rights(), c.may_delegate(), c.expires(), c.serial());
    let (mut chains, mut revocations) = (0, 0);
    for _ in 0..ROUNDS {
        if let Ok(altered) = root.verify(&sign(&mutate(&mut rng, certificate), &parent)) {
            assert_eq!(meaning(&altered), meaning(&chain));
            assert!(revocation.voids(&altered));
            chains += 1;
        }
        if let Ok(altered) = Revocation::verify(&root, &sign(&mutate(&mut rng, crl), &parent)) {
            assert!(altered.signer() == id(1) && !altered.voids(&parent));
            revocations += 1;
        }
    }
    assert!(chains > 0 && revocations > 0, "no mutation got past the parser");
}

#[test]
fn deep_nesting_does_not_overflow_the_stack() {
    let (parent, chain, revocation) = samples();
    let definite = (0..14_000).fold(Vec::new(), |inner, _| sequence(&inner));
    let indefinite = [0x30, 0x80].repeat(28_000);
    for original in [chain.bytes(), revocation.bytes()] {
        let body = Signed::split(original).unwrap().0.body;
        let fields = &body[2 + usize::from(body[1] & 0x7f)..];
        for nest in [&definite[..], &indefinite, &indefinite[..1200]] {
            for cut in 0..fields.len() {
                let bytes = sign(&sequence(&[&fields[..cut], nest].concat()), &parent);
                assert!(root().verify(&bytes).is_err());
                if let Ok(parsed) = Revocation::verify(&root(), &bytes) {
                    assert_eq!(parsed.serials(), revocation.serials());
                }
            }
        }
    }
}
