//! What a replica keeps in memory between transactions. Each works on a copy, which is kept if it commits.

use std::sync::Arc;

use super::naming::Naming;
use super::soundness::Finding;
use crate::Result;
use crate::chain::{ClockWatch, CloneWatch};
use crate::contents::Moment;
use crate::levels::HeldLevel;
use crate::log::lineage::Lineage;
use crate::recovery::Rivals;
use crate::revoked::Revoked;

#[derive(Clone, Default)]
pub(super) struct Memory {
    pub lineage: Arc<Lineage>,
    pub revoked: Arc<Revoked>,
    pub level: HeldLevel,
    pub rivals: Rivals,
    pub clock: ClockWatch,
    pub clones: CloneWatch,
    pub naming: Naming,
    pub finding: Finding,
}

impl Memory {
    /// `clones` is about the process, and so outlasts an opening of the store.
    pub(super) fn load(now: &Moment, clones: CloneWatch) -> Result<Self> {
        let last = now.chain.last_header()?.map(|last| last.header);
        Ok(Self {
            lineage: Arc::new(now.chain.lineage(&now.local)?),
            revoked: Arc::new(Revoked::load(&now.local, now.root())?),
            level: HeldLevel::load(&now.local)?,
            rivals: Rivals::load(&now.local)?,
            clock: ClockWatch::load(&now.local, last.as_ref())?,
            clones: clones.past(&now.chain.last()),
            naming: Naming::default(),
            finding: Finding::load(&now.local)?,
        })
    }
}
