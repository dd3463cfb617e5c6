use std::time::Duration;
use std::{fs, io};

use data_encoding::HEXLOWER;

use super::*;
use crate::text::encode_pem;
use crate::{CertId, CollectionId, Revocation, Rights, decode_text, expiry_after, parse_duration};

/// A collection's id is the hash of its root, so a change in encoding would found another one.
#[test]
fn the_encoding_is_frozen() {
    let chain = delegate(&grant(1, &named("office")), 2, &Terms::default());
    let revocation = Revocation::issue(&root(), &key(ROOT), None, std::slice::from_ref(&chain));
    let ids = [
        root().collection().to_string(),
        chain.id().to_string(),
        HEXLOWER.encode(&revocation.unwrap().id()),
    ];
    assert_eq!(
        ids,
        [
            "4033f055ce221bb68d6da30f58599f36cab63ab69889e3998b81cf8932d969e4",
            "309bf4c0a0f958bbf60c70158f4a9404a7cdbc36631496b048c4f2f98e64632f",
            "f150d05c38e0e6e54ddd96e33ee42b3385acc041006cf086c6188df944ee3326"
        ]
    );
}

#[test]
fn each_certificate_keeps_its_own_level() {
    for level in [1, 2, 127] {
        let chain = delegate(&grant(1, &delegating()), 2, &Terms { level, ..Terms::default() });
        let from_pem = Certificate::from_pem(chain.to_pem().as_bytes()).unwrap();
        for read in [from_pem, root().verify(chain.bytes()).unwrap()] {
            assert_eq!((read.level(), read.parent().unwrap().level()), (level, 1));
        }
    }
}

