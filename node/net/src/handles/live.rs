//! Live queries and events. They outlast a suspension, and end when the node is closed.

use std::fmt;
use std::marker::PhantomData;

use bayou_core::{Event, Reading, Result, Row, params_of};
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::Value;
use tokio::sync::watch;

use super::collection::{Collection, parse_rows};
use crate::machinery::writer::feeds::Listener;
pub(crate) use crate::machinery::writer::feeds::Wanted;

impl Collection {
    /// A query that gives its result now, and again whenever that changes.
    ///
    /// ```
    /// # use serde_json::{Value, json};
    /// # futures::executor::block_on(async {
    /// # let dir = tempfile::tempdir()?;
    /// let tasks = bayou::Node::open(&dir)?.create("tasks").await?;
    /// let mut open = tasks.watch::<Value>("SELECT _key FROM tasks WHERE done = ?", false)?;
    /// assert!(open.next().await.unwrap()?.is_empty());
    ///
    /// tasks.put("tasks", "fuel", &json!({"done": false})).await?;
    /// assert_eq!(open.next().await.unwrap()?, [json!({"_key": "fuel"})]);
    /// # bayou::Result::<()>::Ok(()) }).unwrap();
    /// ```
    pub fn watch<T: DeserializeOwned>(
        &self,
        sql: &str,
        params: impl Serialize,
    ) -> Result<Watch<T>> {
        let params = params_of(&params)?;
        let mut changes =
            self.machine().feeds().changes(self.id(), Some(Reading::table_of(sql, params.len())?));
        self.machine().check_running()?;
        changes.mark_changed();
        Ok(Watch {
            collection: self.clone(),
            sql: sql.into(),
            params,
            changes,
            last: None,
            rows: PhantomData,
        })
    }

    /// What happens from now on: writes arriving and committing, peers coming and going, and more.
    pub fn events(&self) -> Events {
        Events(self.machine().feeds().events(self.id(), Wanted::Everything))
    }

    pub(crate) fn listen(&self, wanted: Wanted) -> Result<Events> {
        let listener = self.machine().feeds().events(self.id(), wanted);
        self.machine().check_running().map(|()| Events(listener))
    }
}

/// What happens in a collection from now on. See [`Collection::events`].
#[derive(Debug)]
pub struct Events(Listener);

impl Events {
    /// The next event, or `None` once the node is closed.
    pub async fn next(&mut self) -> Option<Event> {
        self.0.next().await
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
                Err(_) if self.collection.machine().check_running().is_err() => {}
                Err(error) => return Some(Err(error)),
            }
        }
    }
}
