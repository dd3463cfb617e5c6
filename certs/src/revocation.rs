//! Voiding certificates, and with them everything delegated below.

use std::collections::BTreeSet;
use std::fmt;
use std::sync::Arc;

use crate::certificate::Issuer;
use crate::error::malformed;
use crate::text::{CERTIFICATE, CRL, Pem, encode_pem};
use crate::x509::read::{self, Signed};
use crate::x509::{key_identifier, write};
use crate::{CertError, Certificate, DeviceId, DeviceKey, Root, Serial};

/// Certificates in one revocation. Keeps it, with its signer's chain, under 64 KiB.
const MAX_TARGETS: usize = 1024;

/// A verified X.509 CRL, with the chain of its signer unless that is the root key. Cheap to clone.
///
/// It counts against a certificate that it lists only if the signer's key stands above that
/// certificate, and then for ever, whatever becomes of the signer.
#[derive(Clone)]
pub struct Revocation(Arc<Verified>);

struct Verified {
    bytes: Vec<u8>,
    serials: Vec<Serial>,
    signer_chain: Option<Certificate>,
    root: Root,
}

impl Revocation {
    /// Revokes the leaf of each target. With no `signer_chain`, `signer` must be the root key.
    ///
    /// The same signer and targets, in any order, give the same bytes.
    pub fn issue(
        root: &Root,
        signer: &DeviceKey,
        signer_chain: Option<&Certificate>,
        targets: &[Certificate],
    ) -> Result<Self, CertError> {
        let expected = root.collection();
        if let Some(chain) = targets.iter().chain(signer_chain).find(|chain| chain.root() != root) {
            let found = chain.root().collection();
            return Err(CertError::WrongCollection { cert: chain.label(0), found, expected });
        }
        let issuer = Issuer { root, chain: signer_chain };
        issuer.check_key(signer)?;
        if let Some(target) = targets.iter().find(|chain| !chain.issuers().contains(&signer.id())) {
            return Err(CertError::NotAbove { cert: target.label(0), signer: signer.id() });
        }
        let serials =
            Vec::from_iter(targets.iter().map(Certificate::serial).collect::<BTreeSet<_>>());
        check_count(serials.len())?;
        let crl = write::crl(&serials, &issuer.name(), signer)?;
        Self::verify(root, &[&crl[..], signer_chain.map_or(&[], Certificate::bytes)].concat())
    }

    /// Checks the form and signatures of [`Revocation::bytes`], and that the signer may delegate.
    pub fn verify(root: &Root, bytes: &[u8]) -> Result<Self, CertError> {
        let unreadable = |fault| malformed(format!("the revocation {fault}"));
        let (signed, chain_bytes) = Signed::split(bytes).map_err(unreadable)?;
        let crl = read::crl(signed).map_err(unreadable)?;
        check_count(crl.serials.len())?;
        let signer_chain =
            (!chain_bytes.is_empty()).then(|| root.verify(chain_bytes)).transpose()?;
        let issuer = Issuer { root, chain: signer_chain.as_ref() };
        let names_issuer =
            crl.issuer == issuer.name() && crl.key_identifier == key_identifier(issuer.key());
        if !names_issuer && signer_chain.is_none() {
            return Err(CertError::ForeignRevocation { expected: root.collection() });
        }
        if !names_issuer || !signed.is_by(issuer.key()) {
            let what = "the revocation".to_owned();
            return Err(CertError::BadSignature { what, signer: issuer.key() });
        }
        if let Some(chain) = signer_chain.as_ref().filter(|chain| !chain.may_delegate()) {
            return Err(CertError::MayNotDelegate { cert: chain.label(0) });
        }
        let (bytes, root) = (bytes.to_vec(), root.clone());
        Ok(Self(Arc::new(Verified { bytes, serials: crl.serials, signer_chain, root })))
    }

