//! A device's certificate with those above it, and the rules that link them.

use std::sync::Arc;
use std::{fmt, iter};

use crate::error::{Place, malformed};
use crate::text::{CERTIFICATE, CRL, Pem, encode_pem};
use crate::x509::read::{self, Signed};
use crate::x509::{Claims, Name, write};
use crate::{
    CertError, CertId, CertLabel, DeviceId, DeviceKey, RevocationSet, Rights, Root, Serial, Terms,
};

/// Certificates below the root. Bounds the work that a stranger can ask for.
pub(crate) const MAX_DEPTH: usize = 8;

/// A device's certificate with those above it, verified up to the collection's root. Cheap to clone.
///
/// It may since have expired or been revoked: ask [`Certificate::authorize`] before acting on it.
#[derive(Clone)]
pub struct Certificate(Arc<Verified>);

struct Verified {
    id: CertId,
    bytes: Vec<u8>,
    claims: Claims,
    parent: Option<Certificate>,
    root: Root,
}

impl Certificate {
    /// Reads a chain and verifies it against the root at its end, whichever collection that is.
    pub fn from_pem(bytes: &[u8]) -> Result<Self, CertError> {
        let pem = Pem::parse(bytes)?;
        if !pem.all(CRL).is_empty() {
            return Err(malformed("this is a revocation, not a device's certificate chain"));
        }
        let certificates = pem.all(CERTIFICATE);
        let (root, below) = certificates.split_last().ok_or_else(|| pem.missing(CERTIFICATE))?;
        let root = Root::from_der(root)?;
        if below.is_empty() {
            return Err(malformed("this is a root certificate alone, not a device's chain"));
        }
        root.verify(&below.concat())
    }

    /// The chain in PEM: leaf first, root last.
    pub fn to_pem(&self) -> String {
        let leaves = self.lineage().map(|chain| encode_pem(CERTIFICATE, chain.leaf_der()));
        leaves.chain([self.root().to_pem()]).collect()
    }

    /// The certificates in DER, leaf first and without the root, as [`Root::verify`] takes them.
    pub fn bytes(&self) -> &[u8] {
        &self.0.bytes
    }

    /// The id of these very bytes.
    pub fn id(&self) -> CertId {
        self.0.id
    }

    /// The device that the leaf is for.
    pub fn device(&self) -> DeviceId {
        self.0.claims.device
    }

    /// What the device may do.
    pub fn rights(&self) -> Rights {
        self.0.claims.terms.rights
    }

    /// Whether the device may pass rights on.
    pub fn may_delegate(&self) -> bool {
        self.0.claims.terms.delegate
    }

    /// The first second, in Unix time, at which the chain no longer holds.
    pub fn expires(&self) -> Option<u64> {
        self.0.claims.terms.expires
    }

    /// What the issuer called the device.
    pub fn name(&self) -> Option<&str> {
        self.0.claims.terms.name.as_deref()
    }

    /// The level that the collection had reached, as far as the leaf's issuer knew.
    pub fn level(&self) -> u8 {
        self.0.claims.terms.level
    }

    /// The leaf's serial number.
    pub fn serial(&self) -> Serial {
        self.0.claims.serial
    }

    /// The key that signed the leaf.
    pub fn issuer(&self) -> DeviceId {
        self.parent().map_or(self.root().key(), Self::device)
    }

    /// Every key that may revoke the leaf: its issuer first, the root key last.
    pub fn issuers(&self) -> Vec<DeviceId> {
        self.lineage().map(Self::issuer).collect()
    }

    /// The issuer's own chain, or none for a grant.
    pub fn parent(&self) -> Option<&Certificate> {
        self.0.parent.as_ref()
    }

    /// The root that the chain was verified against.
    pub fn root(&self) -> &Root {
        &self.0.root
    }

    /// Passes some of these rights on to `device`. Terms with no expiry inherit this chain's.
    pub fn delegate(
        &self,
        holder: &DeviceKey,
        device: DeviceId,
        terms: &Terms,
    ) -> Result<Certificate, CertError> {
        self.delegate_with_nonce(holder, device, terms, random_nonce()?)
    }

