//! The command line, as clap parses it. These comments are its help.

use std::path::PathBuf;
use std::time::Duration;

use bayou::call::Text;
use bayou::{DeviceId, Guarantees, Rights, WriteId};
use clap::{Args, Parser, Subcommand};

use crate::serve::ServeArgs;
use crate::tabular::{Format, ReadOptions};

const AFTER_HELP: &str = "\
Start with `bayou demo`, or with `bayou init NAME` here and `bayou invite` to add a device.

Exit codes: 0 done, 1 failed, 2 bad input, 3 not found, 4 behind the session,
5 not authorized, or the store key is missing or wrong, 6 the session's commits were replaced.";

const WRITE_EXAMPLE: &str = r#"Each part of a write is optional:

  {"update": [{"put": "seats", "key": "12A", "row": {"guest": 7}},
              {"set": "guests", "key": "7", "fields": {"seated": true}},
              {"add": "totals", "key": "seats", "field": "free", "by": -1},
              {"delete": "waiting", "key": "7"}],
   "check": [{"query": "SELECT _key FROM seats WHERE _key = ?", "params": ["12A"], "expect": []}],
   "merge": {"procedure": "next-seat", "args": {"guest": 7}}}"#;

/// A peer-to-peer replicated database for phones and edge boxes.
#[derive(Parser)]
#[command(name = "bayou", version, after_help = AFTER_HELP, max_term_width = 100)]
pub struct Cli {
    #[command(flatten)]
    pub global: Global,
    #[command(subcommand)]
    pub command: Command,
}

#[derive(Args)]
#[command(next_help_heading = "Options of every command")]
pub struct Global {
    /// The node's data directory [default: the platform's, such as ~/.local/share/bayou]
    #[arg(long, global = true, env = "BAYOU_DIR", hide_env_values = true)]
    pub dir: Option<PathBuf>,
    /// The collection's name or id, if the node has several
    #[arg(short, long, global = true)]
    pub collection: Option<String>,
    /// The file with the key that encrypts the data directory
    #[arg(
        long,
        global = true,
        value_name = "FILE",
        env = "BAYOU_STORE_KEY",
        hide_env_values = true
    )]
    pub store_key: Option<PathBuf>,
    /// Print one JSON value a line, and nothing else
    #[arg(long, global = true)]
    pub json: bool,
}

#[derive(Subcommand)]
pub enum Command {
    /// Watch three real nodes double-book a room, merge, and commit
    Demo,
    #[command(flatten)]
    Member(MemberCommand),
    #[command(flatten)]
    Data(DataCommand),
    /// Run the node: listen, find others, and stay in sync
    Serve(ServeArgs),
    #[command(flatten)]
    Replica(ReplicaCommand),
    /// Encrypt the data directory
    #[command(subcommand)]
    StoreKey(StoreKeyCommand),
    /// Print a script that completes this command's arguments in a shell
    Completions { shell: clap_complete::Shell },
}

#[derive(Subcommand)]
pub enum StoreKeyCommand {
    /// Make a key; keep its file on another disk than the data directory
    New { file: PathBuf },
    /// Encrypt the data directory under the key in this file, or change its key to that
    Set { file: PathBuf },
    /// Decrypt a root key or a device key that is from an encrypted directory
    Unseal {
        file: PathBuf,
        /// Where to write the key
        #[arg(long, value_name = "FILE")]
        out: PathBuf,
    },
}

