//! The bearer token, kept in the data directory.

use std::fs::Permissions;
use std::io::{self, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use bayou::call::files::{self, Draft, Readers};
use bayou::{Error, Result};
use subtle::ConstantTimeEq;

use crate::input::{at, read_text};

const FILE: &str = "http-token";
const RANDOM_BYTES: usize = 32;
/// For a token that the operator chose.
const FEWEST_CHARS: usize = 16;

/// It has neither `Debug` nor `Display`, so that it cannot slip into a log.
pub struct Token {
    secret: String,
    pub path: PathBuf,
}

impl Token {
    pub(super) fn load_or_make(dir: &Path) -> Result<Self> {
        let path = dir.join(FILE);
        if !path.exists() {
            make(&path).map_err(at(&path))?;
        }
        let file = files::open(&path, false).map_err(at(&path))?;
        if file.metadata().map_err(at(&path))?.permissions().mode() & 0o077 != 0 {
            file.set_permissions(Permissions::from_mode(0o600)).map_err(at(&path))?;
            tracing::warn!(file = %path.display(), "others could read the HTTP token until now");
        }
        let secret = read_text(&path)?.trim().to_owned();
        let fits_a_link = |c: char| c.is_ascii_alphanumeric() || "-._~+/=".contains(c);
        if secret.len() < FEWEST_CHARS || !secret.chars().all(fits_a_link) {
            return Err(Error::invalid(format!(
                "{} must hold at least {FEWEST_CHARS} letters, digits or any of -._~+/=; \
                 remove it to get a new token",
                path.display()
            )));
        }
        Ok(Self { secret, path })
    }

    /// The time that this takes tells nothing of the token but its length.
    pub(super) fn matches(&self, offered: &str) -> bool {
        self.secret.as_bytes().ct_eq(offered.as_bytes()).into()
    }

    pub fn reveal(&self) -> &str {
        &self.secret
    }
}

fn make(path: &Path) -> io::Result<()> {
    let mut random = [0; RANDOM_BYTES];
    getrandom::fill(&mut random).map_err(|error| io::Error::other(error.to_string()))?;
    let draft = Draft::of(path, Readers::FoldersOwner)?;
    writeln!(draft.file(), "{}", random.map(|byte| format!("{byte:02x}")).concat())?;
    draft.keep_if_new()
}
