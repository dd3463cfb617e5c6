//! The socket through which commands reach a node that another process has open.
//!
//! The host greets with a line. The guest sends one line: a request, or `yield`. Each result comes
//! back as a line that starts with `=`, and the end as one that starts with `.`.

use std::fs::File;
use std::io::{self, BufRead, BufReader, BufWriter, Read, Write};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{MetadataExt, PermissionsExt, lchown};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use bayou::call::{Request, Sink, Uses, call, files, limits};
use bayou::{Error, Node, Result};
use futures::executor::block_on;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::access::{MENTION_WAITING_AFTER, mention_waiting};

const SOCKET: &str = "control.sock";
const SERVING: &str = "bayou 1 serving\n";
/// The host is a command such as `watch`, which gives way to `serve`.
const WAITING: &str = "bayou 1 waiting\n";
const YIELD: &str = "yield\n";
const REQUEST_BYTES: u64 = 8 * limits::WRITE_BYTES as u64;
/// How long a host that stops waits for the requests under way.
const GRACE: Duration = Duration::from_secs(3);
/// A socket's address has room for about this much path.
const SHORT_PATH_BYTES: usize = 100;

#[derive(Serialize, Deserialize)]
struct Ending {
    error: Option<Error>,
    session: Option<String>,
    /// The error once more, with its cause. Release 1 neither sends nor reads this.
    #[serde(default)]
    parts: Option<Value>,
}

impl Ending {
    fn new(done: Result<()>, session: Option<String>) -> Self {
        Self { parts: done.as_ref().err().map(Error::to_parts), error: done.err(), session }
    }

    fn open(self) -> (Result<()>, Option<String>) {
        let error = self.parts.and_then(Error::from_parts).or(self.error);
        (error.map_or(Ok(()), Err), self.session)
    }
}

/// Runs `work` on the socket's path, going through an open directory if the path is too long.
fn with_path<R>(dir: &Path, work: impl FnOnce(&Path) -> io::Result<R>) -> io::Result<R> {
    let path = dir.join(SOCKET);
    if path.as_os_str().len() <= SHORT_PATH_BYTES || !cfg!(target_os = "linux") {
        return work(&path);
    }
    let open = File::open(dir)?;
    work(Path::new(&format!("/proc/self/fd/{}/{SOCKET}", open.as_raw_fd())))
}

/// Why a process has the node open to others.
#[derive(Clone, Copy, PartialEq)]
pub enum Hosting {
    /// It is `serve`, and keeps the node.
    Serving,
    /// It is a command that waits, and stops hosting when `serve` asks for the node.
    Waiting,
}

/// A node, open to other commands.
pub struct Host {
    pub node: Node,
    dir: PathBuf,
    greeting: &'static str,
    /// The directory's owner, if this process is root's and that is another user.
    other_owner: Option<u32>,
    guests: Mutex<Guests>,
    guest_left: Condvar,
}

#[derive(Default)]
struct Guests {
    /// Those whose requests will end by themselves.
    busy: usize,
    are_turned_away: bool,
}

impl Host {
    pub fn start(node: Node, dir: &Path, hosting: Hosting) -> Result<Arc<Self>> {
        let other_owner = files::other_owner(dir);
        let listen = |path: &Path| {
            // The node's lock is held, so whatever is there was left by a process that died.
            let _ = std::fs::remove_file(path);
            let listener = UnixListener::bind(path)?;
            match other_owner {
                // Setting the mode would follow a link, which that user could put here by now.
                Some(owner) => lchown(path, Some(owner), Some(dir.metadata()?.gid()))?,
                None => std::fs::set_permissions(path, std::fs::Permissions::from_mode(0o600))?,
            }
            Ok(listener)
        };
        let listener = with_path(dir, listen)
            .map_err(|error| Error::from(error).at(dir.join(SOCKET).display()))?;
        let greeting = if hosting == Hosting::Serving { SERVING } else { WAITING };
        let host = Arc::new(Self {
            node,
            dir: dir.into(),
            greeting,
            other_owner,
            guests: Mutex::default(),
            guest_left: Condvar::new(),
        });
        let shared = host.clone();
        std::thread::Builder::new()
            .name("control".into())
            .spawn(move || shared.accept(&listener))?;
        Ok(host)
    }

    /// Lets the requests under way finish, and closes the node.
    pub fn stop(&self) {
        let mut guests = self.guests();
        if !std::mem::replace(&mut guests.are_turned_away, true) {
            // One last connection wakes the thread that accepts them.
            let _ = with_path(&self.dir, |path| {
                UnixStream::connect(path).and(std::fs::remove_file(path))
            });
        }
        drop(self.guest_left.wait_timeout_while(guests, GRACE, |guests| guests.busy > 0));
        self.node.close();
    }

    pub fn has_stopped(&self) -> bool {
        self.guests().are_turned_away
    }

    fn guests(&self) -> MutexGuard<'_, Guests> {
        self.guests.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// The socket's mode says the same, but is set a moment after it appears.
    fn admits(&self, stream: &UnixStream) -> bool {
        let own = rustix::process::geteuid().as_raw();
        user_of(stream).map_or(!cfg!(target_os = "linux"), |user| {
            user == own || user == 0 || Some(user) == self.other_owner
        })
    }

