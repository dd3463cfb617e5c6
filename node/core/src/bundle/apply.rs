//! Checks the parts of a bundle, and applies them.

use bayou_certs::{Certificate, CollectionId, Rights};

use super::content::{Content, KIND};
use super::envelope::unseal;
use crate::log::signed::Seal;
use crate::recovery::standoff_error;
use crate::store::names::local;
use crate::transfer::{Held, Inbox, Route, Sender, SnapshotStep};
use crate::{Cause, Engine, Error, ErrorKind, Replica, Result};

/// A part that is whole, meant for this device, and signed by a member.
pub struct Part(Content, Certificate);

impl Part {
    /// Sorts the parts of each bundle together, and in order.
    pub fn place(&self) -> ([u8; 16], u32) {
        (self.0.bundle, self.0.index)
    }
}

impl Engine {
    /// Decrypts a part from [`read_part`](crate::read_part), and checks who made it. This changes nothing.
    pub fn open_part(&self, id: CollectionId, part: &[u8]) -> Result<Part> {
        let replica = &self.held(id)?.replica;
        let plain = unseal(part, &replica.device().key)?;
        let signed = plain
            .strip_prefix(id.as_bytes())
            .ok_or_else(|| Error::unauthorized("wrong collection: the bundle is of another one"))?;
        let (content, seal): (Content, Seal) = Seal::open(KIND, id, signed)?;
        let certificate = replica.root().verify(&content.certificate)?;
        if !seal.is_by(certificate.device()) {
            return Err(Error::unauthorized(
                "the bundle is not signed by the device that it names",
            ));
        }
        certificate.authorize(
            certificate.device(),
            Rights::SERVER,
            replica.host().wall_secs(),
            replica.revoked().set(),
        )?;
        Ok(Part(content, certificate))
    }

    /// Refuses a part that builds on something that this replica lacks.
    pub fn check_part(&self, id: CollectionId, Part(part, _): &Part) -> Result<()> {
        let replica = &self.held(id)?.replica;
        if replica.has_left() {
            return Err(Error::unauthorized("this device has retired from the collection"));
        }
        if part.index > 0 && !was_applied(replica, &part.bundle, part.index - 1)? {
            return Err(Error::invalid(format!(
                "premature: this is part {} of its bundle, and part {} has not been applied",
                u64::from(part.index) + 1,
                part.index
            )));
        }
        if part.needs.exceeds(replica)? {
            return Err(Error::invalid(
                "premature: the bundle was made for a replica that holds more than this one; apply the earlier \
                 bundles first, or have one made from this replica's summary",
            ).because(Cause::BundleMisfits));
        }
        Ok(())
    }

    /// Applies a part. Doing so again is harmless.
    pub fn apply_part(&mut self, id: CollectionId, part: Part) -> Result<()> {
        self.check_part(id, &part)?;
        let held = self.held_mut(id)?;
        let version = held.replica.version();
        let applied = apply(held, part);
        let is_changed = held.replica.version() != version;
        self.spread_news();
        applied.map_err(|error| match error.kind() {
            // That kind says that nothing was changed.
            ErrorKind::Invalid if is_changed => {
                error.after_changes("What could be used of it was applied")
            }
            _ => error,
        })
    }
}

fn apply(held: &mut Held, Part(part, author): Part) -> Result<()> {
    held.replica.hear_of(author.device(), &part.commit)?;
    let is_repeat = was_applied(&held.replica, &part.bundle, part.index)?;
    let has_lost = held.replica.has_beaten(&part.commit)?;
    if has_lost && !is_repeat && skips_lost_commits(&held.replica, &part)? {
        return Err(lacks_lost_writes());
    }
    let sender = Sender { certificate: &author, commit: &part.commit, route: Route::Bundle };
    let mut inbox = Inbox::default();
    for piece in part.pieces {
        let delivery = inbox.take(held, piece, sender)?;
        match delivery.snapshot {
            Some(SnapshotStep::HeldOut(stakes)) => {
                return Err(standoff_error(held.replica.me(), stakes));
            }
            Some(SnapshotStep::Declined) if has_lost && !is_repeat => {
                return Err(lacks_lost_writes());
            }
            _ => {}
        }
        if delivery.is_stray && !is_repeat {
            return Err(Error::invalid(
                "premature: what the bundle's earlier parts began is gone; apply all parts again",
            ));
        }
    }
    inbox.keep(&mut held.replica)?;
    held.replica.keep_progress(|records| {
        records.put(&applied_key(&part.bundle, part.index), &[]).map(drop)
    })?;
    held.replica.finish_upgrade()?;
    if part.is_last && part.commit.outranks(&held.replica.last_commit()) {
        return Err(Error::invalid(
            "the bundle's commits do not continue this replica's; have one made from this replica's summary",
        ).because(Cause::BundleMisfits));
    }
    Ok(())
}

/// Whether a part from a losing chain begins after commits whose writes this replica never had.
fn skips_lost_commits(replica: &Replica, part: &Content) -> Result<bool> {
    let start = &part.needs.commit;
    let now = replica.moment()?;
    let was_held = now.chain.has_abandoned(&now.local, &start.hash)?;
    Ok(start.outranks(&part.commit) || (replica.has_beaten(start)? && !was_held))
}

fn lacks_lost_writes() -> Error {
    Error::invalid(
        "the bundle's author had commits that lost to this replica's, and the bundle lacks their writes; bring \
         the author up to date, by a sync or a bundle from here, and have it make another",
    )
}

fn applied_key(bundle: &[u8; 16], index: u32) -> Vec<u8> {
    [local::BUNDLE, bundle, &index.to_be_bytes()].concat()
}

fn was_applied(replica: &Replica, bundle: &[u8; 16], index: u32) -> Result<bool> {
    Ok(replica.moment()?.local.get(&applied_key(bundle, index))?.is_some())
}
