//! The configuration file: `bayou.toml` in the data directory, or the file that `--config` names.

use std::path::Path;

use bayou::call::parse_duration;
use bayou::{Error, Options, Result};
use serde::Deserialize;

use crate::input::{parse_size, read_text};

const FILE: &str = "bayou.toml";

/// `docs/operations.md` describes each setting.
#[derive(Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub struct Config {
    pub listen: Vec<String>,
    pub peers: Vec<String>,
    pub relays: Vec<String>,
    pub mdns: Option<bool>,
    pub passive: bool,
    pub relay_server: bool,
    pub bluetooth: bool,
    pub http: Option<String>,
    pub log_level: Option<LogLevel>,
    pub log_format: Option<LogFormat>,
    erase_when_revoked: bool,
    cache_size: Option<String>,
    keep_log_size: Option<String>,
    keep_log_for: Option<String>,
}

#[derive(Clone, Copy, Debug, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum LogLevel {
    Error,
    Warn,
    Info,
    Debug,
}

#[derive(Clone, Copy, Debug, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum LogFormat {
    Text,
    Json,
}

impl Config {
    pub fn load(dir: &Path, named: Option<&Path>) -> Result<Self> {
        let default = dir.join(FILE);
        let Some(path) = named.or(default.exists().then_some(&default)) else {
            return Ok(Self::default());
        };
        let text = read_text(path)?;
        let config: Self = toml::from_str(&text).map_err(|error| {
            let line = error.span().map_or(1, |span| {
                text.bytes().take(span.start).filter(|byte| *byte == b'\n').count() + 1
            });
            Error::invalid(format!("{}, line {line}: {}", path.display(), error.message()))
        })?;
        config.options(dir).map(|_| config).map_err(|error| error.at(path.display()))
    }

    pub fn options(&self, dir: &Path) -> Result<Options> {
        let size = |name: &str, text: &str| {
            parse_size(text).map_err(|error| Error::invalid(error).at(name))
        };
        let mut options =
            Options::new(dir).create(false).erase_when_revoked(self.erase_when_revoked);
        if let Some(text) = &self.cache_size {
            options =
                options.cache_bytes(size("cache-size", text)?.try_into().unwrap_or(usize::MAX));
        }
        if let Some(text) = &self.keep_log_size {
            options = options.keep_log_bytes(size("keep-log-size", text)?);
        }
        if let Some(text) = &self.keep_log_for {
            options = options.keep_log_for(
                parse_duration(text).map_err(|error| Error::from(error).at("keep-log-for"))?,
            );
        }
        Ok(options)
    }
}
