//! Requests that read rows.

use bayou_core::{Error, Result, Row, params_of};
use serde::Serialize;
use serde_json::Value;

use crate::call::declare::{Handler, request};
use crate::call::results::Results;
use crate::call::target::ReplicaOrServer;
use crate::handles::collection::Collection;

pub(super) const ROW_PATH: &str = "/tables/{table}/rows/{key}";

request! {
    /// One row.
    Get {
        /// The table's name.
        table: String,
        /// The row's key.
        key: String,
        /// Gives no result for a missing row, in place of an error. Over HTTP that is simply a 404.
        #[serde(default)]
        #[cfg_attr(feature = "schema", schemars(skip))]
        optional: bool,
    }
    on: ReplicaOrServer,
    gives: One(JsonRow),
    uses: OnlyTheNode,
    routes: [(Get, ROW_PATH, Reads)],
}

impl Handler for Get {
    async fn run(self, on: ReplicaOrServer, mut results: Results<'_, JsonRow>) -> Result<()> {
        let Self { table, key, optional } = self;
        let row = match on {
            ReplicaOrServer::Replica(collection) => {
                collection.read(|reading| reading.get(&table, &key))?
            }
            ReplicaOrServer::Server(server) => {
                server.ask(async |remote| remote.get(&table, &key).await).await?
            }
        };
        if row.is_none() && !optional {
            return Err(Error::not_found(format!("there is no row {key:?} in {table}")));
        }
        results.give_each(row.map(JsonRow))
    }
}

request! {
    /// The rows of a query.
    Query {
        /// A SELECT on one table.
        sql: String,
        /// A value for each `?` in the query.
        #[serde(default)]
        params: Vec<Value>,
    }
    on: ReplicaOrServer,
    gives: List(JsonRow),
    uses: OnlyTheNode,
    routes: [(Post, "/query", Reads)],
}

impl Handler for Query {
    async fn run(self, on: ReplicaOrServer, mut results: Results<'_, JsonRow>) -> Result<()> {
        let Self { sql, params } = self;
        let mut give = |row| results.give_text(JsonRow(row));
        match on {
            ReplicaOrServer::Replica(collection) => {
                collection.read(|reading| reading.query(&sql, &params_of(&params)?, &mut give))
            }
            ReplicaOrServer::Server(server) => {
                let rows = server.ask(async |remote| remote.query(&sql, &params).await).await?;
                rows.into_iter().try_for_each(give)
            }
        }
    }
}

request! {
    /// A query's rows now, and again whenever they change.
    Watch {
        /// A SELECT on one table.
        sql: String,
        /// A value for each `?` in the query.
        #[serde(default)]
        params: Vec<Value>,
    }
    on: Collection,
    gives: Stream(Rows),
    uses: OnlyTheNode,
    routes: [(Get, "/watch", Reads)],
}

impl Handler for Watch {
    async fn run(self, collection: Collection, mut results: Results<'_, Rows>) -> Result<()> {
        let mut watch = collection.watch::<Row>(&self.sql, self.params)?;
        while let Some(rows) = watch.next().await {
            results.give(Rows { rows: rows?.into_iter().map(JsonRow).collect() })?;
        }
        Ok(())
    }
}

request! {
    /// The tables that have rows.
    Tables {}
    on: Collection,
    gives: List(Table),
    uses: OnlyTheNode,
    routes: [(Get, "/tables", Reads)],
}

impl Handler for Tables {
    async fn run(self, collection: Collection, mut results: Results<'_, Table>) -> Result<()> {
        results.give_each(collection.tables()?.into_iter().map(|table| Table { table }))
    }
}

/// A JSON object.
#[derive(Serialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema), schemars(rename = "Row"))]
pub struct JsonRow(
    #[cfg_attr(feature = "schema", schemars(with = "serde_json::Map<String, Value>"))] Row,
);

impl From<JsonRow> for String {
    fn from(JsonRow(row): JsonRow) -> Self {
        row.to_string()
    }
}

/// A live query's whole result.
#[derive(Serialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct Rows {
    /// Its rows.
    rows: Vec<JsonRow>,
}

/// A table that has rows.
#[derive(Serialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct Table {
    /// The table's name.
    table: String,
}
