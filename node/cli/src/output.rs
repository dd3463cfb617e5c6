//! Prints for people: tables, colour on a terminal, progress, and text that cannot drive the terminal.

use std::io::{self, IsTerminal, Write};

use bayou::call::Cause;
use bayou::{Error, Result};
use indicatif::{ProgressBar, ProgressStyle};
use serde_json::Value;
use tracing_subscriber::layer::SubscriberExt;

use crate::{advice, terminal};

/// A cell is cut to this on a terminal, but for the last of its row.
const CELL_WIDTH: usize = 60;

#[derive(Clone, Copy)]
pub enum Tone {
    Heading = 1,
    Bad = 31,
    Good = 32,
    Pending = 33,
}

pub fn write_error(error: io::Error) -> Error {
    if error.kind() == io::ErrorKind::BrokenPipe {
        Error::failed("standard output is closed").because(Cause::OutputClosed)
    } else {
        Error::from(error).at("the output")
    }
}

pub fn line(text: &str) -> Result<()> {
    writeln!(io::stdout(), "{text}").map_err(write_error)
}

/// A result, which may hold any member's text.
pub fn json_line(json: &str) -> Result<()> {
    writeln!(terminal::stdout(), "{json}").map_err(write_error)
}

/// A remark on standard error.
pub fn note(text: &str) {
    let _ = writeln!(io::stderr(), "{}", printable(text));
}

pub fn complain(error: &Error) {
    let _ = writeln!(
        io::stderr(),
        "{} {}",
        paint_if(io::stderr().is_terminal(), "error:", Tone::Bad),
        printable(&advice::with_error(error))
    );
}

/// redb may panic on a damaged file of release 1. The store catches that, and reports it as the damage that it is.
pub fn hush_storage_panics() {
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        let mut folders = panic.location().into_iter().flat_map(|place| place.file().split('/'));
        if !folders.any(|folder| folder == "redb" || folder.starts_with("redb-")) {
            report(panic);
        }
    }));
}

/// Shows the library's warnings, for a command that has the node open itself.
pub fn report_warnings() {
    use tracing_subscriber::filter::Targets;
    let lines = tracing_subscriber::fmt::layer()
        .with_writer(terminal::log)
        .without_time()
        .with_target(false)
        .log_internal_errors(false);
    // A connection's end and a store's damage reach the user as the command's own error.
    let wanted = Targets::new()
        .with_target("bayou_core", tracing::Level::WARN)
        .with_target("bayou::machinery::storage::certificate", tracing::Level::WARN)
        .with_target("bayou::machinery::storage::encrypting", tracing::Level::WARN)
        .with_target("bayou::handles::membership", tracing::Level::WARN)
        .with_target("bayou::machinery::node::joining", tracing::Level::WARN);
    let _ = tracing::subscriber::set_global_default(
        tracing_subscriber::registry().with(lines).with(wanted),
    );
}

pub fn paint(text: &str, tone: Tone) -> String {
    paint_if(io::stdout().is_terminal(), text, tone)
}

fn paint_if(is_terminal: bool, text: &str, tone: Tone) -> String {
    let is_wanted = std::env::var_os("NO_COLOR").is_none_or(|value| value.is_empty());
    if is_terminal && is_wanted {
        format!("\x1b[{}m{text}\x1b[0m", tone as u8)
    } else {
        text.into()
    }
}

/// Spells out control characters, since any member may have written them.
pub fn printable(text: &str) -> String {
    text.chars()
        .flat_map(|c| {
            c.is_control()
                .then(|| c.escape_default())
                .into_iter()
                .flatten()
                .chain((!c.is_control()).then_some(c))
        })
        .collect()
}

/// Indented JSON. JSON itself leaves DEL and the C1 controls as they are.
pub fn pretty(value: &Value) -> String {
    let mut text = String::new();
    for c in format!("{value:#}").chars() {
        match c {
            '\u{7f}'..='\u{9f}' => text += &format!("\\u{:04x}", u32::from(c)),
            _ => text.push(c),
        }
    }
    text
}

