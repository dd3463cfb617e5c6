//! Compacting, checking, backing up and restoring a store.

use std::fs::File;
use std::io;
use std::path::Path;
use std::time::Duration;

use bayou_core::{Error, Replica, Result, Verified, View};

use super::collection::Collection;
use super::node::{Membership, Node};
use crate::machinery::storage::directory::{self, at};
use crate::machinery::storage::disk::FileDisk;

/// How long shrinking waits for readers to finish.
const SHRINK_TRIES: usize = 100;
const SHRINK_PAUSE: Duration = Duration::from_millis(20);

impl Collection {
    /// Drops all committed writes but the last `keep` from the log, and shrinks the file.
    ///
    /// The data stays as it is. A peer that lacks dropped writes gets a snapshot instead.
    pub async fn compact(&self, keep: u64) -> Result<()> {
        let (id, writer) = (self.id(), self.machine().writer()?);
        writer.ask(move |engine| engine.compact(id, keep)).await?;
        for _ in 0..SHRINK_TRIES {
            if self.change(Replica::shrink).await? {
                return Ok(());
            }
            self.machine().runtime().sleep(SHRINK_PAUSE).await;
        }
        Err(Error::failed(
            "the log was compacted, but a long read or transfer keeps the file from shrinking; try again later",
        ))
    }

    /// Checks every checksum, chain and signature, the indexes, and the digest of the committed state.
    pub async fn verify(&self) -> Result<Verified> {
        let reader = self.reader()?;
        self.machine().running()?.check_in_place(self.id())?;
        self.machine()
            .runtime()
            .run_blocking(move || reader.read(View::Full, |reading| reading.verify()))
            .await
    }

    /// Copies the store as it is now to a file, while the node goes on. The copy holds no key.
    ///
    /// A link, a pipe or a device is written through. A file that holds a private key is refused.
    pub async fn backup(&self, path: impl AsRef<Path>) -> Result<()> {
        let (reader, path) = (self.reader()?, path.as_ref().to_owned());
        let directory = self.machine().directory().clone();
        self.machine()
            .runtime()
            .run_blocking(move || {
                let mut output = directory.binary_output(&path)?;
                let copy_to = |file: &Path| {
                    reader.read(View::Full, |reading| reading.copy_to(FileDisk::alone(file)))
                };
                if let Some(draft) = output.draft_path() {
                    copy_to(draft)?;
                } else {
                    // A store is not written from front to back.
                    let whole = directory::draft(&directory.path().join(directory::STREAMING))?;
                    copy_to(whole.path())?;
                    io::copy(&mut whole.file(), &mut output).map_err(at(&path))?;
                }
                output.finish().map_err(at(&path))
            })
            .await
    }
}

impl Node {
    /// Takes a [`backup`](Collection::backup) of this device as its store of a collection that it lacks.
    pub async fn restore(&self, backup: impl AsRef<Path>) -> Result<Membership> {
        let (device, backup) =
            (self.machine().running()?.device().clone(), backup.as_ref().to_owned());
        let copy = directory::draft(&self.machine().directory().path().join(directory::RESTORING))?;
        let (copy, id) = self
            .machine()
            .runtime()
            .run_blocking(move || {
                File::open(&backup)
                    .and_then(|mut from| io::copy(&mut from, &mut copy.file()))
                    .map_err(at(&backup))?;
                let check = || {
                    let replica = Replica::open(device, FileDisk::alone(copy.path()))?;
                    replica
                        .reader()
                        .read(View::Full, |reading| reading.verify())
                        .map(|_| replica.id())
                };
                let id = check().map_err(|error| error.of_backup().in_file(backup.display()))?;
                Ok((copy, id))
            })
            .await?;
        self.machine()
            .running()?
            .add_replica(id, move |_, disk| Ok(copy.keep_as(disk.path())?))
            .await?;
        self.find(Some(&id.to_string()))
    }
}
