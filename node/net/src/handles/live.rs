//! Live queries and events. They outlast a suspension, and end when the node is closed.

use std::collections::{BTreeSet, HashMap};
use std::fmt;
use std::marker::PhantomData;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};

use bayou_certs::CollectionId;
use bayou_core::{Event, Result, Row};
use serde::de::DeserializeOwned;
use serde_json::Value;
use tokio::sync::{broadcast, watch};

use crate::handles::collection::parse_rows;
use crate::{Collection, lock};

/// Events that may wait for a slow listener before it is told that it lagged.
const EVENT_BUFFER: usize = 4096;

/// For each collection, the channels to whoever is listening.
#[derive(Default)]
pub(crate) struct Feeds {
    open: Mutex<HashMap<CollectionId, Feed>>,
    is_closed: AtomicBool,
}

#[derive(Default)]
struct Feed {
    /// Made on first use, since its buffer is allocated whole.
    events: Option<broadcast::Sender<Event>>,
    /// How many of the listeners want [`Event::Write`].
    write_listeners: Arc<AtomicUsize>,
    /// By table; `None` is told of every change.
    changes: HashMap<Option<String>, watch::Sender<()>>,
}

impl Feeds {
    pub(crate) fn wants_every_write(&self, collection: CollectionId) -> bool {
        lock(&self.open)
            .get(&collection)
            .is_some_and(|feed| feed.write_listeners.load(Ordering::Acquire) > 0)
    }

    pub(crate) fn tell(&self, collection: CollectionId, event: Event) {
        log(collection, &event);
        if let Some(events) =
            lock(&self.open).get(&collection).and_then(|feed| feed.events.as_ref())
        {
            // It fails only if nobody is listening.
            let _ = events.send(event);
        }
    }

    pub(crate) fn changed(&self, collection: CollectionId, tables: Option<BTreeSet<String>>) {
        let mut feeds = lock(&self.open);
        let Some(feed) = feeds.get_mut(&collection) else { return };
        feed.changes.retain(|table, watchers| match (table, &tables) {
            (Some(table), Some(tables)) if !tables.contains(table) => !watchers.is_closed(),
            _ => watchers.send(()).is_ok(),
        });
    }

    /// Is marked whenever the table, or with `None` anything, may have changed.
    pub(crate) fn changes(
        &self,
        collection: CollectionId,
        table: Option<String>,
    ) -> watch::Receiver<()> {
        self.subscribe(collection, |feed| feed.changes.entry(table).or_default().subscribe())
    }

    pub(crate) fn events(&self, collection: CollectionId, with_writes: bool) -> Events {
        self.subscribe(collection, |feed| {
            let receiver =
                feed.events.get_or_insert_with(|| broadcast::Sender::new(EVENT_BUFFER)).subscribe();
            let counted = with_writes.then(|| feed.write_listeners.clone());
            counted.iter().for_each(|count| _ = count.fetch_add(1, Ordering::AcqRel));
            Events { receiver, counted }
        })
    }

    /// Once the node is closed, `listen` gets a feed that ends at once.
    fn subscribe<R>(&self, collection: CollectionId, listen: impl FnOnce(&mut Feed) -> R) -> R {
        let mut feeds = lock(&self.open);
        if self.is_closed.load(Ordering::Acquire) {
            return listen(&mut Feed::default());
        }
        listen(feeds.entry(collection).or_default())
    }

    /// Ends every live query and stream of events.
    pub(crate) fn close(&self) {
        self.is_closed.store(true, Ordering::Release);
        lock(&self.open).clear();
    }
}

fn log(collection: CollectionId, event: &Event) {
    match event {
        Event::Connected { device, .. } => tracing::info!(%collection, %device, "peer connected"),
        Event::Disconnected { device, error: None, .. } => {
            tracing::info!(%collection, %device, "peer left")
        }
        Event::Disconnected { device, error: Some(error), .. } => {
            tracing::warn!(%collection, %device, %error, "session ended")
        }
        Event::Snapshot { csn, .. } => tracing::info!(%collection, csn, "switched to a snapshot"),
        Event::CommitsReplaced => tracing::warn!(%collection, "commits lost to a rival chain"),
        Event::Primary { device, .. } => tracing::info!(%collection, %device, "new primary"),
        Event::Revoked { reason, .. } => {
            tracing::error!(%collection, reason, "this device was revoked")
        }
        Event::Alarm { message, .. } => tracing::error!(%collection, "{message}"),
        _ => {}
    }
}

/// What happens in a collection from now on. See [`Collection::events`].
#[derive(Debug)]
pub struct Events {
    receiver: broadcast::Receiver<Event>,
    counted: Option<Arc<AtomicUsize>>,
}

impl Events {
    /// The next event, or `None` once the node is closed.
    pub async fn next(&mut self) -> Option<Event> {
        loop {
            match self.receiver.recv().await {
                Ok(Event::Write(_)) if self.counted.is_none() => {}
                Ok(event) => return Some(event),
                Err(broadcast::error::RecvError::Lagged(_)) => return Some(Event::Lagged),
                Err(broadcast::error::RecvError::Closed) => return None,
            }
        }
    }
}

impl Drop for Events {
    fn drop(&mut self) {
        self.counted.iter().for_each(|count| _ = count.fetch_sub(1, Ordering::AcqRel));
    }
}

/// A live query. See [`Collection::watch`].
pub struct Watch<T> {
    collection: Collection,
    sql: String,
    params: Vec<Value>,
    changes: watch::Receiver<()>,
    last: Option<Vec<Row>>,
    rows: PhantomData<fn() -> T>,
}

impl<T> fmt::Debug for Watch<T> {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.debug_struct("Watch").field("sql", &self.sql).finish_non_exhaustive()
    }
}

impl<T: DeserializeOwned> Watch<T> {
    pub(crate) fn new(
        collection: Collection,
        sql: &str,
        params: Vec<Value>,
        mut changes: watch::Receiver<()>,
    ) -> Self {
        changes.mark_changed();
        Self { collection, sql: sql.into(), params, changes, last: None, rows: PhantomData }
    }

    /// The result: at once the first time, and then whenever it differs from the last one given.
    ///
    /// Gives `None` once the node is closed. Dropping the future loses no change.
    pub async fn next(&mut self) -> Option<Result<Vec<T>>> {
        loop {
            self.changes.changed().await.ok()?;
            match self.collection.query_rows(&self.sql, &self.params) {
                Ok(rows) if self.last.as_ref() == Some(&rows) => {}
                Ok(rows) => return Some(parse_rows(self.last.insert(rows))),
                // Resuming marks every table as changed.
                Err(_) if self.collection.node.running().is_err() => {}
                Err(error) => return Some(Err(error)),
            }
        }
    }
}
