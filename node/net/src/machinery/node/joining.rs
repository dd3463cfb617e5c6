//! Takes a certificate: as a new replica, as a client, or in place of a store's old one.

use std::sync::Arc;

use bayou_certs::{Certificate, Rights};
use bayou_core::{Cause, Engine, ErrorKind, Replica, Result};

use super::running::{Belonging, Running};
use crate::machinery::advice;
use crate::machinery::storage::directory::Directory;
use crate::machinery::storage::names;

pub(super) async fn join(
    running: &Arc<Running>,
    directory: &Directory,
    chain: Certificate,
) -> Result<Belonging> {
    let (id, name) = (chain.root().collection(), chain.root().name().to_owned());
    let has_replica = chain.rights().contains(Rights::SERVER);
    if running.reader(id).is_ok() || (has_replica && directory.file(id, names::STORE).exists()) {
        renew(running, directory, chain).await?;
    } else if has_replica {
        running
            .add_replica(id, |device, disk| Replica::join(device, disk, chain).map(drop))
            .await?;
    } else {
        running.become_client(chain).await?;
    }
    Ok(Belonging { id, name, has_replica })
}

async fn renew(running: &Arc<Running>, directory: &Directory, chain: Certificate) -> Result<()> {
    let (id, own, new) = (chain.root().collection(), directory.clone(), chain.clone());
    let renew = move |engine: &mut Engine| {
        engine.with_replica(id, |replica| own.renew(replica, new))?;
        // Peers know this device by its old certificate until it connects again.
        for connection in engine.connection_ids() {
            engine.hang_up(connection);
        }
        Ok(())
    };
    let renewed = async {
        running.reader(id)?;
        running.writer().ask(renew).await
    };
    match renewed.await {
        Err(error)
            if error.kind() == ErrorKind::Failed && error.known_cause() != Some(Cause::Stopped) =>
        {
            directory.keep_renewal(&chain, running.device())?;
            tracing::warn!(%error, advice = advice::on_error(&error), "the certificate is kept until the store can take it");
            Ok(())
        }
        renewed => renewed,
    }
}
