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
/// A client's idle connection is not used again after this, since the server may have dropped it.
const PIPE_FRESH: Duration = Duration::from_secs(20);

pub(crate) struct StreamPipe {
    dialed: Dialed,
    device: DeviceId,
    used_at: Instant,
}

impl NetworkHandle {
    pub(crate) async fn pipe(&self, target: &Target) -> Result<StreamPipe> {
        let dialed = self.dial(target, Port::Fresh).await?;
        Ok(StreamPipe {
            device: identity::device_of(dialed.line.peer)?,
            dialed,
            used_at: Instant::now(),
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

    async fn send(&mut self, bytes: Vec<u8>) -> Result<()> {
        for part in bytes.chunks(64 << 10) {
            answered(timeout(SERVER_TIMEOUT, self.dialed.stream.write_all(part)).await)?;
        }
        answered(timeout(SERVER_TIMEOUT, self.dialed.stream.flush()).await)
    }

    async fn receive(&mut self) -> Result<Vec<u8>> {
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
