//! Gets a command to its node: through the process that has it open, or else by opening it.

use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use bayou::call::{Cause, Request, Sink, call, check_store_key, unseal};
use bayou::{DeviceKey, Error, Node, Options, Result, StoreKey};
use futures::executor::block_on;

use crate::config::Config;
use crate::control::{Guest, Host, Hosting};
use crate::input::{name_of, read_bytes};
use crate::output;

const RETRY: Duration = Duration::from_millis(5);
pub const MENTION_WAITING_AFTER: Duration = Duration::from_secs(3);
/// After giving way to `serve`, long enough for it to take the lock.
const STAND_BACK: Duration = Duration::from_millis(100);

#[derive(Clone)]
pub struct Access {
    pub dir: PathBuf,
    /// Or why the file that was named holds none.
    store_key: Result<Option<StoreKey>>,
    /// The node, while this process has it open.
    own: Arc<Mutex<Option<Own>>>,
}

#[derive(Clone)]
enum Own {
    Alone(Node),
    Hosting(Arc<Host>),
}

/// How to open the node, if no other process has it.
#[derive(Clone, Copy, PartialEq)]
enum Opening {
    Alone,
    /// Alone, and making it if there is none.
    Creating,
    /// To other commands too.
    Hosting,
}

enum Way {
    Own(Own),
    Through(Guest),
}

impl Access {
    pub fn new(dir: PathBuf, store_key: Option<&Path>) -> Self {
        let load = |path| {
            StoreKey::load(path).map_err(|error| Error::unauthorized(error).at("the store key"))
        };
        Self { dir, store_key: store_key.map(load).transpose(), own: Arc::default() }
    }

    pub fn use_store_key(&mut self, key: Option<StoreKey>) {
        self.store_key = Ok(key);
    }

    pub fn has_store_key(&self) -> bool {
        matches!(self.store_key, Ok(Some(_)))
    }

    /// How to open the node. It refuses a store key that does not fit the directory.
    pub fn options(&self, config: &Config) -> Result<Options> {
        Ok(self.checked_key()?.into_iter().fold(config.options(&self.dir)?, Options::store_key))
    }

    /// A private key in PEM form, from a recovery phrase or from a file that may be an encrypted directory's.
    pub fn read_key(&self, path: &Path) -> Result<String> {
        let (file, store_key) = (read_bytes(path)?, self.store_key.clone()?);
        let read =
            || Ok(DeviceKey::from_text(&unseal(&self.dir, store_key.as_ref(), file)?)?.to_pem());
        read().map_err(|error: Error| error.at(name_of(path)))
    }

    /// A key that was meant for another directory must not encrypt this one in passing.
    fn checked_key(&self) -> Result<Option<StoreKey>> {
        let key = self.store_key.clone()?;
        let is_in_use =
            || self.dir.join("collections").read_dir().is_ok_and(|mut all| all.next().is_some());
        if !check_store_key(&self.dir, key.as_ref())?
            && key.is_some()
            && (is_in_use() || self.is_served())
        {
            let message =
                format!("a store key was given, but {} is not encrypted", self.dir.display());
            return Err(Error::unauthorized(message).because(Cause::NotEncrypted));
        }
        Ok(key)
    }

    /// Makes the node if there is none.
    pub fn create(&self) -> Result<()> {
        self.find_way(Opening::Creating).map(drop)
    }

    /// Opens the node to other commands too, unless another process has it. Says whether it did.
    pub fn host(&self) -> Result<bool> {
        Ok(matches!(self.find_way(Opening::Hosting)?, Way::Own(_)))
    }

    /// Whether `serve` has the node.
    pub fn is_served(&self) -> bool {
        Guest::connect(&self.dir).is_some_and(|guest| guest.is_server)
    }

    /// Carries out a request, and gives the session's token.
    pub fn call(&self, request: Request, sink: Sink) -> (Result<()>, Option<String>) {
        let cut = || {
            Error::failed(
                "the process that had the node open stopped before it answered; the request may or may not have been carried out",
            )
        };
        match self.find_way(Opening::Alone) {
            Ok(Way::Own(own)) => block_on(call(own.node(), request, sink)),
            Ok(Way::Through(guest)) => {
                guest.call(&request, sink).unwrap_or_else(|| (Err(cut()), None))
            }
            Err(error) => (Err(error), None),
        }
    }

    /// Carries out a request that waits for others, starting it again whenever the node changes hands.
    pub fn follow(&self, request: &Request, sink: Sink) -> Result<()> {
        loop {
            let ended = match self.find_way(Opening::Hosting)? {
                Way::Through(guest) => guest.call(request, sink),
                Way::Own(own) => Some(block_on(call(own.node(), request.clone(), sink)))
                    .filter(|_| !own.has_stopped()),
            };
            match ended {
                Some((result, _)) => return result,
                None => std::thread::sleep(STAND_BACK),
            }
        }
    }

    /// Closes the node if this process has it open, so that slow output holds no other command up.
    pub fn release(&self) {
        let own = self.own().take();
        match own {
            Some(Own::Alone(node)) => node.close(),
            Some(Own::Hosting(host)) => host.stop(),
            None => {}
        }
    }

    fn own(&self) -> MutexGuard<'_, Option<Own>> {
        self.own.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn find_way(&self, opening: Opening) -> Result<Way> {
        let mut patience = Patience::new(&self.dir);
        loop {
            let mut own = self.own();
            let node = match own.take().filter(|own| !own.has_stopped()) {
                Some(Own::Alone(node)) => Some(node),
                Some(hosting) => return Ok(Way::Own(own.insert(hosting).clone())),
                None => match self.checked_key().map(|_| Guest::connect(&self.dir))? {
                    Some(guest) => return Ok(Way::Through(guest)),
                    None => self
                        .options(&Config::load(&self.dir, None)?)?
                        .create(opening == Opening::Creating)
                        .on_demand()
                        .try_open()?,
                },
            };
            if let Some(node) = node {
                let opened = if opening == Opening::Hosting {
                    Own::Hosting(Host::start(node, &self.dir, Hosting::Waiting)?)
                } else {
                    Own::Alone(node)
                };
                return Ok(Way::Own(own.insert(opened).clone()));
            }
            drop(own);
            patience.wait();
        }
    }
}

impl Own {
    fn node(&self) -> &Node {
        match self {
            Self::Alone(node) => node,
            Self::Hosting(host) => &host.node,
        }
    }

    fn has_stopped(&self) -> bool {
        matches!(self, Self::Hosting(host) if host.has_stopped())
    }
}

/// Waits for a node that another command has open, and says so if that takes long.
pub struct Patience<'a> {
    dir: &'a Path,
    silent_since: Option<Instant>,
}

impl<'a> Patience<'a> {
    pub fn new(dir: &'a Path) -> Self {
        Self { dir, silent_since: Some(Instant::now()) }
    }

    pub fn wait(&mut self) {
        if self.silent_since.take_if(|since| since.elapsed() > MENTION_WAITING_AFTER).is_some() {
            mention_waiting(self.dir);
        }
        std::thread::sleep(RETRY);
    }
}

pub fn mention_waiting(dir: &Path) {
    output::note(&format!("waiting for another program that has {} open", dir.display()));
}
