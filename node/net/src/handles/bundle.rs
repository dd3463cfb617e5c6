//! Sync by file.

use std::fs::File;
use std::io::{BufReader, Seek, SeekFrom, Write};
use std::path::{Path, PathBuf};

use bayou_certs::{DeviceId, files};
use bayou_core::{Error, LARGEST_PART_BYTES, Result, read_part};

use super::collection::Collection;
use crate::machinery::storage::plain::at;

/// What goes into a bundle. The default is everything, for every server, in one file.
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct Bundle {
    since: Option<String>,
    readers: Vec<DeviceId>,
    max_bytes: Option<u64>,
}

impl Bundle {
    /// The default.
    pub fn new() -> Self {
        Self::default()
    }

    /// Leaves out what the replica with this [`summary`](Collection::summary) already holds.
    pub fn since(self, summary: impl Into<String>) -> Self {
        Self { since: Some(summary.into()), ..self }
    }

    /// Encrypts to this device, and to others named so, instead of to every server.
    pub fn reader(mut self, device: DeviceId) -> Self {
        self.readers.push(device);
        self
    }

    /// Splits the bundle into files of at most this size.
    pub fn max_bytes(self, bytes: u64) -> Self {
        Self { max_bytes: Some(bytes), ..self }
    }
}

/// Where a part that has been checked is to be found again.
struct Found<'a> {
    place: ([u8; 16], u32),
    path: &'a Path,
    offset: u64,
}

impl Collection {
    /// What this replica holds, in brief, for another device's [`Bundle::since`].
    pub async fn summary(&self) -> Result<String> {
        let (id, writer) = (self.id(), self.machine().writer()?);
        writer.ask(move |engine| engine.summary(id)).await
    }

    /// Writes a signed and encrypted bundle to `path`, and any further parts to `path.2` and so on.
    ///
    /// Gives the files that it wrote. A link, a pipe or a device is written through, though only a
    /// plain file can have further parts. A file that holds a private key is refused.
    pub async fn create_bundle(
        &self,
        path: impl AsRef<Path>,
        bundle: Bundle,
    ) -> Result<Vec<PathBuf>> {
        let (id, writer, path) = (self.id(), self.machine().writer()?, path.as_ref());
        if bundle.max_bytes.is_some() && files::is_stream(path) {
            return Err(Error::invalid(format!(
                "{} is no plain file, so the bundle cannot be split into parts beside it",
                path.display()
            )));
        }
        let max_bytes = bundle.max_bytes.unwrap_or(u64::MAX);
        let part_bytes = max_bytes.min(LARGEST_PART_BYTES as u64) as usize;
        let mut bundler = writer
            .ask(move |engine| {
                engine.begin_bundle(id, bundle.since.as_deref(), &bundle.readers, part_bytes)
            })
            .await?;
        let directory = self.machine().directory();
        let (mut file, mut file_bytes) = (directory.binary_output(path)?, 0);
        let (mut current, mut full) = (path.to_owned(), Vec::new());
        loop {
            let part;
            (part, bundler) =
                writer.ask(move |engine| Ok((engine.next_part(&mut bundler)?, bundler))).await?;
            let Some(part) = part else { break };
            file_bytes += part.len() as u64;
            if file_bytes > max_bytes {
                full.push((file.close().map_err(at(&current))?, current));
                current = path.with_added_extension((full.len() + 1).to_string());
                (file, file_bytes) = (directory.binary_output(&current)?, part.len() as u64);
            }
            file.write_all(&part).map_err(at(&current))?;
        }
        full.push((file.close().map_err(at(&current))?, current));
        let mut paths = Vec::new();
        for (draft, path) in full {
            draft.map_or(Ok(()), files::ClosedDraft::keep).map_err(at(&path))?;
            paths.push(path);
        }
        Ok(paths)
    }

    /// Applies bundles, whatever order their files are given in. Applying one again is harmless.
    ///
    /// If any file is damaged or foreign, nothing is applied. One that builds on something which is
    /// neither here nor among the files is refused, after the others have been applied; the error is
    /// then of kind `Failed`.
    pub async fn apply_bundles(&self, paths: &[impl AsRef<Path>]) -> Result<()> {
        let mut waiting = Vec::new();
        for path in paths.iter().map(AsRef::as_ref) {
            waiting.extend(self.survey(path).await?);
        }
        waiting.sort_by_key(|found| found.place);
        let given = waiting.len();
        // One bundle may build on another, so go round for as long as any part applies.
        loop {
            let (count, mut refusal) = (waiting.len(), None);
            for found in std::mem::take(&mut waiting) {
                if let Err(error) = self.apply_part(&found).await? {
                    refusal.get_or_insert(error.in_file(found.path.display()));
                    waiting.push(found);
                }
            }
            match refusal {
                Some(error) if waiting.len() == given => return Err(error),
                // Not `Invalid`, which says that nothing was changed.
                Some(error) if waiting.len() == count => {
                    return Err(error.after_changes("The rest was applied"));
                }
                Some(_) => {}
                None => return Ok(()),
            }
        }
    }

    /// Checks every part of a file, and changes nothing.
    async fn survey<'a>(&self, path: &'a Path) -> Result<Vec<Found<'a>>> {
        let (id, writer) = (self.id(), self.machine().writer()?);
        let named = |error: Error| error.in_file(path.display());
        let mut file = BufReader::new(File::open(path).map_err(at(path))?);
        let (mut found, mut offset) = (Vec::new(), 0);
        while let Some(part) = read_part(&mut file).map_err(named)? {
            let place = writer
                .ask(move |engine| Ok(engine.open_part(id, &part)?.place()))
                .await
                .map_err(named)?;
            found.push(Found { place, path, offset });
            offset = file.stream_position().map_err(at(path))?;
        }
        if found.is_empty() {
            Err(named(Error::invalid("this is not a bundle: it is empty")))
        } else {
            Ok(found)
        }
    }

    /// The inner error says that the part must wait for another.
    async fn apply_part(&self, found: &Found<'_>) -> Result<Result<()>> {
        let (id, writer) = (self.id(), self.machine().writer()?);
        let mut file = File::open(found.path).map_err(at(found.path))?;
        file.seek(SeekFrom::Start(found.offset)).map_err(at(found.path))?;
        let part = read_part(&mut file)?.unwrap_or_default();
        let applied = writer.ask(move |engine| {
            let part = engine.open_part(id, &part)?;
            match engine.check_part(id, &part) {
                Ok(()) => engine.apply_part(id, part).map(Ok),
                premature => Ok(premature),
            }
        });
        applied.await.map_err(|error| error.in_file(found.path.display()))
    }
}
