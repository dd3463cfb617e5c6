//! One authenticated byte stream to a peer: the handshake, a channel for each shared collection,
//! and signs of life.

use std::collections::BTreeMap;

use bayou_certs::{Certificate, DeviceId, Rights};

use super::exchange::{Exchange, Transferred, revocation_replies};
use super::liveness::{Due, Liveness};
use super::output::Output;
use super::pace::{OtherExchanges, Pace};
use super::serve::{Job, Served, serve};
use super::stream::{ConnectionId, ConnectionInfo, Standing};
use crate::log::ids::ShortHash;
use crate::transfer::Held;
use crate::wire::message::{
    self, Answer, Ask, Deframer, Frame, Message, out_of_turn, own_revocation, peers_reason, tag,
};
use crate::{Error, ErrorKind, Event, Replica, Result, limits};

/// A stranger gets this many times the link's patience to show a certificate or a ticket.
const HANDSHAKE_PATIENCES: u64 = 5;
/// Shorter transfers are not worth a progress event.
const LONG_TRANSFER_PIECES: u64 = 4;

pub(super) struct Connection {
    info: ConnectionInfo,
    pace: Pace,
    deframer: Deframer,
    outbox: Vec<u8>,
    /// The peer's latest hello.
    greeting: Option<Greeting>,
    /// By the index of this node's replica.
    channels: BTreeMap<usize, Channel>,
    /// Why the connection ends once `outbox` is sent; `Ok` for a plain hang-up.
    ending: Option<Result<()>>,
    opened_ms: u64,
    liveness: Liveness,
    sent_bytes: u64,
    received_bytes: u64,
}

struct Greeting {
    instance: u64,
    /// How far the peer's clock is ahead.
    clock_offset_secs: i64,
    /// The peer's clock, and this node's steady one, when the hello came.
    wall_secs: u64,
    heard_ms: u64,
    tags: Vec<ShortHash>,
}

struct Channel {
    /// The collection's index in the peer's tags.
    peer_index: usize,
    state: ChannelState,
}

enum ChannelState {
    Greeted,
    Replica(Box<Exchange>),
    /// A client has one request at a time.
    Client {
        certificate: Certificate,
        is_asking: bool,
    },
    Refused(Error),
}

/// What a connection works on, and reports to.
pub(super) struct Surroundings<'a> {
    pub id: ConnectionId,
    pub held: &'a mut [Held],
    pub outputs: &'a mut Vec<Output>,
    /// For each replica.
    pub others: Vec<OtherExchanges>,
    pub now_ms: u64,
    pub wall_secs: u64,
}

impl Connection {
    pub(super) fn new(info: ConnectionInfo, now_ms: u64) -> Self {
        Self {
            pace: if info.is_slow { Pace::SLOW } else { Pace::FAST },
            info,
            deframer: Deframer::default(),
            outbox: message::preamble(),
            greeting: None,
            channels: BTreeMap::new(),
            ending: None,
            opened_ms: now_ms,
            liveness: Liveness::Heard(now_ms),
            sent_bytes: 0,
            received_bytes: 0,
        }
    }

    /// Says which collections this node holds, at the start and whenever it gains one.
    pub(super) fn greet(&mut self, instance: u64, me: DeviceId, around: &mut Surroundings) {
        let tags =
            around.held.iter().map(|held| tag(held.replica.root(), me, self.info.peer)).collect();
        Frame::Hello { instance, wall_secs: around.wall_secs, tags }.append_to(&mut self.outbox);
        self.match_collections(around);
    }

    fn match_collections(&mut self, around: &mut Surroundings) {
        for (index, Held { replica, .. }) in around.held.iter().enumerate() {
            let expected = tag(replica.root(), self.info.peer, replica.me());
            let found = self
                .greeting
                .as_ref()
                .and_then(|greeting| greeting.tags.iter().position(|tag| *tag == expected));
            let Some(peer_index) = found.filter(|_| !self.channels.contains_key(&index)) else {
                continue;
            };
            self.channels.insert(index, Channel { peer_index, state: ChannelState::Greeted });
            if self.info.is_dialer {
                self.show_certificate(index, replica);
            }
        }
    }

    fn show_certificate(&mut self, index: usize, replica: &Replica) {
        self.send(
            index,
            Message::Open {
                certificate: replica.certificate().bytes().to_vec().into(),
                as_client: false,
            },
        );
    }

