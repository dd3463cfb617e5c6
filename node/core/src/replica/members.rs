//! Who belongs to a collection: granting, inviting, revoking and retiring.

use std::collections::BTreeMap;

use bayou_certs::{CertId, Certificate, DeviceId, DeviceKey, Revocation, Rights, Terms};
use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use super::handle::Replica;
use super::txn::Txn;
use crate::contents::Retirement;
use crate::log::ids::{Position, hash_of};
use crate::log::op::{Draft, Op};
use crate::state::cell;
use crate::store::names::local;
use crate::{Cause, Error, Result};

/// One certificate of one device.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[non_exhaustive]
pub struct Member {
    /// The device.
    pub device: DeviceId,
    /// The name that its issuer gave it.
    pub name: Option<String>,
    /// What it may do.
    pub rights: Rights,
    /// Whether it may let others in.
    pub delegate: bool,
    /// The device that let it in, or `None` for the root key.
    pub issuer: Option<DeviceId>,
    /// When the certificate ends, in seconds since 1970.
    pub expires_at: Option<u64>,
    /// Where it stands.
    pub state: MemberState,
    /// Whether it is the primary.
    pub primary: bool,
}

/// Where a member stands.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum MemberState {
    /// It has a certificate, but this replica has not seen it join.
    Granted,
    /// It has joined.
    Active,
    /// It has left.
    Retired,
    /// Its certificate has run out, by this device's clock.
    Expired,
    /// Its certificate, or one above it, was revoked.
    Revoked,
}

/// A ticket that this device handed out.
#[derive(Serialize, Deserialize)]
struct Invitation {
    rights: Rights,
    delegate: bool,
    expires: Option<u64>,
    name: Option<String>,
    valid_until_secs: u64,
    /// Kept so that the same device can ask again if the answer was lost.
    issued: Option<(DeviceId, ByteBuf)>,
}

impl Replica {
    /// Every certificate that this replica knows of.
    pub fn members(&self) -> Result<Vec<Member>> {
        Ok(self.certificates()?.into_iter().map(|(member, _)| member).collect())
    }

    fn certificates(&self) -> Result<Vec<(Member, Certificate)>> {
        self.read(|now| {
            let (state, root) = (now.state.at(Position::END), self.root());
            let mut certificates = vec![self.certificate().clone()];
            state.scan_tag(cell::CERTIFICATE, &mut |_, certificate| {
                certificates.extend(root.verify(certificate));
                Ok(true)
            })?;
            for tip in now.pending.backlog().tips() {
                certificates.push(now.certificate_of(tip.log)?);
            }
            // A device that was granted offline may be known only from those that it let in.
            let with_issuers = certificates.into_iter().flat_map(|certificate| {
                std::iter::successors(Some(certificate), |certificate| {
                    certificate.parent().cloned()
                })
            });
            let certificates: BTreeMap<CertId, Certificate> =
                with_issuers.map(|certificate| (certificate.id(), certificate)).collect();
            let member = |certificate: Certificate| {
                Ok((
                    self.member(
                        &certificate,
                        state.get(&cell::device(certificate.device()))?.as_deref(),
                    ),
                    certificate,
                ))
            };
            let mut members = certificates.into_values().map(member).collect::<Result<Vec<_>>>()?;
            members.sort_by_key(|(member, certificate)| {
                (certificate.issuers().len(), !member.primary, member.name.clone(), member.device)
            });
            Ok(members)
        })
    }

    fn member(&self, certificate: &Certificate, presence: Option<&[u8]>) -> Member {
        let now_secs = self.host().wall_secs();
        let state = match presence {
            _ if self.revoked().set().check(certificate).is_err() => MemberState::Revoked,
            Some(cell::RETIRED) => MemberState::Retired,
            _ if certificate.expires().is_some_and(|end| end <= now_secs) => MemberState::Expired,
            Some(_) => MemberState::Active,
            None => MemberState::Granted,
        };
        Member {
            device: certificate.device(),
            name: certificate.name().map(String::from),
            rights: certificate.rights(),
            delegate: certificate.may_delegate(),
            issuer: Some(certificate.issuer()).filter(|issuer| *issuer != self.root().key()),
            expires_at: certificate.expires(),
            state,
            primary: self.primary() == Some(certificate.device()),
        }
    }

    /// The devices that may hold a replica today.
    pub(crate) fn servers(&self) -> Result<Vec<DeviceId>> {
        let serves = |member: &Member| {
            member.rights.contains(Rights::SERVER)
                && matches!(member.state, MemberState::Granted | MemberState::Active)
        };
        Ok(self.members()?.into_iter().filter(serves).map(|member| member.device).collect())
    }

