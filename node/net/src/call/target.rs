//! What a request works on. Its choice of a [`Target`] says who can carry it:
//!
//! | Target | With a replica | As a client | With `server` |
//! |---|---|---|---|
//! | [`Node`] | yes | yes | ignores it |
//! | [`Collection`] | yes | refused | refused |
//! | [`ReplicaOrClient`] | yes | yes | refused |
//! | [`ReplicaOrServer`] | yes | refused | yes |
//! | [`Call`] | the handler finds its own way | | |

use std::time::{Duration, Instant};

use bayou_core::{Error, ErrorKind, Result};

use super::scope::Scope;
use crate::handles::client::LocalClient;
use crate::handles::collection::Collection;
use crate::handles::node::{Membership, Node};
use crate::handles::remote::Remote;
use crate::handles::session::Session;

/// How often a client asks its server again while it waits for something.
const SERVER_POLL: Duration = Duration::from_millis(100);

/// Which of the scope's fields say where a request goes.
#[derive(Clone, Copy, PartialEq)]
pub enum Reach {
    /// None.
    Node,
    /// `collection`.
    Collection,
    /// `collection` and `server`.
    CollectionOrServer,
}

pub(super) trait Target: Sized {
    #[cfg_attr(not(feature = "schema"), expect(dead_code, reason = "only routes need it"))]
    const REACH: Reach;

    async fn find(call: Call) -> Result<Self>;
}

/// A node and a scope, in which no collection has been looked up yet.
pub(super) struct Call {
    node: Node,
    scope: Scope,
    session: Option<Session>,
}

pub(super) enum ReplicaOrClient {
    Replica(Collection),
    Client(LocalClient),
}

pub(super) enum ReplicaOrServer {
    Replica(Collection),
    Server(Server),
}

/// The server that the scope names.
pub(super) struct Server {
    node: Node,
    remote: Remote,
    catch_up: Duration,
}

impl Target for Call {
    const REACH: Reach = Reach::Collection;

    async fn find(call: Call) -> Result<Self> {
        Ok(call)
    }
}

impl Target for Node {
    const REACH: Reach = Reach::Node;

    async fn find(call: Call) -> Result<Self> {
        Ok(call.node)
    }
}

impl Target for Collection {
    const REACH: Reach = Reach::Collection;

    async fn find(call: Call) -> Result<Self> {
        call.replica(&call.own_membership()?).await
    }
}

impl Target for ReplicaOrClient {
    const REACH: Reach = Reach::Collection;

    async fn find(call: Call) -> Result<Self> {
        call.replica_or_client(&call.own_membership()?).await
    }
}

impl Target for ReplicaOrServer {
    const REACH: Reach = Reach::CollectionOrServer;

    async fn find(call: Call) -> Result<Self> {
        let membership = call.membership()?;
        match call.server(&membership)? {
            Some(server) => Ok(Self::Server(server)),
            None => call.replica(&membership).await.map(Self::Replica),
        }
    }
}

impl Call {
    pub(super) fn new(node: Node, scope: Scope, session: Option<Session>) -> Self {
        Self { node, scope, session }
    }

    pub(super) fn node(&self) -> &Node {
        &self.node
    }

    /// The scope's collection, for a request that no server can carry.
    pub(super) fn own_membership(&self) -> Result<Membership> {
        let membership = self.membership()?;
        match self.server(&membership)? {
            Some(_) => Err(Error::invalid(
                "only `get`, `query`, `write` and `receipt` can go through a server",
            )),
            None => Ok(membership),
        }
    }

    pub(super) async fn replica_or_client(&self, held: &Membership) -> Result<ReplicaOrClient> {
        if held.replica {
            self.replica(held).await.map(ReplicaOrClient::Replica)
        } else {
            Ok(ReplicaOrClient::Client(LocalClient::of(&self.node, held.collection)))
        }
    }

    fn membership(&self) -> Result<Membership> {
        self.node.find(self.scope.collection.as_deref())
    }

    async fn replica(&self, held: &Membership) -> Result<Collection> {
        let mut collection = self.node.collection_by_id(held.collection)?;
        if self.scope.committed {
            collection = collection.committed();
        }
        if let Some(session) = &self.session {
            collection = collection.in_session(session);
        }
        let catch_up = self.scope.catch_up_ms.duration();
        if !catch_up.is_zero() {
            // If it is still behind, the operation says so itself, unless it can do without.
            let _ = collection.catch_up(catch_up).await;
        }
        Ok(collection)
    }

    fn server(&self, held: &Membership) -> Result<Option<Server>> {
        let Some(address) = &self.scope.server else { return Ok(None) };
        let mut remote = self.node.remote(&held.collection.to_string(), address)?;
        if self.scope.committed {
            remote = remote.committed();
        }
        if let Some(session) = &self.session {
            remote = remote.in_session(session);
        }
        let catch_up = self.scope.catch_up_ms.duration();
        Ok(Some(Server { node: self.node.clone(), remote, catch_up }))
    }
}

impl Server {
    /// Asks again while the server is behind the session, for as long as the scope allows.
    pub(super) async fn ask<R>(&self, ask: impl AsyncFn(&Remote) -> Result<R>) -> Result<R> {
        let start = Instant::now();
        loop {
            match ask(&self.remote).await {
                Err(error)
                    if error.kind() == ErrorKind::Behind && start.elapsed() < self.catch_up =>
                {
                    self.pause().await;
                }
                answer => return answer,
            }
        }
    }

    /// Waits until it is time to ask again.
    pub(super) async fn pause(&self) {
        self.node.sleep(SERVER_POLL).await;
    }
}
