//! A scratch directory with nodes in it. Every command runs there, so files go by short names.

use std::fs;
use std::ops::{Deref, DerefMut};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Arc;

use serde_json::{Value, json};
use tempfile::TempDir;

use crate::process::{Ended, Process};

pub const BAYOU: &str = env!("CARGO_BIN_EXE_bayou");
pub const LOOPBACK: &str = "127.0.0.1:0";
const COLLECTION: &str = "rooms";

#[derive(Clone)]
pub struct Site(Arc<TempDir>);

#[derive(Clone)]
pub struct Node {
    pub site: Site,
    pub name: String,
    /// The file that every command is given as its store key.
    pub key: Option<String>,
}

pub struct Server {
    process: Process,
    pub address: String,
}

impl Site {
    pub fn new() -> Self {
        Self(Arc::new(TempDir::new().unwrap()))
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn save(&self, name: &str, content: impl AsRef<[u8]>) {
        fs::write(self.path(name), content).unwrap();
    }

    pub fn read(&self, name: &str) -> Vec<u8> {
        fs::read(self.path(name)).unwrap()
    }

    /// A command that sees nothing of the user who runs the tests.
    pub fn command(&self, program: impl AsRef<Path>) -> Command {
        let (mut command, home) = (Command::new(program.as_ref()), self.0.path());
        command.current_dir(home).env("HOME", home).env("XDG_RUNTIME_DIR", home);
        command.env_remove("BAYOU_DIR").env_remove("BAYOU_STORE_KEY").env_remove("XDG_DATA_HOME");
        command
    }

    /// Runs a script in which `bayou` is the binary under test.
    pub fn shell(&self, script: &str) -> Command {
        let mut command = self.command("sh");
        let (own, rest) = (Path::new(BAYOU).parent().unwrap(), std::env::var("PATH").unwrap());
        command.env("PATH", format!("{}:{rest}", own.display())).args(["-c", script]);
        command
    }

    #[track_caller]
    pub fn sh(&self, script: &str) -> Ended {
        Process::start(&mut self.shell(script), b"").wait()
    }

    pub fn node(&self, name: &str) -> Node {
        Node { site: self.clone(), name: name.into(), key: None }
    }
}

/// The primary of a new collection, in a site of its own.
pub fn primary() -> Node {
    let node = Site::new().node("office");
    node.ok(&["init", COLLECTION]);
    node
}

impl Node {
    pub fn dir(&self) -> PathBuf {
        self.site.path(&self.name)
    }

    /// The same node, used with this key, which is made if need be.
    pub fn with_key(&self, key: &str) -> Self {
        if !self.site.path(key).exists() {
            self.ok(&["store-key", "new", key]);
        }
        Self { key: Some(key.into()), ..self.clone() }
    }

    /// The file of its one collection that has this extension.
    pub fn file(&self, extension: &str) -> PathBuf {
        let files = fs::read_dir(self.dir().join("collections")).unwrap();
        let mut paths = files.map(|entry| entry.unwrap().path());
        paths.find(|path| path.extension().is_some_and(|found| found == extension)).unwrap()
    }

    pub fn command(&self, args: &[&str]) -> Command {
        let mut command = self.site.command(BAYOU);
        command.args(["--dir", &self.name]).args(args);
        command.envs(self.key.iter().map(|key| ("BAYOU_STORE_KEY", key)));
        command
    }

    /// Starts a command with `--json`, as all of the methods below do.
    pub fn start(&self, args: &[&str]) -> Process {
        Process::start(self.command(args).arg("--json"), b"")
    }

    #[track_caller]
    pub fn feed(&self, args: &[&str], input: impl AsRef<[u8]>) -> Ended {
        Process::start(self.command(args).arg("--json"), input.as_ref()).wait()
    }

    #[track_caller]
    pub fn run(&self, args: &[&str]) -> Ended {
        self.start(args).wait()
    }

    #[track_caller]
    pub fn ok(&self, args: &[&str]) -> Vec<Value> {
        self.run(args).values()
    }

    #[track_caller]
    pub fn one(&self, args: &[&str]) -> Value {
        self.run(args).value()
    }

    /// What a command prints for people.
    #[track_caller]
    pub fn says(&self, args: &[&str]) -> String {
        Process::start(&mut self.command(args), b"").wait().text()
    }

    #[track_caller]
    pub fn id(&self) -> String {
        text(&self.one(&["id"])["device"])
    }

    #[track_caller]
    pub fn status(&self) -> Value {
        self.one(&["status"])
    }

