//! Session guarantees: what a session has read and written, and whether a replica has all of it.

use std::fmt;
use std::ops::BitOr;
use std::str::FromStr;

use bayou_certs::CollectionId;
use serde::{Deserialize, Serialize};

use crate::contents::Contents;
use crate::log::ids::{Commit, Head};
use crate::store::table::Readable;
use crate::{Error, ErrorKind, Result, codec};

/// Which writes a read sees.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum View {
    /// All that the replica holds, tentative ones too.
    #[default]
    Full,
    /// Only those that are final.
    Committed,
}

/// The guarantees that a session asks for. Combine them with `|`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Guarantees(u8);

impl Guarantees {
    /// No guarantee; the session still keeps track.
    pub const NONE: Self = Self(0);
    /// Reads see the session's earlier writes.
    pub const READ_YOUR_WRITES: Self = Self(1);
    /// Reads see all that the session's earlier reads saw.
    pub const MONOTONIC_READS: Self = Self(2);
    /// Writes are ordered after all that the session's earlier reads saw.
    pub const WRITES_FOLLOW_READS: Self = Self(4);
    /// Writes are ordered after the session's earlier writes.
    pub const MONOTONIC_WRITES: Self = Self(8);
    /// All four.
    pub const ALL: Self = Self(15);

    const NAMED: [(&str, Self); 4] = [
        ("ryw", Self::READ_YOUR_WRITES),
        ("mr", Self::MONOTONIC_READS),
        ("wfr", Self::WRITES_FOLLOW_READS),
        ("mw", Self::MONOTONIC_WRITES),
    ];

    fn has(self, other: Self) -> bool {
        self.0 & other.0 != 0
    }
}

impl BitOr for Guarantees {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

/// Reads a list such as `ryw,mr,wfr,mw`, or `none`.
impl FromStr for Guarantees {
    type Err = Error;

    fn from_str(list: &str) -> Result<Self> {
        list.split(',').try_fold(Self::NONE, |all, name| {
            let wanted = name.trim().to_lowercase();
            match Self::NAMED.iter().find(|(known, _)| *known == wanted) {
                Some((_, guarantee)) => Ok(all | *guarantee),
                None if matches!(wanted.as_str(), "none" | "") => Ok(all),
                None => Err(Error::invalid(format!(
                    "unknown guarantee {name:?}; expected ryw, mr, wfr, mw or none"
                ))),
            }
        })
    }
}

impl fmt::Display for Guarantees {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let held = Self::NAMED.iter().filter(|(_, guarantee)| self.has(*guarantee));
        let names: Vec<&str> = held.map(|(name, _)| *name).collect();
        f.pad(&if names.is_empty() { "none".into() } else { names.join(",") })
    }
}

impl Serialize for Guarantees {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        if serializer.is_human_readable() {
            serializer.collect_str(self)
        } else {
            self.0.serialize(serializer)
        }
    }
}

impl<'de> Deserialize<'de> for Guarantees {
    fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        if deserializer.is_human_readable() {
            String::deserialize(deserializer)?.parse().map_err(serde::de::Error::custom)
        } else {
            u8::deserialize(deserializer).map(Self)
        }
    }
}

/// A set of writes: a commit and all before it, and some runs and all that they follow.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Frontier {
    pub(crate) commit: Commit,
    #[serde(deserialize_with = "codec::list")]
    pub(crate) heads: Vec<Head>,
}

/// What a session has read and written.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Token {
    collection: Option<CollectionId>,
    read: Frontier,
    #[serde(deserialize_with = "codec::list")]
    wrote: Vec<Head>,
}

const TOKEN_PREFIX: &str = "bayou-session-";
const TOKEN_VERSION: u8 = 1;

impl Token {
    /// What a replica must hold to serve a read.
    pub fn needs_to_read(
        &self,
        collection: CollectionId,
        guarantees: Guarantees,
    ) -> Result<Frontier> {
        self.needs(
            collection,
            guarantees.has(Guarantees::MONOTONIC_READS),
            guarantees.has(Guarantees::READ_YOUR_WRITES),
        )
    }

