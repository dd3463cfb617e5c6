//! Writes to the log those events that an operator wants to know of.

use bayou_certs::CollectionId;
use bayou_core::{Engine, Event, WarningKind};

use crate::machinery::advice::{self, Trouble};

pub(super) fn event(engine: &Engine, collection: CollectionId, event: &Event) {
    match event {
        Event::Connected { device, .. } => tracing::info!(%collection, %device, "peer connected"),
        Event::Disconnected { device, error: None, .. } => {
            tracing::info!(%collection, %device, "peer left")
        }
        Event::Disconnected { device, error: Some(error), .. } => {
            tracing::warn!(%collection, %device, %error, advice = advice::on_error(error), "session ended")
        }
        Event::Snapshot { csn, .. } => tracing::info!(%collection, csn, "switched to a snapshot"),
        Event::CommitsReplaced => tracing::warn!(%collection, "commits lost to a rival chain"),
        Event::Primary { device, .. } => tracing::info!(%collection, %device, "new primary"),
        Event::Revoked { reason, .. } => {
            tracing::error!(%collection, reason, "this device was revoked")
        }
        Event::Alarm { message, .. } => {
            tracing::error!(%collection, advice = advice_on_alarm(engine, collection), "{message}")
        }
        _ => {}
    }
}

/// An alarm has no kind, but one that needs a person's choice stands as a warning until it is made.
fn advice_on_alarm(engine: &Engine, collection: CollectionId) -> Option<&'static str> {
    let mut kinds =
        engine.status(collection).ok()?.warnings.into_iter().map(|warning| warning.kind);
    let kind =
        kinds.find(|kind| matches!(kind, WarningKind::Standoff | WarningKind::TwoPrimaries))?;
    advice::on(Trouble::Warning(kind))
}
