//! Runs a request on a thread of its own, and sends its results no faster than the client takes them.

use std::io::{self, Read, Seek, Write};
use std::sync::Arc;
use std::time::Duration;

use axum::body::Body;
use axum::extract::{ConnectInfo, Request};
use axum::http::{StatusCode, header};
use axum::response::sse::{Event, KeepAlive};
use axum::response::{AppendHeaders, IntoResponse, Response, Sse};
use bayou::call::route::Form;
use bayou::call::{Count, Scratch, call};
use bayou::{Error, Result};
use futures::executor::block_on;
use futures::{Stream, StreamExt, stream};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};
use tokio::time::timeout;

use super::connection::Activity;
use super::failure::Failure;
use super::request::{Head, is_list, read_body};
use super::routes::{Route, SESSION_HEADER};
use super::{Api, JSON};

/// Requests that run at once. Each has a thread, and may hold a body of the largest size.
const WORKING: usize = 16;
/// Streams and other requests that wait. They count apart, so that they cannot starve the rest.
const WAITING: usize = 128;
const QUEUE_TIME: Duration = Duration::from_secs(10);
/// A shorter response is sent whole, so that an error anywhere in it gets its status.
const CHUNK_BYTES: usize = 64 * 1024;

/// Bounds the requests that run at once.
pub struct Turns {
    working: Arc<Semaphore>,
    waiting: Arc<Semaphore>,
}

impl Default for Turns {
    fn default() -> Self {
        let turns = |count| Arc::new(Semaphore::new(count));
        Self { working: turns(WORKING), waiting: turns(WAITING) }
    }
}

impl Turns {
    pub fn working(&self) -> usize {
        WORKING - self.working.available_permits()
    }

    pub fn waiting(&self) -> usize {
        WAITING - self.waiting.available_permits()
    }

    async fn take(&self, waits: bool) -> Result<OwnedSemaphorePermit, Failure> {
        if waits {
            return self.waiting.clone().try_acquire_owned().map_err(|_| {
                Failure::unavailable(format!("too many streams and waits; the limit is {WAITING}"))
            });
        }
        let turn = timeout(QUEUE_TIME, self.working.clone().acquire_owned()).await;
        turn.ok().and_then(Result::ok).ok_or_else(|| {
            Failure::unavailable(format!("too many requests at once; the limit is {WORKING}"))
        })
    }
}

/// From a request's thread to its connection. A session comes first or not at all.
enum Part {
    Session(String),
    More(Vec<u8>),
    Last(Vec<u8>),
    Failed(Failure),
}

pub async fn answer(
    api: Arc<Api>,
    route: &'static Route,
    request: Request,
) -> Result<Response, Failure> {
    let (mut parts, body) = request.into_parts();
    let busy = parts.extensions.get().map(|ConnectInfo::<Activity>(activity)| activity.busy());
    let head = Head::read(route, &mut parts).await?;
    let waits = route.count() == Count::Stream || head.waits_for_others();
    let turn = api.turns.take(waits).await?;
    let body = if route.has_body() { read_body(body).await? } else { String::new() };
    let is_list_of_writes = route.form() == Form::WriteOrList && is_list(&body);
    let gives = if is_list_of_writes { Count::List } else { route.count() };
    let (sender, mut receiver) = mpsc::channel(2);
    tokio::task::spawn_blocking(move || {
        let _turn = turn;
        let mut output = Output::new(&api, gives, head.scope.session.is_some(), &sender);
        let request = head.with_body(&body).map_err(Failure::from);
        drop(body);
        let last = request.and_then(|request| output.run(request, waits));
        // It fails only if the client has gone.
        let _ = output.send(last.map_or_else(Part::Failed, Part::Last));
    });
    let mut first = receiver.recv().await;
    let mut session = None;
    if let Some(Part::Session(token)) = first {
        (session, first) = (Some((SESSION_HEADER, token)), receiver.recv().await);
    }
    let rest = stream::poll_fn(move |context| {
        let _held_with_the_stream = &busy;
        receiver.poll_recv(context)
    });
    let first = first.ok_or_else(|| Error::failed("the request ended without an answer"))?;
    Ok((AppendHeaders(session), respond(gives, first, rest)).into_response())
}