    /// What a replica must hold to take a write.
    pub fn needs_to_write(
        &self,
        collection: CollectionId,
        guarantees: Guarantees,
    ) -> Result<Frontier> {
        self.needs(
            collection,
            guarantees.has(Guarantees::WRITES_FOLLOW_READS),
            guarantees.has(Guarantees::MONOTONIC_WRITES),
        )
    }

    fn needs(&self, collection: CollectionId, reads: bool, writes: bool) -> Result<Frontier> {
        if self.collection.is_some_and(|own| own != collection) {
            return Err(Error::invalid("the session belongs to another collection"));
        }
        let mut needs = if reads { self.read.clone() } else { Frontier::default() };
        needs.heads.extend(self.wrote.iter().filter(|_| writes));
        Ok(needs)
    }

    /// Adds a write.
    pub fn note_write(&mut self, collection: CollectionId, written: &Frontier) {
        self.collection = Some(collection);
        written.heads.iter().for_each(|head| add_head(&mut self.wrote, head));
    }

    /// Adds what `other` has seen.
    pub fn merge(&mut self, other: &Self) {
        self.collection = self.collection.or(other.collection);
        if other.read.commit.outranks(&self.read.commit) {
            self.read.commit = other.read.commit;
        }
        other.read.heads.iter().for_each(|head| add_head(&mut self.read.heads, head));
        other.wrote.iter().for_each(|head| add_head(&mut self.wrote, head));
    }

    /// Checks that the replica may serve a read in this session, and adds what the read sees.
    pub(crate) fn read_from<T: Readable>(
        &mut self,
        data: &Contents<T>,
        guarantees: Guarantees,
        view: View,
    ) -> Result<()> {
        self.needs_to_read(data.root().collection(), guarantees)?.check(data, view)?;
        self.collection = Some(data.root().collection());
        if !self.read.commit.outranks(&data.chain.last()) {
            self.read.commit = data.chain.last();
            // The commit stands for these from now on, so the token does not grow with old logs.
            for head in std::mem::take(&mut self.read.heads) {
                if !data.state.committed().has_committed(&head)? {
                    self.read.heads.push(head);
                }
            }
        }
        if view == View::Full {
            data.pending
                .backlog()
                .tips()
                .iter()
                .for_each(|tip| add_head(&mut self.read.heads, tip));
        }
        Ok(())
    }
}

fn add_head(heads: &mut Vec<Head>, head: &Head) {
    match heads.iter_mut().find(|held| held.log == head.log) {
        Some(held) => *held = (*held).max(*head),
        None => heads.push(*head),
    }
}

impl fmt::Display for Token {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(&codec::to_text(TOKEN_PREFIX, TOKEN_VERSION, self))
    }
}

/// An empty text is a new session.
impl FromStr for Token {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        if text.trim().is_empty() {
            return Ok(Self::default());
        }
        codec::from_text(TOKEN_PREFIX, TOKEN_VERSION, text, "the session token")
    }
}

impl Frontier {
    /// Whether `view` includes all of these writes.
    pub(crate) fn check<T: Readable>(&self, data: &Contents<T>, view: View) -> Result<()> {
        let behind = |what: String| {
            Error::new(
                ErrorKind::Behind,
                format!(
                    "this replica is behind the session: {what}; sync, use another server, or if none has it, \
                     start a new session"
                ),
            )
        };
        let replaced =
            |what: &str| Error::new(ErrorKind::Replaced, format!("{what}; start a new session"));
        if self.commit.outranks(&data.chain.last()) {
            return Err(behind(format!("it lacks commit {}", self.commit.csn)));
        }
        if data.is_off_chain(&self.commit)? {
            return Err(replaced("the commits that the session saw were replaced"));
        }
        for head in &self.heads {
            if data.has_displaced(head.seq, head)? {
                return Err(replaced("a write that the session saw was lost"));
            }
            if data.state.committed().has_committed(head)? {
                continue;
            }
            let write = head.last_write();
            match data.pending.holds(head)? {
                true if view == View::Full => {}
                true => return Err(behind(format!("write {write} is not yet committed"))),
                false if data.state.committed().is_void(head)? => {
                    return Err(replaced("a write that the session saw was lost"));
                }
                false => return Err(behind(format!("it lacks write {write}"))),
            }
        }
        Ok(())
    }
}
