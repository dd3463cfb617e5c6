//! Makes a bundle of what its reader lacks.

use bayou_certs::{CollectionId, DeviceId};

use super::content::{Content, KIND};
use super::envelope::{LARGEST_PART_BYTES, seal};
use crate::log::signed::Seal;
use crate::transfer::{Outgoing, Sizes, revocation_lists};
use crate::wire::message::{Parcel, Pull, Want};
use crate::wire::summary::Summary;
use crate::{Cause, Engine, Error, Level, Replica, Result, codec};

const SUMMARY_PREFIX: &str = "bayou-summary-";
const SUMMARY_VERSION: u8 = 1;
/// More than the framing, signature and encryption of a part, and than a piece's own fields.
const PART_OVERHEAD_BYTES: usize = 128;
const PIECE_OVERHEAD_BYTES: usize = 64;
const READER_BYTES: usize = 82;
const SMALLEST_PAYLOAD_BYTES: usize = 1024;

/// Makes a bundle's parts one at a time, so that other work can go on in between.
pub struct Bundler {
    collection: CollectionId,
    readers: Vec<DeviceId>,
    outgoing: Outgoing,
    /// The next part, so far without pieces; `None` after the last.
    next: Option<Content>,
    part_bytes: usize,
}

impl Engine {
    /// A replica's summary as text, for another device to make a bundle from.
    pub fn summary(&self, id: CollectionId) -> Result<String> {
        let summary = Summary::of(&self.held(id)?.replica);
        Ok(codec::to_text(SUMMARY_PREFIX, SUMMARY_VERSION, &(id, summary)))
    }

    /// Starts a bundle of what a replica with the summary `since` lacks, or else of everything.
    ///
    /// With no `readers` it is for every server that this replica knows of.
    pub fn begin_bundle(
        &mut self,
        id: CollectionId,
        since: Option<&str>,
        readers: &[DeviceId],
        part_bytes: usize,
    ) -> Result<Bundler> {
        let held = self.held_mut(id)?;
        let (of, needs) = since.map_or(Ok((id, Summary::default())), |text| {
            codec::from_text(SUMMARY_PREFIX, SUMMARY_VERSION, text, "the summary")
                .map_err(|error| error.because(Cause::BadSummary))
        })?;
        if of != id {
            return Err(
                Error::invalid("the summary is of another collection").because(Cause::BadSummary)
            );
        }
        let readers = choose_readers(&held.replica, readers)?;
        held.replica.declare_reach();
        let (peer, wants) = plan(&held.replica, &needs)?;
        let mut outgoing =
            Outgoing::answer(held, (&peer, false), Pull { wants, ..Pull::default() }, usize::MAX)?;
        let replica = &held.replica;
        if needs.revocations != replica.revoked().fingerprint() {
            revocation_lists(replica, &[])
                .into_iter()
                .for_each(|list| outgoing.start_with(&Parcel::Revocations(list)));
        }
        let first = Content {
            bundle: replica.host().nonce(),
            index: 0,
            is_last: false,
            certificate: replica.certificate().bytes().to_vec().into(),
            commit: replica.last_commit(),
            needs,
            pieces: Vec::new(),
        };
        self.spread_news();
        Ok(Bundler {
            collection: id,
            readers,
            outgoing,
            next: Some(first),
            part_bytes: part_bytes.min(LARGEST_PART_BYTES),
        })
    }

    /// The bundle's next part, of at most the size that was asked for.
    pub fn next_part(&mut self, bundler: &mut Bundler) -> Result<Option<Vec<u8>>> {
        let held = self.held_mut(bundler.collection)?;
        let Some(mut content) = bundler.next.take() else { return Ok(None) };
        let fixed = codec::encode(&content).len()
            + bundler.readers.len() * READER_BYTES
            + 2 * PART_OVERHEAD_BYTES;
        let least = fixed + SMALLEST_PAYLOAD_BYTES;
        if bundler.part_bytes < least {
            return Err(Error::invalid(format!(
                "a part of this bundle takes at least {least} bytes; allow larger ones"
            )));
        }
        let mut room = bundler.part_bytes - fixed;
        while room > PIECE_OVERHEAD_BYTES && !content.is_last {
            match bundler
                .outgoing
                .next_piece(held, Sizes { piece: room - PIECE_OVERHEAD_BYTES, ..Sizes::LARGEST })?
            {
                Some(piece) => {
                    room -= piece.bytes.len() + PIECE_OVERHEAD_BYTES;
                    content.pieces.push(piece);
                }
                None => content.is_last = true,
            }
        }
        let device = held.replica.device();
        let signed = Seal::sign(KIND, Level::ONE, bundler.collection, &device.key, &content);
        let part = seal(
            &[bundler.collection.as_bytes(), signed.as_slice()].concat(),
            &bundler.readers,
            &*device.host,
        )?;
        if !content.is_last {
            bundler.next = Some(Content {
                index: content.index + 1,
                needs: Summary::default(),
                pieces: Vec::new(),
                ..content
            });
        }
        Ok(Some(part))
    }
}

/// A device that is named may be one that this replica has not heard of, as when it has never synced.
fn choose_readers(replica: &Replica, named: &[DeviceId]) -> Result<Vec<DeviceId>> {
    let (members, servers) = (replica.members()?, replica.servers()?);
    let is_barred = |device: &&DeviceId| {
        !servers.contains(device) && members.iter().any(|member| member.device == **device)
    };
    if let Some(barred) = named.iter().find(is_barred) {
        return Err(Error::unauthorized(format!(
            "{barred} lacks the `server` right, or has retired, expired or been revoked"
        )));
    }
    if named.is_empty() && servers.iter().all(|server| *server == replica.me()) {
        return Err(Error::invalid(
            "this replica knows of no other server to encrypt a bundle to; name its reader",
        )
        .because(Cause::NoReader));
    }
    let readers: std::collections::BTreeSet<DeviceId> =
        if named.is_empty() { &servers } else { named }.iter().copied().collect();
    Ok(readers.into_iter().collect())
}

/// Works out for the reader, who cannot be asked, what it would pull and which notices it can use.
fn plan(replica: &Replica, reader: &Summary) -> Result<(Summary, Vec<Want>)> {
    let now = replica.moment()?;
    let mut known = Summary { tips: Default::default(), ..reader.clone() };
    for tip in &reader.tips {
        let committed = now
            .chain
            .committed_run(tip.last_write())?
            .is_some_and(|run| tip.hash.starts_with(&run.hash));
        if committed
            || (now.pending.holds(tip)? && now.pending.backlog().tips_of(tip.log).count() == 1)
        {
            known.tips.insert(*tip);
        }
    }
    let reach = known.reach();
    let wants = now.pending.backlog().tips().iter().map(|tip| Want {
        log: tip.log,
        after: reach.get(&tip.log).copied().unwrap_or(0),
        through: u64::MAX,
    });
    Ok((known, wants.collect()))
}
