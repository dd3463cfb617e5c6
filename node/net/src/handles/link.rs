//! Links: byte streams that the host supplies, such as Bluetooth channels.

use std::time::Duration;

use bayou_core::{Error, Result};
use libp2p::core::upgrade::{InboundConnectionUpgrade, OutboundConnectionUpgrade};
use libp2p::noise;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio_util::compat::TokioAsyncReadCompatExt;

use crate::Node;
use crate::machinery::network::identity::{device_of, keypair};
use crate::machinery::writer::pump;

/// Binds the handshake to this use, so that it cannot be spliced into a libp2p connection.
const PROLOGUE: &[u8] = b"bayou link";
const HANDSHAKE: Duration = Duration::from_secs(30);

/// Describes a byte stream for [`Node::link`].
#[derive(Clone, Debug)]
#[must_use]
pub struct Link {
    is_dialer: bool,
    is_slow: bool,
    transport: &'static str,
    address: String,
}

impl Link {
    /// The end that opened the stream. Exactly one of the two ends must be this.
    pub fn dialed() -> Self {
        Self { is_dialer: true, is_slow: true, transport: "link", address: String::new() }
    }

    /// The end that accepted the stream.
    pub fn accepted() -> Self {
        Self { is_dialer: false, ..Self::dialed() }
    }

    /// Whether the stream is as good as a LAN. Otherwise frames and time-outs suit Bluetooth.
    pub fn fast(self, fast: bool) -> Self {
        Self { is_slow: !fast, ..self }
    }

    /// Whether `status` shows the peer as reached by Bluetooth.
    pub fn bluetooth(self, bluetooth: bool) -> Self {
        Self { transport: if bluetooth { "bluetooth" } else { "link" }, ..self }
    }

    /// Shows this as the peer's address in `status`.
    pub fn address(self, address: impl Into<String>) -> Self {
        Self { address: address.into(), ..self }
    }
}

impl Node {
    /// Syncs every shared collection over a byte stream, until it ends or this future is dropped.
    ///
    /// The stream need be neither private nor authenticated: it gets a Noise handshake first.
    pub async fn link(
        &self,
        stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
        link: Link,
    ) -> Result<()> {
        let running = self.running()?;
        let (writer, keys) = (running.writer.clone(), keypair(&running.device.key));
        let mut stopping = running.stopping.subscribe();
        drop(running);
        let session = async move {
            let noise =
                noise::Config::new(&keys).map_err(Error::failed)?.with_prologue(PROLOGUE.to_vec());
            let stream = stream.compat();
            let handshake = if link.is_dialer {
                noise.upgrade_outbound(stream, "")
            } else {
                noise.upgrade_inbound(stream, "")
            };
            let (peer, stream) = tokio::time::timeout(HANDSHAKE, handshake)
                .await
                .map_err(|_| Error::failed("the link's handshake timed out"))?
                .map_err(|error| Error::failed(format!("the link's handshake failed: {error}")))?;
            let Link { is_dialer, is_slow, transport, address } = link;
            let link = bayou_core::ConnectionInfo {
                peer: device_of(peer)?,
                is_dialer,
                is_slow,
                transport,
                address,
            };
            pump::attach(&writer, link, stream).await?.1.await
        };
        self.on_runtime(async move {
            tokio::select! {
                ended = session => ended,
                _ = stopping.changed() => Ok(()),
            }
        })
        .await
    }
}
