//! Syncs over a byte stream that the host supplies, with a Noise handshake and no libp2p swarm.

use std::time::Duration;

use bayou_certs::DeviceKey;
use bayou_core::{ConnectionInfo, Error, Result};
use libp2p::core::upgrade::{InboundConnectionUpgrade, OutboundConnectionUpgrade};
use libp2p::noise;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio_util::compat::TokioAsyncReadCompatExt;

use super::identity::{device_of, keypair};
use super::metered::Metered;
use crate::machinery::writer::pump;
use crate::machinery::writer::thread::WriterHandle;

/// Binds the handshake to this use, so that it cannot be spliced into a libp2p connection.
const PROLOGUE: &[u8] = b"bayou link";
const HANDSHAKE: Duration = Duration::from_secs(30);

/// What is known of a link before its handshake.
#[derive(Clone, Debug)]
pub(crate) struct LinkEnd {
    pub is_dialer: bool,
    pub is_slow: bool,
    pub transport: &'static str,
    pub address: String,
}

/// Ends when the stream does.
pub(crate) async fn run(
    key: DeviceKey,
    writer: WriterHandle,
    stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
    LinkEnd { is_dialer, is_slow, transport, address }: LinkEnd,
) -> Result<()> {
    let noise =
        noise::Config::new(&keypair(&key)).map_err(Error::failed)?.with_prologue(PROLOGUE.to_vec());
    let stream = stream.compat();
    let handshake = if is_dialer {
        noise.upgrade_outbound(stream, "")
    } else {
        noise.upgrade_inbound(stream, "")
    };
    let (peer, stream) = tokio::time::timeout(HANDSHAKE, handshake)
        .await
        .map_err(|_| Error::failed("the link's handshake timed out"))?
        .map_err(|error| Error::failed(format!("the link's handshake failed: {error}")))?;
    let info = ConnectionInfo { peer: device_of(peer)?, is_dialer, is_slow, transport, address };
    pump::attach(&writer, info, Metered::new(stream, None)).await?.1.await
}
