//! Reading and writing through a server, as a device without a replica does.

use std::fmt;
use std::sync::{Arc, Weak};

use bayou_certs::CollectionId;
use bayou_core::{
    Call, Client, Error, ErrorKind, Guarantees, Receipt, Result, Row, View, Write, WriteId,
    params_of,
};
use futures::future::BoxFuture;
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::sync::Mutex;

use super::collection::{only, parse_rows};
use super::node::Node;
use super::session::Session;
use crate::machinery::network::address::Target;
use crate::machinery::network::pipe::StreamPipe;
use crate::machinery::node::machine::Machine;
use crate::machinery::node::running::Running;

/// A collection as one server holds it. See [`Node::remote`].
///
/// It connects on first use, and again after a failure. A write is signed and saved on this device
/// before it is sent. If the answer is lost, make the same write again, here or through any other
/// server: it counts once.
#[derive(Clone)]
pub struct Remote {
    machine: Arc<Machine>,
    collection: CollectionId,
    server: Target,
    view: View,
    session: Option<Session>,
    idle: Arc<Mutex<Option<Idle>>>,
}

/// A connection between two calls.
struct Idle {
    call: Call<StreamPipe>,
    /// A suspension replaces this, and closes the connection's socket.
    opened_by: Weak<Running>,
}

impl fmt::Debug for Remote {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.debug_struct("Remote")
            .field("collection", &self.collection)
            .field("server", &self.server.to_string())
            .field("view", &self.view)
            .finish_non_exhaustive()
    }
}

impl Node {
    /// Acts as a client of the server at `address`, for the collection with this name or id.
    pub fn remote(&self, collection: &str, address: &str) -> Result<Remote> {
        let server = Target::parse(address)?;
        let collection = self.find(Some(collection))?.collection;
        Ok(Remote {
            machine: self.machine().clone(),
            collection,
            server,
            view: View::Full,
            session: None,
            idle: Arc::default(),
        })
    }
}

impl Remote {
    /// A handle whose reads see only committed writes.
    #[must_use]
    pub fn committed(&self) -> Self {
        Self { view: View::Committed, ..self.clone() }
    }

    /// A handle whose reads and writes belong to `session`, and keep its guarantees.
    #[must_use]
    pub fn in_session(&self, session: &Session) -> Self {
        Self { session: Some(session.clone()), ..self.clone() }
    }

    /// The row under a key.
    pub async fn get<T: DeserializeOwned>(&self, table: &str, key: &str) -> Result<Option<T>> {
        let (table, key, view, session) =
            (table.to_owned(), key.to_owned(), self.view, self.session());
        let row = self.with_server(move |client, call| {
            Box::pin(async move {
                let before = session.seen();
                let mut after = before.clone();
                let row = client
                    .get(call, (&table, &key), view, (&mut after, session.guarantees()))
                    .await?;
                session.note_read(&before, after);
                Ok(row)
            })
        });
        row.await?.map(|row: Row| row.parse()).transpose()
    }

    /// The rows of a query.
    pub async fn query<T: DeserializeOwned>(
        &self,
        sql: &str,
        params: impl Serialize,
    ) -> Result<Vec<T>> {
        let (sql, params, view, session) =
            (sql.to_owned(), params_of(&params)?, self.view, self.session());
        let rows = self.with_server(move |client, call| {
            Box::pin(async move {
                let before = session.seen();
                let mut after = before.clone();
                let rows = client
                    .query(call, (&sql, &params), view, (&mut after, session.guarantees()))
                    .await?;
                session.note_read(&before, after);
                Ok(rows)
            })
        });
        parse_rows(&rows.await?)
    }

    /// Replaces a row, or adds it.
    pub async fn put(&self, table: &str, key: &str, row: &impl Serialize) -> Result<Receipt> {
        self.write(Write::new().put(table, key, row)).await
    }

    /// Removes a row.
    pub async fn delete(&self, table: &str, key: &str) -> Result<Receipt> {
        self.write(Write::new().delete(table, key)).await
    }

    /// Makes a write. `Ok` means that it is on the server's disk.
    pub async fn write(&self, write: Write) -> Result<Receipt> {
        only(self.write_all(&[write]).await?)
    }

    /// Makes several writes. With none, it only hands the server this device's uncommitted ones.
    pub async fn write_all(&self, writes: &[Write]) -> Result<Vec<Receipt>> {
        let (writes, needs) =
            (writes.to_vec(), Session::needs_to_write(self.session.as_ref(), self.collection)?);
        let written = self
            .with_server(move |client, call| {
                Box::pin(async move { client.write(call, &writes, needs).await })
            })
            .await?;
        self.session
            .iter()
            .for_each(|session| session.note_write(self.collection, &written.frontier));
        Ok(written.receipts)
    }

    /// A write's state, if the server has heard of it.
    pub async fn receipt(&self, id: WriteId) -> Result<Option<Receipt>> {
        self.with_server(move |client, call| {
            Box::pin(async move { Ok(client.receipts(call, &[id]).await?.pop().flatten()) })
        })
        .await
    }

    fn session(&self) -> Session {
        self.session.clone().unwrap_or_else(|| Session::new(Guarantees::NONE))
    }

    async fn with_server<R: Send + 'static>(
        &self,
        work: impl for<'a> FnOnce(&'a mut Client, &'a mut Call<StreamPipe>) -> BoxFuture<'a, Result<R>>
        + Send
        + 'static,
    ) -> Result<R> {
        let client = self.machine.client(self.collection).await?;
        let (network, opened_by) = {
            let running = self.machine.running()?;
            (self.machine.network_to(&self.server)?, Arc::downgrade(&running))
        };
        let (server, slot) = (self.server.clone(), self.idle.clone());
        let result = self
            .machine
            .runtime()
            .run(async move {
                let mut slot = slot.lock().await;
                // Taken out, so that a call which is dropped halfway leaves no half-read stream behind.
                let open = slot.take().filter(|idle| {
                    idle.opened_by.ptr_eq(&opened_by) && idle.call.pipe().is_fresh()
                });
                let (mut client, mut call) = match open {
                    Some(idle) => (client.lock().await, idle.call),
                    None => {
                        let pipe = network.pipe(&server).await?;
                        let mut client = client.lock().await;
                        let call = client.connect(pipe).await?;
                        (client, call)
                    }
                };
                client.check_server(&call)?;
                let result = work(&mut client, &mut call).await;
                let is_broken = |error: &Error| {
                    matches!(error.kind(), ErrorKind::Failed | ErrorKind::Unauthorized)
                };
                *slot =
                    (!result.as_ref().is_err_and(is_broken)).then_some(Idle { call, opened_by });
                result
            })
            .await;
        if result.as_ref().is_err_and(|error| error.kind() == ErrorKind::Unauthorized) {
            self.machine.erase_client_if_revoked(self.collection).await?;
        }
        result
    }
}
