//! Holds checked rows in a temporary file until the whole input has passed.

use std::collections::HashSet;
use std::hash::{BuildHasher, RandomState};
use std::io::{self, BufRead, BufReader, BufWriter, Seek, SeekFrom, Write};

use bayou::Result;
use bayou::call::Scratch;
use serde_json::{Map, Value};

use super::{Check, KEY, json, refuse, show};

/// The keys and rows of a file that passed every check, in the file's order.
#[derive(Debug)]
pub struct Rows {
    file: BufReader<Scratch>,
    total: u64,
    notes: Vec<String>,
}

impl Rows {
    /// How many rows the file holds.
    pub fn total(&self) -> u64 {
        self.total
    }

    /// What was assumed or left out in reading the file. The user should see each note.
    pub fn notes(&self) -> &[String] {
        &self.notes
    }
}

impl Iterator for Rows {
    type Item = io::Result<(String, Value)>;

    fn next(&mut self) -> Option<Self::Item> {
        let spooled = read_row(&mut self.file).transpose()?;
        Some(spooled.and_then(|SpooledRow { key, row, .. }| Ok((key, json::parse(&row)?))))
    }
}

pub struct Spool<'a> {
    pub notes: Vec<String>,
    check: Check<'a>,
    file: BufWriter<Scratch>,
    total: u64,
    hasher: RandomState,
    key_hashes: HashSet<u64>,
    dropped_key_field: bool,
}

impl<'a> Spool<'a> {
    pub fn new(check: Check<'a>) -> Self {
        Spool {
            notes: Vec::new(),
            check,
            file: BufWriter::new(Scratch::temporary()),
            total: 0,
            hasher: RandomState::new(),
            key_hashes: HashSet::new(),
            dropped_key_field: false,
        }
    }

    pub fn push(&mut self, line: u64, key: &str, mut row: Map<String, Value>) -> Result<()> {
        let is_other_key =
            |field: Value| field.as_str().map_or_else(|| field.to_string(), str::to_owned) != key;
        self.dropped_key_field |= row.remove(KEY).is_some_and(is_other_key);
        let row = Value::Object(row);
        (self.check)(key, &row)
            .map_err(|reason| refuse(line, format!("row {}: {reason}", show(key))))?;
        if !self.key_hashes.insert(self.hasher.hash_one(key))
            && let Some(first) = self.line_of(key)?
        {
            let fix = "remove one row, or pass --key with a column that is unique";
            return Err(refuse(
                line,
                format!("the key {} is also on line {first}; {fix}", show(key)),
            ));
        }
        self.total += 1;
        Ok(write_row(&mut self.file, line, key, &row)?)
    }

    pub fn finish(mut self) -> io::Result<Rows> {
        if self.dropped_key_field {
            self.notes.push(format!("left out the column {KEY}, since --key names another"));
        }
        let mut file = self.file.into_inner()?;
        file.rewind()?;
        Ok(Rows { file: BufReader::new(file), total: self.total, notes: self.notes })
    }

    /// Looks for `key` itself, since an equal hash proves nothing.
    fn line_of(&mut self, key: &str) -> io::Result<Option<u64>> {
        self.file.rewind()?;
        let mut rows = BufReader::new(self.file.get_ref());
        let line = loop {
            match read_row(&mut rows)? {
                Some(spooled) if spooled.key != key => {}
                found => break found.map(|spooled| spooled.line),
            }
        };
        self.file.seek(SeekFrom::End(0))?;
        Ok(line)
    }
}

/// Two lines of the file: `[line, key]`, then the row.
struct SpooledRow {
    line: u64,
    key: String,
    row: String,
}

fn write_row(file: &mut impl Write, line: u64, key: &str, row: &Value) -> io::Result<()> {
    serde_json::to_writer(&mut *file, &(line, key))?;
    file.write_all(b"\n")?;
    serde_json::to_writer(&mut *file, row)?;
    file.write_all(b"\n")
}

fn read_row(file: &mut impl BufRead) -> io::Result<Option<SpooledRow>> {
    let mut text = String::new();
    if file.read_line(&mut text)? == 0 {
        return Ok(None);
    }
    let (line, key) = serde_json::from_str(&text)?;
    text.clear();
    file.read_line(&mut text)?;
    Ok(Some(SpooledRow { line, key, row: text }))
}
