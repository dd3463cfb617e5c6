//! The certificate that a collection is founded on.

use std::fmt;
use std::sync::Arc;

use crate::certificate::{Issuer, random_nonce};
use crate::error::malformed;
use crate::terms::validate_name;
use crate::text::{CERTIFICATE, Pem, encode_pem};
use crate::x509::read::{self, Signed};
use crate::x509::write;
use crate::{CertError, Certificate, CollectionId, DeviceId, DeviceKey, Terms};

/// A collection's root certificate, with its own signature checked. Cheap to clone.
#[derive(Clone, PartialEq, Eq)]
pub struct Root(Arc<Parsed>);

#[derive(PartialEq, Eq)]
struct Parsed {
    collection: CollectionId,
    key: DeviceId,
    name: String,
    der: Vec<u8>,
}

impl Root {
    /// Founds a collection. The same key and name always give the same one.
    pub fn create(key: &DeviceKey, name: &str) -> Result<Self, CertError> {
        validate_name(name)?;
        Self::from_der(&write::root(key, name)?)
    }

    /// Reads what [`Root::der`] gave.
    pub fn from_der(der: &[u8]) -> Result<Self, CertError> {
        let unreadable = |fault| malformed(format!("the certificate given as the root {fault}"));
        let signed = Signed::whole(der).map_err(unreadable)?;
        let (key, name) = read::root(signed).map_err(unreadable)?;
        if !signed.is_by(key) {
            let what = format!("the root certificate of {name:?}");
            return Err(CertError::BadSignature { what, signer: key });
        }
        let collection = CollectionId::from_bytes(blake3::hash(der).into());
        Ok(Self(Arc::new(Parsed { collection, key, name, der: der.to_vec() })))
    }

    /// Reads the last certificate of a file, so a chain or a revocation will do as well.
    pub fn from_pem(bytes: &[u8]) -> Result<Self, CertError> {
        let pem = Pem::parse(bytes)?;
        Self::from_der(pem.all(CERTIFICATE).last().ok_or_else(|| pem.missing(CERTIFICATE))?)
    }

    /// The certificate in DER.
    pub fn der(&self) -> &[u8] {
        &self.0.der
    }

    /// The certificate in PEM.
    pub fn to_pem(&self) -> String {
        encode_pem(CERTIFICATE, self.der())
    }

    /// The collection's id.
    pub fn collection(&self) -> CollectionId {
        self.0.collection
    }

    /// The collection's name.
    pub fn name(&self) -> &str {
        &self.0.name
    }

    /// The public half of the root key.
    pub fn key(&self) -> DeviceId {
        self.0.key
    }

    /// Makes `device` a member. Each call gives a distinct certificate.
    pub fn grant(
        &self,
        root_key: &DeviceKey,
        device: DeviceId,
        terms: &Terms,
    ) -> Result<Certificate, CertError> {
        self.grant_with_nonce(root_key, device, terms, random_nonce()?)
    }

    /// As [`Root::grant`], but repeatable: granting again after a revocation needs a new nonce.
    pub fn grant_with_nonce(
        &self,
        root_key: &DeviceKey,
        device: DeviceId,
        terms: &Terms,
        nonce: [u8; 8],
    ) -> Result<Certificate, CertError> {
        Issuer { root: self, chain: None }.issue(root_key, device, terms, nonce)
    }

    /// Checks everything about [`Certificate::bytes`] that cannot change: form, signatures, collection,
    /// depth, and that each delegation was allowed and only narrows.
    ///
    /// Expiry and revocation are left to [`Certificate::authorize`].
    pub fn verify(&self, chain_bytes: &[u8]) -> Result<Certificate, CertError> {
        Certificate::verify(self, chain_bytes)
    }
}

impl fmt::Debug for Root {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Root({:?}, {})", self.name(), self.collection())
    }
}
