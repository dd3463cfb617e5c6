//! The writer's end of a stream.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use bayou_certs::DeviceId;
use bayou_core::{Error, Standing};
use tokio::sync::{mpsc, watch};

/// Chunks that may wait for one stream. With two, the next is made while the last is sent.
const CHUNKS_IN_FLIGHT: usize = 2;

/// How far the engine has got with a stream.
#[derive(Clone, Debug, PartialEq)]
pub(super) enum StreamState {
    Opening,
    Open(Standing),
    Closed(Option<Error>),
}

pub(super) struct Outlet {
    chunks: mpsc::UnboundedSender<Vec<u8>>,
    in_flight: Arc<AtomicUsize>,
    state: watch::Sender<StreamState>,
    device: DeviceId,
}

/// The chunks that an [`Outlet`] was given, for the pump to send.
pub(super) struct Outflow {
    chunks: mpsc::UnboundedReceiver<Vec<u8>>,
    in_flight: Arc<AtomicUsize>,
}

impl Outlet {
    pub(super) fn to(device: DeviceId) -> (Self, Outflow, watch::Receiver<StreamState>) {
        let (chunks, queue) = mpsc::unbounded_channel();
        let (state, watched) = watch::channel(StreamState::Opening);
        let in_flight = Arc::new(AtomicUsize::new(0));
        let outflow = Outflow { chunks: queue, in_flight: in_flight.clone() };
        (Self { chunks, in_flight, state, device }, outflow, watched)
    }

    pub(super) fn device(&self) -> DeviceId {
        self.device
    }

    pub(super) fn has_room(&self) -> bool {
        self.in_flight.load(Ordering::Acquire) < CHUNKS_IN_FLIGHT
    }

    pub(super) fn send(&self, chunk: Vec<u8>) {
        self.in_flight.fetch_add(1, Ordering::AcqRel);
        // It fails only if the pump is gone, which tells the writer so itself.
        drop(self.chunks.send(chunk));
    }

    /// Says whether that is news.
    pub(super) fn set_standing(&self, standing: Standing) -> bool {
        let open = StreamState::Open(standing);
        self.state.send_if_modified(|state| std::mem::replace(state, open.clone()) != open)
    }

    pub(super) fn close(self, error: Option<Error>) {
        self.state.send_replace(StreamState::Closed(error));
    }
}

impl Outflow {
    /// Gives `None` once the outlet is closed and every chunk is taken.
    pub(super) async fn next(&mut self) -> Option<Vec<u8>> {
        self.chunks.recv().await
    }

    /// Notes that a chunk has gone out, and says whether the writer may be waiting for its room.
    pub(super) fn note_sent(&self) -> bool {
        self.in_flight.fetch_sub(1, Ordering::AcqRel) >= CHUNKS_IN_FLIGHT
    }
}
