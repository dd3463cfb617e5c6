//! The list of conflicts: reading it, clearing it, and making its writes again.

use bayou_core::{Draft, Entry, Error, Reading, Receipt, Redoing, Result, View, WriteId};

use super::collection::{Collection, only};

impl Collection {
    /// The writes that ended as a conflict or were denied, with their content and the reason.
    pub fn conflicts(&self) -> Result<Vec<Entry>> {
        self.gather(|reading, emit| reading.conflicts(emit))
    }

    /// Takes a write off the list of conflicts, on every replica.
    pub async fn dismiss(&self, id: WriteId) -> Result<Receipt> {
        only(self.dismiss_many(&[id]).await?)
    }

    /// Takes these writes off the list, all or none.
    pub async fn dismiss_many(&self, ids: &[WriteId]) -> Result<Vec<Receipt>> {
        let drafts = self.read_everything(|reading| {
            let draft = |&id: &WriteId| match reading.is_conflict(id)? {
                true => Draft::dismiss(id),
                false => Err(Error::not_found(format!("write {id} is not among the conflicts"))),
            };
            ids.iter().map(draft).collect()
        })?;
        self.save(drafts).await
    }

    /// Takes every committed write off the list. A tentative one stays, since its outcome may change.
    pub async fn dismiss_all(&self) -> Result<Vec<Receipt>> {
        self.dismiss_many(&self.read_everything(|reading| reading.committed_conflicts())?).await
    }

    /// Makes listed writes again, in the order in which they committed, and takes them off the list.
    ///
    /// Each takes effect at most once, however often and on however many devices this is called. One
    /// that fails again is listed under the id of its new receipt. This needs level 2.
    pub async fn redo(&self, ids: &[WriteId]) -> Result<Vec<Receipt>> {
        self.save_redos(self.read_everything(|reading| reading.redo(ids))?).await
    }

    /// As [`redo`](Self::redo), for the committed conflicts that this device signed.
    ///
    /// It leaves out writes that were denied or lost, since those should be looked at first.
    pub async fn redo_all(&self) -> Result<Vec<Receipt>> {
        self.save_redos(
            self.read_everything(|reading| reading.redo_own(self.machine().device_id()))?,
        )
        .await
    }

    async fn save_redos(&self, redos: Vec<Redoing>) -> Result<Vec<Receipt>> {
        let (mut drafts, mut earlier) = (Vec::new(), Vec::new());
        for redoing in redos {
            earlier.push(match redoing {
                Redoing::Done(receipt) => Some(receipt),
                Redoing::Due(draft) => {
                    drafts.push(draft);
                    None
                }
            });
        }
        let mut saved = self.save(drafts).await?.into_iter();
        Ok(earlier.into_iter().filter_map(|receipt| receipt.or_else(|| saved.next())).collect())
    }

    /// Whatever this handle's view and session are, a write is made on all that the replica holds.
    fn read_everything<R>(&self, read: impl FnOnce(&Reading) -> Result<R>) -> Result<R> {
        self.reader()?.read(View::Full, read)
    }
}
