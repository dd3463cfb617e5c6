//! One authenticated byte stream to a peer: the handshake, and a channel for each shared collection.

use std::collections::BTreeMap;

use bayou_certs::{Certificate, DeviceId, Rights};

use super::channel::{Channel, ChannelState};
use super::exchange::{Exchange, Transferred, revocation_replies};
use super::line::Line;
use super::liveness::Due;
use super::output::Output;
use super::pace::OtherExchanges;
use super::serve::{Job, Served, serve};
use super::stream::{ConnectionId, ConnectionInfo, Standing};
use crate::log::ids::ShortHash;
use crate::transfer::Held;
use crate::wire::message::{
    self, Answer, Ask, Frame, Message, out_of_turn, own_revocation, peers_reason, tag,
};
use crate::{Error, ErrorKind, Event, Host, Replica, Result, limits};

/// Shorter transfers are not worth a progress event, on a slow link and on a fast one.
const LONG_TRANSFER_BYTES: (u64, u64) = (8 << 10, 1 << 20);

pub(super) struct Connection {
    info: ConnectionInfo,
    line: Line,
    /// The peer's latest hello.
    greeting: Option<Greeting>,
    /// By the index of this node's replica.
    channels: BTreeMap<usize, Channel>,
    /// Why the connection ends once what is queued is sent; `Ok` for a plain hang-up.
    ending: Option<Result<()>>,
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
    pub(super) fn new(info: ConnectionInfo, host: &dyn Host) -> Self {
        let line = Line::new(&info, host);
        Self { info, line, greeting: None, channels: BTreeMap::new(), ending: None }
    }

    /// Says which collections this node holds, at the start and whenever it gains one.
    pub(super) fn greet(&mut self, instance: u64, me: DeviceId, around: &mut Surroundings) {
        let tags =
            around.held.iter().map(|held| tag(held.replica.root(), me, self.info.peer)).collect();
        self.line.send(&Frame::Hello { instance, wall_secs: around.wall_secs, tags });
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
        self.line.send(&Frame::Channel(index as u16, message));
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

    pub(super) fn line(&self) -> &Line {
        &self.line
    }

    /// Whether a collection comes slowly over this link, or is said to.
    pub(super) fn brings_slowly(&self, index: usize) -> bool {
        self.info.is_slow || self.exchange(index).is_some_and(|it| it.puller().has_lagged())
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
            is_suspect: self.line.is_suspect(),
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
        self.line.buffered_bytes()
            + exchanges.map(|exchange| exchange.puller().buffered_bytes()).sum::<usize>()
    }

    pub(super) fn push(&mut self, bytes: &[u8], now_ms: u64) {
        self.line.hear(bytes.len(), now_ms);
        if self.ending.is_none() {
            self.line.push(bytes);
        }
    }

    /// Handles the next frame that has arrived whole, and says whether there was one.
    pub(super) fn step(&mut self, around: &mut Surroundings) -> Result<bool> {
        let limit =
            if self.is_member() { limits::FRAME_BYTES } else { limits::STRANGER_FRAME_BYTES };
        if self.ending.is_some() {
            return Ok(false);
        }
        let Some(frame) = self.line.next_frame(limit)? else {
            if self.is_member() {
                self.line.reassure(around.now_ms);
            }
            if self.exchanges().any(|(_, exchange)| exchange.puller().is_pulling()) {
                self.line.expect_more(around.now_ms);
            }
            return Ok(false);
        };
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
            Frame::Ping if self.is_member() => self.line.send(&Frame::Pong),
            Frame::Ping => {}
            Frame::Pong => self.line.take_pong(around.now_ms),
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
                self.line.send(&welcome);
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
                exchange.receive(held, message, around.others[index])?;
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
            old.end(self.info.peer, Some(&error), &mut around.held[index], around.outputs);
        }
        if self.channels.values().all(|channel| matches!(channel.state, ChannelState::Refused(_))) {
            self.ending.get_or_insert(Err(error));
        }
    }

    /// Ends the connection for a fault on either side, and tells the peer.
    pub(super) fn fail(&mut self, error: Error) {
        if self.ending.is_none() {
            self.line.send(&Frame::Goodbye(error.clone()));
            // What is bad input from a peer is a failure of the sync to whoever started it.
            self.ending = Some(Err(if error.kind() == ErrorKind::Invalid {
                Error::failed(error)
            } else {
                error
            }));
            self.line.drop_input();
        }
    }

    /// Ends the connection without sending what is queued, as for a peer that does not read.
    pub(super) fn abandon(&mut self, error: Error) {
        self.fail(error);
        self.line.drop_output();
    }

    /// Ends every exchange.
    pub(super) fn wind_up(&mut self, held: &mut [Held], outputs: &mut Vec<Output>) {
        let error = self.ending.clone().and_then(Result::err);
        for (index, channel) in &mut self.channels {
            let reason = error.clone().unwrap_or_else(Self::closed_early);
            if !matches!(channel.state, ChannelState::Refused(_)) {
                let old = std::mem::replace(&mut channel.state, ChannelState::Refused(reason));
                old.end(self.info.peer, error.as_ref(), &mut held[*index], outputs);
            }
        }
    }

    /// About one piece's worth of whatever is ready to go.
    pub(super) fn transmit(&mut self, around: &mut Surroundings) -> Result<Vec<u8>> {
        let indexes: Vec<usize> = self.channels.keys().copied().collect();
        let mut progressed = self.ending.is_none();
        while std::mem::take(&mut progressed) && !self.line.is_full() {
            for &index in &indexes {
                let pace = self.line.pace();
                let Some(exchange) = self.exchange_mut(index) else { continue };
                if let Some(message) =
                    exchange.poll(&mut around.held[index], pace, around.others[index])?
                {
                    self.line.send_measured(&Frame::Channel(index as u16, message), around.now_ms);
                    progressed = true;
                } else if let Some(error) = exchange.due_refusal(&around.held[index]) {
                    self.refuse(index, error, None, around);
                }
                self.report_progress(index, around);
            }
        }
        Ok(self.line.take_outbox(around.now_ms))
    }

    fn report_progress(&mut self, index: usize, around: &mut Surroundings) {
        let is_slow = self.brings_slowly(index) || self.line.sends_slowly();
        let long_bytes = if is_slow { LONG_TRANSFER_BYTES.0 } else { LONG_TRANSFER_BYTES.1 };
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
        if self.ending.is_some() {
            u64::MAX
        } else if self.is_member() {
            self.line.liveness_due_ms()
        } else {
            self.line.handshake_due_ms()
        }
    }

    pub(super) fn tick(&mut self, around: &mut Surroundings) -> Result<()> {
        if around.now_ms < self.next_tick_ms() {
            return Ok(());
        }
        if !self.is_member() {
            let shares_nothing = self.greeting.is_some() && self.channels.is_empty();
            self.fail(if shares_nothing {
                message::no_shared_collection()
            } else {
                Error::failed("the handshake timed out")
            });
            return Ok(());
        }
        match self.line.advance(around.now_ms) {
            Due::Ping => {}
            // The contact may be over, and the process may be ended before the link is given up.
            Due::Suspect => {
                for (&index, channel) in &mut self.channels {
                    if let ChannelState::Replica(exchange) = &mut channel.state {
                        exchange.keep_progress(&mut around.held[index])?;
                    }
                }
            }
            Due::GiveUp => self.abandon(Error::failed("the peer stopped answering")),
        }
        Ok(())
    }
}
