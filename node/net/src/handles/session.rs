//! A session: one user's reads and writes, kept in order across replicas.

use std::sync::{Arc, Mutex};

use bayou_certs::CollectionId;
use bayou_core::{Frontier, Guarantees, Result, Token};

use crate::machinery::lock::lock;

/// Remembers what one user has read and written, so that no replica shows them the past.
///
/// A replica that is behind the session refuses with [`ErrorKind::Behind`](crate::ErrorKind).
/// Clones share one session. To carry it to another device or process, pass its [`token`](Self::token).
///
/// ```
/// use bayou::{ErrorKind, Grant, Guarantees, Network, Node, Rights, Row, Session};
/// # futures::executor::block_on(async {
/// # let dir = tempfile::tempdir()?;
/// # let open = |name: &str| Node::open(dir.path().join(name));
/// # let loopback = || Network::new().listen("127.0.0.1:0");
/// let (east, west, kiosk) = (open("east")?, open("west")?, open("kiosk")?);
/// let shop = east.create("shop").await?;
/// west.join(shop.grant(west.device(), Grant::new()).await?).await?;
/// let as_client = Grant::new().rights(Rights::READ | Rights::WRITE);
/// kiosk.join(shop.grant(kiosk.device(), as_client).await?).await?;
/// let (at_east, at_west) = (east.serve(loopback()).await?, west.serve(loopback()).await?);
///
/// let session = Session::new(Guarantees::ALL);
/// let first = kiosk.remote("shop", &at_east[0])?.in_session(&session);
/// first.put("carts", "42", &serde_json::json!({"tents": 1})).await?;
///
/// // The other server has not heard of the cart. It says so, and not that there is none.
/// let second = kiosk.remote("shop", &at_west[0])?.in_session(&session);
/// assert_eq!(second.get::<Row>("carts", "42").await.unwrap_err().kind(), ErrorKind::Behind);
/// shop.sync(&at_west[0]).await?;
/// assert!(second.get::<Row>("carts", "42").await?.is_some());
/// # bayou::Result::<()>::Ok(()) }).unwrap();
/// ```
#[derive(Clone, Debug)]
pub struct Session {
    guarantees: Guarantees,
    token: Arc<Mutex<Token>>,
}

impl Session {
    /// A session that has seen nothing.
    pub fn new(guarantees: Guarantees) -> Self {
        Self { guarantees, token: Arc::default() }
    }

    /// Goes on with the session that gave this token. An empty one starts a new session.
    pub fn resume(token: &str, guarantees: Guarantees) -> Result<Self> {
        Ok(Self { guarantees, token: Arc::new(Mutex::new(token.parse()?)) })
    }

    /// What the session has seen so far, as text. It holds no data and no secret.
    pub fn token(&self) -> String {
        lock(&self.token).to_string()
    }

    pub(super) fn guarantees(&self) -> Guarantees {
        self.guarantees
    }

    pub(super) fn seen(&self) -> Token {
        lock(&self.token).clone()
    }

    /// Takes the token that a read made of `before`, keeping what other threads added meanwhile.
    pub(super) fn note_read(&self, before: &Token, after: Token) {
        let mut token = lock(&self.token);
        if *token == *before { *token = after } else { token.merge(&after) }
    }

    pub(super) fn needs_to_write(
        session: Option<&Self>,
        collection: CollectionId,
    ) -> Result<Frontier> {
        session.map_or(Ok(Frontier::default()), |session| {
            lock(&session.token).needs_to_write(collection, session.guarantees)
        })
    }

    pub(super) fn note_write(&self, collection: CollectionId, written: &Frontier) {
        lock(&self.token).note_write(collection, written);
    }
}
