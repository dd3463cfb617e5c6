//! Requests about the list of conflicts.

use bayou_core::{Entry, Error, Receipt, Result, WriteId};

use crate::call::declare::{Handler, request};
use crate::call::results::Results;
use crate::call::text::Text;
use crate::handles::collection::Collection;

request! {
    /// The writes that ended as a conflict or were denied.
    Conflicts {}
    on: Collection,
    gives: List(Entry),
    uses: OnlyTheNode,
    routes: [(Get, "/conflicts", Reads)],
}

impl Handler for Conflicts {
    async fn run(self, collection: Collection, mut results: Results<'_, Entry>) -> Result<()> {
        collection.read(|reading| reading.conflicts(&mut |entry| results.give(entry)))
    }
}

request! {
    /// Takes a write off the list of conflicts.
    Dismiss {
        /// A write's id, from its receipt.
        id: Text<WriteId>,
    }
    on: Collection,
    gives: One(Receipt),
    uses: OnlyTheNode,
    routes: [(Delete, "/conflicts/{id}", Writes)],
}

impl Handler for Dismiss {
    async fn run(self, collection: Collection, mut results: Results<'_, Receipt>) -> Result<()> {
        results.give(collection.dismiss(self.id.read()?).await?)
    }
}

request! {
    /// Takes the writes with these `ids` off the list of conflicts, or `all` that are committed.
    DismissMany {
        /// The ids of writes in the list of conflicts.
        #[serde(default)]
        ids: Vec<Text<WriteId>>,
        /// Takes all that qualify, in place of `ids`.
        #[serde(default)]
        all: bool,
    }
    on: Collection,
    gives: List(Receipt),
    uses: OnlyTheNode,
    routes: [(Post, "/dismissals", Writes)],
}

impl Handler for DismissMany {
    async fn run(self, collection: Collection, mut results: Results<'_, Receipt>) -> Result<()> {
        results.give_each(match chosen(&self.ids, self.all)? {
            Some(ids) => collection.dismiss_many(&ids).await?,
            None => collection.dismiss_all().await?,
        })
    }
}

request! {
    /// Makes the listed writes with these `ids` again, or `all` of this device's own committed conflicts.
    Redo {
        /// The ids of writes in the list of conflicts.
        #[serde(default)]
        ids: Vec<Text<WriteId>>,
        /// Takes all that qualify, in place of `ids`.
        #[serde(default)]
        all: bool,
    }
    on: Collection,
    gives: List(Receipt),
    uses: OnlyTheNode,
    routes: [(Post, "/redos", Writes)],
}

impl Handler for Redo {
    async fn run(self, collection: Collection, mut results: Results<'_, Receipt>) -> Result<()> {
        results.give_each(match chosen(&self.ids, self.all)? {
            Some(ids) => collection.redo(&ids).await?,
            None => collection.redo_all().await?,
        })
    }
}

/// The writes that a request names, or `None` for all.
fn chosen(ids: &[Text<WriteId>], all: bool) -> Result<Option<Vec<WriteId>>> {
    if all && !ids.is_empty() {
        return Err(Error::invalid("give either `ids` or `all`"));
    }
    (!all).then(|| ids.iter().map(Text::read).collect()).transpose()
}
