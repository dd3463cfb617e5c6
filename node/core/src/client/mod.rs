//! A device without a replica, which reads and writes through any server, or redeems a ticket.
//!
//! The functions are `async` only over a [`Pipe`] that the caller supplies; there is no runtime here.

mod outbox;

use std::sync::Arc;

use bayou_certs::{
    CertId, Certificate, CollectionId, DeviceId, DeviceKey, Revocation, Rights, Root,
};
use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;
use serde_json::Value;

use super::message::{
    self, Answer, Ask, Deframer, Frame, Lookup, Message, out_of_turn, peers_reason, quoted, tag,
};
use crate::log::ids::{Hash, Head};
use crate::log::run::Run;
use crate::replica::Revoked;
use crate::session::{Guarantees, Token};
use crate::{Error, Host, Receipt, Result, Row, View, WriteId, codec, limits, row};

const VERSION: u8 = 1;

/// A private byte stream to one device, which has proved that it holds its key.
pub trait Pipe: Send {
    /// The device at the other end.
    fn peer(&self) -> DeviceId;

    /// Sends all of these bytes.
    fn send(&mut self, bytes: Vec<u8>) -> impl Future<Output = Result<()>> + Send;

    /// The next bytes, at least one. The end of the stream, or a long silence, is an error.
    fn receive(&mut self) -> impl Future<Output = Result<Vec<u8>>> + Send;
}

/// Frames over a pipe.
pub struct Call<P> {
    pipe: P,
    deframer: Deframer,
    /// The server's certificate, once it has shown one.
    server: Option<Certificate>,
}

impl<P: Pipe> Call<P> {
    async fn begin(mut pipe: P, first: Frame) -> Result<Self> {
        let mut bytes = message::preamble();
        first.append_to(&mut bytes);
        pipe.send(bytes).await?;
        Ok(Self { pipe, deframer: Deframer::default(), server: None })
    }

    /// The stream underneath.
    pub fn pipe(&self) -> &P {
        &self.pipe
    }

    async fn send(&mut self, frame: Frame) -> Result<()> {
        let mut bytes = Vec::new();
        frame.append_to(&mut bytes);
        self.pipe.send(bytes).await
    }

