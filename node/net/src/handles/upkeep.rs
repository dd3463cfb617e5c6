//! Compacting, checking, backing up and restoring a store.

use std::fs::File;
use std::io::{self, Seek};
use std::path::Path;

use bayou_core::{Cause, Replica, Result, Verified, View, WarningKind, copy_store};
use redb::StorageBackend;

use super::collection::Collection;
use super::node::{Membership, Node};
use crate::machinery::storage::disk::{FileDisk, ReadOnly};
use crate::machinery::storage::names;
use crate::machinery::storage::plain::{at, draft};
use crate::machinery::storage::scratch::Scratch;

impl Collection {
    /// Drops all committed writes but the last `keep` from the log, and shrinks the file.
    ///
    /// The data stays as it is. A peer that lacks dropped writes gets a snapshot instead. The store is
    /// copied into a new file, so afterwards a deleted row is found only in the writes that were kept.
    pub async fn compact(&self, keep: u64) -> Result<()> {
        let (id, writer) = (self.id(), self.machine().writer()?);
        writer.ask(move |engine| engine.compact(id, keep)).await?;
        self.change(Replica::shrink).await
    }

    /// Checks every checksum, chain and signature, the indexes, and the digest of the committed state.
    pub async fn verify(&self) -> Result<Verified> {
        let (reader, running, runtime) =
            (self.reader()?, self.machine().running()?, self.machine().runtime());
        running.check_in_place(self.id())?;
        let verified =
            runtime.run_blocking(move || reader.read(View::Full, |reading| reading.verify())).await;
        let is_news = match &verified {
            Ok(_) => {
                self.status().await?.warnings.iter().any(|it| it.kind == WarningKind::WrongDigest)
            }
            Err(error) => error.known_cause() == Some(Cause::WrongDigest),
        };
        if is_news {
            runtime.run(running.audit(self.id(), self.reader()?)).await?;
        }
        verified
    }

    /// Copies the store as it is now to a file, while the node goes on. The copy holds no key.
    ///
    /// If the node has a store key, the copy is encrypted. This node can always restore it, and
    /// another directory can if it has the store key of today.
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
                    let keys = directory.vault().keys().map(|keys| keys.portable());
                    reader.read(View::Full, |reading| reading.copy_to(FileDisk::alone(file, keys)))
                };
                if let Some(draft) = output.draft_path() {
                    copy_to(draft)?;
                } else {
                    // A store is not written from front to back.
                    let whole = draft(&directory.path().join(names::STREAMING))?;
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
        let directory = self.machine().directory().clone();
        let copy = draft(&directory.path().join(names::RESTORING))?;
        let (copy, id) = self
            .machine()
            .runtime()
            .run_blocking(move || {
                let from = open_backup(&backup, directory.path()).map_err(at(&backup))?;
                let check = || {
                    let disk = || FileDisk::alone(copy.path(), directory.vault().keys());
                    copy_store(from, &*disk())?;
                    let replica = Replica::open(device, disk())?;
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

/// A store is not read from front to back, so what comes down a pipe waits in `folder`.
fn open_backup(path: &Path, folder: &Path) -> io::Result<Box<dyn StorageBackend>> {
    let mut file = File::open(path)?;
    if file.metadata()?.is_dir() {
        return Err(io::ErrorKind::IsADirectory.into());
    }
    if file.rewind().is_ok() {
        return Ok(ReadOnly::boxed(file));
    }
    let mut copy = Scratch::new(folder.into(), 64 << 10);
    io::copy(&mut file, &mut copy).map(|_| ReadOnly::boxed(copy))
}
