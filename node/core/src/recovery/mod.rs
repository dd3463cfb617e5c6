//! What a replica does when history does not simply go on: a snapshot replaces its state, its chain of
//! commits loses to a rival, a log forks, or its store is damaged.
//!
//! Nothing here signs. It says which writes account for what was lost, and the transaction makes them.

mod differences;
mod lost;
mod old_store;
mod replay;
mod rivals;
mod stakes;
mod switch;

pub(crate) use self::differences::{Difference, Differences, not_made_good};
pub(crate) use self::lost::{Losses, list_stranded};
pub(crate) use self::old_store::{OldStore, SignedKind, each_readable};
pub(crate) use self::replay::replay_rival;
pub(crate) use self::rivals::{Rivals, standoff_error};
pub(crate) use self::stakes::Stakes;
pub(crate) use self::switch::Switch;