    /// Whether the primary has retired or been revoked, so that only a take-over helps.
    pub(crate) fn is_primary_gone(&self) -> Result<bool> {
        let Some(primary) = self.primary() else { return Ok(false) };
        let presence = self
            .moment()?
            .state
            .at(Position::END)
            .get(&cell::device(primary))?
            .map(|state| state.to_vec());
        // Listing the members checks every certificate, so it is left out where nothing can be amiss.
        if presence.as_deref() != Some(cell::RETIRED)
            && self.revoked().apart_from(&[]).next().is_none()
        {
            return Ok(false);
        }
        let own: Vec<_> = self.members()?.into_iter().filter(|member| member.primary).collect();
        let has_left =
            |member: &Member| matches!(member.state, MemberState::Retired | MemberState::Revoked);
        Ok(!own.is_empty() && own.iter().all(has_left))
    }

    pub(crate) fn check_can_take_charge(&self, device: DeviceId) -> Result<()> {
        if self.servers()?.contains(&device) {
            return Ok(());
        }
        Err(Error::unauthorized(format!(
            "{device} is not known here as a member with the `server` right that has not retired, expired or been revoked"
        )))
    }

    /// Issues and records a grant if the root key is at hand, and otherwise a delegation.
    pub fn grant(
        &mut self,
        device: DeviceId,
        terms: &Terms,
        root_key: Option<DeviceKey>,
    ) -> Result<Certificate> {
        let certificate = self.issue(device, terms, root_key)?;
        self.transact(|txn| record_grant(txn, &certificate))?;
        Ok(certificate)
    }

    fn issue(
        &self,
        device: DeviceId,
        terms: &Terms,
        root_key: Option<DeviceKey>,
    ) -> Result<Certificate> {
        let (me, own) = (self.device(), self.certificate());
        let terms = &Terms { level: self.level().number(), ..terms.clone() };
        if let Some(root_key) = root_key.or_else(|| me.host.root_key(self.id())) {
            return Ok(self.root().grant_with_nonce(&root_key, device, terms, me.host.nonce())?);
        }
        own.authorize(own.device(), own.rights(), me.host.wall_secs(), self.revoked().set())?;
        Ok(own.delegate_with_nonce(&me.key, device, terms, me.host.nonce())?)
    }

    /// Gives a secret that one device can trade for a certificate, until `valid_until_secs`.
    pub fn invite(&mut self, terms: &Terms, valid_until_secs: u64) -> Result<[u8; 16]> {
        // Better refused now than when the guest arrives.
        self.issue(DeviceKey::from_seed(self.host().random()).id(), terms, None)?;
        let secret = self.host().nonce();
        let Terms { rights, delegate, expires, name, .. } = terms.clone();
        self.transact(|txn| {
            txn.data().own.check_active()?;
            save_invitation(
                txn,
                &secret,
                &Invitation { rights, delegate, expires, name, valid_until_secs, issued: None },
            )
        })?;
        Ok(secret)
    }

    /// Trades a secret for a certificate. Gives `None` if the secret is not one of this replica's.
    pub(crate) fn redeem(
        &mut self,
        secret: &[u8; 16],
        guest: DeviceId,
    ) -> Result<Option<Certificate>> {
        let found = self.moment()?.local.record(&invitation_key(secret))?;
        let Some(mut invitation): Option<Invitation> = found else { return Ok(None) };
        if self.host().wall_secs() > invitation.valid_until_secs {
            return Err(Error::unauthorized("the ticket has expired; ask for a new one"));
        }
        match &invitation.issued {
            Some((device, certificate)) if *device == guest => {
                return Ok(Some(self.root().verify(certificate)?));
            }
            Some(_) => {
                return Err(Error::unauthorized("the ticket was already used; ask for a new one"));
            }
            None => {}
        }
        let Invitation { rights, delegate, expires, .. } = invitation;
        let certificate = self.issue(
            guest,
            &Terms { rights, delegate, expires, name: invitation.name.clone(), ..Terms::default() },
            None,
        )?;
        invitation.issued = Some((guest, ByteBuf::from(certificate.bytes())));
        self.transact(|txn| {
            save_invitation(txn, secret, &invitation)?;
            record_grant(txn, &certificate)
        })?;
        Ok(Some(certificate))
    }

