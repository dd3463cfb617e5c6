//! The one vocabulary of requests and replies behind the command line, HTTP and the C ABI.
//!
//! Its JSON form is a promise to users. These Rust types are not: they serve Bayou's own crates.

mod request;

use std::time::Duration;

pub use bayou_certs::{decode_text, files, format_time, parse_duration};
pub use bayou_core::{Cause, limits};
use bayou_core::{Error, Guarantees, Result, Row, Status, WriteId, params_of};
use serde::Serialize;
use serde_json::json;

pub use self::request::{Operation, Request, Scope, Terms};
use crate::handles::client::LocalClient;
use crate::handles::collection::no_such_write;
pub use crate::machinery::advice::{Advisor, Trouble, advise_in_log};
use crate::machinery::node::running::no_replica;
pub use crate::machinery::storage::directory::refuse_own;
use crate::machinery::writer::feeds::Wanted;
use crate::{
    Bundle, Collection, DeviceKey, Founding, Grant, Membership, Network, Node, Remote, Session,
};

const TICKET_LIFETIME: Duration = Duration::from_secs(3600);
/// How often a client asks its server again while it waits for something.
const SERVER_POLL: Duration = Duration::from_millis(100);

/// Takes each result as JSON text. It may block, to slow a long result down; an error stops it.
pub type Sink<'a> = &'a mut (dyn FnMut(String) -> Result<()> + Send);

/// Carries out a request. The session's token comes back even with an error, such as for a missing row.
///
/// Reads run on the caller's thread, so give a request that may be long a thread of its own.
pub async fn call(node: &Node, request: Request, sink: Sink<'_>) -> (Result<()>, Option<String>) {
    let Request { operation, scope } = request;
    let session = match open_session(&scope) {
        Ok(session) => session,
        Err(error) => return (Err(error), None),
    };
    let result = Call { node, scope, session: session.clone(), sink }.run(operation).await;
    (result, session.map(|session| session.token()))
}

/// Whether this text is meant as a ticket, rather than as a file's name.
pub fn is_ticket(text: &str) -> bool {
    bayou_core::Ticket::is_meant_by(text)
}

fn open_session(scope: &Scope) -> Result<Option<Session>> {
    let guarantees = scope.guarantees.as_deref().map_or(Ok(Guarantees::ALL), str::parse)?;
    scope.session.as_deref().map(|token| Session::resume(token, guarantees)).transpose()
}

struct Call<'a> {
    node: &'a Node,
    scope: Scope,
    session: Option<Session>,
    sink: Sink<'a>,
}

