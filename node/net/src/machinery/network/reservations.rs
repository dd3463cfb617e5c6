//! Keeps this node listening through each of its relays.
//!
//! libp2p reserves a place over its oldest connection to the relay, which need not be the one that
//! stays, and does not reserve again by itself.

use std::collections::HashMap;
use std::time::Duration;

use bayou_core::Cause;
use libp2p::Multiaddr;
use libp2p::core::transport::ListenerId;
use tokio::time::Instant;

use crate::machinery::advice::{self, Trouble};

const FIRST_RETRY: Duration = Duration::from_millis(250);
const LAST_RETRY: Duration = Duration::from_secs(60);

/// By the address to listen at.
#[derive(Default)]
pub(super) struct Reservations(HashMap<Multiaddr, Reservation>);

struct Reservation {
    listener: Option<ListenerId>,
    retry_at: Instant,
    wait: Duration,
}

impl Reservations {
    /// Has `listen` called for each circuit that is due, and says when the next one is.
    pub(super) fn renew<'a>(
        &mut self,
        circuits: impl Iterator<Item = &'a Multiaddr>,
        now: Instant,
        mut listen: impl FnMut(Multiaddr) -> Option<ListenerId>,
    ) -> Option<Instant> {
        let renew = |circuit: &Multiaddr| {
            let fresh = Reservation { listener: None, retry_at: now, wait: FIRST_RETRY };
            let reservation = self.0.entry(circuit.clone()).or_insert(fresh);
            if reservation.listener.is_none() && reservation.retry_at <= now {
                reservation.listener = listen(circuit.clone());
                reservation.retry_at = now + LAST_RETRY;
            }
            reservation.listener.is_none().then_some(reservation.retry_at)
        };
        circuits.filter_map(renew).min()
    }

    pub(super) fn granted(&mut self, listener: ListenerId) {
        if let Some((_, reservation)) = self.of(listener) {
            reservation.wait = FIRST_RETRY;
        }
    }

    pub(super) fn lost(&mut self, listener: ListenerId, reason: std::io::Result<()>, now: Instant) {
        let Some((circuit, reservation)) = self.of(listener) else { return };
        if let Err(error) = reason {
            let advice = advice::on(Trouble::Error(Cause::NoPlaceAtRelay));
            tracing::warn!(%circuit, %error, advice, "the relay gave no place; is it a relay server?");
        }
        (reservation.listener, reservation.retry_at) = (None, now + reservation.wait);
        reservation.wait = (reservation.wait * 2).min(LAST_RETRY);
    }

    fn of(&mut self, listener: ListenerId) -> Option<(&Multiaddr, &mut Reservation)> {
        self.0.iter_mut().find(|(_, reservation)| reservation.listener == Some(listener))
    }
}
