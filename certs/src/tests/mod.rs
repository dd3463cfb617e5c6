//! Tests of the library, which may reach inside it to play a dishonest issuer.

mod chains;
mod formats;
mod mutation;
mod revocations;

use crate::{CertError, Certificate, DeviceId, DeviceKey, Root, Terms};

const NOW: u64 = 1_800_000_000;
const ROOT: u8 = 0;

fn key(number: u8) -> DeviceKey {
    DeviceKey::from_seed([number; 32])
}

fn id(number: u8) -> DeviceId {
    key(number).id()
}

fn root() -> Root {
    Root::create(&key(ROOT), "survey").unwrap()
}

fn delegating() -> Terms {
    Terms { delegate: true, ..Terms::default() }
}

fn named(name: &str) -> Terms {
    Terms { name: Some(name.to_owned()), ..delegating() }
}

fn grant(device: u8, terms: &Terms) -> Certificate {
    root().grant_with_nonce(&key(ROOT), id(device), terms, [0; 8]).unwrap()
}

fn holder_key(chain: &Certificate) -> DeviceKey {
    (0..=u8::MAX).map(key).find(|key| key.id() == chain.device()).unwrap()
}

fn delegate(from: &Certificate, device: u8, terms: &Terms) -> Certificate {
    from.delegate_with_nonce(&holder_key(from), id(device), terms, [0; 8]).unwrap()
}

#[track_caller]
fn assert_error<T: std::fmt::Debug>(result: Result<T, CertError>, refusal: bool, words: &[&str]) {
    let error = result.unwrap_err();
    assert_eq!(error.is_refusal(), refusal, "{error}");
    for word in words {
        assert!(error.to_string().contains(word), "{word:?} is not in: {error}");
    }
}

#[track_caller]
fn assert_refused<T: std::fmt::Debug>(result: Result<T, CertError>, words: &[&str]) {
    assert_error(result, true, words);
}

#[track_caller]
fn assert_malformed<T: std::fmt::Debug>(result: Result<T, CertError>, words: &[&str]) {
    assert_error(result, false, words);
}
