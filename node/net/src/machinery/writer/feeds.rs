//! Carries events and changes from the writer to whoever listens. Feeds outlast a suspension.

use std::collections::{BTreeSet, HashMap};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};

use bayou_certs::CollectionId;
use bayou_core::Event;
use tokio::sync::{broadcast, watch};

use crate::machinery::lock::lock;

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

    pub(crate) fn events(&self, collection: CollectionId, wanted: Wanted) -> Listener {
        self.subscribe(collection, |feed| {
            let receiver =
                feed.events.get_or_insert_with(|| broadcast::Sender::new(EVENT_BUFFER)).subscribe();
            let counted = (wanted == Wanted::Everything).then(|| feed.write_listeners.clone());
            counted.iter().for_each(|count| _ = count.fetch_add(1, Ordering::AcqRel));
            Listener { receiver, counted }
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

/// Which events a listener gets. The engine makes one for each write only while somebody wants them.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Wanted {
    Everything,
    AllButWrites,
}

/// The receiving end of one collection's events.
#[derive(Debug)]
pub(crate) struct Listener {
    receiver: broadcast::Receiver<Event>,
    /// The count of those who want writes, if this is one of them.
    counted: Option<Arc<AtomicUsize>>,
}

impl Listener {
    /// The next event, or `None` once the node is closed.
    pub(crate) async fn next(&mut self) -> Option<Event> {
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

impl Drop for Listener {
    fn drop(&mut self) {
        self.counted.iter().for_each(|count| _ = count.fetch_sub(1, Ordering::AcqRel));
    }
}
