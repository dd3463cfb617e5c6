//! Reading and writing one collection.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use bayou_certs::{CollectionId, Root};
use bayou_core::{
    Batch, Draft, Entry, Error, ErrorKind, Index, Procedure, Reader, Reading, Receipt, Replica,
    Result, Row, Status, SyncReport, View, Warning, WarningKind, Write, WriteId, params_of,
};
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::Value;

use super::session::Session;
use crate::machinery::network::address::Target;
use crate::machinery::node::machine::Machine;

const UNENCRYPTED: &str = "some files in the data directory could not be encrypted yet, as on a full \
    disk or with a damaged store; set the store key again to see why";

/// This node's replica of one collection: tables of JSON rows, each under a string key.
///
/// Reads are plain functions, and never wait. Writes wait for the disk, and never for the network.
/// Query parameters are a tuple, an array, a single value, or `()` for none. A single `Option`
/// must be in a tuple or an array, since `None` alone reads as no parameters.
#[derive(Clone)]
pub struct Collection {
    machine: Arc<Machine>,
    root: Root,
    view: View,
    session: Option<Session>,
}

impl Collection {
    pub(super) fn open(machine: Arc<Machine>, id: CollectionId) -> Result<Self> {
        let root = machine.reader(id)?.root().clone();
        Ok(Self { machine, root, view: View::Full, session: None })
    }

    /// The collection's id, which is the hash of its root certificate.
    pub fn id(&self) -> CollectionId {
        self.root.collection()
    }

    /// The name that its founder gave it.
    pub fn name(&self) -> &str {
        self.root.name()
    }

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
    pub fn get<T: DeserializeOwned>(&self, table: &str, key: &str) -> Result<Option<T>> {
        self.read(|reading| reading.get(table, key))?.map(|row| row.parse()).transpose()
    }

    /// The rows of a query. `_key` is the column of a row's key.
    pub fn query<T: DeserializeOwned>(&self, sql: &str, params: impl Serialize) -> Result<Vec<T>> {
        parse_rows(&self.query_rows(sql, &params_of(&params)?)?)
    }

    /// Hands each row of a query to `each` as it is found, for results too large to hold.
    pub fn query_each(
        &self,
        sql: &str,
        params: impl Serialize,
        mut each: impl FnMut(Row) -> Result<()>,
    ) -> Result<()> {
        let params = params_of(&params)?;
        self.read(|reading| reading.query(sql, &params, &mut each))
    }

    pub(super) fn query_rows(&self, sql: &str, params: &[Value]) -> Result<Vec<Row>> {
        self.gather(|reading, emit| reading.query(sql, params, emit))
    }

    /// The names of the tables that have rows.
    pub fn tables(&self) -> Result<Vec<String>> {
        self.read(|reading| reading.tables())
    }

    /// Replaces a row, or adds it.
    pub async fn put(&self, table: &str, key: &str, row: &impl Serialize) -> Result<Receipt> {
        self.write(Write::new().put(table, key, row)).await
    }

    /// Removes a row.
    pub async fn delete(&self, table: &str, key: &str) -> Result<Receipt> {
        self.write(Write::new().delete(table, key)).await
    }

    /// Saves a write. `Ok` means that it is on disk; the receipt says how it fared so far.
    pub async fn write(&self, write: Write) -> Result<Receipt> {
        only(self.write_all(&[write]).await?)
    }

    /// Saves several writes, all or none, with one sync of the disk. Each has an outcome of its own.
    pub async fn write_all(&self, writes: &[Write]) -> Result<Vec<Receipt>> {
        self.save(self.reader()?.draft(writes)?).await
    }

    pub(super) async fn save(&self, drafts: Vec<Draft>) -> Result<Vec<Receipt>> {
        let batch =
            Batch { drafts, needs: Session::needs_to_write(self.session.as_ref(), self.id())? };
        let writer = self.machine.writer()?;
        let written = writer.write(self.id(), batch).await?;
        self.session.iter().for_each(|session| session.note_write(self.id(), &written.frontier));
        Ok(written.receipts)
    }

    async fn save_one(&self, draft: Result<Draft>) -> Result<Receipt> {
        only(self.save(vec![draft?]).await?)
    }

    /// A write's state, if this replica has heard of it.
    pub fn receipt(&self, id: WriteId) -> Result<Option<Receipt>> {
        self.reader()?.read(View::Full, |reading| reading.receipt(id))
    }

    /// Waits until a write that this replica holds is committed.
    pub async fn wait_for_commit(&self, id: WriteId) -> Result<Receipt> {
        self.wait_until(|| match self.receipt(id)? {
            Some(receipt) => Ok(receipt.is_committed().then_some(receipt)),
            None => Err(no_such_write(id)),
        })
        .await
    }

    /// Waits for at most `limit` until this replica has all that the handle's session has seen.
    pub async fn catch_up(&self, limit: Duration) -> Result<()> {
        let Some(session) = &self.session else { return Ok(()) };
        let serve = || {
            let needs = Session::needs_to_write(Some(session), self.id())?;
            self.reader()?.read(self.view, |reading| {
                reading
                    .serve(&mut session.seen(), session.guarantees())
                    .and_then(|()| reading.holds(&needs))
            })
        };
        let level = self.wait_until(|| match serve() {
            Err(error) if error.kind() == ErrorKind::Behind => Ok(None),
            other => other.map(Some),
        });
        self.machine.runtime().within(limit, level).await.unwrap_or_else(serve)
    }

