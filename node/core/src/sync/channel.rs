//! What one collection amounts to on a connection.

use bayou_certs::{Certificate, DeviceId};

use super::exchange::Exchange;
use super::output::Output;
use crate::transfer::Held;
use crate::{Error, Event};

pub(super) struct Channel {
    /// The collection's index in the peer's tags.
    pub peer_index: usize,
    pub state: ChannelState,
}

pub(super) enum ChannelState {
    Greeted,
    Replica(Box<Exchange>),
    /// A client has one request at a time.
    Client {
        certificate: Certificate,
        is_asking: bool,
    },
    Refused(Error),
}

impl ChannelState {
    pub(super) fn certificate(&self) -> Option<&Certificate> {
        match self {
            Self::Replica(exchange) => Some(exchange.certificate()),
            Self::Client { certificate, .. } => Some(certificate),
            Self::Greeted | Self::Refused(_) => None,
        }
    }

    /// Keeps what has arrived from `device`, and tells the app.
    pub(super) fn end(
        self,
        device: DeviceId,
        error: Option<&Error>,
        held: &mut Held,
        outputs: &mut Vec<Output>,
    ) {
        match self {
            Self::Replica(exchange) => {
                if let Err(error) = exchange.end(held) {
                    tracing::warn!(%error, "could not keep the progress of a cut sync");
                }
            }
            Self::Greeted if error.is_some() => {}
            _ => return,
        }
        outputs.push(Output::Event(
            held.replica.id(),
            Event::Disconnected { device, error: error.cloned() },
        ));
    }
}
