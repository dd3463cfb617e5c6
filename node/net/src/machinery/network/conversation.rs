//! The tasks behind the driver's dials and sessions. They report to it through its handle.

use bayou_core::{Error, ErrorKind, Result};
use libp2p::multiaddr::Protocol;
use tokio::sync::oneshot;
use tokio::time::Instant;

use super::mesh::{Ending, Known, Origin};
use super::neighbours::Neighbour;
use super::{Dialed, Line, NetworkHandle, Target};
use crate::machinery::writer::pump::{self, Attached};
use crate::machinery::writer::thread::LinkState;

pub(super) async fn dial_for_mesh(
    handle: NetworkHandle,
    known: Known,
    target: Target,
    origin: Origin,
) {
    match handle.dial(&target, origin == Origin::Relay).await {
        Ok(dialed) => handle.tell(move |driver| {
            driver.neighbours.mesh.answered(known);
            driver.start_session(dialed, true, Some((known, origin)), None);
        }),
        Err(error) => {
            tracing::debug!(%error, "could not dial");
            report_ending(&handle, Some(known), Err(Error::failed(error)));
        }
    }
}

/// Pumps a session's bytes, and keeps the driver told of where it stands.
pub(super) async fn run(
    handle: NetworkHandle,
    Dialed { stream, line }: Dialed,
    is_dialer: bool,
    mesh: Option<(Known, Origin)>,
    admitted: Option<oneshot::Sender<Result<()>>>,
) {
    let known = mesh.map(|(known, _)| known);
    let attach = async { pump::attach(&handle.writer, line.link(is_dialer)?, stream).await };
    let (attached, pumping) = match attach.await {
        Ok(attached) => attached,
        Err(error) => return report_ending(&handle, known, Err(error)),
    };
    // The pump lingers for a peer that may be gone, and a new dial should not wait for that.
    let following = async {
        let id = attached.id;
        let result = follow(&line, attached, is_dialer, mesh, admitted).await;
        handle.tell(move |driver| drop(driver.neighbours.sessions.remove(&id)));
        report_ending(&handle, known, result);
    };
    let _ = tokio::join!(pumping, following);
}

/// Ends when the engine is done with the session.
async fn follow(
    line: &Line,
    mut attached: Attached,
    is_dialer: bool,
    mesh: Option<(Known, Origin)>,
    admitted: Option<oneshot::Sender<Result<()>>>,
) -> Result<()> {
    let (handle, id, (known, origin)) = (&line.network, attached.id, mesh.unzip());
    let standing = match attached.admitted().await {
        Ok(standing) => standing,
        Err(error) => {
            tracing::debug!(peer = %line.peer, %error, "no session");
            // One who dials with nothing in common may have come to redeem a ticket.
            if is_dialer {
                handle.writer.tell(move |writer| writer.engine.hang_up(id));
            }
            admitted.map(|reply| reply.send(Err(error.clone())));
            return Err(error);
        }
    };
    if origin == Some(Origin::Found) {
        let target = Target { peer: Some(line.peer), addresses: vec![line.address.clone()] };
        handle.tell(move |driver| driver.neighbours.remember(&target));
    }
    let circuit = (origin == Some(Origin::Relay))
        .then(|| line.address.clone().with(Protocol::P2p(line.peer)).with(Protocol::P2pCircuit));
    let mut neighbour = Neighbour {
        peer: line.peer,
        line: line.id,
        standing,
        is_dialer,
        is_relayed: line.is_relayed,
        known,
        is_relay: circuit.is_some() || admitted.is_some(),
        circuit,
    };
    admitted.map(|reply| reply.send(Ok(())));
    loop {
        let latest = neighbour.clone();
        handle.tell(move |driver| driver.on_standing(id, latest));
        let changed = attached.state.changed().await;
        match (changed, &*attached.state.borrow_and_update()) {
            (_, LinkState::Closed(Some(error))) => return Err(error.clone()),
            (Ok(()), LinkState::Open(standing)) => neighbour.standing = *standing,
            _ => return Ok(()),
        }
    }
}

fn report_ending(handle: &NetworkHandle, known: Option<Known>, result: Result<()>) {
    let Some(known) = known else { return };
    let ending = match result {
        Ok(()) => Ending::Closed,
        Err(error) if error.kind() == ErrorKind::Unauthorized => Ending::Unwelcome,
        Err(_) => Ending::Failed,
    };
    handle.tell(move |driver| driver.neighbours.mesh.ended(known, ending, Instant::now()));
}
