//! Every request: its declaration, its handler, and any result that is its own.
//!
//! `docs/requests.md` is their manual.

mod bundles;
mod conflicts;
mod definitions;
mod members;
mod network;
mod node;
mod primary;
mod root_key;
mod rows;
mod upkeep;
mod writes;

pub use self::bundles::*;
pub use self::conflicts::*;
pub use self::definitions::*;
pub use self::members::*;
pub use self::network::*;
pub use self::node::*;
pub use self::primary::*;
pub use self::root_key::*;
pub use self::rows::*;
pub use self::upkeep::*;
pub use self::writes::*;
