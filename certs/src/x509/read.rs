//! Decodes single certificates and CRLs. Faults are phrases for the caller to put a subject to.

use x509_parser::asn1_rs::Tag;
use x509_parser::oid_registry::{
    OID_SIG_ED25519, OID_X509_COMMON_NAME, OID_X509_ORGANIZATIONAL_UNIT,
};
use x509_parser::prelude::{
    AlgorithmIdentifier, FromDer, GeneralName, ParsedExtension, TbsCertList, TbsCertificate,
    X509Extension, X509Name, X509Version,
};

use super::{Claims, LEVEL_HEADER, LEVEL_OID, Name, ROOT_URI};
use crate::terms::{NEVER_SECS, validate_name};
use crate::{DeviceId, Serial, Terms};

/// Twice what the longest names need.
const MAX_CERTIFICATE_BYTES: usize = 2048;
/// What stands between the signed part and the signature: the algorithm and a bit string's header.
const SIGNATURE_HEADER: [u8; 10] = [0x30, 5, 6, 3, 0x2b, 0x65, 0x70, 3, 0x41, 0];
/// What precedes an Ed25519 key in a SubjectPublicKeyInfo.
const KEY_HEADER: [u8; 12] = [0x30, 0x2a, 0x30, 5, 6, 3, 0x2b, 0x65, 0x70, 3, 0x21, 0];

type Fault = String;

/// A certificate or CRL, cut into its signed part and its signature.
///
/// No signature covers the wrapping, so only one spelling of it is taken. Otherwise anyone could
/// give a chain or a revocation a second id.
#[derive(Clone, Copy)]
pub(crate) struct Signed<'a> {
    pub(crate) der: &'a [u8],
    pub(crate) body: &'a [u8],
    signature: &'a [u8; 64],
}

impl<'a> Signed<'a> {
    /// Cuts the first item, of at most 64 KiB, off `bytes`.
    pub(crate) fn split(bytes: &'a [u8]) -> Result<(Self, &'a [u8]), Fault> {
        let (header, length) = match *bytes {
            [0x30, 0x81, length @ 0x80..=0xff, ..] => (3, usize::from(length)),
            [0x30, 0x82, high @ 1..=0xff, low, ..] => (4, u16::from_be_bytes([high, low]).into()),
            _ => return Err("is not X.509 in DER".into()),
        };
        let (der, rest) = bytes.split_at_checked(header + length).ok_or("is cut short")?;
        let (front, signature) = der[header..].split_last_chunk().ok_or("is cut short")?;
        let body = front.strip_suffix(&SIGNATURE_HEADER).ok_or("is not signed with Ed25519")?;
        Ok((Self { der, body, signature }, rest))
    }

    pub(crate) fn whole(bytes: &'a [u8]) -> Result<Self, Fault> {
        let (signed, rest) = Self::split(bytes)?;
        require(rest.is_empty(), "has stray bytes after it")?;
        Ok(signed)
    }

    pub(crate) fn is_by(&self, signer: DeviceId) -> bool {
        signer.verify(self.body, self.signature)
    }
}

/// Gives a root certificate's key and name.
pub(crate) fn root(signed: Signed<'_>) -> Result<(DeviceId, String), Fault> {
    let fields = Fields::read(signed)?;
    require(fields.uri == ROOT_URI, "is not a collection's root; a chain must end with that")?;
    let well_formed = fields.issuer == fields.subject
        && fields.subject.unit.is_none()
        && fields.may_issue
        && fields.expires.is_none();
    require(well_formed, "is not a self-issued authority without expiry")?;
    Ok((fields.key, fields.subject.common.ok_or("has no name")?))
}

/// Gives what a device's certificate says, and its issuer's name.
pub(crate) fn certificate(signed: Signed<'_>) -> Result<(Claims, Name), Fault> {
    let fields = Fields::read(signed)?;
    require(fields.uri != ROOT_URI, "is a root, where a device's certificate should be")?;
    let scope = fields.uri.strip_prefix("bayou:").and_then(|scope| scope.split_once('/'));
    let (collection, rights) = scope.ok_or("names no Bayou collection")?;
    let claims = Claims {
        collection: collection.parse().map_err(|error| format!("is unreadable: {error}"))?,
        device: fields.key,
        serial: serial(&fields.serial)?,
        terms: Terms {
            rights: rights.parse().map_err(|error| format!("is unreadable: {error}"))?,
            delegate: fields.may_issue,
            expires: fields.expires,
            name: fields.subject.common.clone(),
            level: fields.level,
        },
    };
    require(claims.uri() == fields.uri, "spells its collection or rights in an unusual way")?;
    require(claims.subject() == fields.subject, "has a subject unlike its serial number")?;
    Ok((claims, fields.issuer))
}

/// What a CRL says.
pub(crate) struct Crl {
    pub(crate) issuer: Name,
    pub(crate) key_identifier: Vec<u8>,
    pub(crate) serials: Vec<Serial>,
}

pub(crate) fn crl(signed: Signed<'_>) -> Result<Crl, Fault> {
    let Ok(([], list)) = TbsCertList::from_der(signed.body) else {
        return Err("is not an X.509 CRL".into());
    };
    require(list.version == Some(X509Version::V2), "is not a version 2 CRL")?;
    require_ed25519(&list.signature)?;
    let mut key_identifier = None;
    for extension in list.extensions() {
        match extension.parsed_extension() {
            ParsedExtension::AuthorityKeyIdentifier(authority) => {
                key_identifier = authority.key_identifier.as_ref().map(|id| id.0.to_vec());
            }
            _ => ignore(extension)?,
        }
    }
    let mut serials = Vec::new();
    for entry in &list.revoked_certificates {
        entry.extensions().iter().try_for_each(ignore)?;
        serials.push(serial(entry.raw_serial())?);
    }
    require(!serials.is_empty(), "revokes nothing")?;
    let key_identifier = key_identifier.ok_or("does not name its signer's key")?;
    Ok(Crl { issuer: name(&list.issuer)?, key_identifier, serials })
}