    /// Reads and verifies what [`Revocation::to_pem`] wrote. The root at the end may be left out.
    pub fn from_pem(root: &Root, bytes: &[u8]) -> Result<Self, CertError> {
        let pem = Pem::parse(bytes)?;
        let crl = pem.one(CRL)?;
        let mut certificates = pem.all(CERTIFICATE);
        if let Some(Ok(enclosed)) = certificates.last().map(|der| Root::from_der(der)) {
            if enclosed != *root {
                return Err(CertError::ForeignRevocation { expected: root.collection() });
            }
            certificates.pop();
        }
        Self::verify(root, &[crl, &certificates.concat()].concat())
    }

    /// The CRL, the signer's chain and the root, in PEM.
    pub fn to_pem(&self) -> String {
        let chain_length = self.signer_chain().map_or(0, |chain| chain.bytes().len());
        let crl = &self.bytes()[..self.bytes().len() - chain_length];
        let signer = self.signer_chain().map_or_else(|| self.0.root.to_pem(), Certificate::to_pem);
        encode_pem(CRL, crl) + &signer
    }

    /// The CRL in DER, followed by the signer's [`Certificate::bytes`].
    pub fn bytes(&self) -> &[u8] {
        &self.0.bytes
    }

    /// A hash of [`Revocation::bytes`].
    pub fn id(&self) -> [u8; 32] {
        blake3::derive_key("bayou revocation id v1", self.bytes())
    }

    /// The key that signed it.
    pub fn signer(&self) -> DeviceId {
        self.signer_chain().map_or(self.0.root.key(), Certificate::device)
    }

    /// The signer's chain, or none for the root key.
    pub fn signer_chain(&self) -> Option<&Certificate> {
        self.0.signer_chain.as_ref()
    }

    /// The serial numbers that it lists.
    pub fn serials(&self) -> &[Serial] {
        &self.0.serials
    }

    /// Whether it voids `chain`, by its leaf or by a certificate above.
    pub fn voids(&self, chain: &Certificate) -> bool {
        let listed = |serial, key| key == self.signer() && self.serials().contains(&serial);
        find_revoked(chain, listed).is_some()
    }
}

impl PartialEq for Revocation {
    fn eq(&self, other: &Self) -> bool {
        self.bytes() == other.bytes()
    }
}

impl Eq for Revocation {}

impl fmt::Debug for Revocation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Revocation({} certificates, by {})", self.serials().len(), self.signer())
    }
}

/// The revocations heard of so far. It only grows, and the order of arrival does not matter.
#[derive(Clone, Debug, Default)]
pub struct RevocationSet(BTreeSet<(Serial, DeviceId)>);

impl RevocationSet {
    /// Adds a revocation. Adding it again changes nothing.
    pub fn insert(&mut self, revocation: &Revocation) {
        self.0.extend(revocation.serials().iter().map(|&serial| (serial, revocation.signer())));
    }

    /// Fails if any certificate in `chain` was revoked by a key above it.
    pub fn check(&self, chain: &Certificate) -> Result<(), CertError> {
        match find_revoked(chain, |serial, key| self.0.contains(&(serial, key))) {
            Some((index, by)) => Err(CertError::Revoked { cert: chain.label(index), by }),
            None => Ok(()),
        }
    }
}

/// Finds the certificate nearest the leaf that a key above it has listed, and that key.
fn find_revoked(
    chain: &Certificate,
    listed: impl Fn(Serial, DeviceId) -> bool,
) -> Option<(usize, DeviceId)> {
    chain.lineage().enumerate().find_map(|(index, link)| {
        let by = link.lineage().map(Certificate::issuer).find(|&key| listed(link.serial(), key))?;
        Some((index, by))
    })
}

fn check_count(count: usize) -> Result<(), CertError> {
    if !(1..=MAX_TARGETS).contains(&count) {
        let limits = format!("a revocation lists 1 to {MAX_TARGETS} certificates");
        return Err(malformed(format!("{limits}, not {count}")));
    }
    Ok(())
}