    fn send(&mut self, index: usize, message: Message) {
        Frame::Channel(index as u16, message).append_to(&mut self.outbox);
    }

    /// Whether the peer has shown a valid certificate for any collection.
    pub(super) fn is_member(&self) -> bool {
        self.channels.values().any(|channel| channel.state.certificate().is_some())
    }

    pub(super) fn exchange(&self, index: usize) -> Option<&Exchange> {
        match &self.channels.get(&index)?.state {
            ChannelState::Replica(exchange) => Some(exchange),
            _ => None,
        }
    }

    pub(super) fn exchange_mut(&mut self, index: usize) -> Option<&mut Exchange> {
        match &mut self.channels.get_mut(&index)?.state {
            ChannelState::Replica(exchange) => Some(exchange),
            _ => None,
        }
    }

    pub(super) fn info(&self) -> &ConnectionInfo {
        &self.info
    }

    pub(super) fn pace(&self) -> Pace {
        self.pace
    }

    pub(super) fn is_suspect(&self) -> bool {
        self.liveness.is_suspect()
    }

    /// Sent, and received.
    pub(super) fn bytes_moved(&self) -> (u64, u64) {
        (self.sent_bytes, self.received_bytes)
    }

    /// How far the peer's clock is ahead.
    pub(super) fn clock_offset_secs(&self) -> i64 {
        self.greeting.as_ref().map_or(0, |greeting| greeting.clock_offset_secs)
    }

    /// The peer's certificate for a collection.
    pub(super) fn certificate(&self, index: usize) -> Option<&Certificate> {
        self.channels.get(&index)?.state.certificate()
    }

    /// The open exchanges, each with its replica's index.
    pub(super) fn exchanges(&self) -> impl Iterator<Item = (usize, &Exchange)> {
        self.channels.keys().filter_map(|&index| Some((index, self.exchange(index)?)))
    }

    pub(super) fn standing(&self) -> Standing {
        Standing {
            is_member: self.is_member(),
            is_replica: self.exchanges().next().is_some(),
            is_foreign: self.greeting.is_some() && self.channels.is_empty(),
            is_suspect: self.is_suspect(),
            instance: self.greeting.as_ref().map(|greeting| greeting.instance),
        }
    }

    pub(super) fn ending(&self) -> Option<&Result<()>> {
        self.ending.as_ref()
    }

    /// Ends the connection once what is queued has been sent, unless it is ending already.
    pub(super) fn end(&mut self, reason: Result<()>) {
        self.ending.get_or_insert(reason);
    }

    pub(super) fn has_refused(&self, index: usize) -> bool {
        matches!(self.channels.get(&index), Some(Channel { state: ChannelState::Refused(_), .. }))
    }

    /// Why a collection that has no exchange will get none, if that is settled.
    pub(super) fn why_no_exchange(&self, index: usize) -> Option<Error> {
        match self.channels.get(&index).map(|channel| &channel.state) {
            Some(ChannelState::Refused(error)) => Some(error.clone()),
            None if self.greeting.is_some() => Some(message::no_shared_collection()),
            _ => self.ending.clone().map(|ending| ending.err().unwrap_or_else(Self::closed_early)),
        }
    }

    pub(super) fn closed_early() -> Error {
        Error::failed("the connection was closed before the sync ended")
    }

    /// Sends a client the result of its read.
    pub(super) fn answer(&mut self, index: usize, answer: Result<Answer>) {
        if let Some(Channel { state: ChannelState::Client { is_asking, .. }, .. }) =
            self.channels.get_mut(&index)
        {
            *is_asking = false;
            self.send(index, Message::Answer(answer));
        }
    }

    pub(super) fn buffered_bytes(&self) -> usize {
        let exchanges = self.channels.keys().filter_map(|index| self.exchange(*index));
        self.deframer.buffered_bytes()
            + self.outbox.len()
            + exchanges.map(|exchange| exchange.puller().buffered_bytes()).sum::<usize>()
    }

    pub(super) fn push(&mut self, bytes: &[u8], now_ms: u64) {
        self.received_bytes += bytes.len() as u64;
        self.liveness = Liveness::Heard(now_ms);
        if self.ending.is_none() {
            self.deframer.push(bytes);
        }
    }

