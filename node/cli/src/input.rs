//! Reads what users hand in: text files however an editor saved them, files of writes, and sizes.

use std::cell::Cell;
use std::fs::File;
use std::io::{self, BufRead, BufReader, Read};
use std::path::Path;

use bayou::call::{decode_text, files, limits};
use bayou::{Error, Result, Write};
use serde_json::value::RawValue;

/// JSON may be wordier than the write that it spells, whose own limit is checked as well.
const TEXT_BYTES: u64 = 2 * limits::WRITE_BYTES as u64;
/// A file of writes in UTF-16 is decoded whole; one in UTF-8 may have any size.
const UTF16_FILE_BYTES: u64 = 64 << 20;

/// How messages name a file.
pub fn name_of(path: &Path) -> String {
    if path == Path::new("-") { "standard input".into() } else { path.display().to_string() }
}

/// Names the file in an I/O error.
pub fn at(path: &Path) -> impl Fn(io::Error) -> Error {
    move |error| file_error(error).at(name_of(path))
}

/// A path that leads nowhere is the user's mistake.
pub fn file_error(error: io::Error) -> Error {
    use io::ErrorKind::{IsADirectory, NotADirectory, NotFound, PermissionDenied};
    match error.kind() {
        NotFound | IsADirectory | NotADirectory | PermissionDenied => Error::invalid(error),
        _ if files::is_refusal(&error) => Error::invalid(error),
        _ => Error::failed(error),
    }
}

pub fn open(path: &Path) -> Result<Box<dyn BufRead>> {
    if path == Path::new("-") {
        return Ok(Box::new(io::stdin().lock()));
    }
    Ok(Box::new(BufReader::new(File::open(path).map_err(at(path))?)))
}

/// A whole file in UTF-8 or UTF-16, with or without a byte-order mark.
pub fn read_text(path: &Path) -> Result<String> {
    decode(open(path)?, path, TEXT_BYTES)
}

/// A whole file, which is no larger than a text may be.
pub fn read_bytes(path: &Path) -> Result<Vec<u8>> {
    read_within(open(path)?, path, TEXT_BYTES)
}

fn read_within(file: impl Read, path: &Path, limit: u64) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    file.take(limit + 1).read_to_end(&mut bytes).map_err(at(path))?;
    if bytes.len() as u64 > limit {
        return Err(Error::invalid(format!(
            "{} is too large; the limit is {limit} bytes",
            name_of(path)
        )));
    }
    Ok(bytes)
}

fn decode(file: impl Read, path: &Path, limit: u64) -> Result<String> {
    decode_text(&read_within(file, path, limit)?)
        .map_err(|error| Error::from(error).at(name_of(path)))
}

/// Hands `each` the checked writes of a file that holds one JSON value or many, each with its line.
pub fn read_writes(path: &Path, mut each: impl FnMut(Write, usize) -> Result<()>) -> Result<()> {
    let mut file = open(path)?;
    match file.fill_buf().map_err(at(path))? {
        [0xef, 0xbb, 0xbf, ..] => file.consume(3),
        [0xff, 0xfe, ..] | [0xfe, 0xff, ..] | [0, ..] | [_, 0, ..] => {
            file = Box::new(io::Cursor::new(decode(file, path, UTF16_FILE_BYTES)?))
        }
        _ => {}
    }
    let (line, room, is_utf8) = (Cell::new(1), Cell::new(TEXT_BYTES), Cell::new(true));
    for value in serde_json::Deserializer::from_reader(Counted {
        file: BufReader::new(file),
        line: &line,
        room: &room,
        is_utf8: &is_utf8,
        character: Vec::new(),
    })
    .into_iter::<Box<RawValue>>()
    {
        let value = value.map_err(|error| match error.is_io() {
            true if room.get() > 0 => at(path)(error.into()),
            true => Error::invalid(format!(
                "{}, line {}: the write is too large; the limit is {} bytes",
                name_of(path),
                line.get(),
                limits::WRITE_BYTES
            )),
            false if is_utf8.get() => {
                Error::invalid(format!("this is not JSON: {error}")).at(name_of(path))
            }
            false => {
                Error::invalid(format!("line {} is not UTF-8 text; save it as UTF-8", error.line()))
                    .at(name_of(path))
            }
        })?;
        if value.get().starts_with('[') {
            return Err(Error::invalid(format!(
                "{}: a write is a JSON object; put several one after another, not in an array",
                name_of(path)
            )));
        }
        room.set(TEXT_BYTES);
        let first_line = line.get().saturating_sub(value.get().matches('\n').count()).max(1);
        let checked = parse_write(value.get(), first_line)
            .and_then(|write| write.check_alone().map(|()| write));
        checked
            .and_then(|write| each(write, first_line))
            .map_err(|error| error.at(format_args!("{}, line {first_line}", name_of(path))))?;
    }
    Ok(())
}

/// A mistake's position is counted from the start of the file, in which `text` is on `first_line`.
fn parse_write(text: &str, first_line: usize) -> Result<Write> {
    text.parse().map_err(|error| {
        let in_place =
            || serde_json::from_str::<Write>(&("\n".repeat(first_line - 1) + text)).err();
        text.starts_with('{').then(in_place).flatten().map_or(error, Error::invalid)
    })
}

/// Counts lines, notices what is not UTF-8, and stops a value that never ends before it fills the memory.
struct Counted<'a> {
    /// `serde_json` reads a byte at a time, which is slow through a trait object.
    file: BufReader<Box<dyn BufRead>>,
    line: &'a Cell<usize>,
    room: &'a Cell<u64>,
    is_utf8: &'a Cell<bool>,
    /// The bytes so far of a character that has several.
    character: Vec<u8>,
}

impl Counted<'_> {
    fn check_utf8(&mut self, byte: u8) {
        if byte.is_ascii() && self.character.is_empty() {
            return;
        }
        self.character.push(byte);
        match std::str::from_utf8(&self.character) {
            Err(error) if error.error_len().is_none() => return,
            Err(_) => self.is_utf8.set(false),
            Ok(_) => {}
        }
        self.character.clear();
    }
}

impl Read for Counted<'_> {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        if self.room.get() == 0 {
            return Err(io::ErrorKind::FileTooLarge.into());
        }
        let (Some(&byte), Some(first)) = (self.file.fill_buf()?.first(), out.first_mut()) else {
            return Ok(0);
        };
        *first = byte;
        self.file.consume(1);
        self.check_utf8(byte);
        self.room.set(self.room.get() - 1);
        self.line.set(self.line.get() + usize::from(byte == b'\n'));
        Ok(1)
    }
}

/// Reads `4096`, `100KB` or `1.5 MiB`.
pub fn parse_size(text: &str) -> Result<u64, String> {
    let (number, unit) =
        text.split_at(text.find(|c: char| c.is_alphabetic()).unwrap_or(text.len()));
    let scale: Option<u32> = match unit.trim().to_lowercase().as_str() {
        "" | "b" => Some(1),
        "k" | "kb" => Some(1_000),
        "m" | "mb" => Some(1_000_000),
        "g" | "gb" => Some(1_000_000_000),
        "kib" => Some(1 << 10),
        "mib" => Some(1 << 20),
        "gib" => Some(1 << 30),
        _ => None,
    };
    match (number.trim().parse::<f64>(), scale) {
        (Ok(number), Some(scale)) if number >= 0.0 => Ok((number * f64::from(scale)) as u64),
        _ => Err(format!("{text:?} is no size; write it like 100KB or 2MiB")),
    }
}