    /// Revokes every known certificate of `device` that the root key, if at hand, or this device may.
    pub fn revoke(&mut self, device: DeviceId, root_key: Option<DeviceKey>) -> Result<()> {
        let me = self.device();
        let root_key = root_key.or_else(|| me.host.root_key(self.id()));
        let mut targets: Vec<Certificate> =
            self.certificates()?.into_iter().map(|(_, certificate)| certificate).collect();
        targets.retain(|certificate| certificate.device() == device);
        if targets.is_empty() {
            return Err(Error::not_found(format!(
                "this replica knows no certificate of {device}; sync first"
            ))
            .because(Cause::UnknownDevice));
        }
        let (signer, signers) =
            root_key.as_ref().map_or((&me.key, Some(self.certificate())), |key| (key, None));
        targets.retain(|certificate| {
            root_key.is_some() || certificate.issuers().contains(&signer.id())
        });
        if targets.is_empty() {
            return Err(Error::unauthorized(format!(
                "right not held: only the root key, or a device above it in its chain, can revoke {device}"
            )));
        }
        let revocation = Revocation::issue(self.root(), signer, signers, &targets)?;
        let own = self.certificate();
        if device != own.device()
            && revocation.voids(own)
            && self.revoked().set().check(own).is_ok()
        {
            return Err(Error::invalid(format!(
                "this device was let in through {device}, and would be cut off with it, for good; first give it a \
                 certificate of its own from the root key, and join with that"
            )).because(Cause::RevokesOwnIssuer));
        }
        self.publish_revocation(revocation)
    }

    /// Takes a revocation from this device's operator, unless it would leave no primary that counts.
    pub fn publish_revocation(&mut self, revocation: Revocation) -> Result<()> {
        let own = self.certificate();
        if self.is_primary() && revocation.voids(own) && self.revoked().set().check(own).is_ok() {
            return Err(Error::invalid(
                "this device is the primary, and revoking it would end all commits; hand the role over first, \
                 or revoke it from the device that takes over",
            ));
        }
        self.add_revocations(vec![revocation])
    }

    /// Every revocation that this replica knows, encoded.
    pub fn revocations(&self) -> Vec<Vec<u8>> {
        self.revoked().apart_from(&[]).map(|revocation| revocation.bytes().to_vec()).collect()
    }

    /// Takes revocations, whoever carried them. Every uncommitted write that they cover is denied.
    pub fn add_revocations(&mut self, mut revocations: Vec<Revocation>) -> Result<()> {
        if self.has_left() {
            return Err(Error::unauthorized(
                "this device has retired from the collection, so no sync would carry a revocation from here; \
                 revoke on a member, with the root key if need be",
            ));
        }
        revocations.retain(|revocation| !self.revoked().contains(revocation));
        for revocation in &revocations {
            Revocation::verify(self.root(), revocation.bytes())
                .map_err(|error| Error::from(error).at("the revocation"))?;
        }
        if revocations.is_empty() { Ok(()) } else { self.transact(|txn| txn.revoke(revocations)) }
    }

    /// The caller has checked that `heir` can take charge.
    pub(crate) fn begin_retiring(&mut self, heir: DeviceId) -> Result<()> {
        self.transact(|txn| {
            if txn.data().own.is_active() {
                txn.author(&[Draft::new(&Op::Retire)?])?;
                txn.data().own.retirement = Retirement::Leaving;
            }
            if txn.is_committing() { txn.hand_over(heir) } else { Ok(()) }
        })
    }

    /// Leaves for good, once `heir` holds everything and is not leaving too.
    pub(crate) fn finish_retiring(&mut self, heir: DeviceId) -> Result<()> {
        self.check_can_take_charge(heir)?;
        if self.is_primary() {
            return Err(Error::failed(
                "this device became the primary while it was retiring; retire again",
            ));
        }
        self.transact(|txn| {
            txn.data().own.retirement = Retirement::Left;
            Ok(())
        })
    }
}

fn record_grant(txn: &mut Txn, certificate: &Certificate) -> Result<()> {
    txn.data().own.check_active()?;
    if txn.data().state.has(&cell::device(certificate.device()))? && !txn.is_committing() {
        return txn.record_renewal(certificate);
    }
    txn.author(&[Draft::new(&Op::Grant { certificate: certificate.bytes() })?]).map(drop)
}

fn save_invitation(txn: &mut Txn, secret: &[u8; 16], invitation: &Invitation) -> Result<()> {
    txn.data().local.put_record(&invitation_key(secret), invitation)
}

/// Only the hash is stored, so a copy of the store lets nobody in.
fn invitation_key(secret: &[u8; 16]) -> Vec<u8> {
    [local::INVITE, &hash_of("bayou ticket", &[secret])].concat()
}