    /// Root lends the directory's owner the node, but not its own right to every file and port.
    fn permit(&self, stream: &UnixStream, request: Request) -> Result<Request> {
        let reaches_out = request.operation.uses() == Uses::FilesOrPorts;
        if reaches_out && self.other_owner.is_some() && user_of(stream) != Some(0) {
            return Err(Error::failed(
                "root has this node open, and uses no files or ports for another user; stop that command first",
            ));
        }
        Ok(request)
    }

    fn accept(self: Arc<Self>, listener: &UnixListener) {
        for stream in listener.incoming() {
            let mut guests = self.guests();
            if guests.are_turned_away {
                return;
            }
            let Some(stream) = stream.ok().filter(|stream| self.admits(stream)) else { continue };
            guests.busy += 1;
            drop(guests);
            let busy = Busy(self.clone());
            // A guest that goes away takes its answer with it, and one that gets no thread tries again.
            let _ = std::thread::Builder::new()
                .name("guest".into())
                .spawn(move || attend(busy, &stream));
        }
    }
}

/// Counts a guest as busy for as long as it lives.
struct Busy(Arc<Host>);

impl Drop for Busy {
    fn drop(&mut self) {
        self.0.guests().busy -= 1;
        self.0.guest_left.notify_all();
    }
}

/// The user at the other end, where the system tells.
fn user_of(_stream: &UnixStream) -> Option<u32> {
    #[cfg(target_os = "linux")]
    return rustix::net::sockopt::socket_peercred(_stream).ok().map(|peer| peer.uid.as_raw());
    #[cfg(not(target_os = "linux"))]
    None
}

fn attend(busy: Busy, mut stream: &UnixStream) -> io::Result<()> {
    let (host, mut line) = (busy.0.clone(), String::new());
    stream.write_all(host.greeting.as_bytes())?;
    BufReader::new(stream).take(REQUEST_BYTES).read_line(&mut line)?;
    if line == YIELD && host.greeting == WAITING {
        drop(busy);
        host.stop();
        return Ok(());
    }
    let request =
        Request::parse(&std::mem::take(&mut line)).and_then(|request| host.permit(stream, request));
    let waits = request.as_ref().is_ok_and(|request| request.operation.waits_for_others());
    let _busy = (!waits).then_some(busy);
    let (mut watched, (hung_up, hang_up)) =
        (stream.try_clone()?, futures::channel::oneshot::channel::<()>());
    std::thread::Builder::new()
        .name("guest-watch".into())
        .spawn(move || drop((watched.read(&mut [0]), hung_up)))?;
    let mut out = BufWriter::new(stream);
    let mut sink = |result: String| {
        Ok(writeln!(out, "={result}").and_then(|()| if waits { out.flush() } else { Ok(()) })?)
    };
    let (done, session) = match request {
        Err(error) => (Err(error), None),
        Ok(request) => block_on(async {
            tokio::select! {
                ended = call(&host.node, request, &mut sink) => ended,
                _ = hang_up => (Ok(()), None),
            }
        }),
    };
    // A request that was cut short by the node's closing gets no ending, so its guest asks again.
    if !(waits && host.has_stopped()) {
        writeln!(out, ".{}", serde_json::to_string(&Ending::new(done, session))?)?;
    }
    out.flush().and(stream.shutdown(std::net::Shutdown::Both))
}

/// A connection that a host has accepted, good for one request.
pub struct Guest {
    reader: BufReader<UnixStream>,
    pub is_server: bool,
}

impl Guest {
    /// Gives `None` if no process is hosting the node.
    pub fn connect(dir: &Path) -> Option<Self> {
        let (mut reader, mut greeting) =
            (BufReader::new(with_path(dir, |path| UnixStream::connect(path)).ok()?), String::new());
        reader.get_ref().set_read_timeout(Some(MENTION_WAITING_AFTER)).ok()?;
        let is_silent =
            reader.fill_buf().is_err_and(|error| error.kind() == io::ErrorKind::WouldBlock);
        if is_silent {
            mention_waiting(dir);
        }
        reader.get_ref().set_read_timeout(None).ok()?;
        reader.read_line(&mut greeting).ok()?;
        [SERVING, WAITING]
            .contains(&greeting.as_str())
            .then(|| Self { reader, is_server: greeting == SERVING })
    }

    /// Asks a host that is not `serve` to close the node, and waits until it has.
    pub fn ask_to_yield(mut self) {
        // Either way the caller tries for the node again.
        let _ = self
            .reader
            .get_mut()
            .write_all(YIELD.as_bytes())
            .and_then(|()| self.reader.read_line(&mut String::new()));
    }

    /// Gives `None` if the host went away before the end.
    pub fn call(mut self, request: &Request, sink: Sink) -> Option<(Result<()>, Option<String>)> {
        let line = match serde_json::to_string(request) {
            Ok(line) => line + "\n",
            Err(error) => return Some((Err(Error::invalid(error)), None)),
        };
        self.reader.get_mut().write_all(line.as_bytes()).ok()?;
        loop {
            let mut line = String::new();
            self.reader.read_line(&mut line).ok()?;
            match line.strip_suffix('\n')?.split_at_checked(1)? {
                ("=", result) => {
                    if let Err(error) = sink(result.into()) {
                        return Some((Err(error), None));
                    }
                }
                (_, ending) => {
                    return serde_json::from_str(ending).ok().map(Ending::open);
                }
            }
        }
    }
}