#[derive(Subcommand)]
pub enum MemberCommand {
    /// Make a collection, with this device as its primary
    Init {
        /// The collection's name
        name: String,
        /// Keep the root key in this file, made if absent, and not in the node
        #[arg(long, value_name = "FILE")]
        root_key: Option<PathBuf>,
        /// Start at this level; 1 lets devices that run release 1 hold replicas [default: the newest]
        #[arg(long, value_name = "N")]
        level: Option<u8>,
    },
    /// Raise the collection to the newest level; run it on the primary
    Upgrade {
        /// Go on even if members run an older build; they get no commits until that is replaced
        #[arg(long)]
        force: bool,
    },
    /// Print this device's id
    Id,
    /// Print a one-time ticket that lets another device join
    ///
    /// If `serve` is not running, this listens by itself until the ticket has been used.
    Invite {
        #[command(flatten)]
        terms: TermsArgs,
        /// How long the ticket can be used
        #[arg(long, value_name = "TIME", default_value = "1h")]
        valid_for: String,
        /// Where to listen if `serve` is not running [default: as in bayou.toml, else every interface]
        #[arg(long, value_name = "ADDR")]
        listen: Vec<String>,
    },
    /// Become a member, by a ticket from `invite` or a file from `grant`
    Join {
        /// The ticket, a file that holds a ticket or a certificate, or - for standard input
        #[arg(value_name = "TICKET|FILE")]
        with: String,
    },
    /// Write a certificate file that lets a device join with nobody in reach
    Grant {
        /// What `bayou id` prints on that device
        device: String,
        /// Where to write the certificate
        #[arg(long, value_name = "FILE")]
        out: PathBuf,
        #[command(flatten)]
        terms: TermsArgs,
        #[command(flatten)]
        root_key: RootKeyArg,
    },
    /// Void a device's certificates, and all that it issued
    Revoke {
        /// The device's id
        #[arg(required_unless_present = "crl")]
        device: Option<String>,
        /// Publish a revocation made with `bayou-cert revoke`
        #[arg(long, value_name = "FILE", conflicts_with_all = ["device", "root_key"])]
        crl: Option<PathBuf>,
        /// Revoke it in every collection where this node can
        #[arg(long, conflicts_with = "crl")]
        all_collections: bool,
        #[command(flatten)]
        root_key: RootKeyArg,
    },
    /// List the devices, their rights, and who let each in
    Members,
    /// List the collections that this node belongs to
    Collections,
    /// Leave for good through a peer, which becomes primary if this device was
    Retire {
        /// The peer: host:port, or an address that `serve` prints
        #[arg(value_name = "ADDR")]
        address: String,
    },
    /// Move the primary role
    #[command(subcommand)]
    Primary(PrimaryCommand),
    /// Take the root key off this device as a recovery phrase, or put it here
    #[command(subcommand)]
    RootKey(RootKeyCommand),
}

#[derive(Subcommand)]
pub enum RootKeyCommand {
    /// Print the root key as 24 words, which are as secret as the key
    Export,
    /// Keep the root key on this device
    Import {
        /// A file with the key or its recovery phrase, or - for standard input
        file: PathBuf,
    },
}

#[derive(Subcommand)]
pub enum PrimaryCommand {
    /// Make another device the primary; it starts once it has synced
    HandOver {
        /// The device's id
        device: String,
    },
    /// Make this device the primary, in place of a lost one
    TakeOver {
        #[command(flatten)]
        root_key: RootKeyArg,
    },
    /// Let this replica give up its commits for the rival chain that `status` warns of
    GiveWay,
}

#[derive(Args)]
pub struct TermsArgs {
    /// What the device may do; without `server` it holds no replica, and uses --server
    #[arg(long, default_value = "read,write,server")]
    pub rights: Text<Rights>,
    /// Let the device admit others
    #[arg(long)]
    pub delegate: bool,
    /// End its certificate after this long, such as 12h or 30d [default: never]
    #[arg(long, value_name = "TIME")]
    pub expires: Option<Text<Duration>>,
    /// A name for the device
    #[arg(long)]
    pub name: Option<String>,
}

#[derive(Args)]
pub struct RootKeyArg {
    /// The collection's root key, if the node does not keep it
    #[arg(long, value_name = "FILE")]
    pub root_key: Option<PathBuf>,
}

