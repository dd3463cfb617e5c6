//! Encodes and signs. Nothing here judges whether the signer may.

use std::time::Duration;

use rcgen::{
    BasicConstraints, CertificateParams, CertificateRevocationListParams, CustomExtension,
    DistinguishedName, DnType, IsCa, Issuer, KeyIdMethod, KeyUsagePurpose, PublicKeyData,
    RevokedCertParams, SanType, SerialNumber, SignatureAlgorithm, SigningKey, date_time_ymd,
};

use super::{Claims, LEVEL_HEADER, LEVEL_OID, Name, ROOT_URI, key_identifier};
use crate::error::malformed;
use crate::terms::NEVER_SECS;
use crate::{CertError, DeviceId, DeviceKey, Serial};

pub(crate) fn root(key: &DeviceKey, name: &str) -> Result<Vec<u8>, CertError> {
    let mut params = base_params(&Name::of_root(name), key.id(), true);
    params.serial_number = Some(SerialNumber::from(1));
    params.subject_alt_names = vec![uri(ROOT_URI)?];
    Ok(params.self_signed(&Signer::new(key)).map_err(unencodable)?.der().to_vec())
}

pub(crate) fn certificate(
    claims: &Claims,
    issuer: &Name,
    key: &DeviceKey,
) -> Result<Vec<u8>, CertError> {
    sign(&certificate_params(claims)?, claims.device, issuer, key)
}

pub(crate) fn certificate_params(claims: &Claims) -> Result<CertificateParams, CertError> {
    claims.terms.validate()?;
    let mut params = base_params(&claims.subject(), claims.device, claims.terms.delegate);
    params.serial_number = Some(SerialNumber::from_slice(&claims.serial.0));
    params.subject_alt_names = vec![uri(&claims.uri())?];
    params.use_authority_key_identifier_extension = true;
    if let Some(secs) = claims.terms.expires {
        params.not_after = params.not_before + Duration::from_secs(secs);
    }
    if claims.terms.level > 1 {
        let content = [&LEVEL_HEADER[..], &[claims.terms.level]].concat();
        params.custom_extensions.push(CustomExtension::from_oid_content(&LEVEL_OID, content));
    }
    Ok(params)
}

pub(crate) fn sign(
    params: &CertificateParams,
    device: DeviceId,
    issuer: &Name,
    key: &DeviceKey,
) -> Result<Vec<u8>, CertError> {
    let signed = params.signed_by(&Subject(device), &authority(issuer, key));
    Ok(signed.map_err(unencodable)?.der().to_vec())
}

/// Revocations hold for all time, so a CRL has fixed dates and a fixed number.
pub(crate) fn crl(
    serials: &[Serial],
    issuer: &Name,
    key: &DeviceKey,
) -> Result<Vec<u8>, CertError> {
    let epoch = date_time_ymd(1970, 1, 1);
    let entry = |serial: &Serial| RevokedCertParams {
        serial_number: SerialNumber::from_slice(&serial.0),
        revocation_time: epoch,
        reason_code: None,
        invalidity_date: None,
    };
    let params = CertificateRevocationListParams {
        this_update: epoch,
        next_update: epoch + Duration::from_secs(NEVER_SECS),
        crl_number: SerialNumber::from(1),
        issuing_distribution_point: None,
        revoked_certs: serials.iter().map(entry).collect(),
        key_identifier_method: KeyIdMethod::PreSpecified(key_identifier(key.id())),
    };
    Ok(params.signed_by(&authority(issuer, key)).map_err(unencodable)?.der().to_vec())
}

fn base_params(name: &Name, key: DeviceId, may_issue: bool) -> CertificateParams {
    let mut params = CertificateParams::default();
    params.not_before = date_time_ymd(1970, 1, 1);
    params.not_after = params.not_before + Duration::from_secs(NEVER_SECS);
    params.distinguished_name = DistinguishedName::new();
    if let Some(unit) = &name.unit {
        params.distinguished_name.push(DnType::OrganizationalUnitName, unit.as_str());
    }
    if let Some(common) = &name.common {
        params.distinguished_name.push(DnType::CommonName, common.as_str());
    }
    params.key_identifier_method = KeyIdMethod::PreSpecified(key_identifier(key));
    params.key_usages = vec![KeyUsagePurpose::DigitalSignature];
    params.is_ca = IsCa::ExplicitNoCa;
    if may_issue {
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        params.key_usages.extend([KeyUsagePurpose::KeyCertSign, KeyUsagePurpose::CrlSign]);
    }
    params
}

fn authority<'a>(name: &Name, key: &'a DeviceKey) -> Issuer<'a, Signer<'a>> {
    Issuer::new(base_params(name, key.id(), true), Signer::new(key))
}

fn uri(text: &str) -> Result<SanType, CertError> {
    text.try_into().map(SanType::URI).map_err(unencodable)
}

fn unencodable(error: rcgen::Error) -> CertError {
    malformed(format!("cannot be written as X.509: {error}"))
}

struct Subject(DeviceId);

impl PublicKeyData for Subject {
    fn der_bytes(&self) -> &[u8] {
        self.0.as_bytes()
    }

    fn algorithm(&self) -> &'static SignatureAlgorithm {
        &rcgen::PKCS_ED25519
    }
}

struct Signer<'a> {
    key: &'a DeviceKey,
    public: Subject,
}

impl<'a> Signer<'a> {
    fn new(key: &'a DeviceKey) -> Self {
        Self { key, public: Subject(key.id()) }
    }
}

impl PublicKeyData for Signer<'_> {
    fn der_bytes(&self) -> &[u8] {
        self.public.der_bytes()
    }

    fn algorithm(&self) -> &'static SignatureAlgorithm {
        self.public.algorithm()
    }
}

impl SigningKey for Signer<'_> {
    fn sign(&self, message: &[u8]) -> Result<Vec<u8>, rcgen::Error> {
        Ok(self.key.sign(message).to_vec())
    }
}
