//! Reading and writing the user's files, and the exit code that each failure earns.

use std::fmt::Display;
use std::fs::File;
use std::io::{self, ErrorKind, Read, Write};
use std::path::Path;

use bayou_certs::CertError;
use bayou_certs::files::{self, Output, Readers};

/// Far more than the largest revocation, so that a wrong path cannot exhaust memory.
const MAX_FILE_BYTES: u64 = 1 << 20;

const FAILED: u8 = 1;
const BAD_INPUT: u8 = 2;
const NOT_AUTHORIZED: u8 = 5;

pub struct Failure {
    pub exit_code: u8,
    pub message: String,
}

impl Failure {
    pub fn bad_input(message: impl Display) -> Self {
        Self { exit_code: BAD_INPUT, message: message.to_string() }
    }

    pub fn refusal(message: String) -> Self {
        Self { exit_code: NOT_AUTHORIZED, message }
    }

    pub fn about(self, path: &Path) -> Self {
        let name = if is_standard(path) { Path::new("standard input") } else { path };
        Self { message: format!("{}: {}", name.display(), self.message), ..self }
    }
}

impl From<CertError> for Failure {
    fn from(error: CertError) -> Self {
        let exit_code = match error {
            CertError::NoRandomness(_) => FAILED,
            _ if error.is_refusal() => NOT_AUTHORIZED,
            _ => BAD_INPUT,
        };
        Self { exit_code, message: error.to_string() }
    }
}

impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            ErrorKind::AlreadyExists => {
                Self::bad_input(format!("{error}; choose another name, as nothing is overwritten"))
            }
            ErrorKind::NotFound | ErrorKind::IsADirectory | ErrorKind::NotADirectory => {
                Self::bad_input(error)
            }
            _ if files::is_refusal(&error) => Self::bad_input(error),
            _ => Self { exit_code: FAILED, message: error.to_string() },
        }
    }
}

pub fn is_standard(path: &Path) -> bool {
    path == Path::new("-")
}

/// Reads and parses a file, naming it in any failure.
pub fn read<T>(
    path: &Path,
    parse: impl FnOnce(&[u8]) -> Result<T, CertError>,
) -> Result<T, Failure> {
    contents(path).and_then(|bytes| Ok(parse(&bytes)?)).map_err(|failure| failure.about(path))
}

fn contents(path: &Path) -> Result<Vec<u8>, Failure> {
    let source: Box<dyn Read> =
        if is_standard(path) { Box::new(io::stdin()) } else { Box::new(File::open(path)?) };
    let mut bytes = Vec::new();
    if source.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes)? as u64 > MAX_FILE_BYTES {
        return Err(Failure::bad_input("too large to be a key, certificate or revocation"));
    }
    Ok(bytes)
}

/// Writes `pem` to a new file and prints `summary`; or, for standard output, prints `pem` alone.
pub fn deliver(path: &Path, pem: &str, summary: &str) -> Result<(), Failure> {
    deliver_for(Readers::Anyone, path, pem, summary)
}

pub fn deliver_for(readers: Readers, path: &Path, pem: &str, summary: &str) -> Result<(), Failure> {
    if is_standard(path) {
        return print(pem);
    }
    let write = || {
        let mut file = Output::create_new(path, readers)?;
        file.write_all(pem.as_bytes()).and_then(|()| file.finish())
    };
    write().map_err(|error| Failure::from(error).about(path))?;
    if files::is_standard_output(path) { Ok(()) } else { print(summary) }
}

pub fn print(text: &str) -> Result<(), Failure> {
    match io::stdout().write_all(text.as_bytes()) {
        Err(error) if error.kind() != ErrorKind::BrokenPipe => Err(error.into()),
        _ => Ok(()),
    }
}
