//! The file formats of `import` and `export`: CSV, TSV, JSON and JSON Lines.

mod cell;
mod delimited;
mod encoding;
mod export;
mod header;
mod json;
mod number;
mod records;
mod rows;
#[cfg(test)]
mod tests;
mod text;

use std::fmt;
use std::path::Path;

use bayou::{Error, Result};
use serde_json::Value;

pub use export::Exporter;
use number::Decimal;
pub use rows::Rows;
use rows::Spool;
use text::Text;

/// The name under which an export holds each row's key.
const KEY: &str = "_key";

/// Bounds the memory that one unclosed quote can take. It leaves room for the largest write, escaped.
const MAX_RECORD_BYTES: usize = 32 << 20;

/// A file format for rows.
#[derive(clap::ValueEnum, Clone, Copy, Debug, PartialEq, Eq)]
pub enum Format {
    /// Comma-separated values
    Csv,
    /// Tab-separated values
    Tsv,
    /// One array of objects
    Json,
    /// JSON Lines: one object a line
    Jsonl,
}

impl Format {
    /// The format that a file's extension names.
    pub fn of_path(path: &Path) -> Option<Format> {
        match path.extension()?.to_str()?.to_ascii_lowercase().as_str() {
            "csv" => Some(Format::Csv),
            "tsv" | "tab" => Some(Format::Tsv),
            "json" => Some(Format::Json),
            "jsonl" | "ndjson" => Some(Format::Jsonl),
            _ => None,
        }
    }
}

/// How to read a file, where the file itself does not say.
#[derive(clap::Args, Clone, Debug)]
pub struct ReadOptions {
    /// The column that holds each row's key
    #[arg(long, value_name = "COLUMN", default_value = KEY)]
    pub key: String,
    /// The file's format [default: by its extension, else its content]
    #[arg(long)]
    format: Option<Format>,
    /// The encoding of a file without a byte-order mark, such as windows-1250 or shift_jis
    #[arg(long, value_name = "NAME", value_parser = encoding::by_name)]
    encoding: Option<&'static encoding_rs::Encoding>,
    /// The character between cells, or "tab" [default: the one in the header]
    #[arg(long, value_name = "CHAR", value_parser = header::delimiter_by_name)]
    delimiter: Option<u8>,
    /// The decimal mark [default: the one that the file's numbers show]
    #[arg(long, value_name = "MARK")]
    decimal: Option<Decimal>,
    /// The line that names the columns [default: the first with the key column]
    #[arg(long, value_name = "N")]
    header_line: Option<u64>,
    /// Keep this column's cells as text; may be repeated
    #[arg(long, value_name = "COLUMN")]
    text: Vec<String>,
    /// Accept rows with fewer cells than the header
    #[arg(long)]
    short_rows: bool,
}

/// The caller's limits on a key and its row.
type Check<'a> = &'a dyn Fn(&str, &Value) -> Result<(), String>;

/// Reads and checks all of `path` (`-` is standard input) before yielding a row, so that a bad file imports nothing.
///
/// `progress` is told how many of the input's bytes have been checked.
pub fn read(
    path: &Path,
    options: &ReadOptions,
    check: Check<'_>,
    progress: &dyn Fn(u64),
) -> Result<Rows> {
    let mut spool = Spool::new(check);
    let text = Text::open(path, options.encoding, &mut spool.notes)?;
    if let Some(first_byte) = text.cursor()?.skip_space()? {
        let by_content = if matches!(first_byte, b'{' | b'[') { Format::Json } else { Format::Csv };
        match options.format.or(Format::of_path(path)).unwrap_or(by_content) {
            Format::Csv => delimited::read(&text, b',', options, &mut spool, progress)?,
            Format::Tsv => delimited::read(&text, b'\t', options, &mut spool, progress)?,
            Format::Json | Format::Jsonl => json::read(&text, &options.key, &mut spool, progress)?,
        }
    }
    progress(text.input_bytes());
    Ok(spool.finish()?)
}

fn refuse(line: u64, reason: impl fmt::Display) -> Error {
    Error::invalid(format!("line {line}: {reason}"))
}

/// Quotes a value for a message: short, and with nothing that a terminal would act on.
fn show(value: &str) -> String {
    match value.char_indices().nth(80) {
        Some((end, _)) => format!("{:?}...", &value[..end]),
        None => format!("{value:?}"),
    }
}

/// The positions of the names that are `wanted`: exactly or, failing that, but for case and padding.
fn positions_of<'a>(wanted: &str, names: impl Iterator<Item = &'a String> + Clone) -> Vec<usize> {
    let matching = |matches: &dyn Fn(&str) -> bool| -> Vec<usize> {
        names.clone().enumerate().filter(|(_, name)| matches(name)).map(|(at, _)| at).collect()
    };
    let exact = matching(&|name| name == wanted);
    if !exact.is_empty() {
        return exact;
    }
    let folded = wanted.trim().to_lowercase();
    matching(&|name| cell::trim(name).to_lowercase() == folded)
}
