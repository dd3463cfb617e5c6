//! Whether a node is awake, suspended or closed, and what it is to serve on resuming.

use super::running::Threads;
use crate::machinery::network::serving::Serving;

pub(super) enum Life {
    Awake(Threads, Service),
    /// With what it served, if it did.
    Suspended(Option<Served>),
    Closed,
}

pub(super) enum Service {
    NotAsked,
    On(Served),
    /// It served before a suspension, and has yet to again.
    Due(Served),
}

/// How the node was asked to serve, and the addresses that it last had.
#[derive(Clone)]
pub(super) struct Served {
    pub asked: Serving,
    pub addresses: Vec<String>,
}

impl Life {
    /// A suspended node runs again.
    pub(super) fn wake(&mut self, threads: Threads) {
        let Self::Suspended(served) = self else { unreachable!("only a suspended node wakes") };
        *self = Self::Awake(threads, served.take().map_or(Service::NotAsked, Service::Due));
    }

    /// Gives the threads to end, if the node was awake.
    pub(super) fn suspend(&mut self) -> Option<Threads> {
        let (next, threads) = match std::mem::replace(self, Self::Closed) {
            Self::Awake(threads, Service::NotAsked) => (Self::Suspended(None), Some(threads)),
            Self::Awake(threads, Service::On(served) | Service::Due(served)) => {
                (Self::Suspended(Some(served)), Some(threads))
            }
            stopped @ (Self::Suspended(_) | Self::Closed) => (stopped, None),
        };
        *self = next;
        threads
    }

    /// The node may have stopped while it began to serve.
    pub(super) fn note_serving(&mut self, served: Served) {
        match self {
            Self::Awake(_, service) => *service = Service::On(served),
            Self::Suspended(last) => *last = Some(served),
            Self::Closed => {}
        }
    }

    pub(super) fn due_to_serve(&self) -> Option<Served> {
        match self {
            Self::Awake(_, Service::Due(served)) => Some(served.clone()),
            _ => None,
        }
    }
}