    /// Handles the next frame that has arrived whole, and says whether there was one.
    pub(super) fn step(&mut self, around: &mut Surroundings) -> Result<bool> {
        let limit =
            if self.is_member() { limits::FRAME_BYTES } else { limits::STRANGER_FRAME_BYTES };
        if self.ending.is_some() {
            return Ok(false);
        }
        let Some(frame) = self.deframer.next(limit)? else { return Ok(false) };
        match frame {
            Frame::Hello { instance, wall_secs, tags } if tags.len() <= limits::COLLECTIONS => {
                let clock_offset_secs =
                    wall_secs.checked_signed_diff(around.wall_secs).unwrap_or(i64::MAX);
                self.greeting = Some(Greeting {
                    instance,
                    clock_offset_secs,
                    wall_secs,
                    heard_ms: around.now_ms,
                    tags,
                });
                self.match_collections(around);
            }
            Frame::Ping if self.is_member() => Frame::Pong.append_to(&mut self.outbox),
            Frame::Ping | Frame::Pong => {}
            Frame::Goodbye(error) => self.ending = Some(Err(peers_reason(&error))),
            Frame::Redeem(secret) => self.redeem(&secret, around.held)?,
            Frame::Channel(peer_index, message) => {
                let mut channels = self.channels.iter();
                let (&index, _) = channels
                    .find(|(_, channel)| channel.peer_index == usize::from(peer_index))
                    .ok_or_else(out_of_turn)?;
                match self.on_channel(index, message, around) {
                    Err(error) if error.kind() == ErrorKind::Unauthorized => {
                        self.refuse(index, error, None, around)
                    }
                    other => other?,
                }
            }
            Frame::Hello { .. } | Frame::Welcome { .. } => return Err(out_of_turn()),
        }
        Ok(true)
    }

    /// A connection gets one try at a ticket.
    fn redeem(&mut self, secret: &[u8; 16], held: &mut [Held]) -> Result<()> {
        for Held { replica, .. } in held {
            if let Some(certificate) = replica.redeem(secret, self.info.peer)? {
                let welcome = Frame::Welcome {
                    root: certificate.root().der().to_vec().into(),
                    certificate: certificate.bytes().to_vec().into(),
                };
                welcome.append_to(&mut self.outbox);
                self.ending = Some(Ok(()));
                return Ok(());
            }
        }
        Err(Error::unauthorized("this device did not issue that ticket"))
    }

    fn on_channel(
        &mut self,
        index: usize,
        message: Message,
        around: &mut Surroundings,
    ) -> Result<()> {
        let peer_secs = self.peer_secs(around.now_ms);
        let held = &mut around.held[index];
        let channel = self.channels.get_mut(&index).ok_or_else(out_of_turn)?;
        if channel.state.certificate().is_some() {
            held.replica.meet_clock(peer_secs);
        }
        match (&mut channel.state, message) {
            (ChannelState::Refused(_), _) => {}
            (_, Message::Refused { error, revocation }) => {
                let own = own_revocation(held.replica.certificate(), revocation);
                held.replica.add_revocations(own.into_iter().collect())?;
                let awaited = self.exchange(index).and_then(Exchange::awaited_refusal);
                self.close_channel(index, awaited.unwrap_or_else(|| peers_reason(&error)), around);
            }
            (ChannelState::Greeted, Message::Open { certificate, as_client }) => {
                self.open(index, &certificate, as_client, around)?
            }
            (ChannelState::Replica(exchange), message) => {
                exchange.receive(held, message, self.pace, around.others[index])?;
                self.report_progress(index, around);
            }
            (ChannelState::Client { .. }, Message::KnownRevocations(known)) => {
                revocation_replies(&held.replica, known).for_each(|reply| self.send(index, reply));
            }
            (ChannelState::Client { .. }, Message::Ask(ask)) => self.on_ask(index, ask, around)?,
            _ => return Err(out_of_turn()),
        }
        Ok(())
    }