#[test]
fn ids_and_rights_round_trip() {
    let value = (id(ROOT), root().collection(), CertId::of(b"x"), Rights::WRITE | Rights::READ);
    type Value = (DeviceId, CollectionId, CertId, Rights);
    let json = serde_json::to_string(&value).unwrap();
    assert_eq!(json, format!(r#"["{}","{}","{}","read,write"]"#, value.0, value.1, value.2));
    assert_eq!(serde_json::from_str::<Value>(&json).unwrap(), value);
    let packed = postcard::to_stdvec(&value).unwrap();
    assert_eq!(
        packed[..96],
        [*value.0.as_bytes(), *value.1.as_bytes(), *value.2.as_bytes()].concat()
    );
    assert_eq!(postcard::from_bytes::<Value>(&packed).unwrap(), value);
    assert_eq!(format!(" {}\n", value.0).parse(), Ok(value.0));
    assert_eq!(value.1.to_string().to_uppercase().parse(), Ok(value.1));
}

#[test]
fn a_device_id_is_a_libp2p_peer_id() {
    assert_eq!(id(0).to_string(), "12D3KooWDpJ7As7BWAwRMfu1VU2WCqNjvq387JEYKDBj4kx6nXTN");
    let text = id(0).to_string();
    for bad in ["", "tablet", &text[..51], &format!("{text}1"), &text.repeat(100)] {
        assert_malformed(bad.parse::<DeviceId>(), &["not a device id"]);
    }
}

#[test]
fn signatures_bind_key_and_message() {
    let signature = key(1).sign(b"run");
    assert!(id(1).verify(b"run", &signature));
    assert!(id(1).verifier().unwrap().verify(b"run", &signature));
    assert!(!id(1).verify(b"ran", &signature) && !id(2).verify(b"run", &signature));
}

#[test]
fn exchange_keys_agree() {
    let shared = |own: u8, other: u8| {
        let public = ed25519_dalek::VerifyingKey::from_bytes(id(other).as_bytes()).unwrap();
        let mut public = public.to_montgomery();
        public.0 = id(other).exchange_key().unwrap();
        public.mul_clamped(key(own).exchange_secret())
    };
    assert_eq!(shared(1, 2), shared(2, 1));
    assert_ne!(shared(1, 2), shared(1, 3));
}

#[test]
fn rights_parse_as_people_type_them() {
    assert_eq!("Server, write".parse(), Ok(Rights::ALL));
    assert!(Rights::SERVER.contains(Rights::READ) && !Rights::WRITE.contains(Rights::READ));
    for bad in ["", "read,", "admin", "read write"] {
        assert_malformed(bad.parse::<Rights>(), &["not a right"]);
    }
}

#[test]
fn durations_and_expiries() {
    let units = ["90s", "2m", "1h", " 30 d", "2w", "1y"].map(|text| parse_duration(text).unwrap());
    assert_eq!(units.map(|unit| unit.as_secs()), [90, 120, 3600, 2_592_000, 1_209_600, 31_536_000]);
    for bad in ["", "30", "d", "0d", "-1d", "1.5h", "6M", "1d2h", "3é", "999999999999999y"] {
        assert_malformed(parse_duration(bad), &["not a duration"]);
    }
    assert_eq!(expiry_after(NOW, units[0]), Ok(NOW + 90));
    assert_malformed(expiry_after(60, units[0]), &["clock reads 1970-01-01 00:01:00"]);
    assert_malformed(expiry_after(NOW, Duration::MAX), &["9999"]);
}

#[test]
fn a_key_file_is_private_and_never_overwritten() {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("root.key");
    assert_eq!(DeviceKey::load(&path).unwrap_err().kind(), io::ErrorKind::NotFound);
    key(1).save(&path).unwrap();
    assert_eq!(key(2).save(&path).unwrap_err().kind(), io::ErrorKind::AlreadyExists);
    assert_eq!(DeviceKey::load(&path).unwrap().seed(), [1; 32]);
    assert_eq!(fs::read_dir(directory.path()).unwrap().count(), 1);
    #[cfg(unix)]
    {
        use std::os::unix::fs::PermissionsExt;
        assert_eq!(fs::metadata(&path).unwrap().permissions().mode() & 0o777, 0o600);
    }
    fs::write(&path, root().to_pem()).unwrap();
    assert_eq!(DeviceKey::load(&path).unwrap_err().kind(), io::ErrorKind::InvalidData);
    assert_eq!(format!("{:?}", key(1)), format!("DeviceKey(secret of {})", id(1)));
}

#[test]
fn a_key_with_its_public_half_attached_must_match_it() {
    let pem = |public: DeviceId| {
        let front = HEXLOWER.decode(b"3051020101300506032b657004220420").unwrap();
        encode_pem(
            "PRIVATE KEY",
            &[&front[..], &[1; 32], &[0x81, 0x21, 0], public.as_bytes()].concat(),
        )
    };
    assert_eq!(DeviceKey::from_pem(pem(id(1)).as_bytes()).unwrap().id(), id(1));
    assert_malformed(DeviceKey::from_pem(pem(id(2)).as_bytes()), &["damaged"]);
}

#[test]
fn files_are_read_however_they_were_saved() {
    let chain = grant(1, &Terms::default());
    let text = format!("For Zoë 🐊:\n\n{}", chain.to_pem()).replace('\n', " \r\n  ");
    for mark in ["", "\u{feff}"] {
        let marked = format!("{mark}{text}");
        let little = marked.encode_utf16().flat_map(u16::to_le_bytes).collect();
        let big = marked.encode_utf16().flat_map(u16::to_be_bytes).collect();
        for bytes in [little, big, marked.into_bytes()] {
            assert_eq!(decode_text(&bytes).as_ref(), Ok(&text));
            assert_eq!(Certificate::from_pem(&bytes).as_ref(), Ok(&chain));
        }
    }
    assert_malformed(decode_text(b"a\ncaf\xe9"), &["line 2", "0xe9"]);
    assert_malformed(decode_text(b"\xff\xfea\0b"), &["UTF-16"]);
    assert_malformed(decode_text(b"\xff\xfe\x00\xd8"), &["UTF-16"]);
}

#[test]
fn the_wrong_or_a_damaged_file_is_explained() {
    let chain = delegate(&grant(1, &delegating()), 2, &Terms::default());
    let pem = chain.to_pem();
    let read = |text: &str| Certificate::from_pem(text.as_bytes());
    assert_malformed(read(""), &["no PEM"]);
    assert_malformed(read(&key(1).to_pem()), &["found \"PRIVATE KEY\""]);
    assert_malformed(read(&root().to_pem()), &["root certificate alone"]);
    assert_malformed(read(&pem.replace(&root().to_pem(), "")), &["must end with"]);
    assert_malformed(read(&pem[1..]), &["no BEGIN line"]);
    assert_malformed(read(&pem[..100]), &["line 1", "no END line"]);
    assert_malformed(read(&pem.replacen("MII", "M?I", 1)), &["line 1", "base64"]);
    assert_malformed(Certificate::from_pem(chain.bytes()), &["binary DER"]);
    let revocation = Revocation::issue(&root(), &key(ROOT), None, &[chain]).unwrap().to_pem();
    assert_malformed(read(&revocation), &["a revocation"]);
    assert_malformed(Revocation::from_pem(&root(), revocation.repeat(2).as_bytes()), &["several"]);
}
