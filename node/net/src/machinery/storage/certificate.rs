//! The copies of this device's certificate that lie beside a store, so that it can be rebuilt
//! however damaged it is.
//!
//! One follows the store. A renewal that the store could not take waits in a file of its own, which
//! opening the store therefore cannot undo.

use bayou_certs::{Certificate, CollectionId, RevocationSet, Rights, files};
use bayou_core::{Device, ErrorKind, Replica, Result};

use super::directory::Directory;
use super::names::{CERTIFICATE, RENEWAL};
use super::plain::at;
use crate::machinery::advice;

impl Directory {
    /// The certificate that the store had when it was last open.
    pub(crate) fn kept_certificate(&self, id: CollectionId) -> Result<Certificate> {
        self.read_certificate(id, CERTIFICATE)
    }

    /// The certificate that waits for the store, if that is still good.
    pub(crate) fn renewal(&self, id: CollectionId, device: &Device) -> Option<Certificate> {
        let renewal = self.read_certificate(id, RENEWAL).ok();
        renewal.filter(|chain| check_may_serve(chain, device).is_ok())
    }

    /// Keeps a certificate until the store opens and takes it, or is rebuilt with it.
    pub(crate) fn keep_renewal(&self, chain: &Certificate, device: &Device) -> Result<()> {
        check_may_serve(chain, device)?;
        self.write(&self.file(chain.root().collection(), RENEWAL), chain.to_pem().as_bytes())
    }

    /// Gives a store that was just opened the renewal that waits for it, and copies its certificate.
    pub(crate) fn settle_certificate(&self, replica: &mut Replica) {
        let waiting = self.read_certificate(replica.id(), RENEWAL);
        let Ok(chain) = waiting else { return self.keep_certificate(replica.certificate()) };
        match self.renew(replica, chain) {
            Err(error) if error.kind() == ErrorKind::Failed => {
                tracing::warn!(%error, advice = advice::on_error(&error), "the store still cannot take its renewed certificate");
            }
            Err(error) => {
                tracing::warn!(%error, "dropped a renewed certificate that the store refuses");
                self.drop_renewal(replica.id());
            }
            Ok(()) => {}
        }
    }

    /// Has a store take a new certificate, in place of any that waits.
    pub(crate) fn renew(&self, replica: &mut Replica, chain: Certificate) -> Result<()> {
        replica.renew(chain)?;
        self.keep_certificate(replica.certificate());
        self.drop_renewal(replica.id());
        Ok(())
    }

    fn drop_renewal(&self, id: CollectionId) {
        let path = self.file(id, RENEWAL);
        // There is seldom one.
        let _ = std::fs::remove_file(&path).and_then(|()| files::sync_parent(&path));
    }

    fn keep_certificate(&self, chain: &Certificate) {
        let (path, pem) = (self.file(chain.root().collection(), CERTIFICATE), chain.to_pem());
        if self.read(&path).ok().flatten().is_none_or(|kept| kept != pem.as_bytes())
            && let Err(error) = self.write(&path, pem.as_bytes())
        {
            tracing::warn!(%error, "could not keep a copy of the certificate");
        }
    }

    fn read_certificate(&self, id: CollectionId, kind: &str) -> Result<Certificate> {
        let path = self.file(id, kind);
        let missing = || at(&path)(rustix::io::Errno::NOENT.into());
        Ok(Certificate::from_pem(&self.read(&path)?.ok_or_else(missing)?)?)
    }
}

/// The revocations are in the store, so it is left to peers to refuse a revoked certificate.
fn check_may_serve(chain: &Certificate, device: &Device) -> Result<()> {
    let now_secs = device.host.wall_us() / 1_000_000;
    Ok(chain.authorize(device.key.id(), Rights::SERVER, now_secs, &RevocationSet::default())?)
}
