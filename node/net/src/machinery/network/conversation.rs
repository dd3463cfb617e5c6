//! Conversations: the streams to other nodes that stay open, and over which the engine syncs by itself.
//!
//! Each is a task of the driver, and reports to it by commands.

use bayou_core::{Error, ErrorKind, Result};
use libp2p::multiaddr::Protocol;

use super::address::Target;
use super::command::{Command, Dialed, Line, Port, Reply};
use super::handle::NetworkHandle;
use super::mesh::{Ending, Known, Origin};
use super::neighbours::{Neighbour, Role};
use crate::machinery::writer::pump::{self, Attached};
use crate::machinery::writer::thread::WriterHandle;

pub(super) async fn dial_for_mesh(
    network: NetworkHandle,
    known: Known,
    target: Target,
    origin: Origin,
) {
    let port = if origin == Origin::Relay { Port::Listening } else { Port::Fresh };
    network.tell(match network.dial(&target, port).await {
        Ok(dialed) => Command::Converse(Box::new(dialed), Role::Mesh(known, origin), None),
        Err(error) => {
            tracing::debug!(%error, "could not dial");
            Command::MeshDialEnded(known, Ending::Failed)
        }
    });
}

/// Pumps a conversation's bytes, and keeps the driver told of where it stands.
pub(super) async fn run(
    writer: WriterHandle,
    Dialed { stream, line }: Dialed,
    role: Role,
    admitted: Option<Reply<()>>,
) {
    let conversation = Conversation { writer, line, role };
    let Conversation { writer, line, .. } = &conversation;
    let attach = async { pump::attach(writer, line.info(role)?, stream).await };
    let (attached, pumping) = match attach.await {
        Ok(attached) => attached,
        Err(error) => return conversation.report_ending(Err(error)),
    };
    // The pump lingers for a peer that may be gone, and a new dial should not wait for that.
    let following = async {
        let id = attached.id();
        let result = conversation.follow(attached, admitted).await;
        line.driver.tell(Command::ConversationEnded(id));
        conversation.report_ending(result);
    };
    let _ = tokio::join!(pumping, following);
}

struct Conversation {
    writer: WriterHandle,
    line: Line,
    role: Role,
}

impl Conversation {
    /// Ends when the engine is done with the stream.
    async fn follow(&self, mut attached: Attached, admitted: Option<Reply<()>>) -> Result<()> {
        let (line, role) = (&self.line, self.role);
        let admission = attached.admitted().await;
        if let Err(error) = &admission {
            self.give_up(&attached, error);
        }
        admitted.map(|reply| reply.send(admission.clone().map(drop)));
        let mut latest = Some(admission?);
        if let Role::Mesh(_, Origin::Found) = role {
            let target = Target { peer: Some(line.peer), addresses: vec![line.address.clone()] };
            line.driver.tell(Command::Remember(target));
        }
        let circuit = matches!(role, Role::Mesh(_, Origin::Relay))
            .then(|| line.full_address().with(Protocol::P2pCircuit));
        while let Some(standing) = latest {
            let neighbour = Neighbour {
                peer: line.peer,
                line: line.id,
                standing,
                role,
                is_relayed: line.is_relayed,
                circuit: circuit.clone(),
            };
            line.driver.tell(Command::Stands(attached.id(), neighbour));
            latest = attached.next_standing().await?;
        }
        Ok(())
    }

    fn give_up(&self, attached: &Attached, error: &Error) {
        tracing::debug!(peer = %self.line.peer, %error, "no conversation");
        // One who dials with nothing in common may have come to redeem a ticket.
        if self.role.is_dialer() {
            self.writer.hang_up(attached.id());
        }
    }

    fn report_ending(&self, result: Result<()>) {
        let Some(known) = self.role.known() else { return };
        let ending = match result {
            Ok(()) => Ending::Closed,
            Err(error) if error.kind() == ErrorKind::Unauthorized => Ending::Unwelcome,
            Err(_) => Ending::Failed,
        };
        self.line.driver.tell(Command::MeshDialEnded(known, ending));
    }
}
