//! Finds a file's encoding and turns it into UTF-8.

use std::io::{self, BufRead, BufReader, Read, Write};

use bayou::call::Scratch;
use bayou::{Error, Result};
use encoding_rs::{DecoderResult, Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};

use super::text::{Cursor, Input};
use super::{refuse, show};

const NAME_THE_ENCODING: &str = "save the file as UTF-8, or pass --encoding with its code page, such as \
    windows-1252 (Western), windows-1250 (Central European), windows-1251 (Cyrillic) or shift_jis";

/// The letters beyond ASCII of the languages that windows-1252 serves. Icelandic is left out, since
/// Turkish read in the wrong code page looks just like it.
const WESTERN_ALPHABETS: [&str; 8] = [
    "àâæçéèêëîïôœùûüÿ",
    "äöüßé",
    "áéíóúüñºª",
    "áâãàçéêíóôõúüºª",
    "àèéìòóù",
    "àçèéíïòóúü",
    "æøåéö",
    "åäöé",
];

/// Signs that stand beside a word in Western text, and are not letters in neighbouring code pages.
const WESTERN_SIGNS: &str = "\u{a0}\u{ad}€‚„…†‡‰‹›‘’“”•–—™§©«»®°±µ¶·´×÷²";

pub fn by_name(name: &str) -> Result<&'static Encoding, String> {
    [name.to_owned(), format!("windows-{name}"), name.replace('-', "_")]
        .iter()
        .find_map(|label| Encoding::for_label_no_replacement(label.as_bytes()))
        .ok_or_else(|| "unknown encoding; try utf-8, utf-16le, windows-1252 or shift_jis".into())
}

/// Copies `input` to a temporary file as UTF-8 without a byte-order mark.
pub fn to_utf8(
    input: &mut dyn Input,
    declared: Option<&'static Encoding>,
    notes: &mut Vec<String>,
) -> Result<Scratch> {
    let mut start = Vec::new();
    input.rewind()?;
    (&mut *input).take(4).read_to_end(&mut start)?;
    refuse_other_formats(&start)?;
    let known =
        Encoding::for_bom(&start).map(|(marked, _)| marked).or(declared).or(match start[..] {
            [1..=255, 0, ..] => Some(UTF_16LE),
            [0, 1..=255, ..] => Some(UTF_16BE),
            _ => None,
        });
    let encoding = known.unwrap_or(UTF_8);
    let copy = transcode(input, encoding)?;
    if copy.is_complete {
        return Ok(copy.file);
    }
    // After good UTF-8, a bad byte is damage or a second encoding, and no one code page can be right.
    if known.is_some() || !copy.is_ascii {
        return Err(refuse_malformed(&copy.file, encoding)?);
    }
    let western = transcode(input, WINDOWS_1252)?.file;
    notes.push(confirm_western(&western)?);
    Ok(western)
}

fn refuse_other_formats(start: &[u8]) -> Result<()> {
    let kind = match start {
        b"PK\x03\x04" | b"\xd0\xcf\x11\xe0" => "a workbook or an archive",
        [0x1f, 0x8b, ..] => "compressed with gzip",
        b"\xff\xfe\0\0" | b"\0\0\xfe\xff" => "in UTF-32",
        _ => return Ok(()),
    };
    Err(Error::invalid(format!("the file is {kind}; save it as CSV or JSON in UTF-8")))
}

/// The text up to the input's end, or its first malformed byte.
struct Transcoded {
    file: Scratch,
    is_complete: bool,
    is_ascii: bool,
}

fn transcode(input: &mut dyn Input, encoding: &'static Encoding) -> io::Result<Transcoded> {
    input.rewind()?;
    let mut reader = BufReader::new(input);
    let mut decoder = encoding.new_decoder_with_bom_removal();
    let mut copy = Transcoded { file: Scratch::temporary(), is_complete: false, is_ascii: true };
    let mut decoded = String::with_capacity(32 << 10);
    let mut at_start = true;
    loop {
        let chunk = reader.fill_buf()?;
        let last = chunk.is_empty();
        decoded.clear();
        let (result, used) =
            decoder.decode_to_string_without_replacement(chunk, &mut decoded, last);
        reader.consume(used);
        // A tool that took the first mark for text may have put a second before it.
        let text = if at_start { decoded.trim_start_matches('\u{feff}') } else { &decoded };
        at_start = false;
        copy.is_ascii &= text.is_ascii();
        copy.file.write_all(text.as_bytes())?;
        copy.is_complete = last && result == DecoderResult::InputEmpty;
        if copy.is_complete || matches!(result, DecoderResult::Malformed(..)) {
            return Ok(copy);
        }
    }
}

fn refuse_malformed(good_part: &Scratch, encoding: &'static Encoding) -> io::Result<Error> {
    let mut cursor = Cursor::new(good_part)?;
    let mut before = cursor.excerpt()?;
    while cursor.take()?.is_some() {
        before = cursor.excerpt()?;
    }
    let (before, name) = (show(&before), encoding.name());
    Ok(refuse(
        cursor.line(),
        format!("the bytes after {before} are not {name}; {NAME_THE_ENCODING}"),
    ))
}

/// A code page leaves no mark, so windows-1252 is taken only if every word then reads as Western.
/// Returns the note that tells the user so.
fn confirm_western(text: &Scratch) -> Result<String> {
    let mut cursor = Cursor::new(text)?;
    let mut example = String::new();
    let mut bytes = Vec::new();
    while cursor.peek()?.is_some() {
        bytes.clear();
        while (bytes.len() < 1024 || cursor.peek()?.is_some_and(|byte| byte & 0xc0 == 0x80))
            && let Some(byte) = cursor.take_if(|byte| byte.is_ascii_alphabetic() || byte > 0x7f)?
        {
            bytes.push(byte);
        }
        if bytes.is_empty() {
            cursor.take()?;
        } else if !bytes.is_ascii() {
            let word = String::from_utf8_lossy(&bytes);
            if let Ok(utf8) = std::str::from_utf8(&WINDOWS_1252.encode(&word).0) {
                let word = show(utf8);
                let reason = format!(
                    "{word} reads as UTF-8, but other bytes in the file do not; {NAME_THE_ENCODING}"
                );
                return Err(refuse(cursor.line(), reason));
            }
            if !is_western(&word) {
                let word = show(&word);
                let reason = format!(
                    "the file is not UTF-8, and {word} may be misread; {NAME_THE_ENCODING}"
                );
                return Err(refuse(cursor.line(), reason));
            }
            if example.is_empty() {
                example = format!("line {} has {}", cursor.line(), show(&word));
            }
        }
    }
    Ok(format!(
        "read as windows-1252, so {example}; if that is wrong, import again with --encoding"
    ))
}

fn is_western(word: &str) -> bool {
    // These are Polish letters in windows-1250, so they count as signs only where Western text has them.
    if matches!(word, "£" | "¥" | "¢" | "¼" | "½" | "¾" | "m³" | "cm³") {
        return true;
    }
    let word = word.trim_start_matches(['¿', '¡']).to_lowercase();
    word.split(|letter| WESTERN_SIGNS.contains(letter)).all(|part| {
        let accented = || part.chars().filter(|letter| !letter.is_ascii());
        // Other scripts turn into unbroken runs of accented letters.
        let is_other_script = accented().count() > 2 && !part.bytes().any(|byte| byte.is_ascii());
        !is_other_script
            && WESTERN_ALPHABETS.iter().any(|known| accented().all(|letter| known.contains(letter)))
    })
}
