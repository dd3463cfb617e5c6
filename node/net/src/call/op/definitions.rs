//! Requests about merge procedures and indexes.

use bayou_core::{Index, Procedure, Receipt, Result};

use crate::call::declare::{Handler, request};
use crate::call::results::Results;
use crate::handles::collection::Collection;

request! {
    /// The merge procedures.
    Procedures {}
    on: Collection,
    gives: List(Procedure),
    uses: OnlyTheNode,
    routes: [(Get, "/procedures", Reads)],
}

impl Handler for Procedures {
    async fn run(self, collection: Collection, mut results: Results<'_, Procedure>) -> Result<()> {
        results.give_each(collection.procedures()?)
    }
}

request! {
    /// Stores a merge procedure.
    AddProcedure {
        /// The procedure's name.
        name: String,
        /// The procedure, in Rhai.
        source: String,
    }
    on: Collection,
    gives: One(Receipt),
    uses: OnlyTheNode,
    routes: [(Put, "/procedures/{name}", Writes)],
}

impl Handler for AddProcedure {
    async fn run(self, collection: Collection, mut results: Results<'_, Receipt>) -> Result<()> {
        results.give(collection.add_procedure(&self.name, &self.source).await?)
    }
}

request! {
    /// Frees a merge procedure's name.
    RemoveProcedure {
        /// The procedure's name.
        name: String,
    }
    on: Collection,
    gives: One(Receipt),
    uses: OnlyTheNode,
    routes: [(Delete, "/procedures/{name}", Writes)],
}

impl Handler for RemoveProcedure {
    async fn run(self, collection: Collection, mut results: Results<'_, Receipt>) -> Result<()> {
        results.give(collection.remove_procedure(&self.name).await?)
    }
}

request! {
    /// The indexes.
    Indexes {}
    on: Collection,
    gives: List(Index),
    uses: OnlyTheNode,
    routes: [(Get, "/indexes", Reads)],
}

impl Handler for Indexes {
    async fn run(self, collection: Collection, mut results: Results<'_, Index>) -> Result<()> {
        results.give_each(collection.indexes()?)
    }
}

request! {
    /// Adds an index.
    AddIndex {
        /// The table's name.
        table: String,
        /// The index's columns, in order.
        columns: Vec<String>,
    }
    on: Collection,
    gives: One(Receipt),
    uses: OnlyTheNode,
    routes: [(Post, "/indexes", Writes)],
}

impl Handler for AddIndex {
    async fn run(self, collection: Collection, mut results: Results<'_, Receipt>) -> Result<()> {
        results.give(collection.add_index(&self.table, &borrowed(&self.columns)).await?)
    }
}

request! {
    /// Removes an index.
    RemoveIndex {
        /// The table's name.
        table: String,
        /// The index's columns, in order.
        columns: Vec<String>,
    }
    on: Collection,
    gives: One(Receipt),
    uses: OnlyTheNode,
    routes: [(Delete, "/indexes", Writes)],
}

impl Handler for RemoveIndex {
    async fn run(self, collection: Collection, mut results: Results<'_, Receipt>) -> Result<()> {
        results.give(collection.remove_index(&self.table, &borrowed(&self.columns)).await?)
    }
}

fn borrowed(texts: &[String]) -> Vec<&str> {
    texts.iter().map(String::as_str).collect()
}
