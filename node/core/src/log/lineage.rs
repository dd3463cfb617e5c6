//! Who may sign blocks: the appointments and hand-overs of one chain. They are never compacted.

use bayou_certs::{DeviceId, DeviceKey, Root};
use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use super::block::{RoleChange, SignedHeader};
use super::ids::{Commit, Hash, Term};
use super::signed::{Kind, Seal};
use crate::{Error, Level, Result};

const KIND: Kind = Kind { name: "bayou appointment", newest: Level::ONE };

/// The root key's word that opens an epoch.
#[derive(Serialize, Deserialize)]
struct Appointment {
    epoch: u32,
    primary: DeviceId,
    /// The block that the epoch continues from.
    after: Hash,
}

/// Signs an appointment, and gives the term that it opens.
pub(crate) fn appoint(
    root: &Root,
    root_key: &DeviceKey,
    epoch: u32,
    primary: DeviceId,
    after: Hash,
) -> Result<(Term, RoleChange)> {
    let appointment = Appointment { epoch, primary, after };
    let bytes = Seal::sign(KIND, Level::ONE, root.collection(), root_key, &appointment);
    Ok((check_appointment(root, &bytes)?.0, RoleChange::Appointed(bytes)))
}

fn check_appointment(root: &Root, bytes: &[u8]) -> Result<(Term, Appointment)> {
    let (appointment, seal): (Appointment, Seal) = Seal::open(KIND, root.collection(), bytes)?;
    if !seal.is_by(root.key()) {
        return Err(Error::unauthorized(
            "the appointment is not signed by this collection's root key",
        ));
    }
    let start = *seal.hash().first_chunk().expect("8 of 32 bytes");
    Ok((Term { epoch: appointment.epoch, appointment: start, hand_overs: 0 }, appointment))
}

/// The checked blocks that changed the primary, oldest first.
#[derive(Clone, Debug, Default)]
pub(crate) struct Lineage {
    changes: Vec<SignedHeader>,
    primary: Option<DeviceId>,
}

impl Lineage {
    pub(crate) fn verify(root: &Root, headers: &[ByteBuf]) -> Result<Self> {
        let mut lineage = Self::default();
        for header in headers {
            lineage.change(root, &SignedHeader::parse(root.collection(), header)?)?;
        }
        Ok(lineage)
    }

    pub(crate) fn headers(&self) -> Vec<ByteBuf> {
        self.changes.iter().map(|change| ByteBuf::from(change.bytes.clone())).collect()
    }

    pub(crate) fn primary(&self) -> Option<DeviceId> {
        self.primary
    }

    pub(crate) fn term(&self) -> Term {
        self.changes.last().map(|change| change.header.term).unwrap_or_default()
    }

    /// Takes a block that changes the primary, if it is signed by whoever may do that.
    pub(crate) fn change(&mut self, root: &Root, block: &SignedHeader) -> Result<()> {
        let now = self.term();
        let (term, signer, next) = match &block.header.change {
            Some(RoleChange::Appointed(bytes)) => {
                let (term, appointment) = check_appointment(root, bytes)?;
                if term.epoch <= now.epoch || appointment.after != block.header.previous {
                    return Err(Error::unauthorized(
                        "the appointment is for another point in the chain",
                    ));
                }
                (term, Some(appointment.primary), appointment.primary)
            }
            Some(RoleChange::HandOver(next)) => {
                (Term { hand_overs: now.hand_overs + 1, ..now }, self.primary, *next)
            }
            None => return Err(Error::invalid("a block in the lineage changes no primary")),
        };
        check_signer(block, term, signer)?;
        self.changes.push(block.clone());
        self.primary = Some(next);
        Ok(())
    }

    /// Checks that a block is the last change, or an ordinary block by the primary since.
    pub(crate) fn check_head(&self, block: &SignedHeader) -> Result<()> {
        match self.changes.last() {
            Some(last) if last.hash == block.hash => Ok(()),
            _ if block.header.change.is_some() => Err(not_primary(block)),
            _ => check_signer(block, self.term(), self.primary),
        }
    }

    /// Whether one primary handed over twice, to start two chains that no rule may choose between.
    pub(crate) fn splits_from(&self, other: &Self) -> bool {
        let (mine, theirs) = (self.term(), other.term());
        let same_epoch = (mine.epoch, mine.appointment) == (theirs.epoch, theirs.appointment);
        let shared = mine.min(theirs);
        let change = |lineage: &Self| {
            lineage
                .changes
                .iter()
                .find(|change| change.header.term == shared)
                .map(|change| change.hash)
        };
        same_epoch && shared.hand_overs > 0 && change(self) != change(other)
    }

    /// Whether both chains have blocks and not even the first is the same, as after a second `init`.
    pub(crate) fn is_foreign_to(&self, other: &Self) -> bool {
        matches!((self.changes.first(), other.changes.first()), (Some(a), Some(b)) if a.hash != b.hash)
    }

    /// Whether the changes of primary show that `commit` is not on this chain.
    pub(crate) fn rules_out(&self, commit: &Commit) -> bool {
        let Some(start) = self.changes.iter().position(|change| change.header.term == commit.term)
        else {
            return commit.height > 0;
        };
        self.changes.get(start + 1).is_some_and(|next| {
            commit.height >= next.header.height
                || (commit.height + 1 == next.header.height && commit.hash != next.header.previous)
        })
    }
}

fn check_signer(block: &SignedHeader, term: Term, signer: Option<DeviceId>) -> Result<()> {
    if block.header.term == term && signer.is_some_and(|signer| block.seal.is_by(signer)) {
        return Ok(());
    }
    Err(not_primary(block))
}

fn not_primary(block: &SignedHeader) -> Error {
    Error::unauthorized(format!("block {} is not signed by the primary", block.header.height))
}
