//! The checked certificate of each log that was met lately, since checking one is dear.

use std::collections::HashMap;
use std::sync::Arc;

use bayou_certs::{Certificate, Verifier};

use super::runs::Pending;
use crate::log::ids::LogId;
use crate::log::run::Run;
use crate::state::Committed;
use crate::store::table::Readable;
use crate::{Error, Result};

const CACHED_AUTHORS: usize = 1024;

#[derive(Default)]
pub(crate) struct Authors(HashMap<LogId, Arc<Author>>);

pub(crate) struct Author {
    certificate: Certificate,
    verifier: Verifier,
}

impl Author {
    pub(crate) fn certificate(&self) -> &Certificate {
        &self.certificate
    }

    pub(crate) fn has_signed(&self, run: &Run) -> bool {
        run.seal.is_verified_by(&self.verifier)
    }
}

impl Authors {
    /// The run must open its log, or be of one that is held or committed.
    pub(crate) fn of<T: Readable>(
        &mut self,
        run: &Run,
        pending: &Pending<T>,
        cells: &Committed<T>,
    ) -> Result<Arc<Author>> {
        if let Some(author) = self.0.get(&run.head.log) {
            return Ok(author.clone());
        }
        let certificate = match run.opening() {
            Some(opening) => pending.root().verify(&opening.chain)?,
            None => pending.certificate_of(cells, run.head.log)?,
        };
        let is_own = run.opening().is_none_or(|opening| opening.device == certificate.device());
        let verifier = certificate.device().verifier().filter(|_| is_own).ok_or_else(|| {
            Error::unauthorized(format!(
                "wrong device: the certificate of write {} is for another key",
                run.id(0)
            ))
        })?;
        if self.0.len() >= CACHED_AUTHORS {
            self.0.clear();
        }
        let author = Arc::new(Author { certificate, verifier });
        self.0.insert(run.head.log, author.clone());
        Ok(author)
    }
}