    /// As [`Certificate::delegate`], but repeatable: delegating again after a revocation needs a new
    /// nonce.
    pub fn delegate_with_nonce(
        &self,
        holder: &DeviceKey,
        device: DeviceId,
        terms: &Terms,
        nonce: [u8; 8],
    ) -> Result<Certificate, CertError> {
        let terms = Terms { expires: terms.expires.or(self.expires()), ..terms.clone() };
        self.as_issuer().issue(holder, device, &terms, nonce)
    }

    /// The bytes of a delegation on exactly these terms, allowed or not.
    #[cfg(any(test, feature = "testing"))]
    #[doc(hidden)]
    pub fn delegate_unchecked(
        &self,
        holder: &DeviceKey,
        device: DeviceId,
        terms: &Terms,
    ) -> Vec<u8> {
        let issuer = self.as_issuer();
        let der = write::certificate(&issuer.claims(device, terms, [0; 8]), &issuer.name(), holder);
        [&der.expect("the terms fit in a certificate"), self.bytes()].concat()
    }

    /// Checks that the chain is `device`'s, is neither revoked nor expired, and gives `needed`.
    ///
    /// The caller must already know that it is dealing with the holder of `device`'s key.
    pub fn authorize(
        &self,
        device: DeviceId,
        needed: Rights,
        now_secs: u64,
        revoked: &RevocationSet,
    ) -> Result<(), CertError> {
        self.check_holder(device)?;
        revoked.check(self)?;
        // The highest expired certificate is the one to renew first.
        let expired = self.lineage().enumerate().filter_map(|(index, chain)| {
            chain.expires().filter(|&at_secs| at_secs <= now_secs).map(|at_secs| (index, at_secs))
        });
        if let Some((index, at_secs)) = expired.last() {
            return Err(CertError::Expired { cert: self.label(index), at_secs });
        }
        if !self.rights().contains(needed) {
            return Err(CertError::RightNotHeld {
                cert: self.label(0),
                held: self.rights(),
                needed,
            });
        }
        Ok(())
    }

    pub(crate) fn verify(root: &Root, mut bytes: &[u8]) -> Result<Self, CertError> {
        let mut certificates = Vec::new();
        while !bytes.is_empty() {
            let number = certificates.len() + 1;
            let (signed, rest) = Signed::split(bytes)
                .map_err(|fault| malformed(format!("certificate {number} of the chain {fault}")))?;
            if number > MAX_DEPTH {
                return Err(CertError::TooDeep);
            }
            certificates.push(signed);
            bytes = rest;
        }
        let depth = certificates.len();
        let mut chain = None;
        for (index, signed) in certificates.into_iter().enumerate().rev() {
            let issuer = Issuer { root, chain: chain.as_ref() };
            chain = Some(issuer.extend(signed, Place { index, depth })?);
        }
        chain.ok_or_else(|| malformed("the chain holds no certificate"))
    }

    /// This chain, then its issuer's, and so on up to the grant.
    pub(crate) fn lineage(&self) -> impl Iterator<Item = &Certificate> {
        iter::successors(Some(self), |chain| chain.parent())
    }

    /// Names the certificate `index` steps above the leaf.
    pub(crate) fn label(&self, index: usize) -> CertLabel {
        let chain = self.lineage().nth(index).expect("the index came from this chain");
        CertLabel::new(chain.device(), chain.name(), Place { index, depth: self.lineage().count() })
    }

    pub(crate) fn as_issuer(&self) -> Issuer<'_> {
        Issuer { root: self.root(), chain: Some(self) }
    }

    fn check_holder(&self, presenter: DeviceId) -> Result<(), CertError> {
        if presenter != self.device() {
            return Err(CertError::WrongDevice { cert: self.label(0), presenter });
        }
        Ok(())
    }

    fn leaf_der(&self) -> &[u8] {
        &self.bytes()[..self.bytes().len() - self.parent().map_or(0, |parent| parent.bytes().len())]
    }
}

impl PartialEq for Certificate {
    fn eq(&self, other: &Self) -> bool {
        self.id() == other.id()
    }
}

impl Eq for Certificate {}

impl fmt::Debug for Certificate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_list().entries(self.lineage().map(|chain| &chain.0.claims)).finish()
    }
}

