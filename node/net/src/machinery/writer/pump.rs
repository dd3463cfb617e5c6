//! Moves bytes between one stream and the writer thread.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use bayou_core::{ConnectionId, ConnectionInfo, Error, Result, Standing};
use futures::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, FutureExt};
use tokio::sync::{Semaphore, watch};
use tokio::time::timeout;

use super::outlet::{Outflow, Outlet, StreamState};
use super::thread::{Input, WriterHandle};

const READ_BYTES: usize = 16 << 10;
/// A busy stream is read in larger chunks, up to this.
const LARGEST_CHUNK_BYTES: usize = 256 << 10;
const CHUNKS_AWAITING_WRITER: usize = 4;
/// A peer that neither takes nor sends anything for this long is given up.
const STALL: Duration = Duration::from_secs(60);
/// After the last bytes, the peer gets this long to read them and close its end.
const LINGER: Duration = Duration::from_secs(2);

/// A stream that the engine is working on.
#[derive(Clone)]
pub(crate) struct Attached {
    id: ConnectionId,
    state: watch::Receiver<StreamState>,
}

impl Attached {
    pub(crate) fn id(&self) -> ConnectionId {
        self.id
    }

    /// Waits until the peer's standing changes. Gives `None` once the stream has closed with no error.
    pub(crate) async fn next_standing(&mut self) -> Result<Option<Standing>> {
        let changed = self.state.changed().await;
        match (changed, &*self.state.borrow_and_update()) {
            (_, StreamState::Closed(Some(error))) => Err(error.clone()),
            (Ok(()), StreamState::Open(standing)) => Ok(Some(*standing)),
            _ => Ok(None),
        }
    }

    /// Waits until the peer has shown a valid certificate.
    pub(crate) async fn admitted(&mut self) -> Result<Standing> {
        let undecided = |state: &StreamState| {
            matches!(
                state,
                StreamState::Opening
                    | StreamState::Open(Standing { is_member: false, is_foreign: false, .. })
            )
        };
        match self.state.wait_for(|state| !undecided(state)).await.as_deref() {
            Ok(StreamState::Open(standing)) if standing.is_member => Ok(*standing),
            Ok(StreamState::Open(_)) => {
                Err(Error::unauthorized("wrong collection: the peer holds none of this node's"))
            }
            Ok(StreamState::Closed(Some(error))) => Err(error.clone()),
            _ => Err(Error::failed("the peer hung up during the handshake")),
        }
    }
}

/// Gives a stream to the engine. The future moves its bytes, and ends with the reason that it closed.
pub(crate) async fn attach<S>(
    writer: &WriterHandle,
    info: ConnectionInfo,
    stream: S,
) -> Result<(Attached, impl Future<Output = Result<()>> + use<S>)>
where
    S: AsyncRead + AsyncWrite + Unpin + Send,
{
    let (outlet, outflow, watched) = Outlet::to(info.peer);
    let id = writer.attach(info, outlet).await?;
    let attached = Attached { id, state: watched };
    Ok((attached.clone(), pump(Detacher(writer.clone(), id), attached, stream, outflow)))
}

/// Tells the engine when the pump is gone, however it went.
struct Detacher(WriterHandle, ConnectionId);

impl Drop for Detacher {
    fn drop(&mut self) {
        self.0.detach(self.1, None);
    }
}

async fn pump(
    detacher: Detacher,
    mut attached: Attached,
    stream: impl AsyncRead + AsyncWrite + Unpin,
    outflow: Outflow,
) -> Result<()> {
    let (writer, id) = (detacher.0.clone(), attached.id);
    let (incoming, outgoing) = stream.split();
    let (was_heard, state) = (AtomicBool::new(false), attached.state.clone());
    let is_alive = || {
        was_heard.swap(false, Ordering::Relaxed)
            && !matches!(*state.borrow(), StreamState::Closed(_))
    };
    let mut reading = std::pin::pin!(read(&writer, id, incoming, &was_heard));
    let fault = tokio::select! {
        () = &mut reading => None,
        written = write(&writer, outgoing, outflow, is_alive) => {
            // What the peer said last may explain why it stopped reading.
            let _ = timeout(LINGER, reading).await;
            written.err().filter(|error| error.kind() == std::io::ErrorKind::TimedOut)
        }
    };
    writer.detach(id, fault.map(|_| Error::failed("the peer stopped reading")));
    match attached.state.wait_for(|state| matches!(state, StreamState::Closed(_))).await.as_deref()
    {
        Ok(StreamState::Closed(Some(error))) => Err(error.clone()),
        _ => Ok(()),
    }
}

async fn read(
    writer: &WriterHandle,
    id: ConnectionId,
    mut stream: impl AsyncRead + Unpin,
    was_heard: &AtomicBool,
) {
    let permits = Arc::new(Semaphore::new(CHUNKS_AWAITING_WRITER));
    let mut buffer = vec![0; READ_BYTES];
    while let Ok(permit) = permits.clone().acquire_owned().await
        && let Ok(count @ 1..) = stream.read(&mut buffer).await
    {
        was_heard.store(true, Ordering::Relaxed);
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
    mut outflow: Outflow,
    is_alive: impl Fn() -> bool,
) -> std::io::Result<()> {
    while let Some(chunk) = outflow.next().await {
        for part in chunk.chunks(LARGEST_CHUNK_BYTES / 4) {
            unless_stalled(stream.write_all(part), &is_alive).await?;
        }
        unless_stalled(stream.flush(), &is_alive).await?;
        if outflow.note_sent() {
            writer.send(Input::Wake);
        }
    }
    timeout(LINGER, stream.close()).await.unwrap_or(Ok(()))
}

/// `is_alive` says whether the peer was heard since it was last called.
async fn unless_stalled(
    sending: impl Future<Output = std::io::Result<()>>,
    is_alive: &impl Fn() -> bool,
) -> std::io::Result<()> {
    let mut sending = std::pin::pin!(sending);
    is_alive();
    loop {
        match timeout(STALL, &mut sending).await {
            Err(_) if is_alive() => {}
            sent => return sent?,
        }
    }
}
