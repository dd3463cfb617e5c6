//! Lets a write outlive the certificate that it was signed under, if its device has been renewed.
//!
//! The primary must know the new certificate before it judges the old writes. So a renewal is
//! recorded in a run with the lowest stamp there is, which every sync and bundle sends first.

use std::collections::{BTreeMap, BTreeSet};

use bayou_certs::{CertError, CertId, Certificate, DeviceId, Rights};

use super::Txn;
use crate::Result;
use crate::log::ids::Position;
use crate::log::op::{Draft, Op};
use crate::log::run::Run;
use crate::state::cell;

/// What one transaction knows of devices with more than one certificate.
#[derive(Default)]
pub(super) struct Renewals {
    /// The certificate of whoever delivers the runs.
    courier: Option<Certificate>,
    recorded: BTreeSet<CertId>,
    /// What each device's valid certificates in the committed state give it.
    rights: BTreeMap<DeviceId, Option<Rights>>,
}

impl Renewals {
    /// Call this when `run` has committed, since it may have brought a certificate.
    pub(super) fn note_commit(&mut self, run: &Run) {
        let grants = |index| matches!(run.op(index), Ok(Op::Grant { .. }));
        if !self.rights.is_empty() && (run.opening().is_some() || (0..run.len()).any(grants)) {
            self.rights.clear();
        }
    }
}

impl Txn<'_, '_> {
    /// Says who delivers the runs of this transaction. The caller has checked the certificate.
    pub(crate) fn set_courier(&mut self, chain: &Certificate) {
        self.renewals.courier = Some(chain.clone());
    }

    /// Called before a run under `old` is taken. Records any other certificate of that device that is at
    /// hand, for a client, a release 1 peer or a rebuilt store, which record none themselves.
    pub(super) fn record_renewals_of(&mut self, old: &Certificate) -> Result<()> {
        if old.expires().is_none() {
            return Ok(());
        }
        let at_hand = self.renewals.courier.iter().chain([&self.context.chain]);
        let newer = at_hand.filter(|chain| chain.device() == old.device() && outlasts(chain, old));
        Vec::from_iter(newer.cloned()).iter().try_for_each(|chain| self.record_renewal(chain))
    }

    /// Records a certificate ahead of every tentative write, unless it is recorded.
    pub(super) fn record_renewal(&mut self, chain: &Certificate) -> Result<()> {
        if !self.renewals.recorded.insert(chain.id())
            || self.layer.at(Position::END).get(&cell::certificate(chain.id()))?.is_some()
            || self.check_may_sign(Rights::SERVER).is_err()
        {
            return Ok(());
        }
        self.record_first(chain)
    }

    pub(super) fn record_first(&mut self, chain: &Certificate) -> Result<()> {
        self.author_first(&[Draft::new(&Op::Grant { chain: chain.bytes() })?])
    }

    /// What the author of a log under `chain` may do now that it commits, or why it may do nothing.
    pub(super) fn rights_at_commit(
        &mut self,
        chain: &Certificate,
    ) -> Result<Result<Rights, String>> {
        let (now_secs, rights) = (self.host().wall_secs(), chain.rights());
        let expiry =
            match chain.authorize(chain.device(), rights, now_secs, self.memory.revoked.set()) {
                Ok(()) => return Ok(Ok(rights)),
                // A revoked chain is refused as such, whether or not it has expired too.
                Err(error @ CertError::Expired { .. }) => error,
                Err(error) => return Ok(Err(error.to_string())),
            };
        let renewed = self.valid_rights_of(chain.device(), now_secs)?;
        if renewed.is_some_and(|renewed| renewed.contains(rights))
            || self.spare_for_clock(now_secs, chain.expires().unwrap_or(0))?
        {
            return Ok(Ok(rights));
        }
        Ok(renewed.ok_or_else(|| expiry.to_string()))
    }

    fn valid_rights_of(&mut self, device: DeviceId, now_secs: u64) -> Result<Option<Rights>> {
        if let Some(known) = self.renewals.rights.get(&device) {
            return Ok(*known);
        }
        let (root, revoked, mut rights) =
            (self.context.chain.root(), self.memory.revoked.set(), None);
        self.layer.at(Position::COMMITTED).scan_tag(cell::CERTIFICATE, &mut |_, bytes| {
            // Looking for the key first spares checking every member's signatures.
            if bytes.windows(32).any(|key| key == device.as_bytes())
                && let Ok(chain) = root.verify(bytes)
                && chain.authorize(device, chain.rights(), now_secs, revoked).is_ok()
            {
                rights = Some(rights.map_or(chain.rights(), |rights| rights | chain.rights()));
            }
            Ok(true)
        })?;
        self.renewals.rights.insert(device, rights);
        Ok(rights)
    }
}

pub(super) fn outlasts(new: &Certificate, old: &Certificate) -> bool {
    new.expires().unwrap_or(u64::MAX) > old.expires().unwrap_or(u64::MAX)
}