    /// Looks again after every change, also across a suspension.
    async fn wait_until<R>(&self, look: impl Fn() -> Result<Option<R>>) -> Result<R> {
        let mut changes = self.machine.feeds().changes(self.id(), None);
        self.machine.check_running()?;
        loop {
            match look() {
                Ok(Some(found)) => return Ok(found),
                Err(error) if self.machine.check_running().is_ok() => return Err(error),
                _ => changes.changed().await.map_err(|_| Error::stopped())?,
            }
        }
    }

    /// The writes that the log still holds, in the order in which they take effect.
    pub fn log(&self) -> Result<Vec<Entry>> {
        self.gather(|reading, emit| reading.log(None, emit))
    }

    /// Stores a merge procedure, written in Rhai, under a name. Adding it again is harmless.
    pub async fn add_procedure(&self, name: &str, source: &str) -> Result<Receipt> {
        self.save_one(Draft::add_procedure(name, source)).await
    }

    /// Frees a procedure's name. Writes that already use it still run it.
    pub async fn remove_procedure(&self, name: &str) -> Result<Receipt> {
        if !self.procedures()?.iter().any(|procedure| procedure.name == name) {
            return Err(Error::not_found(format!("there is no merge procedure {name:?}")));
        }
        self.save_one(Draft::remove_procedure(name)).await
    }

    /// The merge procedures.
    pub fn procedures(&self) -> Result<Vec<Procedure>> {
        self.read(|reading| reading.procedures())
    }

    /// Adds an index, on every replica. Adding it again is harmless.
    pub async fn add_index(&self, table: &str, columns: &[&str]) -> Result<Receipt> {
        self.save_one(Draft::add_index(table, columns)).await
    }

    /// Removes an index.
    pub async fn remove_index(&self, table: &str, columns: &[&str]) -> Result<Receipt> {
        if !self.indexes()?.iter().any(|index| index.table == table && index.columns == columns) {
            return Err(Error::not_found(format!(
                "there is no index on {table} ({})",
                columns.join(", ")
            )));
        }
        self.save_one(Draft::remove_index(table, columns)).await
    }

    /// The indexes.
    pub fn indexes(&self) -> Result<Vec<Index>> {
        self.read(|reading| reading.indexes())
    }

    /// Syncs both ways with the node at `address`, until both hold the same, and hangs up.
    pub async fn sync(&self, address: &str) -> Result<SyncReport> {
        let target = Target::parse(address)?;
        // The connection syncs every collection that the two share.
        self.machine.running()?.open_all_stores()?;
        let network = self.machine.network()?;
        let synced = self.machine.runtime().run(network.sync_once(target, self.id()));
        synced.await.map(|(_, report)| report)
    }

    /// How the replica stands: its commits, its peers, and anything that is wrong.
    pub async fn status(&self) -> Result<Status> {
        let (id, writer) = (self.id(), self.machine.writer()?);
        let mut status = writer.ask(move |engine| engine.status(id)).await?;
        if self.machine.directory().vault().is_encrypting() {
            status.warnings.push(Warning::new(WarningKind::Unencrypted, UNENCRYPTED));
        }
        Ok(status)
    }

    /// Reads one moment of this handle's view, within its session.
    pub(crate) fn read<R>(&self, read: impl FnOnce(&Reading) -> Result<R>) -> Result<R> {
        self.reader()?.read(self.view, |reading| {
            let Some(session) = &self.session else { return read(reading) };
            let before = session.seen();
            let mut after = before.clone();
            reading.serve(&mut after, session.guarantees())?;
            read(reading).inspect(|_| session.note_read(&before, after))
        })
    }

    pub(super) fn gather<T>(
        &self,
        list: impl FnOnce(&Reading, &mut dyn FnMut(T) -> Result<()>) -> Result<()>,
    ) -> Result<Vec<T>> {
        let mut items = Vec::new();
        self.read(|reading| {
            list(reading, &mut |item| {
                items.push(item);
                Ok(())
            })
        })?;
        Ok(items)
    }

    /// Works on the replica, on the writer's thread.
    pub(super) async fn change<R: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Replica) -> Result<R> + Send + 'static,
    ) -> Result<R> {
        let (id, writer) = (self.id(), self.machine.writer()?);
        writer.ask(move |engine| engine.with_replica(id, work)).await
    }

    pub(super) fn reader(&self) -> Result<Reader> {
        self.machine.reader(self.id())
    }

    pub(super) fn root(&self) -> &Root {
        &self.root
    }

    pub(super) fn machine(&self) -> &Machine {
        &self.machine
    }
}

impl fmt::Debug for Collection {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.debug_struct("Collection")
            .field("name", &self.name())
            .field("id", &self.id())
            .field("view", &self.view)
            .finish_non_exhaustive()
    }
}

pub(super) fn parse_rows<T: DeserializeOwned>(rows: &[Row]) -> Result<Vec<T>> {
    rows.iter().map(Row::parse).collect()
}

pub(super) fn only(mut receipts: Vec<Receipt>) -> Result<Receipt> {
    receipts.pop().ok_or_else(|| Error::failed("a write got no receipt"))
}

pub(crate) fn no_such_write(id: WriteId) -> Error {
    Error::not_found(format!("this replica has not heard of write {id}"))
}