    /// The kinds of its warnings.
    #[track_caller]
    pub fn warnings(&self) -> Vec<String> {
        column(self.status()["warnings"].as_array().unwrap(), "kind")
    }

    /// Puts a row under `key` in the table `t`, and gives the write's id.
    #[track_caller]
    pub fn put(&self, key: &str) -> String {
        text(&self.one(&["put", "t", key, "{}"])["id"])
    }

    /// The keys of the table `t`.
    #[track_caller]
    pub fn keys(&self) -> Vec<String> {
        column(&self.ok(&["export", "t"]), "_key")
    }

    #[track_caller]
    pub fn write(&self, write: &Value) -> Value {
        self.feed(&["write", "-"], write.to_string()).value()
    }

    /// Puts `count` rows of random text in the table `t`, each by a write of its own.
    #[track_caller]
    pub fn fill(&self, prefix: &str, count: usize, row_bytes: usize) {
        let mut random = fastrand::Rng::with_seed(prefix.bytes().map(u64::from).sum());
        let line = |n: usize| {
            let row = json!({"n": n, "text": noise(&mut random, row_bytes)});
            let key = format!("{prefix}{n:05}");
            format!("{}\n", json!({"update": [{"put": "t", "key": key, "row": row}]}))
        };
        let lines: String = (0..count).map(line).collect();
        assert_eq!(self.feed(&["write", "-"], lines).values().len(), count);
    }

    /// Makes a member by certificate file, with these options of `grant`. It has not synced.
    #[track_caller]
    pub fn admit(&self, name: &str, terms: &[&str]) -> Node {
        let (member, file) = (self.site.node(name), format!("{name}.pem"));
        self.ok(&[&["grant", &member.id(), "--out", &file, "--name", name], terms].concat());
        member.ok(&["join", &file]);
        member
    }

    /// A passive server, so that data moves only when a test says so.
    #[track_caller]
    pub fn serve(&self) -> Server {
        self.serve_with(&["--passive"])
    }

    #[track_caller]
    pub fn serve_with(&self, flags: &[&str]) -> Server {
        let mut process =
            self.start(&[&["serve", "--listen", LOOPBACK, "--no-mdns"], flags].concat());
        let address = text(&process.json()["listen"][0]);
        Server { process, address }
    }

    #[track_caller]
    pub fn sync(&self, server: &Server) -> Value {
        self.one(&["sync", &server.address])
    }

    /// Syncs with a node that serves only for this.
    #[track_caller]
    pub fn meet(&self, other: &Node) -> Value {
        let server = other.serve();
        let report = self.sync(&server);
        server.stop();
        report
    }

    /// Copies its directory as `cp` would: into the same files, where the target has them.
    pub fn copy_to(&self, name: &str) -> Node {
        self.site.sh(&format!("mkdir -p {name} && cp -Rp {}/. {name}", self.name)).exits(0);
        self.site.node(name)
    }

    #[track_caller]
    pub fn member(&self, other: &Node) -> Value {
        let id = other.id();
        self.ok(&["members"]).into_iter().find(|member| member["device"] == id).unwrap()
    }
}

impl Server {
    #[track_caller]
    pub fn stop(self) -> Ended {
        self.process.stop()
    }

    pub fn host_port(&self) -> String {
        format!("127.0.0.1:{}", self.address.split('/').nth(4).unwrap())
    }
}

impl Deref for Server {
    type Target = Process;

    fn deref(&self) -> &Process {
        &self.process
    }
}

impl DerefMut for Server {
    fn deref_mut(&mut self) -> &mut Process {
        &mut self.process
    }
}

#[track_caller]
pub fn text(value: &Value) -> String {
    value.as_str().unwrap().into()
}

#[track_caller]
pub fn column(rows: &[Value], field: &str) -> Vec<String> {
    rows.iter().map(|row| text(&row[field])).collect()
}

/// Text that hardly compresses.
pub fn noise(random: &mut fastrand::Rng, bytes: usize) -> String {
    std::iter::repeat_with(|| random.alphanumeric()).take(bytes).collect()
}

/// Expects that all hold the same commits, no tentative write, these keys, and a sound store.
#[track_caller]
pub fn assert_settled(nodes: &[&Node], keys: &[&str]) {
    let csn = nodes[0].status()["csn"].clone();
    for node in nodes {
        let status = node.status();
        assert_eq!((&status["csn"], &status["tentative"]), (&csn, &json!(0)), "{}", node.name);
        assert_eq!(node.keys(), keys, "{}", node.name);
        node.ok(&["verify"]);
    }
}