/// A JSON value as a table shows it.
pub fn text_of(value: &Value) -> String {
    match value {
        Value::Null => String::new(),
        Value::String(text) => text.clone(),
        other => other.to_string(),
    }
}

pub fn number(value: &Value) -> u64 {
    value.as_u64().unwrap_or(0)
}

pub struct Cell {
    text: String,
    tone: Option<Tone>,
}

impl Cell {
    pub fn toned(text: &str, tone: Option<Tone>) -> Self {
        Self { text: printable(text), tone }
    }
}

impl<T: AsRef<str>> From<T> for Cell {
    fn from(text: T) -> Self {
        Self::toned(text.as_ref(), None)
    }
}

/// Prints aligned columns, or `if_empty` on standard error if there are no rows.
pub fn table(headings: &[impl AsRef<str>], rows: Vec<Vec<Cell>>, if_empty: &str) -> Result<()> {
    if rows.is_empty() {
        note(if_empty);
        return Ok(());
    }
    let headings: Vec<Cell> =
        headings.iter().map(|heading| Cell::toned(heading.as_ref(), Some(Tone::Heading))).collect();
    let rows: Vec<Vec<Cell>> =
        (!headings.is_empty()).then_some(headings).into_iter().chain(rows).collect();
    let width = |column: usize| {
        rows.iter()
            .filter_map(|row| row.get(column))
            .map(|cell| console::measure_text_width(&cell.text))
            .max()
            .unwrap_or(0)
    };
    let widths: Vec<usize> =
        (0..rows[0].len()).map(|column| width(column).min(CELL_WIDTH)).collect();
    let (mut out, is_terminal) =
        (io::BufWriter::new(io::stdout().lock()), io::stdout().is_terminal());
    for row in &rows {
        let mut text = String::new();
        for (column, (cell, width)) in row.iter().zip(&widths).enumerate() {
            let is_last = column + 1 == row.len();
            let fitted = if is_last {
                cell.text.as_str().into()
            } else {
                console::pad_str(&cell.text, *width, console::Alignment::Left, None)
            };
            let is_cut = is_terminal && !is_last && console::measure_text_width(&fitted) > *width;
            let fitted = if is_cut {
                console::truncate_str(&fitted, *width, "…").into_owned()
            } else {
                fitted.into_owned()
            };
            text += &cell
                .tone
                .map_or_else(|| fitted.clone(), |tone| paint_if(is_terminal, &fitted, tone));
            text += "  ";
        }
        writeln!(out, "{}", text.trim_end()).map_err(write_error)?;
    }
    out.flush().map_err(write_error)
}

pub fn size(bytes: u64) -> String {
    indicatif::DecimalBytes(bytes).to_string()
}

pub fn count(number: u64, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}

/// A bar on standard error, drawn only on a terminal, and cleared when it is dropped.
pub fn progress(total: Option<u64>, in_bytes: bool) -> ProgressBar {
    let template = if in_bytes {
        "{msg} [{bar:30}] {decimal_bytes} of {decimal_total_bytes}"
    } else {
        "{msg} [{bar:30}] {human_pos} of {human_len}"
    };
    let style = ProgressStyle::with_template(template)
        .unwrap_or_else(|_| ProgressStyle::default_bar())
        .progress_chars("=> ");
    total
        .map_or_else(ProgressBar::no_length, ProgressBar::new)
        .with_style(style)
        .with_finish(indicatif::ProgressFinish::AndClear)
}

/// A length of time in its largest whole unit, as in `3 days`.
pub fn age(secs: u64) -> String {
    let units = [(86_400, "day"), (3_600, "hour"), (60, "minute")];
    let (unit_secs, unit) =
        units.into_iter().find(|(unit, _)| secs >= *unit).unwrap_or((1, "second"));
    count(secs / unit_secs, unit)
}
