//! The `bayou` command.

mod access;
mod advice;
mod args;
#[cfg(feature = "bluetooth")]
mod bluetooth;
mod commands;
mod config;
mod control;
mod demo;
mod http;
mod input;
mod output;
mod serve;
mod signals;
mod tabular;
mod terminal;

use std::path::PathBuf;
use std::process::ExitCode;

use bayou::call::{Cause, advise_in_log};
use bayou::{Error, Result};
use clap::{CommandFactory, Parser};

use self::access::Access;
use self::args::{Cli, Command};
use self::commands::Context;

fn main() -> ExitCode {
    let Cli { global, command } = Cli::parse();
    output::hush_storage_panics();
    advise_in_log(advice::on);
    let run = || {
        let context = || {
            let dir = global.dir.clone().map_or_else(default_dir, Ok)?;
            let access = Access::new(dir, global.store_key.as_deref());
            Ok::<_, Error>(Context::new(access, global.collection.clone(), global.json))
        };
        if !matches!(command, Command::Serve(_)) {
            output::report_warnings();
        }
        match command {
            Command::Demo => demo::run(global.json),
            Command::Member(command) => commands::member::run(&context()?, command),
            Command::Data(command) => commands::data::run(&context()?, command),
            Command::Replica(command) => commands::replica::run(&context()?, command),
            Command::Serve(args) => serve::run(&context()?, args),
            Command::StoreKey(command) => commands::store_key::run(context()?, command),
            Command::Completions { shell } => {
                let mut script = Vec::new();
                clap_complete::generate(shell, &mut Cli::command(), "bayou", &mut script);
                output::line(String::from_utf8_lossy(&script).trim_end())
            }
        }
    };
    match run() {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) if error.known_cause() == Some(Cause::OutputClosed) => ExitCode::SUCCESS,
        Err(error) => {
            output::complain(&error);
            ExitCode::from(error.kind().code())
        }
    }
}

fn default_dir() -> Result<PathBuf> {
    let under_home =
        if cfg!(target_os = "macos") { "Library/Application Support" } else { ".local/share" };
    let data =
        std::env::var_os("XDG_DATA_HOME").map(PathBuf::from).filter(|path| path.is_absolute());
    let data = data.or_else(|| Some(std::env::home_dir()?.join(under_home)));
    data.map(|data| data.join("bayou"))
        .ok_or_else(|| Error::invalid("there is no home directory; give --dir or set BAYOU_DIR"))
}
