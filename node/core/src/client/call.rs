//! Frames to and from one server, over a stream that the caller supplies.

use bayou_certs::{Certificate, CollectionId, DeviceId, Root};

use crate::wire::message::{self, Deframer, Frame, peers_reason};
use crate::{Error, Result, limits};

/// A private byte stream to one device, which has proved that it holds its key.
pub trait Pipe: Send {
    /// The device at the other end.
    fn peer(&self) -> DeviceId;

    /// Sends all of these bytes.
    fn send(&mut self, bytes: Vec<u8>) -> impl Future<Output = Result<()>> + Send;

    /// The next bytes, at least one. The end of the stream, or a long silence, is an error.
    fn receive(&mut self) -> impl Future<Output = Result<Vec<u8>>> + Send;
}

/// The server hears from a client each time that this much of a long answer has arrived.
const BYTES_BETWEEN_PINGS: usize = 16 << 10;

/// Frames over a pipe.
pub struct Call<P> {
    pipe: P,
    deframer: Deframer,
    /// The server's certificate, once it has shown one.
    pub(super) server: Option<Certificate>,
}

impl<P: Pipe> Call<P> {
    pub(super) async fn begin(mut pipe: P, first: Frame) -> Result<Self> {
        let mut bytes = message::preamble();
        first.append_to(&mut bytes);
        pipe.send(bytes).await?;
        Ok(Self { pipe, deframer: Deframer::default(), server: None })
    }

    /// The stream underneath.
    pub fn pipe(&self) -> &P {
        &self.pipe
    }

    pub(super) async fn send(&mut self, frame: Frame) -> Result<()> {
        let mut bytes = Vec::new();
        frame.append_to(&mut bytes);
        self.pipe.send(bytes).await
    }

    pub(super) async fn next(&mut self) -> Result<Frame> {
        let mut unanswered_bytes = 0;
        loop {
            match self.deframer.next(limits::FRAME_BYTES).map_err(Error::failed)? {
                None if unanswered_bytes >= BYTES_BETWEEN_PINGS => {
                    unanswered_bytes = 0;
                    self.send(Frame::Ping).await?;
                }
                None => {
                    let bytes = self.pipe.receive().await?;
                    unanswered_bytes += bytes.len();
                    self.deframer.push(&bytes);
                }
                Some(Frame::Pong) => {}
                Some(Frame::Ping) => self.send(Frame::Pong).await?,
                Some(Frame::Goodbye(error)) => return Err(peers_reason(&error)),
                Some(frame) => return Ok(frame),
            }
        }
    }
}

/// Trades a ticket's secret for a certificate of `collection`.
pub async fn redeem(
    pipe: impl Pipe,
    secret: [u8; 16],
    collection: CollectionId,
) -> Result<Certificate> {
    let mut call = Call::begin(pipe, Frame::Redeem(secret)).await?;
    loop {
        if let Frame::Welcome { root, certificate } = call.next().await? {
            let certificate = Root::from_der(&root)?.verify(&certificate)?;
            if certificate.root().collection() != collection {
                return Err(Error::unauthorized(
                    "wrong collection: the certificate is not of the one that the ticket names",
                ));
            }
            return Ok(certificate);
        }
    }
}
