//! Turns each command into requests, and their results into output.

pub mod data;
mod files;
mod invite;
pub mod member;
pub mod replica;
mod show;
pub mod store_key;
mod transfer;

use std::fs::File;
use std::io::{self, BufRead, BufReader, BufWriter, Read, Seek, Write};
use std::path::{Path, PathBuf};

use bayou::call::files::{Readers, is_stream, open_or_create};
use bayou::call::{Operation, Request, Scope, Scratch, Text, decode_text, parse_duration};
use bayou::{Error, Result};
use serde_json::Value;

use crate::access::Access;
use crate::args::SessionArgs;
use crate::input::at;
use crate::{output, signals, terminal};

/// Results beyond this wait in a temporary file.
const SPOOL_BYTES: usize = 4 << 20;
const TOKEN_BYTES: u64 = 16 << 20;

/// What every command works with.
pub struct Context {
    pub access: Access,
    collection: Option<String>,
    pub json: bool,
}

/// Lines of JSON that wait until the node has been let go.
struct Spool(BufWriter<Scratch>);

impl Spool {
    fn new() -> Self {
        Self(BufWriter::new(Scratch::new(std::env::temp_dir(), SPOOL_BYTES)))
    }

    fn push(&mut self, line: &str) -> Result<()> {
        writeln!(self.0, "{line}").map_err(spool_error)
    }

    fn lines(self) -> Result<impl Iterator<Item = Result<String>>> {
        let mut file = self.0.into_inner().map_err(|error| spool_error(error.into_error()))?;
        file.rewind().map_err(spool_error)?;
        Ok(BufReader::new(file).lines().map(|line| line.map_err(spool_error)))
    }
}

fn spool_error(error: io::Error) -> Error {
    Error::from(error).at("a temporary file")
}

/// Requests that share one view, session and server.
struct Caller<'a> {
    context: &'a Context,
    scope: Scope,
    /// Locked, so that commands in one session take turns.
    session_file: Option<(File, PathBuf)>,
    results: Spool,
}

impl Context {
    pub fn new(access: Access, collection: Option<String>, json: bool) -> Self {
        Self { access, collection, json }
    }

    fn caller(&self) -> Caller<'_> {
        let scope = Scope { collection: self.collection.clone(), ..Scope::default() };
        Caller { context: self, scope, session_file: None, results: Spool::new() }
    }

    /// Carries out one request and prints its results, with `show` unless they are wanted as JSON.
    fn run(
        &self,
        operation: impl Into<Operation>,
        show: impl FnOnce(&[Value]) -> Result<()>,
    ) -> Result<()> {
        self.caller().run(operation, show)
    }

    /// As [`run`](Self::run), for a request with one result or none, which people are told in a sentence.
    fn tell(
        &self,
        operation: impl Into<Operation>,
        sentence: impl FnOnce(&Value) -> String,
    ) -> Result<()> {
        self.run(operation, |results| {
            output::line(&sentence(results.first().unwrap_or(&Value::Null)))
        })
    }

    /// The results of a request, for the command's own use.
    fn ask(&self, operation: impl Into<Operation>) -> Result<Vec<Value>> {
        let mut caller = self.caller();
        caller.call(operation)?;
        caller.results.lines()?.map(|line| parse(&line?)).collect()
    }
}

impl Drop for Context {
    fn drop(&mut self) {
        self.access.release();
    }
}