/// Whoever signs a certificate or a revocation: the holder of `chain`, or else the root key.
#[derive(Clone, Copy)]
pub(crate) struct Issuer<'a> {
    pub(crate) root: &'a Root,
    pub(crate) chain: Option<&'a Certificate>,
}

impl Issuer<'_> {
    pub(crate) fn key(self) -> DeviceId {
        self.chain.map_or(self.root.key(), Certificate::device)
    }

    pub(crate) fn name(self) -> Name {
        self.chain.map_or_else(|| Name::of_root(self.root.name()), |chain| chain.0.claims.subject())
    }

    pub(crate) fn check_key(self, key: &DeviceKey) -> Result<(), CertError> {
        match self.chain {
            Some(chain) => chain.check_holder(key.id()),
            None if key.id() == self.key() => Ok(()),
            None => Err(CertError::WrongRootKey { found: key.id(), expected: self.key() }),
        }
    }

    pub(crate) fn claims(self, device: DeviceId, terms: &Terms, nonce: [u8; 8]) -> Claims {
        Claims::new(self.root.collection(), &self.id(), device, terms.clone(), nonce)
    }

    /// Signs a certificate and then judges it as a peer would, so that the rules exist only once.
    pub(crate) fn issue(
        self,
        key: &DeviceKey,
        device: DeviceId,
        terms: &Terms,
        nonce: [u8; 8],
    ) -> Result<Certificate, CertError> {
        self.check_key(key)?;
        let depth = 1 + self.chain.map_or(0, |chain| chain.lineage().count());
        if depth > MAX_DEPTH {
            return Err(CertError::TooDeep);
        }
        let der =
            write::certificate(&self.claims(device.usable()?, terms, nonce), &self.name(), key)?;
        self.extend(Signed::whole(&der).map_err(malformed)?, Place { index: 0, depth })
    }

    fn id(self) -> [u8; 32] {
        self.chain.map_or(*self.root.collection().as_bytes(), |chain| *chain.id().as_bytes())
    }

    /// Adds one certificate below this issuer. Every `Certificate` is made here.
    fn extend(self, signed: Signed<'_>, place: Place) -> Result<Certificate, CertError> {
        let (claims, issuer_name) =
            read::certificate(signed).map_err(|fault| malformed(format!("{place} {fault}")))?;
        let cert = || CertLabel::new(claims.device, claims.terms.name.as_deref(), place);
        let (found, expected) = (claims.collection, self.root.collection());
        if found != expected {
            return Err(CertError::WrongCollection { cert: cert(), found, expected });
        }
        if !signed.is_by(self.key()) {
            return Err(CertError::BadSignature { what: cert().to_string(), signer: self.key() });
        }
        if issuer_name != self.name() || claims.serial != claims.derive_serial(&self.id()) {
            return Err(CertError::BrokenLink { cert: cert() });
        }
        if let Some(parent) = self.chain {
            check_narrowing(parent, &claims, place)?;
        }
        let bytes = [signed.der, self.chain.map_or(&[], Certificate::bytes)].concat();
        let (parent, root) = (self.chain.cloned(), self.root.clone());
        Ok(Certificate(Arc::new(Verified { id: CertId::of(&bytes), bytes, claims, parent, root })))
    }
}

fn check_narrowing(parent: &Certificate, claims: &Claims, place: Place) -> Result<(), CertError> {
    let terms = &claims.terms;
    let cert = || CertLabel::new(claims.device, terms.name.as_deref(), place);
    if !parent.may_delegate() {
        let place = Place { index: place.index + 1, ..place };
        let cert = CertLabel::new(parent.device(), parent.name(), place);
        return Err(CertError::MayNotDelegate { cert });
    }
    let (held, claimed) = (parent.rights(), terms.rights);
    if !held.contains(claimed) {
        return Err(CertError::WidensRights { cert: cert(), held, claimed });
    }
    match parent.expires() {
        Some(limit_secs) if terms.expires.is_none_or(|secs| secs > limit_secs) => {
            Err(CertError::WidensLifetime { cert: cert(), limit_secs })
        }
        _ => Ok(()),
    }
}

pub(crate) fn random_nonce() -> Result<[u8; 8], CertError> {
    let nonce = getrandom::u64().map_err(|error| CertError::NoRandomness(error.to_string()))?;
    Ok(nonce.to_be_bytes())
}
