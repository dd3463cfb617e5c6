//! Keeps text that any member may have written from driving a terminal.

use std::io::{self, IsTerminal, Write};

/// In UTF-8, the first byte of every C1 control, and of some ordinary characters.
const C1_LEAD: u8 = 0xc2;

/// Passes UTF-8 on with each control code but tab and line feed spelt as JSON would, as `\u001b`.
///
/// So JSON keeps its meaning: of these it can hold only DEL and C1, and only in strings.
pub struct Tamed<W> {
    output: W,
    is_wanted: bool,
    /// The last write ended in [`C1_LEAD`], which is held back.
    has_lead: bool,
}

impl<W: Write> Tamed<W> {
    pub fn when(is_wanted: bool, output: W) -> Self {
        Self { output, is_wanted, has_lead: false }
    }
}

/// Standard output, tamed if it is a terminal.
pub fn stdout() -> Tamed<io::StdoutLock<'static>> {
    Tamed::when(io::stdout().is_terminal(), io::stdout().lock())
}

/// Standard error, for a log. That is always tamed, since it is often kept and shown later.
pub fn log() -> Tamed<io::Stderr> {
    Tamed::when(true, io::stderr())
}

impl<W: Write> Write for Tamed<W> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if !self.is_wanted {
            return self.output.write(bytes);
        }
        let mut tamed = Vec::with_capacity(bytes.len());
        for &byte in bytes {
            match (std::mem::replace(&mut self.has_lead, byte == C1_LEAD), byte) {
                (true, 0x80..=0x9f) | (false, 0..=8 | 0x0b..=0x1f | 0x7f) => {
                    write!(tamed, "\\u{byte:04x}")?;
                }
                (true, _) => tamed.extend([C1_LEAD, byte]),
                (false, C1_LEAD) => {}
                (false, _) => tamed.push(byte),
            }
        }
        self.output.write_all(&tamed).map(|()| bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        self.output.flush()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_control_codes_change_however_the_text_is_cut() {
        let text = "a\tb\n\u{1b}[2J\r\u{7f}\u{9b}£€";
        for size in 1..=text.len() {
            let mut tamed = Tamed::when(true, Vec::new());
            text.as_bytes().chunks(size).for_each(|chunk| tamed.write_all(chunk).unwrap());
            assert_eq!(tamed.output, "a\tb\n\\u001b[2J\\u000d\\u007f\\u009b£€".as_bytes());
        }
    }
}