impl Call<'_> {
    async fn run(&mut self, operation: Operation) -> Result<()> {
        use Operation as Op;
        let node = self.node;
        match operation {
            Op::Id {} => self.give(json!({"device": node.device()})),
            Op::Collections {} => self.give_each(node.memberships()?),
            Op::Create { name, root_key, level } => {
                let founding = level.into_iter().fold(Founding::new(), Founding::level);
                let founding = key_of(root_key)?.into_iter().fold(founding, Founding::root_key);
                let collection = node.create_with(&name, founding).await?;
                self.give_membership(&Membership {
                    collection: collection.id(),
                    name,
                    replica: true,
                })
            }
            Op::Join { certificate: Some(pem), ticket: None } => {
                self.give_membership(&node.join(pem).await?)
            }
            Op::Join { certificate: None, ticket: Some(ticket) } => {
                self.give_membership(&node.join_by_ticket(&ticket).await?)
            }
            Op::Join { .. } => Err(Error::invalid("give either `certificate` or `ticket`")),
            Op::Serve { listen, peers, relays, mdns, passive } => {
                let network =
                    Network::new().listen_anywhere(listen.is_none()).mdns(mdns).passive(passive);
                let network = listen.into_iter().flatten().fold(network, Network::listen);
                let network = relays
                    .into_iter()
                    .fold(peers.into_iter().fold(network, Network::peer), Network::relay);
                self.give(json!({"listen": node.serve(network).await?}))
            }
            Op::Addresses {} => self.give(json!({"listen": node.addresses().await?})),
            Op::AddAddress { address } => node.add_address(&address),
            Op::SyncNow { limit_ms } => {
                self.give(json!({"peers": node.sync_now(Duration::from_millis(limit_ms)).await?}))
            }
            Op::Access { device } => self.give_each(node.access_of(device.parse()?).await?),
            Op::Revoke {
                device: Some(device),
                revocation: None,
                root_key,
                all_collections: true,
            } => self
                .give_each(node.revoke_everywhere_with(device.parse()?, key_of(root_key)?).await?),
            Op::Revoke { all_collections: true, .. } => {
                Err(Error::invalid("`all_collections` needs a `device`, and takes no `revocation`"))
            }
            Op::Restore { file } => self.give_membership(&node.restore(file).await?),
            other => {
                let membership = node.find(self.scope.collection.as_deref())?;
                match (other, self.scope.server.clone()) {
                    (operation, Some(server)) => {
                        self.through_server(&membership, &server, operation).await
                    }
                    (Op::Rebuild { address }, None) => {
                        self.give(node.rebuild(&membership.collection.to_string(), &address).await?)
                    }
                    (operation, None) if !membership.replica => {
                        self.as_client(&membership, operation).await
                    }
                    (operation, None) => self.on_store(&membership, operation).await,
                }
            }
        }
    }

    async fn on_store(&mut self, membership: &Membership, operation: Operation) -> Result<()> {
        let Membership { collection: id, name, .. } = membership;
        match (self.node.collection_by_id(*id), operation) {
            (Err(why), Operation::Status {}) if why.known_cause() != Some(Cause::Stopped) => {
                self.give(Status::of_unopened(self.node.device(), *id, name, &why))
            }
            (collection, operation) => {
                let collection = self.scoped(collection?).await?;
                self.on_data(&collection, operation).await
            }
        }
    }

    async fn scoped(&self, mut collection: Collection) -> Result<Collection> {
        if self.scope.committed {
            collection = collection.committed();
        }
        if let Some(session) = &self.session {
            collection = collection.in_session(session);
        }
        if self.scope.catch_up_ms > 0 {
            // If it is still behind, the operation says so itself, unless it can do without.
            let _ = collection.catch_up(Duration::from_millis(self.scope.catch_up_ms)).await;
        }
        Ok(collection)
    }

    async fn on_data(&mut self, collection: &Collection, operation: Operation) -> Result<()> {
        use Operation as Op;
        fn strs(texts: &[String]) -> Vec<&str> {
            texts.iter().map(String::as_str).collect()
        }
        match operation {
            Op::Get { table, key, optional } => self.give_row(
                collection.read(|reading| reading.get(&table, &key))?,
                &table,
                &key,
                optional,
            ),
            Op::Query { sql, params } => collection.read(|reading| {
                let params = params_of(&params)?;
                reading.query(&sql, &params, &mut |row| (self.sink)(row.to_string()))
            }),
            Op::Watch { sql, params } => {
                let mut watch = collection.watch::<Row>(&sql, params)?;
                while let Some(rows) = watch.next().await {
                    let rows = rows?;
                    (self.sink)(format!(
                        "{{\"rows\":[{}]}}",
                        rows.iter().map(Row::as_str).collect::<Vec<_>>().join(",")
                    ))?;
                }
                Ok(())
            }
            Op::Events { quiet } => {
                let mut events = collection.listen(if quiet {
                    Wanted::AllButWrites
                } else {
                    Wanted::Everything
                })?;
                self.give(json!({"event": "listening"}))?;
                while let Some(event) = events.next().await {
                    self.give(event)?;
                }
                Ok(())
            }
            Op::Write { writes } => self.give_each(collection.write_all(&writes).await?),
            Op::Receipt { id, wait: true } => {
                self.give(collection.wait_for_commit(id.parse()?).await?)
            }
            Op::Receipt { id, wait: false } => {
                let id = id.parse()?;
                self.give(collection.receipt(id)?.ok_or_else(|| no_such_write(id))?)
            }
            Op::Log { last } => {
                collection.read(|reading| reading.log(last, &mut |entry| self.give(entry)))
            }
            Op::Conflicts {} => {
                collection.read(|reading| reading.conflicts(&mut |entry| self.give(entry)))
            }
            Op::Dismiss { id } => self.give(collection.dismiss(id.parse()?).await?),
            Op::DismissMany { ids, all } => self.give_each(match chosen(&ids, all)? {
                Some(ids) => collection.dismiss_many(&ids).await?,
                None => collection.dismiss_all().await?,
            }),
            Op::Redo { ids, all } => self.give_each(match chosen(&ids, all)? {
                Some(ids) => collection.redo(&ids).await?,
                None => collection.redo_all().await?,
            }),
            Op::Tables {} => {
                self.give_each(collection.tables()?.iter().map(|table| json!({"table": table})))
            }
            Op::Procedures {} => self.give_each(collection.procedures()?),
            Op::AddProcedure { name, source } => {
                self.give(collection.add_procedure(&name, &source).await?)
            }
            Op::RemoveProcedure { name } => self.give(collection.remove_procedure(&name).await?),
            Op::Indexes {} => self.give_each(collection.indexes()?),
            Op::AddIndex { table, columns } => {
                self.give(collection.add_index(&table, &strs(&columns)).await?)
            }
            Op::RemoveIndex { table, columns } => {
                self.give(collection.remove_index(&table, &strs(&columns)).await?)
            }
            other => self.on_replica(collection, other).await,
        }
    }

    async fn on_replica(&mut self, collection: &Collection, operation: Operation) -> Result<()> {
        use Operation as Op;
        match operation {
            Op::Status {} => self.give(collection.status().await?),
            Op::Members {} => self.give_each(collection.members().await?),
            Op::Grant { device, terms, root_key } => {
                let grant = key_of(root_key)?.into_iter().fold(grant_of(terms)?, Grant::root_key);
                self.give(json!({"certificate": collection.grant(device.parse()?, grant).await?}))
            }
            Op::Invite { terms, valid_for } => {
                let valid_for = valid_for.as_deref().map_or(Ok(TICKET_LIFETIME), parse_duration)?;
                self.give(json!({"ticket": collection.invite(grant_of(terms)?, valid_for).await?}))
            }
            Op::Revoke { device: Some(device), revocation: None, root_key, .. } => {
                collection.revoke_with(device.parse()?, key_of(root_key)?).await?;
                self.give_each(self.node.access_of(device.parse()?).await?)
            }
            Op::Revoke { device: None, revocation: Some(pem), root_key: None, .. } => {
                collection.publish_revocation(pem).await
            }
            Op::Revoke { .. } => Err(Error::invalid("give either `device` or `revocation`")),
            Op::Retire { address } => collection.retire(&address).await,
            Op::HandOver { device } => collection.hand_over(device.parse()?).await,
            Op::TakeOver { root_key } => match key_of(root_key)? {
                Some(key) => collection.take_over_with_root_key(&key).await,
                None => collection.take_over().await,
            },
            Op::GiveWay {} => collection.give_way().await,
            Op::Upgrade { force: false } => {
                self.give(json!({"level": collection.upgrade().await?}))
            }
            Op::Upgrade { force: true } => {
                self.give(json!({"level": collection.force_upgrade().await?}))
            }
            Op::Sync { address } => self.give(collection.sync(&address).await?),
            Op::Summary {} => self.give(json!({"summary": collection.summary().await?})),
            Op::CreateBundle { file, since, readers, max_bytes } => {
                let mut bundle = max_bytes
                    .into_iter()
                    .fold(since.into_iter().fold(Bundle::new(), Bundle::since), Bundle::max_bytes);
                for reader in readers {
                    bundle = bundle.reader(reader.parse()?);
                }
                let files = collection.create_bundle(file, bundle).await?;
                self.give_each(files.iter().map(|file| json!({"file": file.to_string_lossy(), "bytes": file.metadata().map_or(0, |file| file.len())})))
            }
            Op::ApplyBundles { files } => collection.apply_bundles(&files).await,
            Op::Compact { keep } => collection.compact(keep).await,
            Op::Verify {} => self.give(collection.verify().await?),
            Op::Backup { file } => collection.backup(file).await,
            _ => Err(Error::invalid("this request is for the node, not for a collection")),
        }
    }

    /// What a device with no replica can do without a server named in the scope.
    async fn as_client(&mut self, membership: &Membership, operation: Operation) -> Result<()> {
        let (node, id) = (self.node, membership.collection);
        match operation {
            Operation::Sync { address } => {
                node.remote(&id.to_string(), &address)?.write_all(&[]).await?;
                self.give(bayou_core::SyncReport::default())
            }
            Operation::Revoke { device: None, revocation: Some(pem), .. } => {
                LocalClient::of(node, id).learn(&pem).await
            }
            Operation::Grant { device, terms, root_key: None } => {
                let pem =
                    LocalClient::of(node, id).delegate(device.parse()?, grant_of(terms)?).await?;
                self.give(json!({"certificate": pem}))
            }
            Operation::Status {} => self.give(LocalClient::of(node, id).status().await?),
            _ => Err(no_replica()),
        }
    }

    async fn through_server(
        &mut self,
        membership: &Membership,
        server: &str,
        operation: Operation,
    ) -> Result<()> {
        let mut remote = self.node.remote(&membership.collection.to_string(), server)?;
        if self.scope.committed {
            remote = remote.committed();
        }
        if let Some(session) = &self.session {
            remote = remote.in_session(session);
        }
        let start = std::time::Instant::now();
        loop {
            match self.ask_server(&remote, &operation).await {
                Err(error)
                    if error.kind() == crate::ErrorKind::Behind
                        && start.elapsed().as_millis() < self.scope.catch_up_ms.into() => {}
                Ok(false) => {}
                done => return done.map(drop),
            }
            self.node.sleep(SERVER_POLL).await;
        }
    }

    /// Says whether the request is done, or must be asked again.
    async fn ask_server(&mut self, remote: &Remote, operation: &Operation) -> Result<bool> {
        match operation {
            Operation::Get { table, key, optional } => {
                self.give_row(remote.get(table, key).await?, table, key, *optional)?
            }
            Operation::Query { sql, params } => {
                self.give_each(remote.query::<Row>(sql, params).await?)?
            }
            Operation::Write { writes } => self.give_each(remote.write_all(writes).await?)?,
            Operation::Receipt { id, wait } => {
                let id: WriteId = id.parse()?;
                let receipt = remote.receipt(id).await?.ok_or_else(|| no_such_write(id))?;
                if *wait && !receipt.is_committed() {
                    return Ok(false);
                }
                self.give(receipt)?;
            }
            _ => {
                return Err(Error::invalid(
                    "only `get`, `query`, `write` and `receipt` can go through a server",
                ));
            }
        }
        Ok(true)
    }

    fn give(&mut self, result: impl Serialize) -> Result<()> {
        (self.sink)(serde_json::to_string(&result).map_err(Error::failed)?)
    }

    fn give_each(&mut self, results: impl IntoIterator<Item = impl Serialize>) -> Result<()> {
        results.into_iter().try_for_each(|result| self.give(result))
    }

    fn give_row(&mut self, row: Option<Row>, table: &str, key: &str, optional: bool) -> Result<()> {
        if row.is_none() && !optional {
            return Err(Error::not_found(format!("there is no row {key:?} in {table}")));
        }
        self.give_each(row)
    }

    fn give_membership(&mut self, membership: &Membership) -> Result<()> {
        let Membership { collection, name, replica } = membership;
        self.give(json!({"collection": collection, "name": name, "replica": replica, "device": self.node.device()}))
    }
}

/// The writes that a request names, or `None` for all.
fn chosen(ids: &[String], all: bool) -> Result<Option<Vec<WriteId>>> {
    if all && !ids.is_empty() {
        return Err(Error::invalid("give either `ids` or `all`"));
    }
    (!all).then(|| ids.iter().map(|id| id.parse()).collect()).transpose()
}

fn key_of(pem: Option<String>) -> Result<Option<DeviceKey>> {
    pem.map(|pem| {
        DeviceKey::from_pem(pem.as_bytes()).map_err(|error| Error::from(error).at("the root key"))
    })
    .transpose()
}

fn grant_of(terms: Terms) -> Result<Grant> {
    let mut grant = terms.name.into_iter().fold(Grant::new().delegate(terms.delegate), Grant::name);
    if let Some(rights) = terms.rights {
        grant = grant.rights(rights.parse()?);
    }
    if let Some(lifetime) = terms.expires_in {
        grant = grant.expires_in(parse_duration(&lifetime)?);
    }
    Ok(grant)
}
