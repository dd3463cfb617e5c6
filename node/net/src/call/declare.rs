//! What every request must say about itself. None of it has a default.

use bayou_core::Result;
use serde::Serialize;

use super::results::{Count, Results};
use super::route::Route;
use super::target::Target;

/// What a request uses beside the node's own directory and connections.
#[derive(Clone, Copy, PartialEq)]
pub enum Uses {
    /// Nothing.
    OnlyTheNode,
    /// Files or ports that its caller names, with the rights of the process that has the node open.
    FilesOrPorts,
}

/// Implemented by `request!`.
pub(super) trait Declared: Listed {
    type On: Target;
    type Result: Serialize;
    const COUNT: Count;
    const USES: Uses;
    const ROUTES: &[Route];
}

/// Implemented by the list of requests.
#[diagnostic::on_unimplemented(message = "`{Self}` is not in the list in call/operation.rs")]
pub(super) trait Listed {}

/// Carries a request out.
pub(super) trait Handler: Declared + Sized {
    async fn run(self, on: Self::On, results: Results<'_, Self::Result>) -> Result<()>;

    /// Whether only another request or another device can bring this one to an end.
    fn waits_for_others(&self) -> bool {
        Self::COUNT == Count::Stream
    }
}

/// Declares a request. Its doc comments, and those of its fields, go into the OpenAPI document.
///
/// - `on`: the [`Target`] that its handler gets, which says whether a client or a server can carry it.
/// - `gives`: a [`Count`], with the type of each result.
/// - `uses`: one of [`Uses`].
/// - `routes`: its HTTP routes, each as the arguments of [`Route::new`] and any further calls.
macro_rules! request {
    (
        $(#[$about:meta])*
        $name:ident { $($(#[$field_about:meta])* $field:ident: $type:ty,)* }
        on: $target:ty,
        gives: $count:ident $(($result:ty))?,
        uses: $uses:ident,
        routes: [$(($method:ident, $path:expr, $in_session:ident) $(.$set:ident($to:expr))*),* $(,)?],
    ) => {
        $(#[$about])*
        #[derive(Clone, serde::Serialize, serde::Deserialize)]
        #[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
        #[serde(deny_unknown_fields)]
        pub struct $name {
            $($(#[$field_about])* pub $field: $type,)*
        }

        const _: () = {
            use $crate::call::declare::{Declared, Uses};
            use $crate::call::results::Count;
            use $crate::call::route;

            impl Declared for $name {
                type On = $target;
                #[allow(unused_parens, reason = "with no result they are the unit type")]
                type Result = ($($result)?);
                const COUNT: Count = Count::$count;
                const USES: Uses = Uses::$uses;
                const ROUTES: &[route::Route] = &[$(
                    route::Route::new(route::Method::$method, $path, route::InSession::$in_session)
                        $(.$set($to))*
                ),*];
            }

            assert!(
                matches!($name::USES, Uses::OnlyTheNode) || $name::ROUTES.is_empty(),
                "an HTTP client may not name the node's files or ports",
            );
        };
    };
}

pub(super) use request;
