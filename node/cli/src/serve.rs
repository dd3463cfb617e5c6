//! `bayou serve`: the headless node.

use std::fs::File;
use std::io::{self, IsTerminal};
use std::os::fd::AsFd;
use std::os::unix::fs::FileTypeExt;
use std::path::PathBuf;

use bayou::{Error, Network, Node, Result};
use clap::Args;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use serde_json::json;
use tracing::Level;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::layer::SubscriberExt;
use tracing_subscriber::{Layer, fmt};

use crate::access::{Access, Patience};
use crate::commands::Context;
use crate::config::{Config, LogFormat, LogLevel};
use crate::control::{Guest, Host, Hosting};
use crate::{http, output, signals, terminal};

/// The most that macOS grants, though it calls its hard limit unlimited.
const APPLE_OPEN_FILES: u64 = 10_240;

#[derive(Args)]
pub struct ServeArgs {
    /// Listen at host:port or a multiaddr [default: every interface, on port 4754 if it is free]
    #[arg(long, value_name = "ADDR")]
    listen: Vec<String>,
    /// Stay connected to this node
    #[arg(long, value_name = "ADDR")]
    peer: Vec<String>,
    /// Neither announce this node nor look for others on the LAN
    #[arg(long)]
    no_mdns: bool,
    /// Answer, but never dial
    #[arg(long)]
    passive: bool,
    /// Serve the HTTP API and the inspector page
    #[arg(long, value_name = "HOST:PORT")]
    http: Option<String>,
    /// Advertise, scan and sync over Bluetooth LE
    #[arg(long)]
    bluetooth: bool,
    /// Be reachable through this relay, from behind a NAT
    #[arg(long, value_name = "ADDR")]
    relay: Vec<String>,
    /// Relay connections between members of this node's collections
    #[arg(long)]
    relay_server: bool,
    /// Settings that flags override [default: bayou.toml in the data directory]
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// [default: info]
    #[arg(long, value_enum)]
    log_level: Option<LogLevel>,
    /// [default: text]
    #[arg(long, value_enum)]
    log_format: Option<LogFormat>,
}

pub fn run(context: &Context, args: ServeArgs) -> Result<()> {
    let dir = &context.access.dir;
    let config = args.over(Config::load(dir, args.config.as_deref())?);
    if config.bluetooth && !cfg!(feature = "bluetooth") {
        return Err(Error::invalid(
            "this build has no Bluetooth; build it with `--features bluetooth`",
        ));
    }
    start_logging(&config);
    raise_file_limit();
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let node = take_node(&context.access, &config)?;
    let stopped = runtime.block_on(async { signals::stop_requested() })?;
    let listen = runtime.block_on(node.serve(network(&config)))?;
    let host = Host::start(node.clone(), dir, Hosting::Serving)?;
    let served = runtime.block_on(async {
        #[cfg(feature = "bluetooth")]
        let _bluetooth = if config.bluetooth {
            Some(crate::bluetooth::start(node.clone(), config.passive).await?)
        } else {
            None
        };
        let http = match &config.http {
            Some(address) => Some(http::Server::start(node.clone(), dir, address).await?),
            None => None,
        };
        announce(context, &node, &listen, http.as_ref())?;
        stopped.await;
        tracing::info!("stopping");
        if let Some(http) = http {
            http.stop().await;
        }
        Ok(())
    });
    host.stop();
    runtime.shutdown_background();
    served
}

impl ServeArgs {
    fn over(&self, mut config: Config) -> Config {
        for (flags, setting) in [
            (&self.listen, &mut config.listen),
            (&self.peer, &mut config.peers),
            (&self.relay, &mut config.relays),
        ] {
            if !flags.is_empty() {
                setting.clone_from(flags);
            }
        }
        config.mdns = if self.no_mdns { Some(false) } else { config.mdns };
        config.passive |= self.passive;
        config.relay_server |= self.relay_server;
        config.bluetooth |= self.bluetooth;
        config.http = self.http.clone().or(config.http);
        config.log_level = self.log_level.or(config.log_level);
        config.log_format = self.log_format.or(config.log_format);
        config
    }
}