    fn open(
        &mut self,
        index: usize,
        certificate: &[u8],
        as_client: bool,
        around: &mut Surroundings,
    ) -> Result<()> {
        let replica = &mut around.held[index].replica;
        let certificate = replica.root().verify(certificate).map_err(Error::unauthorized)?;
        // Before expiry is judged, since a wrong clock here may make every member seem expired.
        if certificate
            .authorize(self.info.peer, certificate.rights(), 0, replica.revoked().set())
            .is_ok()
        {
            replica.meet_clock(self.peer_secs(around.now_ms));
        }
        let replica = &around.held[index].replica;
        let right =
            if as_client && !self.info.is_dialer { certificate.rights() } else { Rights::SERVER };
        if let Err(error) = self.authorize(index, &certificate, right, around) {
            self.refuse(index, error, Some(&certificate), around);
            return Ok(());
        }
        if !self.info.is_dialer {
            self.show_certificate(index, replica);
        }
        let state = if as_client {
            ChannelState::Client { certificate, is_asking: false }
        } else {
            around
                .outputs
                .push(Output::Event(replica.id(), Event::Connected { device: self.info.peer }));
            ChannelState::Replica(Box::new(Exchange::new(certificate)))
        };
        self.channels.entry(index).and_modify(|channel| channel.state = state);
        Ok(())
    }

    /// What the peer's clock reads now, going by its hello.
    fn peer_secs(&self, now_ms: u64) -> u64 {
        self.greeting.as_ref().map_or(0, |Greeting { wall_secs, heard_ms, .. }| {
            wall_secs.saturating_add(now_ms.saturating_sub(*heard_ms) / 1000)
        })
    }

    fn authorize(
        &self,
        index: usize,
        certificate: &Certificate,
        right: Rights,
        around: &Surroundings,
    ) -> Result<()> {
        let replica = &around.held[index].replica;
        if replica.has_left() {
            return Err(Error::unauthorized(format!(
                "{} has retired from the collection",
                replica.me()
            )));
        }
        certificate
            .authorize(self.info.peer, right, around.wall_secs, replica.revoked().set())
            .map_err(Error::unauthorized)
    }

    fn on_ask(&mut self, index: usize, ask: Ask, around: &mut Surroundings) -> Result<()> {
        let Some(Channel {
            state: ChannelState::Client { certificate, is_asking: is_asking @ false },
            ..
        }) = self.channels.get_mut(&index)
        else {
            return Err(out_of_turn());
        };
        match serve(&mut around.held[index].replica, certificate, ask) {
            Ok(Served::Later(work)) => {
                *is_asking = true;
                around.outputs.push(Output::Job(Job { connection: around.id, index, work }));
            }
            Ok(Served::Now(answer)) => self.send(index, Message::Answer(Ok(answer))),
            Err(error) => self.send(index, Message::Answer(Err(error))),
        }
        Ok(())
    }

    /// Ends the exchanges whose peer's certificate has stopped being valid.
    pub(super) fn recheck_certificates(&mut self, around: &mut Surroundings) {
        let open = self
            .channels
            .iter()
            .filter_map(|(index, channel)| Some((*index, channel.state.certificate()?.clone())));
        for (index, certificate) in open.collect::<Vec<_>>() {
            if let Err(error) = self.authorize(index, &certificate, certificate.rights(), around) {
                self.refuse(index, error, Some(&certificate), around);
            }
        }
    }

    /// Tells the peer why, with the revocation of its certificate if there is one.
    fn refuse(
        &mut self,
        index: usize,
        error: Error,
        certificate: Option<&Certificate>,
        around: &mut Surroundings,
    ) {
        let own = certificate.filter(|certificate| certificate.device() == self.info.peer);
        let revocation =
            own.and_then(|certificate| around.held[index].replica.revoked().against(certificate));
        let revocation = revocation.map(|revocation| revocation.bytes().to_vec().into());
        self.send(index, Message::Refused { error: error.clone(), revocation });
        self.close_channel(index, error, around);
    }

    fn close_channel(&mut self, index: usize, error: Error, around: &mut Surroundings) {
        if let Some(channel) = self.channels.get_mut(&index) {
            let old = std::mem::replace(&mut channel.state, ChannelState::Refused(error.clone()));
            end_channel(old, self.info.peer, Some(&error), &mut around.held[index], around.outputs);
        }
        if self.channels.values().all(|channel| matches!(channel.state, ChannelState::Refused(_))) {
            self.ending.get_or_insert(Err(error));
        }
    }

    /// Ends the connection for a fault on either side, and tells the peer.
    pub(super) fn fail(&mut self, error: Error) {
        if self.ending.is_none() {
            Frame::Goodbye(error.clone()).append_to(&mut self.outbox);
            // What is bad input from a peer is a failure of the sync to whoever started it.
            self.ending = Some(Err(if error.kind() == ErrorKind::Invalid {
                Error::failed(error)
            } else {
                error
            }));
            self.deframer = Deframer::default();
        }
    }