/// What roots and devices' certificates have in common.
struct Fields {
    serial: Vec<u8>,
    issuer: Name,
    subject: Name,
    key: DeviceId,
    expires: Option<u64>,
    may_issue: bool,
    uri: String,
    level: u8,
}

impl Fields {
    fn read(signed: Signed<'_>) -> Result<Self, Fault> {
        if signed.der.len() > MAX_CERTIFICATE_BYTES {
            return Err(format!("is larger than {MAX_CERTIFICATE_BYTES} bytes"));
        }
        let Ok(([], cert)) = TbsCertificate::from_der(signed.body) else {
            return Err("is not an X.509 certificate".into());
        };
        require(cert.version == X509Version::V3, "is not X.509 version 3")?;
        require_ed25519(&cert.signature)?;
        let (uri, may_issue) = extensions(&cert)?;
        let key =
            cert.subject_pki.raw.strip_prefix(&KEY_HEADER).and_then(|key| key.try_into().ok());
        let key = DeviceId::from_bytes(key.ok_or("is not for an Ed25519 key")?);
        require(key.verifier().is_some(), "is for a weak or invalid key")?;
        require(cert.validity.not_before.timestamp() == 0, "is not valid from 1970")?;
        let not_after = u64::try_from(cert.validity.not_after.timestamp());
        let not_after = not_after.map_err(|_| "ends before it begins")?;
        Ok(Self {
            serial: cert.raw_serial().to_vec(),
            issuer: name(&cert.issuer)?,
            subject: name(&cert.subject)?,
            key,
            expires: (not_after < NEVER_SECS).then_some(not_after),
            may_issue,
            uri,
            level: level(&cert).unwrap_or(1),
        })
    }
}

/// Gives a certificate's URI, and whether its holder may issue certificates.
fn extensions(cert: &TbsCertificate<'_>) -> Result<(String, bool), Fault> {
    cert.extensions_map().map_err(|_| "repeats an extension")?;
    let (mut uri, mut is_authority, mut usage) = (None, None, None);
    for extension in cert.extensions() {
        match extension.parsed_extension() {
            ParsedExtension::SubjectAlternativeName(names) => {
                if let [GeneralName::URI(text)] = names.general_names[..] {
                    uri = Some(text.to_owned());
                }
            }
            ParsedExtension::BasicConstraints(constraints) => {
                require(constraints.path_len_constraint.is_none(), "limits the path length")?;
                is_authority = Some(constraints.ca);
            }
            ParsedExtension::KeyUsage(flags) => usage = Some(flags),
            _ => ignore(extension)?,
        }
    }
    let uri = uri.ok_or("names no Bayou collection")?;
    let may_issue = is_authority.ok_or("has no basic constraints")?;
    let agrees = usage.is_some_and(|usage| {
        usage.digital_signature() && [usage.key_cert_sign(), usage.crl_sign()] == [may_issue; 2]
    });
    require(agrees, "has a key usage at odds with its basic constraints")?;
    Ok((uri, may_issue))
}

/// A level that cannot be read counts as none, so that every release accepts the same certificates.
fn level(cert: &TbsCertificate<'_>) -> Option<u8> {
    let is_level =
        |extension: &&X509Extension| extension.oid.iter().is_some_and(|arcs| arcs.eq(LEVEL_OID));
    match cert.extensions().iter().find(is_level)?.value.strip_prefix(&LEVEL_HEADER)? {
        [level @ 1..=127] => Some(*level),
        _ => None,
    }
}

fn ignore(extension: &X509Extension<'_>) -> Result<(), Fault> {
    require(!extension.critical, "has an unknown critical extension")
}

fn name(encoded: &X509Name<'_>) -> Result<Name, Fault> {
    let mut name = Name::default();
    for attribute in encoded.iter_attributes() {
        let slot = match attribute.attr_type() {
            kind if *kind == OID_X509_ORGANIZATIONAL_UNIT => &mut name.unit,
            kind if *kind == OID_X509_COMMON_NAME => &mut name.common,
            _ => return Err("has an unknown part in a name".into()),
        };
        let is_utf8 = attribute.attr_value().tag() == Tag::Utf8String;
        let text = attribute.as_str().ok().filter(|_| is_utf8).ok_or("has a name not in UTF-8")?;
        validate_name(text).map_err(|error| format!("is unreadable: {error}"))?;
        require(slot.replace(text.to_owned()).is_none(), "repeats a part of a name")?;
    }
    Ok(name)
}

fn serial(raw: &[u8]) -> Result<Serial, Fault> {
    Ok(Serial(raw.try_into().map_err(|_| "has a serial number that is not 20 bytes long")?))
}

fn require_ed25519(algorithm: &AlgorithmIdentifier<'_>) -> Result<(), Fault> {
    let plain = algorithm.algorithm == OID_SIG_ED25519 && algorithm.parameters.is_none();
    require(plain, "is not signed with Ed25519")
}

fn require(holds: bool, fault: &str) -> Result<(), Fault> {
    if holds { Ok(()) } else { Err(fault.to_owned()) }
}
