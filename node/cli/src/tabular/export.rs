//! Writes rows in each format.

use std::borrow::Cow;
use std::collections::BTreeSet;
use std::io::{self, BufRead, BufReader, BufWriter, ErrorKind, Seek, Write};

use bayou::call::Scratch;
use serde_json::{Map, Value};

use super::header::DELIMITERS;
use super::{Format, KEY, cell, json};

/// Writes rows to `W`, buffered. The output is whole only after [`Exporter::finish`].
pub struct Exporter<W: Write> {
    format: Format,
    output: BufWriter<W>,
    has_rows: bool,
    /// CSV and TSV name every column first, so their rows wait here.
    waiting: Option<BufWriter<Scratch>>,
    columns: BTreeSet<String>,
}

impl<W: Write> Exporter<W> {
    /// Starts an export.
    pub fn new(format: Format, output: W) -> Self {
        Exporter {
            format,
            output: BufWriter::new(output),
            has_rows: false,
            waiting: None,
            columns: BTreeSet::new(),
        }
    }

    /// Adds a row: the text of a JSON object with its key in `_key`.
    pub fn row(&mut self, json_with_key: &str) -> io::Result<()> {
        // In JSON a line break can only be white space.
        let line = json_with_key.replace(['\r', '\n'], " ");
        let is_first = !std::mem::replace(&mut self.has_rows, true);
        match self.format {
            Format::Jsonl => writeln!(self.output, "{line}"),
            Format::Json => write!(self.output, "{}\n{line}", if is_first { '[' } else { ',' }),
            Format::Csv | Format::Tsv => {
                let (_, fields) = split_key(&line)?;
                self.columns.extend(fields.into_iter().map(|(name, _)| name));
                let waiting =
                    self.waiting.get_or_insert_with(|| BufWriter::new(Scratch::temporary()));
                writeln!(waiting, "{line}")
            }
        }
    }

    /// Writes what remains, and flushes.
    pub fn finish(mut self) -> io::Result<()> {
        match self.format {
            Format::Jsonl => {}
            Format::Json => writeln!(self.output, "{}]", if self.has_rows { '\n' } else { '[' })?,
            Format::Csv => self.write_table(',')?,
            Format::Tsv => self.write_table('\t')?,
        }
        self.output.flush()
    }

    fn write_table(&mut self, delimiter: char) -> io::Result<()> {
        let names = self.columns.iter().map(|name| cell::write_text(name));
        write_record(&mut self.output, delimiter, KEY, names)?;
        let Some(waiting) = self.waiting.take() else { return Ok(()) };
        let mut file = waiting.into_inner()?;
        file.rewind()?;
        for line in BufReader::new(file).lines() {
            let (key, fields) = split_key(&line?)?;
            let cells = self
                .columns
                .iter()
                .map(|name| fields.get(name).map(cell::write_value).unwrap_or_default());
            write_record(&mut self.output, delimiter, &cell::write_text(&key), cells)?;
        }
        Ok(())
    }
}

fn split_key(row: &str) -> io::Result<(String, Map<String, Value>)> {
    if let Value::Object(mut fields) = json::parse(row)?
        && let Some(Value::String(key)) = fields.remove(KEY)
    {
        return Ok((key, fields));
    }
    Err(io::Error::new(
        ErrorKind::InvalidInput,
        "a row to export must be an object with a string in _key",
    ))
}

fn write_record(
    output: &mut impl Write,
    delimiter: char,
    first: &str,
    rest: impl Iterator<Item = String>,
) -> io::Result<()> {
    write!(output, "{}", quote(first))?;
    for text in rest {
        write!(output, "{delimiter}{}", quote(&text))?;
    }
    writeln!(output)
}

/// Quotes padding and every likely delimiter as well, so that a reader that trims or guesses keeps the cell whole.
fn quote(text: &str) -> Cow<'_, str> {
    let is_special = |byte: u8| DELIMITERS.contains(&byte) || b"\"\r\n".contains(&byte);
    if text.bytes().any(is_special) || cell::trim(text) != text {
        format!("\"{}\"", text.replace('"', "\"\"")).into()
    } else {
        text.into()
    }
}
