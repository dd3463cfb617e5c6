//! Turns a panic into an error that says whose it was.
//!
//! redb panics at some damaged pages. Any other panic is a bug, and must not be reported as damage.

use std::cell::Cell;
use std::panic::{AssertUnwindSafe, catch_unwind};

use crate::{Cause, Error, Result};

thread_local! {
    /// Set by the innermost [`blaming`] that a panic unwinds through.
    static CULPRIT: Cell<Option<Cause>> = const { Cell::new(None) };
    static CAUGHT: Cell<u64> = const { Cell::new(0) };
}

/// A panic in `work` means that the store is damaged.
pub(crate) fn in_redb<R>(work: impl FnOnce() -> R) -> R {
    blaming(Cause::Damaged, work)
}

/// For Bayou's own work in the middle of redb's.
pub(crate) fn outside_redb<R>(work: impl FnOnce() -> R) -> R {
    blaming(Cause::Bug, work)
}

fn blaming<R>(cause: Cause, work: impl FnOnce() -> R) -> R {
    struct Witness(Cause);

    impl Drop for Witness {
        fn drop(&mut self) {
            CULPRIT.set(CULPRIT.get().or(Some(self.0)));
        }
    }

    let witness = Witness(cause);
    let result = work();
    std::mem::forget(witness);
    result
}

pub(crate) fn unpanicked<R>(work: impl FnOnce() -> Result<R>) -> Result<R> {
    catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(|panic| {
        CAUGHT.set(CAUGHT.get() + 1);
        let text = panic.downcast_ref::<String>().map(String::as_str);
        let text = text.or(panic.downcast_ref::<&str>().copied());
        Err(match CULPRIT.take() {
            Some(Cause::Damaged) => Error::damaged(text.unwrap_or("a page is unreadable")),
            _ => Error::failed(format!("a fault in Bayou itself: {}", text.unwrap_or("a panic")))
                .because(Cause::Bug),
        })
    })
}

/// How many this thread has caught, so that none is hidden from a test.
#[cfg(any(test, feature = "testing"))]
pub(crate) fn caught_panics() -> u64 {
    CAUGHT.get()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_panic_inside_redb_is_taken_for_damage() {
        fn panic() -> Result<()> {
            std::panic::resume_unwind(Box::new("boom"))
        }
        let works: [fn() -> Result<()>; 4] = [
            panic,
            || in_redb(panic),
            || in_redb(|| outside_redb(panic)),
            || outside_redb(|| in_redb(panic)),
        ];
        let causes = works.map(|work| unpanicked(work).unwrap_err().known_cause().unwrap());
        assert_eq!(causes, [Cause::Bug, Cause::Damaged, Cause::Bug, Cause::Damaged]);
    }
}
