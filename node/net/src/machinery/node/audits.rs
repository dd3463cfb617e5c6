//! While a node serves, checks each replica's state against its digest whenever that is due.

use std::time::Duration;

use bayou_certs::CollectionId;
use bayou_core::{Engine, Error, Reader, Result, View};
use tokio::sync::watch;

use crate::machinery::writer::thread::WriterHandle;

/// A phone that wakes only to sync is asleep again by then.
const FIRST_AFTER: Duration = Duration::from_secs(3);
const LOOK_EVERY: Duration = Duration::from_secs(60);

/// Ends when `stopping` is marked.
pub(super) async fn keep_auditing(writer: WriterHandle, mut stopping: watch::Receiver<()>) {
    let mut pause = FIRST_AFTER;
    let watched = stopping.clone();
    while tokio::time::timeout(pause, stopping.changed()).await.is_err() {
        pause = LOOK_EVERY;
        let due = |engine: &mut Engine| {
            let due = engine.replicas().filter(|replica| replica.is_due_for_audit());
            Ok(Vec::from_iter(due.map(|replica| (replica.id(), replica.reader()))))
        };
        for (id, reader) in writer.ask(due).await.unwrap_or_default() {
            if let Err(error) = audit(&writer, (id, reader), watched.clone()).await
                && error != Error::stopped()
            {
                tracing::warn!(collection = %id, %error, "could not check the state's digest");
            }
        }
    }
}

/// Reads on a thread of its own, and holds up neither readers nor the writer.
pub(super) async fn audit(
    writer: &WriterHandle,
    (id, reader): (CollectionId, Reader),
    stopping: watch::Receiver<()>,
) -> Result<()> {
    let goes_on = move || stopping.has_changed().is_ok_and(|is_marked| !is_marked);
    let read = move || reader.read(View::Committed, |reading| reading.audit(goes_on));
    let found = tokio::task::spawn_blocking(read).await.map_err(|_| Error::stopped())??;
    let Some(found) = found else { return Ok(()) };
    writer.ask(move |engine| engine.with_replica(id, |replica| replica.note_audit(found))).await
}