impl Caller<'_> {
    fn committed(mut self, committed: bool) -> Self {
        self.scope.committed = committed;
        self
    }

    fn in_session(mut self, args: SessionArgs) -> Result<Self> {
        (self.scope.server, self.scope.guarantees) = (args.server, args.guarantees);
        self.scope.catch_up_ms =
            args.catch_up.as_deref().map(parse_duration).transpose()?.unwrap_or_default().into();
        if let Some(path) = args.session {
            self.scope.guarantees.as_ref().map(Text::read).transpose()?;
            // Whoever has the file's lock may be waiting for the node.
            self.context.access.release();
            let (file, token) = open_session(&self.context.access.dir, &path)?;
            (self.scope.session, self.session_file) = (Some(token), Some((file, path)));
        }
        Ok(self)
    }

    fn request(&self, operation: impl Into<Operation>) -> Request {
        Request { operation: operation.into(), scope: self.scope.clone() }
    }

    /// Carries out a request, and adds its results to those that wait.
    fn call(&mut self, operation: impl Into<Operation>) -> Result<()> {
        let (done, token) = self
            .context
            .access
            .call(self.request(operation), &mut |result| self.results.push(&result));
        if let (Some(token), Some((file, path))) = (token, &mut self.session_file)
            && self.scope.session.as_ref() != Some(&token)
        {
            let text = format!("{token}\n");
            file.rewind()
                .and_then(|()| file.write_all(text.as_bytes()))
                .and_then(|()| file.set_len(text.len() as u64))
                .map_err(at(path))?;
            self.scope.session = Some(token);
        }
        done
    }

    fn run(
        mut self,
        operation: impl Into<Operation>,
        show: impl FnOnce(&[Value]) -> Result<()>,
    ) -> Result<()> {
        self.call(operation)?;
        self.print(show)
    }

    fn print(self, show: impl FnOnce(&[Value]) -> Result<()>) -> Result<()> {
        self.print_lines(|lines| {
            show(&lines.iter().map(|line| parse(line)).collect::<Result<Vec<_>>>()?)
        })
    }

    /// Lets go of the node first, since the reader of the output may be another command on it.
    fn print_lines(self, show: impl FnOnce(&[String]) -> Result<()>) -> Result<()> {
        let is_json = self.context.json;
        let mut lines = self.finish()?;
        if !is_json {
            return show(&lines.collect::<Result<Vec<_>>>()?);
        }
        let mut out = BufWriter::new(terminal::stdout());
        lines.try_for_each(|line| writeln!(out, "{}", line?).map_err(output::write_error))?;
        out.flush().map_err(output::write_error)
    }

    fn finish(self) -> Result<impl Iterator<Item = Result<String>> + use<>> {
        self.context.access.release();
        self.results.lines()
    }

    /// Prints each result of a request that waits for others, as it comes. Ctrl-C exits with `code`.
    fn follow(
        self,
        operation: impl Into<Operation>,
        code: i32,
        mut show: impl FnMut(&str) -> Result<()> + Send,
    ) -> Result<()> {
        let (access, is_json) = (self.context.access.clone(), self.context.json);
        signals::exit_when_stopped(code, move || access.release())?;
        let request = self.request(operation);
        let (is_watch, mut last) = (matches!(request.operation, Operation::Watch(_)), None);
        self.context.access.follow(&request, &mut |result| {
            // A watch starts over when the node changes hands, which is no change to its result.
            if is_watch && last.replace(result.clone()).is_some_and(|last| last == result) {
                return Ok(());
            }
            if is_json { output::json_line(&result) } else { show(&result) }
        })
    }
}

/// The token is rewritten in place, under its file's lock, and only over another token.
fn open_session(dir: &Path, path: &Path) -> Result<(File, String)> {
    bayou::call::refuse_own(dir, path)?;
    if is_stream(path) && !path.is_file() {
        return Err(Error::invalid(format!(
            "{} is no plain file, which a session needs, to read its token back",
            path.display()
        )));
    }
    let file = open_or_create(path, Readers::Anyone.outside(dir, path)).map_err(at(path))?;
    let mut bytes = Vec::new();
    file.lock()
        .and_then(|()| (&file).take(TOKEN_BYTES).read_to_end(&mut bytes))
        .map_err(at(path))?;
    let check = || {
        let token =
            if bytes.is_empty() { String::new() } else { decode_text(&bytes)?.trim().to_owned() };
        bayou::Session::resume(&token, bayou::Guarantees::ALL).map(|_| token)
    };
    Ok((file, check().map_err(|error: Error| error.at(path.display()))?))
}

fn parse(line: &str) -> Result<Value> {
    serde_json::from_str(line).map_err(Error::failed)
}
