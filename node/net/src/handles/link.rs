//! Links: byte streams that the host supplies, such as Bluetooth channels.

use bayou_core::Result;
use tokio::io::{AsyncRead, AsyncWrite};

use super::node::Node;
use crate::machinery::network::link::LinkEnd;

/// Describes a byte stream for [`Node::link`].
#[derive(Clone, Debug)]
#[must_use]
pub struct Link(LinkEnd);

impl Link {
    /// The end that opened the stream. Exactly one of the two ends must be this.
    pub fn dialed() -> Self {
        Self(LinkEnd { is_dialer: true, is_slow: true, transport: "link", address: String::new() })
    }

    /// The end that accepted the stream.
    pub fn accepted() -> Self {
        Self(LinkEnd { is_dialer: false, ..Self::dialed().0 })
    }

    /// Whether the stream is as good as a LAN. Otherwise frames and time-outs suit Bluetooth.
    pub fn fast(self, fast: bool) -> Self {
        Self(LinkEnd { is_slow: !fast, ..self.0 })
    }

    /// Whether `status` shows the peer as reached by Bluetooth.
    pub fn bluetooth(self, bluetooth: bool) -> Self {
        Self(LinkEnd { transport: if bluetooth { "bluetooth" } else { "link" }, ..self.0 })
    }

    /// Shows this as the peer's address in `status`.
    pub fn address(self, address: impl Into<String>) -> Self {
        Self(LinkEnd { address: address.into(), ..self.0 })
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
        self.machine().link(stream, link.0).await
    }
}
