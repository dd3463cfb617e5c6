//! Checks of what Bayou's own code has just established.

/// Panics unless the condition holds, in debug builds, tests and the simulator.
///
/// Never use it on what a peer or a user sends, and keep the condition cheap.
macro_rules! invariant {
    ($holds:expr, $what:literal) => {
        if cfg!(any(debug_assertions, feature = "testing")) {
            assert!($holds, concat!("broken invariant: ", $what));
        }
    };
}

pub(crate) use invariant;