    /// Ends the connection without sending what is queued, as for a peer that does not read.
    pub(super) fn abandon(&mut self, error: Error) {
        self.fail(error);
        self.outbox = Vec::new();
    }

    /// Ends every exchange.
    pub(super) fn wind_up(&mut self, held: &mut [Held], outputs: &mut Vec<Output>) {
        let error = self.ending.clone().and_then(Result::err);
        for (index, channel) in &mut self.channels {
            let reason = error.clone().unwrap_or_else(Self::closed_early);
            if !matches!(channel.state, ChannelState::Refused(_)) {
                let old = std::mem::replace(&mut channel.state, ChannelState::Refused(reason));
                end_channel(old, self.info.peer, error.as_ref(), &mut held[*index], outputs);
            }
        }
    }

    /// About one piece's worth of whatever is ready to go.
    pub(super) fn transmit(&mut self, around: &mut Surroundings) -> Result<Vec<u8>> {
        let indexes: Vec<usize> = self.channels.keys().copied().collect();
        let mut progressed = self.ending.is_none();
        while std::mem::take(&mut progressed) && self.outbox.len() < self.pace.sizes.piece {
            for &index in &indexes {
                let pace = self.pace;
                let Some(exchange) = self.exchange_mut(index) else { continue };
                if let Some(message) =
                    exchange.poll(&mut around.held[index], pace, around.others[index])?
                {
                    self.send(index, message);
                    self.liveness.note_sent(around.now_ms);
                    progressed = true;
                } else if let Some(error) = exchange.due_refusal(&around.held[index]) {
                    self.refuse(index, error, None, around);
                }
                self.report_progress(index, around);
            }
        }
        self.sent_bytes += self.outbox.len() as u64;
        Ok(std::mem::take(&mut self.outbox))
    }

    fn report_progress(&mut self, index: usize, around: &mut Surroundings) {
        let long_bytes = LONG_TRANSFER_PIECES * self.pace.sizes.piece as u64;
        if let Some(Transferred { is_sending: sending, done, total }) =
            self.exchange_mut(index).and_then(Exchange::take_progress)
            && total >= long_bytes
        {
            let event = Event::Progress { device: self.info.peer, sending, done, total };
            around.outputs.push(Output::Event(around.held[index].replica.id(), event));
        }
    }

    /// When [`tick`](Self::tick) next has something to do.
    pub(super) fn next_tick_ms(&self) -> u64 {
        let patience = self.pace.patience_ms;
        if self.ending.is_some() {
            u64::MAX
        } else if self.is_member() {
            self.liveness.due_ms(patience, self.info.is_dialer)
        } else {
            self.opened_ms + HANDSHAKE_PATIENCES * patience
        }
    }

    pub(super) fn tick(&mut self, now_ms: u64) {
        if now_ms < self.next_tick_ms() {
            return;
        }
        if !self.is_member() {
            let shares_nothing = self.greeting.is_some() && self.channels.is_empty();
            self.fail(if shares_nothing {
                message::no_shared_collection()
            } else {
                Error::failed("the handshake timed out")
            });
            return;
        }
        match self.liveness.advance(now_ms, self.pace.patience_ms) {
            Due::Ping => Frame::Ping.append_to(&mut self.outbox),
            Due::GiveUp => self.abandon(Error::failed("the peer stopped answering")),
            Due::Nothing => {}
        }
    }
}

impl ChannelState {
    fn certificate(&self) -> Option<&Certificate> {
        match self {
            Self::Replica(exchange) => Some(exchange.certificate()),
            Self::Client { certificate, .. } => Some(certificate),
            Self::Greeted | Self::Refused(_) => None,
        }
    }
}

fn end_channel(
    state: ChannelState,
    device: DeviceId,
    error: Option<&Error>,
    held: &mut Held,
    outputs: &mut Vec<Output>,
) {
    match state {
        ChannelState::Replica(exchange) => {
            if let Err(error) = exchange.end(held) {
                tracing::warn!(%error, "could not keep the progress of a cut sync");
            }
        }
        ChannelState::Greeted if error.is_some() => {}
        _ => return,
    }
    outputs.push(Output::Event(
        held.replica.id(),
        Event::Disconnected { device, error: error.cloned() },
    ));
}