/// Each collection takes up to four files and each connection one, while the usual limit is 256 or 1,024.
pub fn raise_file_limit() {
    let Rlimit { current: Some(current), maximum } = getrlimit(Resource::Nofile) else { return };
    let is_granted = |wanted: u64| {
        wanted <= current
            || setrlimit(Resource::Nofile, Rlimit { current: Some(wanted), maximum }).is_ok()
    };
    if !maximum.into_iter().chain([APPLE_OPEN_FILES]).any(is_granted) {
        tracing::warn!(limit = current, "could not raise the limit on open files");
    }
}

/// Opens the node, once the commands that have it have finished or given way.
fn take_node(access: &Access, config: &Config) -> Result<Node> {
    let dir = &access.dir;
    let mut patience = Patience::new(dir);
    loop {
        if let Some(node) = access.options(config)?.try_open()? {
            return Ok(node);
        }
        match Guest::connect(dir) {
            Some(guest) if guest.is_server => {
                return Err(Error::failed(format!(
                    "`bayou serve` is already running on {}",
                    dir.display()
                )));
            }
            Some(guest) => guest.ask_to_yield(),
            None => patience.wait(),
        }
    }
}

fn network(config: &Config) -> Network {
    let network = Network::lan()
        .mdns(config.mdns.unwrap_or(true))
        .passive(config.passive)
        .relay_server(config.relay_server);
    let network = config.listen.iter().fold(network, Network::listen);
    config.relays.iter().fold(config.peers.iter().fold(network, Network::peer), Network::relay)
}

fn announce(
    context: &Context,
    node: &Node,
    listen: &[String],
    http: Option<&http::Server>,
) -> Result<()> {
    let lines = if context.json {
        vec![json!({"listen": listen, "http": http.map(http::Server::url)}).to_string()]
    } else {
        let names: Vec<String> =
            node.memberships()?.into_iter().map(|held| output::printable(&held.name)).collect();
        let heading = format!(
            "Serving {} at:",
            if names.is_empty() { "no collection yet".into() } else { names.join(", ") }
        );
        let addresses = listen.iter().map(|address| format!("  {address}"));
        [heading].into_iter().chain(addresses).chain(http.map(http_lines)).collect()
    };
    // Nobody need be reading for the node to run.
    let _ = output::line(&lines.join("\n"));
    Ok(())
}

fn http_lines(http: &http::Server) -> String {
    let (url, token) = (http.url(), http.token());
    let fragment =
        if prints_to_a_log() { String::new() } else { format!("#token={}", token.reveal()) };
    format!(
        "HTTP API:  {url} (the token is in {})\nInspector: {url}/{fragment}",
        token.path.display()
    )
}

/// Whether standard output is kept, as a file or the journal's socket is, rather than read.
fn prints_to_a_log() -> bool {
    let out = io::stdout();
    let metadata = out.as_fd().try_clone_to_owned().and_then(|out| File::from(out).metadata());
    !out.is_terminal() && !metadata.is_ok_and(|metadata| metadata.file_type().is_fifo())
}

fn start_logging(config: &Config) {
    let level = match config.log_level.unwrap_or(LogLevel::Info) {
        LogLevel::Error => Level::ERROR,
        LogLevel::Warn => Level::WARN,
        LogLevel::Info => Level::INFO,
        LogLevel::Debug => Level::DEBUG,
    };
    let lines =
        fmt::layer().with_writer(terminal::log).with_target(false).log_internal_errors(false);
    let lines = match config.log_format.unwrap_or(LogFormat::Text) {
        LogFormat::Text => lines.boxed(),
        LogFormat::Json => lines.json().flatten_event(true).boxed(),
    };
    // Only Bayou's own lines, of which it is known that they hold no secret.
    let subscriber =
        tracing_subscriber::registry().with(lines).with(Targets::new().with_target("bayou", level));
    let _ = tracing::subscriber::set_global_default(subscriber);
}