#[derive(Subcommand)]
pub enum DataCommand {
    /// Replace a row, or add it
    Put {
        /// The table, which needs no declaring
        table: String,
        /// The row's key
        #[arg(allow_negative_numbers = true)]
        key: String,
        /// A JSON object, or - to read one from standard input
        #[arg(value_name = "JSON")]
        row: String,
        #[command(flatten)]
        session: SessionArgs,
    },
    /// Remove a row
    Delete {
        /// The table
        table: String,
        /// The row's key
        #[arg(allow_negative_numbers = true)]
        key: String,
        #[command(flatten)]
        session: SessionArgs,
    },
    /// Make writes with checks and merges, from JSON or JSON Lines
    #[command(after_help = WRITE_EXAMPLE)]
    Write {
        /// The file, or - for standard input
        file: PathBuf,
        #[command(flatten)]
        session: SessionArgs,
    },
    /// Print one row
    Get {
        /// The table
        table: String,
        /// The row's key
        #[arg(allow_negative_numbers = true)]
        key: String,
        #[command(flatten)]
        view: ViewArg,
        #[command(flatten)]
        session: SessionArgs,
    },
    /// Run a SELECT
    Query {
        #[command(flatten)]
        query: QueryArgs,
        #[command(flatten)]
        session: SessionArgs,
    },
    /// Print a SELECT's result, and again whenever it changes
    Watch(QueryArgs),
    /// Add, list or remove merge procedures
    #[command(subcommand)]
    Procedure(ProcedureCommand),
    /// Add, list or remove indexes
    #[command(subcommand)]
    Index(IndexCommand),
    /// Put the rows of a CSV, TSV, JSON or JSON Lines file into a table
    Import {
        /// The table
        table: String,
        /// The file, or - for standard input
        file: PathBuf,
        #[command(flatten)]
        options: ReadOptions,
    },
    /// Print a table's rows in key order
    Export {
        /// The table
        table: String,
        /// [default: by the name of --out, else jsonl]
        #[arg(long, value_enum)]
        format: Option<Format>,
        /// Write to this file instead
        #[arg(long, value_name = "FILE")]
        out: Option<PathBuf>,
        #[command(flatten)]
        view: ViewArg,
    },
    /// List the tables that have rows
    Tables(ViewArg),
    /// List the writes held, in the order in which they take effect
    Log {
        /// Only the last so many
        #[arg(long, value_name = "N")]
        last: Option<u64>,
        #[command(flatten)]
        view: ViewArg,
    },
    /// List the writes that ended as a conflict or were denied
    Conflicts {
        #[command(subcommand)]
        command: Option<ConflictsCommand>,
        #[command(flatten)]
        view: ViewArg,
    },
    /// Print a write's outcome, and whether it is final
    Receipt {
        /// The write's id
        id: Text<WriteId>,
        /// Return only once it is committed
        #[arg(long)]
        wait: bool,
        /// Ask this server
        #[arg(long, value_name = "ADDR")]
        server: Option<String>,
    },
}

#[derive(Subcommand)]
pub enum ProcedureCommand {
    /// Store a procedure, written in Rhai, on every replica
    Add {
        name: String,
        /// The file, or - for standard input
        file: PathBuf,
    },
    /// List the procedures
    List(ViewArg),
    /// Free a procedure's name; writes that already use it still run it
    Remove { name: String },
}

#[derive(Subcommand)]
pub enum IndexCommand {
    /// Add an index, on every replica
    Add(IndexArgs),
    /// List the indexes
    List(ViewArg),
    /// Remove an index
    Remove(IndexArgs),
}

#[derive(Args)]
pub struct IndexArgs {
    pub table: String,
    #[arg(required = true, value_name = "COLUMN")]
    pub columns: Vec<String>,
}