    async fn next(&mut self) -> Result<Frame> {
        loop {
            match self.deframer.next(limits::FRAME_BYTES).map_err(Error::failed)? {
                None => self.deframer.push(&self.pipe.receive().await?),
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
        if let Frame::Welcome { root, chain } = call.next().await? {
            let chain = Root::from_der(&root)?.verify(&chain)?;
            if chain.root().collection() != collection {
                return Err(Error::unauthorized(
                    "wrong collection: the certificate is not of the one that the ticket names",
                ));
            }
            return Ok(chain);
        }
    }
}

/// What a client keeps on disk.
#[derive(Clone, Default, Serialize, Deserialize)]
struct Saved {
    root: ByteBuf,
    chain: ByteBuf,
    revocations: Vec<ByteBuf>,
    own_log: Option<(Head, CertId)>,
    /// Signed, and not yet known to be committed; oldest first.
    runs: Vec<SavedRun>,
    /// The calls that no server has acknowledged, by the hash of their writes; oldest first.
    unanswered: Vec<(Hash, Signed)>,
}

/// Where some writes were put.
#[derive(Clone, Default, Serialize, Deserialize)]
struct Signed {
    ids: Vec<WriteId>,
    /// A run that is, or follows, the one with the last of them.
    head: Option<Head>,
}

#[derive(Clone, Serialize, Deserialize)]
struct SavedRun {
    head: Head,
    bytes: ByteBuf,
    /// Then it was meant for another server, and reaches the device's own replica as any run does.
    had_replica: bool,
}

/// Puts a client's state on disk, durably and all at once.
pub type Save = Box<dyn Fn(&[u8]) -> Result<()> + Send + Sync>;

/// One device's dealings with one collection through servers.
pub struct Client {
    key: DeviceKey,
    host: Arc<dyn Host>,
    chain: Certificate,
    revoked: Revoked,
    saved: Saved,
    save: Save,
}

impl Client {
    /// Loads what `save` last stored, if anything, and takes `chain` as the certificate, if given.
    pub fn open(
        key: DeviceKey,
        host: Arc<dyn Host>,
        stored: Option<&[u8]>,
        chain: Option<Certificate>,
        save: Save,
    ) -> Result<Self> {
        let mut saved = stored.map_or(Ok(Saved::default()), Self::decode)?;
        let is_new = chain.as_ref().is_some_and(|chain| chain.bytes() != saved.chain.as_slice());
        let chain = chain.map_or_else(|| Root::from_der(&saved.root)?.verify(&saved.chain), Ok)?;
        let revocations =
            saved.revocations.iter().map(|bytes| Revocation::verify(chain.root(), bytes));
        let revoked: Revoked = revocations.collect::<Result<_, _>>()?;
        (saved.root, saved.chain) =
            (chain.root().der().to_vec().into(), chain.bytes().to_vec().into());
        let client = Self { key, host, chain, revoked, saved, save };
        if is_new {
            client.authorize(client.chain.rights())?;
            client.store()?;
        }
        Ok(client)
    }

    fn decode(stored: &[u8]) -> Result<Saved> {
        match stored.split_last_chunk() {
            Some((bytes, sum)) if crc32fast::hash(bytes).to_be_bytes() == *sum => codec::decode(
                codec::unversion(bytes, "the client's file", VERSION)?,
                "client's file",
            ),
            _ => Err(Error::failed("the client's file is damaged")),
        }
    }

    /// The runs in what `save` stored that are not known to be committed, from before this device had a replica.
    pub fn runs_left_behind(stored: &[u8]) -> Result<Vec<Vec<u8>>> {
        let runs = Self::decode(stored)?.runs.into_iter();
        Ok(runs.filter(|run| !run.had_replica).map(|run| run.bytes.into_vec()).collect())
    }

    fn store(&self) -> Result<()> {
        let mut bytes = codec::encode_onto(vec![VERSION], &self.saved);
        bytes.extend(crc32fast::hash(&bytes).to_be_bytes());
        (self.save)(&bytes)
    }

    /// This device's certificate.
    pub fn certificate(&self) -> &Certificate {
        &self.chain
    }

    /// Passes on some of this device's rights.
    pub fn delegate(&self, device: DeviceId, terms: &bayou_certs::Terms) -> Result<Certificate> {
        self.authorize(self.chain.rights())?;
        Ok(self.chain.delegate_with_nonce(&self.key, device, terms, self.host.nonce())?)
    }

    /// How this device stands. It has no commits; its tentative writes are those not known to be committed.
    pub fn status(&self) -> crate::Status {
        let writes = self
            .saved
            .runs
            .iter()
            .filter_map(|run| Run::peek(&run.bytes).ok())
            .map(|(.., count)| count);
        crate::Status {
            tentative: writes.sum(),
            warnings: crate::warning::certificate_warning(
                &self.chain,
                &self.revoked,
                self.host.wall_secs(),
            )
            .into_iter()
            .collect(),
            ..crate::Status::of_client(&self.chain)
        }
    }

    fn collection(&self) -> CollectionId {
        self.chain.root().collection()
    }

    fn authorize(&self, right: Rights) -> Result<()> {
        Ok(self.chain.authorize(self.key.id(), right, self.host.wall_secs(), self.revoked.set())?)
    }

    /// Remembers revocations, so that a server which they name is refused from now on.
    pub fn learn(&mut self, revocations: &[impl AsRef<[u8]>]) -> Result<()> {
        let known = self.saved.revocations.len();
        for bytes in revocations {
            let revocation = Revocation::verify(self.chain.root(), bytes.as_ref())?;
            if !self.revoked.contains(&revocation) {
                self.saved.revocations.push(revocation.bytes().to_vec().into());
                self.revoked.insert(revocation);
            }
        }
        if self.saved.revocations.len() > known { self.store() } else { Ok(()) }
    }

    /// Shows this device's certificate to a server, checks the server's, and hears of revocations.
    pub async fn connect<P: Pipe>(&mut self, pipe: P) -> Result<Call<P>> {
        let (me, server, root) = (self.key.id(), pipe.peer(), self.chain.root().clone());
        let hello = Frame::Hello {
            instance: 0,
            wall_secs: self.host.wall_secs(),
            tags: vec![tag(&root, me, server)],
        };
        let mut call = Call::begin(pipe, hello).await?;
        if !matches!(call.next().await?, Frame::Hello { tags, .. } if tags.contains(&tag(&root, server, me)))
        {
            return Err(message::no_shared_collection());
        }
        call.send(Frame::Channel(
            0,
            Message::Open { chain: self.saved.chain.clone(), as_client: true },
        ))
        .await?;
        let Message::Open { chain, .. } = self.hear(&mut call).await? else {
            return Err(out_of_turn());
        };
        call.server = Some(root.verify(&chain).map_err(Error::unauthorized)?);
        self.check_server(&call)?;
        call.send(Frame::Channel(0, Message::KnownRevocations(self.revoked.ids()))).await?;
        loop {
            let Message::Revocations { list, is_last } = self.hear(&mut call).await? else {
                return Err(out_of_turn());
            };
            self.learn(&list)?;
            if is_last {
                return self.check_server(&call).map(|()| call);
            }
        }
    }

    /// Refuses a server whose certificate has expired, or is known by now to be revoked.
    pub fn check_server(&self, call: &Call<impl Pipe>) -> Result<()> {
        let chain = call.server.as_ref().ok_or_else(out_of_turn)?;
        let valid = chain.authorize(
            call.pipe.peer(),
            Rights::SERVER,
            self.host.wall_secs(),
            self.revoked.set(),
        );
        valid.map_err(|error| Error::unauthorized(error).at("the server"))
    }

    async fn hear(&mut self, call: &mut Call<impl Pipe>) -> Result<Message> {
        loop {
            match call.next().await? {
                Frame::Channel(_, Message::Refused { error, revocation }) => {
                    let own = message::own_revocation(&self.chain, revocation);
                    self.learn(own.as_ref().map(Revocation::bytes).as_slice())?;
                    return Err(peers_reason(&error));
                }
                Frame::Channel(_, message) => return Ok(message),
                _ => {}
            }
        }
    }

    async fn ask(&mut self, call: &mut Call<impl Pipe>, ask: Ask) -> Result<Answer> {
        call.send(Frame::Channel(0, Message::Ask(ask))).await?;
        match self.hear(call).await? {
            Message::Answer(answer) => answer.map_err(|error| quoted(&error, error.kind(), "")),
            _ => Err(out_of_turn()),
        }
    }

    /// Reads one row.
    pub async fn get(
        &mut self,
        call: &mut Call<impl Pipe>,
        (table, key): (&str, &str),
        view: View,
        session: (&mut Token, Guarantees),
    ) -> Result<Option<Row>> {
        limits::check_key(key)?;
        Ok(self
            .read(call, Lookup::Row { table: table.into(), key: key.into() }, view, session)
            .await?
            .pop())
    }

    /// Runs a query.
    pub async fn query(
        &mut self,
        call: &mut Call<impl Pipe>,
        (sql, params): (&str, &[Value]),
        view: View,
        session: (&mut Token, Guarantees),
    ) -> Result<Vec<Row>> {
        crate::query_cache::parse(sql)?.check_params(params.len())?;
        let params = row::encode(&params.into())?;
        limits::at_most("the parameter list", params.len(), limits::SOURCE_BYTES)?;
        self.read(call, Lookup::Query { sql: sql.into(), params }, view, session).await
    }

    async fn read(
        &mut self,
        call: &mut Call<impl Pipe>,
        lookup: Lookup,
        view: View,
        (token, guarantees): (&mut Token, Guarantees),
    ) -> Result<Vec<Row>> {
        let Answer::Rows { rows, token: after } =
            self.ask(call, Ask::Read { lookup, view, token: token.clone(), guarantees }).await?
        else {
            return Err(out_of_turn());
        };
        *token = after;
        let checked = |text: String| row::check_row(&text).map(|()| Row::from_stored(text));
        rows.into_iter()
            .map(checked)
            .collect::<Result<_>>()
            .map_err(|error| Error::failed(error.at("the server's rows")))
    }

    /// The state of writes, as the server knows it.
    pub async fn receipts(
        &mut self,
        call: &mut Call<impl Pipe>,
        ids: &[WriteId],
    ) -> Result<Vec<Option<Receipt>>> {
        let mut all = Vec::new();
        for ids in ids.chunks(limits::LIST_ITEMS) {
            match self.ask(call, Ask::Receipts(ids.to_vec())).await? {
                Answer::Receipts(receipts) if receipts.len() == ids.len() => all.extend(receipts),
                _ => return Err(out_of_turn()),
            }
        }
        Ok(all)
    }
}
