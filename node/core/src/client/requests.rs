//! One device's dealings with one collection through servers: connecting, and reading.

use std::sync::Arc;

use bayou_certs::{Certificate, CollectionId, DeviceId, DeviceKey, Revocation, Rights, Root};
use serde_json::Value;

use super::call::{Call, Pipe};
use super::saved::Saved;
use crate::log::run::Run;
use crate::revoked::Revoked;
use crate::session::{Guarantees, Token};
use crate::wire::message::{
    self, Answer, Ask, Frame, Lookup, Message, out_of_turn, peers_reason, quoted, tag,
};
use crate::{Error, Host, Receipt, Result, Row, View, WriteId, limits, row};

/// Puts a client's state on disk, durably and all at once.
pub type Save = Box<dyn Fn(&[u8]) -> Result<()> + Send + Sync>;

/// One device's dealings with one collection through servers.
pub struct Client {
    pub(super) key: DeviceKey,
    pub(super) host: Arc<dyn Host>,
    pub(super) certificate: Certificate,
    revoked: Revoked,
    pub(super) saved: Saved,
    save: Save,
}

impl Client {
    /// Loads what `save` last stored, if anything, and takes `certificate` as the certificate, if given.
    pub fn open(
        key: DeviceKey,
        host: Arc<dyn Host>,
        stored: Option<&[u8]>,
        certificate: Option<Certificate>,
        save: Save,
    ) -> Result<Self> {
        let mut saved = stored.map_or(Ok(Saved::default()), Saved::decode)?;
        let is_new = certificate
            .as_ref()
            .is_some_and(|certificate| certificate.bytes() != saved.certificate.as_slice());
        let certificate = certificate
            .map_or_else(|| Root::from_der(&saved.root)?.verify(&saved.certificate), Ok)?;
        let revocations =
            saved.revocations.iter().map(|bytes| Revocation::verify(certificate.root(), bytes));
        let revoked: Revoked = revocations.collect::<Result<_, _>>()?;
        (saved.root, saved.certificate) =
            (certificate.root().der().to_vec().into(), certificate.bytes().to_vec().into());
        let client = Self { key, host, certificate, revoked, saved, save };
        if is_new {
            client.authorize(client.certificate.rights())?;
            client.store()?;
        }
        Ok(client)
    }

    /// The runs in what `save` stored that are not known to be committed, from before this device had a replica.
    pub fn runs_left_behind(stored: &[u8]) -> Result<Vec<Vec<u8>>> {
        let runs = Saved::decode(stored)?.runs.into_iter();
        Ok(runs.filter(|run| !run.had_replica).map(|run| run.bytes.into_vec()).collect())
    }

    pub(super) fn store(&self) -> Result<()> {
        (self.save)(&self.saved.encode())
    }

    /// This device's certificate.
    pub fn certificate(&self) -> &Certificate {
        &self.certificate
    }

    /// Passes on some of this device's rights.
    pub fn delegate(&self, device: DeviceId, terms: &bayou_certs::Terms) -> Result<Certificate> {
        self.authorize(self.certificate.rights())?;
        Ok(self.certificate.delegate_with_nonce(&self.key, device, terms, self.host.nonce())?)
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
            warnings: self
                .revoked
                .warning_for(&self.certificate, self.host.wall_secs())
                .into_iter()
                .collect(),
            ..crate::Status::of_client(&self.certificate)
        }
    }

    /// Whether this device knows that its certificate was revoked.
    pub fn is_revoked(&self) -> bool {
        self.revoked.set().check(&self.certificate).is_err()
    }

    /// Refuses if this device has signed writes that no server has acknowledged.
    pub fn check_dispensable(&self) -> Result<()> {
        let why = "this device has writes that no server is known to have; sync first";
        let is_waiting = !self.saved.unanswered.is_empty() && !self.saved.runs.is_empty();
        if is_waiting { Err(Error::invalid(why).because(crate::Cause::OnlyHere)) } else { Ok(()) }
    }

    pub(super) fn collection(&self) -> CollectionId {
        self.certificate.root().collection()
    }

    pub(super) fn authorize(&self, right: Rights) -> Result<()> {
        Ok(self.certificate.authorize(
            self.key.id(),
            right,
            self.host.wall_secs(),
            self.revoked.set(),
        )?)
    }

    /// Remembers revocations, so that a server which they name is refused from now on.
    pub fn learn(&mut self, revocations: &[impl AsRef<[u8]>]) -> Result<()> {
        let known = self.saved.revocations.len();
        for bytes in revocations {
            let revocation = Revocation::verify(self.certificate.root(), bytes.as_ref())?;
            if !self.revoked.contains(&revocation) {
                self.saved.revocations.push(revocation.bytes().to_vec().into());
                self.revoked.insert(revocation);
            }
        }
        if self.saved.revocations.len() > known { self.store() } else { Ok(()) }
    }

    /// Shows this device's certificate to a server, checks the server's, and hears of revocations.
    pub async fn connect<P: Pipe>(&mut self, pipe: P) -> Result<Call<P>> {
        let (me, server, root) = (self.key.id(), pipe.peer(), self.certificate.root().clone());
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
            Message::Open { certificate: self.saved.certificate.clone(), as_client: true },
        ))
        .await?;
        let Message::Open { certificate, .. } = self.hear(&mut call).await? else {
            return Err(out_of_turn());
        };
        call.server = Some(root.verify(&certificate).map_err(Error::unauthorized)?);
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
        let certificate = call.server.as_ref().ok_or_else(out_of_turn)?;
        let valid = certificate.authorize(
            call.pipe().peer(),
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
                    let own = message::own_revocation(&self.certificate, revocation);
                    self.learn(own.as_ref().map(Revocation::bytes).as_slice())?;
                    return Err(peers_reason(&error));
                }
                Frame::Channel(_, message) => return Ok(message),
                _ => {}
            }
        }
    }

    pub(super) async fn ask(&mut self, call: &mut Call<impl Pipe>, ask: Ask) -> Result<Answer> {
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
        crate::sql::cache::parse(sql)?.check_params(params.len())?;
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