#[derive(Subcommand)]
pub enum ConflictsCommand {
    /// Take writes off the list, on every replica
    Dismiss {
        /// The writes' ids
        #[arg(value_name = "ID", required_unless_present = "all")]
        ids: Vec<Text<WriteId>>,
        /// Every one that is committed
        #[arg(long, conflicts_with = "ids")]
        all: bool,
    },
    /// Make listed writes again, in their order; each takes effect at most once
    Redo {
        /// The writes' ids
        #[arg(value_name = "ID", required_unless_present = "all")]
        ids: Vec<Text<WriteId>>,
        /// This device's own committed conflicts, but none that was denied or lost
        #[arg(long, conflicts_with = "ids")]
        all: bool,
    },
}

#[derive(Args)]
pub struct QueryArgs {
    /// Such as 'SELECT * FROM parts WHERE stock < ?'; _key is the row's key
    pub sql: String,
    /// One for each ?, read as JSON if it parses and else as text
    #[arg(value_name = "PARAM", allow_negative_numbers = true)]
    pub params: Vec<String>,
    #[command(flatten)]
    pub view: ViewArg,
}

#[derive(Args, Clone, Copy)]
pub struct ViewArg {
    /// See only committed writes
    #[arg(long)]
    pub committed: bool,
}

#[derive(Args, Default)]
pub struct SessionArgs {
    /// Keep a session's token in this file, and refuse if the replica is behind it
    #[arg(long, value_name = "FILE")]
    pub session: Option<PathBuf>,
    /// Read your writes, monotonic reads, writes follow reads, monotonic writes [default: ryw,mr,wfr,mw]
    #[arg(long, value_name = "LIST", requires = "session")]
    pub guarantees: Option<Text<Guarantees>>,
    /// Wait this long for the replica to catch up with the session, such as 5s
    #[arg(long, value_name = "TIME", requires = "session")]
    pub catch_up: Option<String>,
    /// Go through this server, as a client
    #[arg(long, value_name = "ADDR")]
    pub server: Option<String>,
}

#[derive(Subcommand)]
pub enum ReplicaCommand {
    /// Sync both ways with one node, then hang up
    Sync {
        /// host:port, or an address that `serve` prints
        #[arg(value_name = "ADDR")]
        address: String,
    },
    /// Sync by file
    #[command(subcommand)]
    Bundle(BundleCommand),
    /// Show commits, peers, and anything that is wrong
    Status,
    /// Print what happens, as it happens
    Events,
    /// Drop committed writes from the log, shrink the file, and erase deleted rows from it
    Compact {
        /// Keep the last so many
        #[arg(long, value_name = "N", default_value_t = 0)]
        keep: u64,
    },
    /// Check chains, signatures, indexes and the state's digest
    Verify,
    /// Copy the collection's store to a file, or with - to standard output; keys are not included
    Backup { file: PathBuf },
    /// Put a backup back into a node that has this device's key but not the collection
    Restore { file: PathBuf },
    /// Erase the collection from this node, and tell no other device
    Forget {
        /// Go on even if this node is the primary, keeps the root key, or has writes that no other has
        #[arg(long)]
        force: bool,
    },
    /// Replace a damaged store with a peer's data, keeping the writes that can still be read
    Rebuild {
        /// The peer: host:port, or an address that `serve` prints
        #[arg(value_name = "ADDR")]
        address: String,
    },
}

#[derive(Subcommand)]
pub enum BundleCommand {
    /// Print what this replica holds, for another device's --since
    Summary,
    /// Write an encrypted bundle
    Create {
        /// Further parts go beside it, as FILE.2 and so on
        file: PathBuf,
        /// Leave out what the replica with this summary holds
        #[arg(long, value_name = "SUMMARY_FILE")]
        since: Option<PathBuf>,
        /// Encrypt to this device [default: every server]
        #[arg(long = "for", value_name = "DEVICE")]
        readers: Vec<Text<DeviceId>>,
        /// Split into files of at most this size, such as 100KB
        #[arg(long, value_name = "SIZE", value_parser = crate::input::parse_size)]
        max_size: Option<u64>,
    },
    /// Apply bundles, in any order
    Apply {
        #[arg(required = true, value_name = "FILE")]
        files: Vec<PathBuf>,
    },
}
