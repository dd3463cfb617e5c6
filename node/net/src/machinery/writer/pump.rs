//! Moves bytes between one stream and the writer thread.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use bayou_core::{ConnectionId, ConnectionInfo, Error, Result, Standing};
use futures::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, FutureExt};
use tokio::sync::{Semaphore, mpsc, watch};
use tokio::time::timeout;

use crate::machinery::writer::thread::{CHUNKS_IN_FLIGHT, Input, LinkState, Outlet, WriterHandle};

const READ_BYTES: usize = 16 << 10;
/// A busy stream is read in larger chunks, up to this.
const LARGEST_CHUNK_BYTES: usize = 256 << 10;
const CHUNKS_AWAITING_WRITER: usize = 4;
/// A peer that takes nothing for this long is given up.
const STALL: Duration = Duration::from_secs(60);
/// After the last bytes, the peer gets this long to read them and close its end.
const LINGER: Duration = Duration::from_secs(2);

/// A stream that the engine is working on.
#[derive(Clone)]
pub(crate) struct Attached {
    pub id: ConnectionId,
    pub state: watch::Receiver<LinkState>,
}

impl Attached {
    /// Waits until the peer has shown a valid certificate.
    pub(crate) async fn admitted(&mut self) -> Result<Standing> {
        let undecided = |state: &LinkState| {
            matches!(
                state,
                LinkState::Opening
                    | LinkState::Open(Standing { is_member: false, is_foreign: false, .. })
            )
        };
        match self.state.wait_for(|state| !undecided(state)).await.as_deref() {
            Ok(LinkState::Open(standing)) if standing.is_member => Ok(*standing),
            Ok(LinkState::Open(_)) => {
                Err(Error::unauthorized("wrong collection: the peer holds none of this node's"))
            }
            Ok(LinkState::Closed(Some(error))) => Err(error.clone()),
            _ => Err(Error::failed("the peer hung up during the handshake")),
        }
    }
}

/// Gives a stream to the engine. The future moves its bytes, and ends with the reason that it closed.
pub(crate) async fn attach<S>(
    writer: &WriterHandle,
    link: ConnectionInfo,
    stream: S,
) -> Result<(Attached, impl Future<Output = Result<()>> + use<S>)>
where
    S: AsyncRead + AsyncWrite + Unpin + Send,
{
    let (chunks, queue) = mpsc::unbounded_channel();
    let (state, watched) = watch::channel(LinkState::Opening);
    let in_flight = Arc::new(AtomicUsize::new(0));
    let outlet = Outlet { chunks, in_flight: in_flight.clone(), state, device: link.peer };
    let id = writer.ask(move |writer| Ok(writer.attach(link, outlet))).await?;
    let attached = Attached { id, state: watched };
    Ok((attached.clone(), pump(Detacher(writer.clone(), id), attached, stream, queue, in_flight)))
}

/// Tells the engine when the pump is gone, however it went.
struct Detacher(WriterHandle, ConnectionId);

impl Drop for Detacher {
    fn drop(&mut self) {
        let id = self.1;
        self.0.tell(move |writer| writer.detach(id, None));
    }
}

async fn pump(
    detacher: Detacher,
    mut attached: Attached,
    stream: impl AsyncRead + AsyncWrite + Unpin,
    queue: mpsc::UnboundedReceiver<Vec<u8>>,
    in_flight: Arc<AtomicUsize>,
) -> Result<()> {
    let (writer, id) = (detacher.0.clone(), attached.id);
    let (incoming, outgoing) = stream.split();
    let mut reading = std::pin::pin!(read(&writer, id, incoming));
    let fault = tokio::select! {
        () = &mut reading => None,
        written = write(&writer, outgoing, queue, &in_flight) => {
            // What the peer said last may explain why it stopped reading.
            let _ = timeout(LINGER, reading).await;
            written.err().filter(|error| error.kind() == std::io::ErrorKind::TimedOut)
        }
    };
    writer.tell(move |writer| {
        writer.detach(id, fault.map(|_| Error::failed("the peer stopped reading")))
    });
    match attached.state.wait_for(|state| matches!(state, LinkState::Closed(_))).await.as_deref() {
        Ok(LinkState::Closed(Some(error))) => Err(error.clone()),
        _ => Ok(()),
    }
}

async fn read(writer: &WriterHandle, id: ConnectionId, mut stream: impl AsyncRead + Unpin) {
    let permits = Arc::new(Semaphore::new(CHUNKS_AWAITING_WRITER));
    let mut buffer = vec![0; READ_BYTES];
    while let Ok(permit) = permits.clone().acquire_owned().await
        && let Ok(count @ 1..) = stream.read(&mut buffer).await
    {
        let mut chunk = buffer[..count].to_vec();
        while chunk.len() < LARGEST_CHUNK_BYTES
            && let Some(Ok(count @ 1..)) = stream.read(&mut buffer).now_or_never()
        {
            chunk.extend(&buffer[..count]);
        }
        writer.send(Input::Received(id, chunk, permit));
    }
}

async fn write(
    writer: &WriterHandle,
    mut stream: impl AsyncWrite + Unpin,
    mut queue: mpsc::UnboundedReceiver<Vec<u8>>,
    in_flight: &AtomicUsize,
) -> std::io::Result<()> {
    while let Some(chunk) = queue.recv().await {
        for part in chunk.chunks(LARGEST_CHUNK_BYTES / 4) {
            timeout(STALL, stream.write_all(part)).await??;
        }
        timeout(STALL, stream.flush()).await??;
        if in_flight.fetch_sub(1, Ordering::AcqRel) >= CHUNKS_IN_FLIGHT {
            writer.send(Input::Wake);
        }
    }
    timeout(LINGER, stream.close()).await.unwrap_or(Ok(()))
}
