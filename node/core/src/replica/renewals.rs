//! Lets a write outlive the certificate that it was signed under, if its device has been renewed.
//!
//! The primary must know the new certificate before it judges the old writes. So a renewal is
//! recorded in a run with the lowest stamp there is, which every sync and bundle sends first.

use std::collections::{BTreeMap, BTreeSet};

use bayou_certs::{CertError, CertId, Certificate, DeviceId, Rights};

use crate::Result;
use crate::chain::ClockWatch;
use crate::contents::Contents;
use crate::log::ids::Position;
use crate::log::op::Op;
use crate::log::run::Run;
use crate::revoked::Revoked;
use crate::state::cell;
use crate::store::table::{Readable, Writable};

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

    /// Says who delivers the runs of this transaction. The caller has checked the certificate.
    pub(super) fn set_courier(&mut self, certificate: &Certificate) {
        self.courier = Some(certificate.clone());
    }

    /// The renewals of `old` that are at hand and not yet recorded, which the caller then records.
    ///
    /// A client, a peer on release 1 and a rebuilt store record none themselves.
    pub(super) fn take_unrecorded(
        &mut self,
        data: &Contents<impl Readable>,
        old: &Certificate,
        own: &Certificate,
    ) -> Result<Vec<Certificate>> {
        let mut unrecorded = Vec::new();
        for new in self.courier.iter().chain([own]) {
            if new.device() == old.device()
                && outlasts(new, old)
                && self.recorded.insert(new.id())
                && !data.state.has(&cell::certificate(new.id()))?
            {
                unrecorded.push(new.clone());
            }
        }
        Ok(unrecorded)
    }

    /// What the author of a log under `certificate` may do now that it commits, or why it may do nothing.
    pub(super) fn rights_at_commit(
        &mut self,
        certificate: &Certificate,
        data: &mut Contents<Writable>,
        (revoked, clock): (&Revoked, &mut ClockWatch),
        now_secs: u64,
    ) -> Result<Result<Rights, String>> {
        let (device, rights) = (certificate.device(), certificate.rights());
        let expiry = match certificate.authorize(device, rights, now_secs, revoked.set()) {
            Ok(()) => return Ok(Ok(rights)),
            // One that is revoked is refused as such, whether or not it has expired too.
            Err(error @ CertError::Expired { .. }) => error,
            Err(error) => return Ok(Err(error.to_string())),
        };
        let renewed = match self.rights.get(&device) {
            Some(known) => *known,
            None => *self
                .rights
                .entry(device)
                .or_insert(valid_rights_of(device, data, revoked, now_secs)?),
        };
        if renewed.is_some_and(|renewed| renewed.contains(rights))
            || clock.spares(&mut data.local, now_secs, certificate.expires().unwrap_or(0))?
        {
            return Ok(Ok(rights));
        }
        Ok(renewed.ok_or_else(|| expiry.to_string()))
    }
}

fn valid_rights_of(
    device: DeviceId,
    data: &Contents<impl Readable>,
    revoked: &Revoked,
    now_secs: u64,
) -> Result<Option<Rights>> {
    let mut rights = None;
    data.state.at(Position::COMMITTED).scan_tag(cell::CERTIFICATE, &mut |_, bytes| {
        // Looking for the key first spares checking every member's signatures.
        if bytes.windows(32).any(|key| key == device.as_bytes())
            && let Ok(found) = data.root().verify(bytes)
            && found.device() == device
            && revoked.accepts(&found, now_secs)
        {
            rights = Some(rights.map_or(found.rights(), |rights| rights | found.rights()));
        }
        Ok(true)
    })?;
    Ok(rights)
}

pub(super) fn outlasts(new: &Certificate, old: &Certificate) -> bool {
    new.expires().unwrap_or(u64::MAX) > old.expires().unwrap_or(u64::MAX)
}
