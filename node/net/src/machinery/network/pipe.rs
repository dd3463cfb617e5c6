//! A client's stream to a server.

use std::time::{Duration, Instant};

use bayou_certs::DeviceId;
use bayou_core::{Error, Pipe, Result};
use futures::{AsyncReadExt, AsyncWriteExt};
use tokio::time::timeout;

use super::address::Target;
use super::command::{Dialed, Port};
use super::handle::NetworkHandle;
use super::identity;

/// How long a client waits for a server to say anything.
const SERVER_TIMEOUT: Duration = Duration::from_secs(30);
const EARLY_BYTES: usize = 256 << 10;
/// A client's idle connection is not used again after this, since the server may have dropped it.
const PIPE_FRESH: Duration = Duration::from_secs(20);

pub(crate) struct StreamPipe {
    dialed: Dialed,
    device: DeviceId,
    used_at: Instant,
    /// What arrived while a request was being sent.
    early: Vec<u8>,
}

impl NetworkHandle {
    pub(crate) async fn pipe(&self, target: &Target) -> Result<StreamPipe> {
        let dialed = self.dial(target, Port::Fresh).await?;
        Ok(StreamPipe {
            device: identity::device_of(dialed.line.peer)?,
            dialed,
            used_at: Instant::now(),
            early: Vec::new(),
        })
    }
}

impl StreamPipe {
    pub(crate) fn is_fresh(&self) -> bool {
        self.used_at.elapsed() < PIPE_FRESH
    }
}

impl Pipe for StreamPipe {
    fn peer(&self) -> DeviceId {
        self.device
    }

    /// A slow link takes long to make room, and meanwhile the server says that bytes are arriving.
    async fn send(&mut self, bytes: Vec<u8>) -> Result<()> {
        let (mut incoming, mut outgoing) = (&mut self.dialed.stream).split();
        let mut sending = std::pin::pin!(async {
            outgoing.write_all(&bytes).await?;
            outgoing.flush().await
        });
        let mut buffer = [0; 256];
        loop {
            let step = async {
                tokio::select! {
                    biased;
                    sent = &mut sending => sent.map(|()| None),
                    count = incoming.read(&mut buffer), if self.early.len() < EARLY_BYTES => count.map(Some),
                }
            };
            match answered(timeout(SERVER_TIMEOUT, step).await)? {
                // What the server said last may explain why it hung up.
                None | Some(0) => return Ok(()),
                Some(count) => self.early.extend(&buffer[..count]),
            }
        }
    }

    async fn receive(&mut self) -> Result<Vec<u8>> {
        if !self.early.is_empty() {
            return Ok(std::mem::take(&mut self.early));
        }
        let mut bytes = vec![0; 16 << 10];
        let count = answered(timeout(SERVER_TIMEOUT, self.dialed.stream.read(&mut bytes)).await)?;
        self.used_at = Instant::now();
        bytes.truncate(count);
        if count == 0 { Err(Error::failed("the server hung up")) } else { Ok(bytes) }
    }
}

fn answered<R>(result: Result<std::io::Result<R>, tokio::time::error::Elapsed>) -> Result<R> {
    result
        .map_err(|_| Error::failed("the server did not answer"))?
        .map_err(|error| Error::failed(format!("the connection to the server broke: {error}")))
}
