//! Requests that make writes, and follow what becomes of them.

use bayou_core::{Entry, Event, Result, WriteId};
use serde::Serialize;

use super::rows::ROW_PATH;
use crate::call::declare::{Handler, request};
use crate::call::results::Results;
use crate::call::route::Form;
use crate::call::target::ReplicaOrServer;
use crate::call::text::Text;
use crate::handles::collection::{Collection, no_such_write};
use crate::handles::live::Wanted;

request! {
    /// Saves writes, all or none, and gives a receipt for each.
    Write {
        /// The writes, in order.
        #[cfg_attr(feature = "schema", schemars(with = "Vec<serde_json::Value>"))]
        writes: Vec<bayou_core::Write>,
    }
    on: ReplicaOrServer,
    gives: List(bayou_core::Receipt),
    uses: OnlyTheNode,
    routes: [
        (Post, "/writes", Writes).form(Form::WriteOrList),
        (Put, ROW_PATH, Writes).form(Form::PutRow).about("Replaces a row, or adds it."),
        (Delete, ROW_PATH, Writes).form(Form::DeleteRow).about("Removes a row, if it is there."),
    ],
}

impl Handler for Write {
    async fn run(
        self,
        on: ReplicaOrServer,
        mut results: Results<'_, bayou_core::Receipt>,
    ) -> Result<()> {
        results.give_each(match on {
            ReplicaOrServer::Replica(collection) => collection.write_all(&self.writes).await?,
            ReplicaOrServer::Server(server) => {
                server.ask(async |remote| remote.write_all(&self.writes).await).await?
            }
        })
    }
}

request! {
    /// A write's state. With `wait`, once it is committed.
    Receipt {
        /// A write's id, from its receipt.
        id: Text<WriteId>,
        /// Answers once the write is committed.
        #[serde(default)]
        wait: bool,
    }
    on: ReplicaOrServer,
    gives: One(bayou_core::Receipt),
    uses: OnlyTheNode,
    routes: [(Get, "/writes/{id}", Neither)],
}

impl Handler for Receipt {
    async fn run(
        self,
        on: ReplicaOrServer,
        mut results: Results<'_, bayou_core::Receipt>,
    ) -> Result<()> {
        let id = self.id.read()?;
        let receipt = match on {
            ReplicaOrServer::Replica(collection) if self.wait => {
                Some(collection.wait_for_commit(id).await?)
            }
            ReplicaOrServer::Replica(collection) => collection.receipt(id)?,
            ReplicaOrServer::Server(server) => loop {
                match server.ask(async |remote| remote.receipt(id).await).await? {
                    Some(receipt) if self.wait && !receipt.is_committed() => server.pause().await,
                    answer => break answer,
                }
            },
        };
        results.give(receipt.ok_or_else(|| no_such_write(id))?)
    }

    fn waits_for_others(&self) -> bool {
        self.wait
    }
}

request! {
    /// The writes held, in the order in which they take effect; or only the `last` so many.
    Log {
        /// Gives only this many, from the end.
        last: Option<u64>,
    }
    on: Collection,
    gives: List(Entry),
    uses: OnlyTheNode,
    routes: [(Get, "/log", Reads)],
}

impl Handler for Log {
    async fn run(self, collection: Collection, mut results: Results<'_, Entry>) -> Result<()> {
        collection.read(|reading| reading.log(self.last, &mut |entry| results.give(entry)))
    }
}

request! {
    /// What happens from now on. With `quiet`, writes are not told one by one.
    Events {
        /// Leaves out the events for single writes.
        #[serde(default)]
        quiet: bool,
    }
    on: Collection,
    gives: Stream(Told),
    uses: OnlyTheNode,
    routes: [(Get, "/events", Neither)],
}

impl Handler for Events {
    async fn run(self, collection: Collection, mut results: Results<'_, Told>) -> Result<()> {
        let wanted = if self.quiet { Wanted::AllButWrites } else { Wanted::Everything };
        let mut events = collection.listen(wanted)?;
        results.give(Told::Listening)?;
        while let Some(event) = events.next().await {
            results.give(Told::Happened(event))?;
        }
        Ok(())
    }
}

/// Something that happened. Ignore a kind that you do not know.
#[derive(Serialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema), schemars(rename = "Event"))]
#[serde(tag = "event", rename_all = "snake_case")]
pub enum Told {
    /// Always first. Nothing after it is missed.
    Listening,
    /// Any other.
    #[serde(untagged)]
    Happened(Event),
}