fn respond(gives: Count, first: Part, rest: impl Stream<Item = Part> + Send + 'static) -> Response {
    let json = [(header::CONTENT_TYPE, JSON)];
    match (first, gives) {
        (Part::Failed(failure), _) => failure.into_response(),
        (_, Count::Nothing) => StatusCode::NO_CONTENT.into_response(),
        (first, Count::Stream) => {
            let events = stream::iter([first]).chain(rest).filter_map(async |part| event(part));
            Sse::new(events.map(Ok::<_, Error>)).keep_alive(KeepAlive::new()).into_response()
        }
        (Part::Last(whole), _) => (json, whole).into_response(),
        (first, _) => {
            // The status has gone out, so a late error can only break the transfer off.
            let chunks = stream::iter([first]).chain(rest).map(|part| match part {
                Part::More(bytes) | Part::Last(bytes) => Ok(bytes),
                Part::Session(_) => Ok(Vec::new()),
                Part::Failed(failure) => Err(failure.error),
            });
            (json, Body::from_stream(chunks)).into_response()
        }
    }
}

fn event(part: Part) -> Option<Event> {
    match part {
        Part::More(result) => Some(Event::default().data(String::from_utf8_lossy(&result))),
        Part::Failed(failure) => Some(Event::default().event("error").data(failure.json())),
        Part::Session(_) | Part::Last(_) => None,
    }
}

/// Joins results into a response's body. It blocks while the client is behind.
struct Output<'a> {
    api: &'a Api,
    gives: Count,
    sender: &'a mpsc::Sender<Part>,
    chunk: Vec<u8>,
    has_results: bool,
    in_session: bool,
    /// A session's token is known last and sent first, so a long result waits for it here.
    spool: Option<Scratch>,
}

impl<'a> Output<'a> {
    fn new(api: &'a Api, gives: Count, in_session: bool, sender: &'a mpsc::Sender<Part>) -> Self {
        Self { api, gives, sender, chunk: Vec::new(), has_results: false, in_session, spool: None }
    }

    /// Count the end of the body.
    fn run(&mut self, request: bayou::call::Request, waits: bool) -> Result<Vec<u8>, Failure> {
        let (api, sender) = (self.api, self.sender);
        let mut sink = |result| self.push(result);
        let (done, session) = block_on(async {
            tokio::select! {
                ended = call(&api.node, request, &mut sink) => Ok(ended),
                () = sender.closed() => Err(Failure::from(gone())),
                () = api.stopped(), if waits => Err(Failure::unavailable("the node is stopping")),
            }
        })?;
        if let Some(token) = session {
            self.send(Part::Session(token))?;
        }
        done?;
        self.send_spool()?;
        self.chunk.extend_from_slice(match self.gives {
            Count::List if self.has_results => b"\n]\n",
            Count::List => b"[]\n",
            _ => b"\n",
        });
        Ok(std::mem::take(&mut self.chunk))
    }

    /// A list has each result on a line of its own, so that a client can read it as it comes.
    fn push(&mut self, result: String) -> Result<()> {
        match self.gives {
            _ if self.sender.is_closed() => return Err(gone()),
            Count::Stream => return self.send(Part::More(result.into())),
            Count::List => self.chunk.extend(if self.has_results { b",\n" } else { b"[\n" }),
            _ => {}
        }
        self.has_results = true;
        self.chunk.extend_from_slice(result.as_bytes());
        if self.chunk.len() < CHUNK_BYTES || self.gives != Count::List {
            return Ok(());
        }
        let chunk = std::mem::take(&mut self.chunk);
        if self.in_session { Ok(self.keep(&chunk)?) } else { self.send(Part::More(chunk)) }
    }

    fn keep(&mut self, chunk: &[u8]) -> io::Result<()> {
        self.spool
            .get_or_insert_with(|| Scratch::new(self.api.dir.clone(), CHUNK_BYTES))
            .write_all(chunk)
    }

    fn send_spool(&mut self) -> Result<()> {
        let Some(mut spool) = self.spool.take() else { return Ok(()) };
        spool.rewind()?;
        loop {
            let mut chunk = Vec::with_capacity(CHUNK_BYTES);
            if (&spool).take(CHUNK_BYTES as u64).read_to_end(&mut chunk)? == 0 {
                return Ok(());
            }
            self.send(Part::More(chunk))?;
        }
    }

    fn send(&self, part: Part) -> Result<()> {
        self.sender.blocking_send(part).map_err(|_| gone())
    }
}

fn gone() -> Error {
    Error::failed("the client has gone")
}
