//! The input as a private UTF-8 copy, which can be read more than once and cannot change meanwhile.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Read, Seek, SeekFrom};
use std::path::Path;

use bayou::call::Scratch;
use bayou::{Error, Result};
use encoding_rs::Encoding;

use super::encoding;

pub struct Text {
    utf8: Scratch,
    utf8_bytes: u64,
    input_bytes: u64,
}

impl Text {
    pub fn open(
        path: &Path,
        declared: Option<&'static Encoding>,
        notes: &mut Vec<String>,
    ) -> Result<Text> {
        let mut input = open_seekable(path)?;
        let utf8 = encoding::to_utf8(&mut *input, declared, notes)?;
        // What cannot tell its size, such as a file of the kernel's, counts as empty.
        let input_bytes = input.seek(SeekFrom::End(0)).unwrap_or(0);
        Ok(Text { utf8_bytes: utf8.size(), input_bytes, utf8 })
    }

    pub fn input_bytes(&self) -> u64 {
        self.input_bytes
    }

    /// Starts again from the top. Cursors share a position, so earlier ones must not be used again.
    pub fn cursor(&self) -> io::Result<Cursor<'_>> {
        Cursor::new(&self.utf8)
    }

    /// How far into the original input `cursor` is, by proportion.
    pub fn input_offset(&self, cursor: &Cursor<'_>) -> u64 {
        let scaled = u128::from(cursor.offset) * u128::from(self.input_bytes);
        (scaled / u128::from(self.utf8_bytes.max(1))) as u64
    }
}

/// The input as it was given.
pub trait Input: Read + Seek {}

impl<T: Read + Seek> Input for T {}

fn open_seekable(path: &Path) -> Result<Box<dyn Input>> {
    let copy_of = |stream: &mut dyn Read| -> Result<Box<dyn Input>> {
        let mut copy = Scratch::temporary();
        io::copy(stream, &mut copy)?;
        Ok(Box::new(copy))
    };
    if path == Path::new("-") {
        return copy_of(&mut io::stdin().lock());
    }
    if path.is_dir() {
        return Err(Error::invalid("this is a directory; name a file"));
    }
    let mut file = File::open(path).map_err(crate::input::file_error)?;
    if file.metadata()?.is_file() { Ok(Box::new(file)) } else { copy_of(&mut file) }
}

/// Reads bytes and counts lines as an editor does, whether they end in LF, CRLF or CR.
pub struct Cursor<'a> {
    reader: BufReader<&'a Scratch>,
    offset: u64,
    line: u64,
    after_cr: bool,
}

impl<'a> Cursor<'a> {
    pub fn new(mut file: &'a Scratch) -> io::Result<Self> {
        file.rewind()?;
        Ok(Cursor { reader: BufReader::new(file), offset: 0, line: 1, after_cr: false })
    }

    pub fn line(&self) -> u64 {
        self.line
    }

    pub fn offset(&self) -> u64 {
        self.offset
    }

    pub fn peek(&mut self) -> io::Result<Option<u8>> {
        Ok(self.reader.fill_buf()?.first().copied())
    }

    pub fn take_if(&mut self, wanted: impl Fn(u8) -> bool) -> io::Result<Option<u8>> {
        let Some(byte) = self.peek()?.filter(|&byte| wanted(byte)) else { return Ok(None) };
        self.reader.consume(1);
        self.offset += 1;
        self.line += u64::from(byte == b'\r' || (byte == b'\n' && !self.after_cr));
        self.after_cr = byte == b'\r';
        Ok(Some(byte))
    }

    pub fn take(&mut self) -> io::Result<Option<u8>> {
        self.take_if(|_| true)
    }

    /// Takes the next byte if it is `wanted`.
    pub fn eat(&mut self, wanted: u8) -> io::Result<bool> {
        Ok(self.take_if(|byte| byte == wanted)?.is_some())
    }

    pub fn skip_to_line(&mut self, line: u64) -> io::Result<()> {
        while self.line < line && self.take()?.is_some() {}
        Ok(())
    }

    /// Skips white space and the end-of-file mark of DOS, and peeks at what follows.
    pub fn skip_space(&mut self) -> io::Result<Option<u8>> {
        while self.take_if(|byte| byte.is_ascii_whitespace() || byte == 0x1a)?.is_some() {}
        self.peek()
    }

    /// Takes the rest of the line, or as much as a message can use.
    pub fn excerpt(&mut self) -> io::Result<String> {
        let mut bytes = Vec::new();
        while bytes.len() < 400
            && let Some(byte) = self.take_if(|byte| !is_line_end(byte))?
        {
            bytes.push(byte);
        }
        Ok(String::from_utf8_lossy(&bytes).into_owned())
    }
}

pub fn is_line_end(byte: u8) -> bool {
    matches!(byte, b'\r' | b'\n')
}
