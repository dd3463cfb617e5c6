//! Stands on top of Noise: keeps its messages short, and bounds what a stranger may send.

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use futures::{AsyncRead, AsyncWrite};
use libp2p::core::upgrade::{InboundConnectionUpgrade, OutboundConnectionUpgrade, UpgradeInfo};
use libp2p::yamux;

/// Noise gives nothing of a message until all of it is there. Left alone it makes them of 64 KiB,
/// which is half a minute of silence on a slow link, and all lost at a cut.
const MESSAGE_BYTES: (usize, usize) = (2 << 10, 32 << 10);
/// Between those bounds, a message is this fraction of all that went before it.
const MESSAGES_SO_FAR: usize = 16;
/// yamux would buffer 256 KiB for each stream that a stranger opens.
const STRANGER_BYTES: usize = 512 << 10;

/// Says whether the peer has shown a valid certificate by now.
pub(super) type IsMember = Arc<dyn Fn() -> bool + Send + Sync>;

pub(super) struct Metered<S> {
    stream: S,
    written: usize,
    unflushed: usize,
    /// What the peer may still send before it has to be a member.
    probation: Option<(usize, IsMember)>,
}

impl<S> Metered<S> {
    pub(super) fn new(stream: S, is_member: Option<IsMember>) -> Self {
        let probation = is_member.map(|is_member| (STRANGER_BYTES, is_member));
        Self { stream, written: 0, unflushed: 0, probation }
    }
}

impl<S: AsyncRead + Unpin> AsyncRead for Metered<S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context,
        buffer: &mut [u8],
    ) -> Poll<io::Result<usize>> {
        if let Some((0, is_member)) = &self.probation {
            if !is_member() {
                return Poll::Ready(Err(io::Error::other("a stranger sent too much")));
            }
            self.probation = None;
        }
        let count = ready!(Pin::new(&mut self.stream).poll_read(context, buffer))?;
        if let Some((left, _)) = &mut self.probation {
            *left = left.saturating_sub(count);
        }
        Poll::Ready(Ok(count))
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for Metered<S> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        let most = (self.written / MESSAGES_SO_FAR).clamp(MESSAGE_BYTES.0, MESSAGE_BYTES.1);
        if self.unflushed >= most {
            ready!(self.as_mut().poll_flush(context))?;
        }
        let part = &bytes[..bytes.len().min(most - self.unflushed)];
        let count = ready!(Pin::new(&mut self.stream).poll_write(context, part))?;
        (self.written, self.unflushed) =
            (self.written.saturating_add(count), self.unflushed + count);
        Poll::Ready(Ok(count))
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        ready!(Pin::new(&mut self.stream).poll_flush(context))?;
        self.unflushed = 0;
        Poll::Ready(Ok(()))
    }

    fn poll_close(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_close(context)
    }
}

/// yamux over a [`Metered`] stream. Only a peer that dialed this node is on probation.
#[derive(Clone)]
pub(super) struct MeteredYamux(pub yamux::Config, pub IsMember);

impl UpgradeInfo for MeteredYamux {
    type Info = <yamux::Config as UpgradeInfo>::Info;
    type InfoIter = <yamux::Config as UpgradeInfo>::InfoIter;

    fn protocol_info(&self) -> Self::InfoIter {
        self.0.protocol_info()
    }
}

type Muxing<S> = futures::future::Ready<io::Result<yamux::Muxer<Metered<S>>>>;

impl<S: AsyncRead + AsyncWrite + Send + Unpin + 'static> InboundConnectionUpgrade<S>
    for MeteredYamux
{
    type Output = yamux::Muxer<Metered<S>>;
    type Error = io::Error;
    type Future = Muxing<S>;

    fn upgrade_inbound(self, stream: S, info: Self::Info) -> Muxing<S> {
        self.0.upgrade_inbound(Metered::new(stream, Some(self.1)), info)
    }
}

impl<S: AsyncRead + AsyncWrite + Send + Unpin + 'static> OutboundConnectionUpgrade<S>
    for MeteredYamux
{
    type Output = yamux::Muxer<Metered<S>>;
    type Error = io::Error;
    type Future = Muxing<S>;

    fn upgrade_outbound(self, stream: S, info: Self::Info) -> Muxing<S> {
        self.0.upgrade_outbound(Metered::new(stream, None), info)
    }
}
