//! Who belongs to a collection: granting, inviting, revoking and retiring.

use std::collections::BTreeMap;

use bayou_certs::{CertId, Certificate, DeviceId, DeviceKey, Revocation, Rights, Terms};
use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use super::{Replica, Txn};
use crate::log::ids::{Position, hash_of};
use crate::log::op::{Draft, Op};
use crate::state::cell;
use crate::state::view::StateAt;
use crate::store::tables::{Retirement, local};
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
        let (snapshot, root) = (self.store.snapshot()?, self.root());
        self.store.guarded(|| {
            let state = StateAt::new(&snapshot.tables, &snapshot.meta, Position::END);
            let mut chains = vec![self.certificate().clone()];
            state.scan_tag(cell::CERTIFICATE, &mut |_, chain| {
                chains.extend(root.verify(chain));
                Ok(true)
            })?;
            for tip in &snapshot.meta.tips {
                chains.push(snapshot.tables.chain_of(root, tip.log)?);
            }
            // A device that was granted offline may be known only from those that it let in.
            let with_issuers = chains.into_iter().flat_map(|chain| {
                std::iter::successors(Some(chain), |chain| chain.parent().cloned())
            });
            let chains: BTreeMap<CertId, Certificate> =
                with_issuers.map(|chain| (chain.id(), chain)).collect();
            let member = |chain: Certificate| {
                Ok((
                    self.member(&chain, state.get(&cell::device(chain.device()))?.as_deref()),
                    chain,
                ))
            };
            let mut members = chains.into_values().map(member).collect::<Result<Vec<_>>>()?;
            members.sort_by_key(|(member, chain)| {
                (chain.issuers().len(), !member.primary, member.name.clone(), member.device)
            });
            Ok(members)
        })
    }

    fn member(&self, chain: &Certificate, presence: Option<&[u8]>) -> Member {
        let now_secs = self.device().host.wall_secs();
        let state = match presence {
            _ if self.revoked().set().check(chain).is_err() => MemberState::Revoked,
            Some(cell::RETIRED) => MemberState::Retired,
            _ if chain.expires().is_some_and(|end| end <= now_secs) => MemberState::Expired,
            Some(_) => MemberState::Active,
            None => MemberState::Granted,
        };
        Member {
            device: chain.device(),
            name: chain.name().map(String::from),
            rights: chain.rights(),
            delegate: chain.may_delegate(),
            issuer: Some(chain.issuer()).filter(|issuer| *issuer != self.root().key()),
            expires_at: chain.expires(),
            state,
            primary: self.primary() == Some(chain.device()),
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
        let now = self.store.snapshot()?;
        let presence = StateAt::new(&now.tables, &now.meta, Position::END)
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
        let chain = self.issue(device, terms, root_key)?;
        self.transact(|txn| txn.record_grant(&chain))?;
        Ok(chain)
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
        self.issue(DeviceKey::from_seed(self.device().host.random()).id(), terms, None)?;
        let secret = self.device().host.nonce();
        let Terms { rights, delegate, expires, name, .. } = terms.clone();
        self.transact(|txn| {
            txn.check_active()?;
            txn.save_invitation(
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
        let found = self.store.snapshot()?.tables.local.record(&invitation_key(secret))?;
        let Some(mut invitation): Option<Invitation> = found else { return Ok(None) };
        if self.device().host.wall_secs() > invitation.valid_until_secs {
            return Err(Error::unauthorized("the ticket has expired; ask for a new one"));
        }
        match &invitation.issued {
            Some((device, chain)) if *device == guest => {
                return Ok(Some(self.root().verify(chain)?));
            }
            Some(_) => {
                return Err(Error::unauthorized("the ticket was already used; ask for a new one"));
            }
            None => {}
        }
        let Invitation { rights, delegate, expires, .. } = invitation;
        let chain = self.issue(
            guest,
            &Terms { rights, delegate, expires, name: invitation.name.clone(), ..Terms::default() },
            None,
        )?;
        invitation.issued = Some((guest, ByteBuf::from(chain.bytes())));
        self.transact(|txn| {
            txn.save_invitation(secret, &invitation)?;
            txn.record_grant(&chain)
        })?;
        Ok(Some(chain))
    }

    /// Revokes every known certificate of `device` that the root key, if at hand, or this device may.
    pub fn revoke(&mut self, device: DeviceId, root_key: Option<DeviceKey>) -> Result<()> {
        let me = self.device();
        let root_key = root_key.or_else(|| me.host.root_key(self.id()));
        let mut targets: Vec<Certificate> =
            self.certificates()?.into_iter().map(|(_, chain)| chain).collect();
        targets.retain(|chain| chain.device() == device);
        if targets.is_empty() {
            return Err(Error::not_found(format!(
                "this replica knows no certificate of {device}; sync first"
            ))
            .because(Cause::UnknownDevice));
        }
        let (signer, signer_chain) =
            root_key.as_ref().map_or((&me.key, Some(self.certificate())), |key| (key, None));
        targets.retain(|chain| root_key.is_some() || chain.issuers().contains(&signer.id()));
        if targets.is_empty() {
            return Err(Error::unauthorized(format!(
                "right not held: only the root key, or a device above it in its chain, can revoke {device}"
            )));
        }
        let revocation = Revocation::issue(self.root(), signer, signer_chain, &targets)?;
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
        if self.primary() == Some(own.device())
            && revocation.voids(own)
            && self.revoked().set().check(own).is_ok()
        {
            return Err(Error::invalid(
                "this device is the primary, and revoking it would end all commits; hand the role over first, \
                 or revoke it from the device that takes over",
            ));
        }
        self.add_revocations(vec![revocation])
    }

    /// The caller has checked that `heir` can take charge.
    pub(crate) fn begin_retiring(&mut self, heir: DeviceId) -> Result<()> {
        self.transact(|txn| {
            if txn.layer.meta.retirement == Retirement::Active {
                txn.author(&[Draft::new(&Op::Retire)?])?;
                txn.layer.meta.retirement = Retirement::Leaving;
            }
            if txn.is_committing() { txn.hand_over(heir) } else { Ok(()) }
        })
    }

    /// Leaves for good, once `heir` holds everything and is not leaving too.
    pub(crate) fn finish_retiring(&mut self, heir: DeviceId) -> Result<()> {
        self.check_can_take_charge(heir)?;
        if self.primary() == Some(self.certificate().device()) {
            return Err(Error::failed(
                "this device became the primary while it was retiring; retire again",
            ));
        }
        self.transact(|txn| {
            txn.layer.meta.retirement = Retirement::Left;
            txn.changed = true;
            Ok(())
        })
    }
}

impl Txn<'_, '_> {
    fn record_grant(&mut self, chain: &Certificate) -> Result<()> {
        self.check_active()?;
        let is_renewal = self.layer.at(Position::END).get(&cell::device(chain.device()))?.is_some();
        if is_renewal && !self.is_committing() {
            return self.record_first(chain);
        }
        self.author(&[Draft::new(&Op::Grant { chain: chain.bytes() })?]).map(drop)
    }

    fn save_invitation(&mut self, secret: &[u8; 16], invitation: &Invitation) -> Result<()> {
        self.changed = true;
        self.layer.tables.local.put_record(&invitation_key(secret), invitation)
    }
}

/// Only the hash is stored, so a copy of the store lets nobody in.
fn invitation_key(secret: &[u8; 16]) -> Vec<u8> {
    [local::INVITE, &hash_of("bayou ticket", &[secret])].concat()
}
