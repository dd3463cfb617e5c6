//! The list of requests, each with its `op`.

use bayou_core::Result;
use serde::{Deserialize, Serialize};

use super::declare::{Declared, Handler, Listed, Uses};
#[cfg(feature = "schema")]
use super::description::Description;
use super::op;
use super::results::{Count, Results, Sink};
use super::target::{Call, Target};

macro_rules! operations {
    ($($name:ident = $op:literal,)*) => {
        /// Any one of the requests in [`op`].
        #[derive(Clone, Serialize, Deserialize)]
        #[serde(tag = "op")]
        pub enum Operation {
            $(
                #[doc = $op]
                #[serde(rename = $op)]
                $name(op::$name),
            )*
        }

        $(
            impl Listed for op::$name {}

            impl From<op::$name> for Operation {
                fn from(request: op::$name) -> Self {
                    Self::$name(request)
                }
            }
        )*

        impl Operation {
            /// What is declared of each request.
            #[cfg(feature = "schema")]
            pub fn descriptions() -> Vec<Description> {
                vec![$(Description::of::<op::$name>($op),)*]
            }

            /// Whether its results go on until the caller stops listening.
            pub fn is_endless(&self) -> bool {
                match self {
                    $(Self::$name(_) => op::$name::COUNT == Count::Stream,)*
                }
            }

            /// Whether only another request or another device can bring it to an end.
            pub fn waits_for_others(&self) -> bool {
                match self {
                    $(Self::$name(request) => request.waits_for_others(),)*
                }
            }

            /// What it uses beside the node.
            pub fn uses(&self) -> Uses {
                match self {
                    $(Self::$name(_) => op::$name::USES,)*
                }
            }

            pub(super) async fn run(self, call: Call, sink: Sink<'_>) -> Result<()> {
                match self {
                    $(Self::$name(request) => run(request, call, sink).await,)*
                }
            }
        }
    };
}

operations! {
    Id = "id",
    Collections = "collections",
    Create = "create",
    Join = "join",
    Serve = "serve",
    Addresses = "addresses",
    AddAddress = "add_address",
    SyncNow = "sync_now",
    Get = "get",
    Query = "query",
    Watch = "watch",
    Events = "events",
    Write = "write",
    Receipt = "receipt",
    Log = "log",
    Conflicts = "conflicts",
    Dismiss = "dismiss",
    DismissMany = "dismiss_many",
    Redo = "redo",
    Tables = "tables",
    Procedures = "procedures",
    AddProcedure = "add_procedure",
    RemoveProcedure = "remove_procedure",
    Indexes = "indexes",
    AddIndex = "add_index",
    RemoveIndex = "remove_index",
    Status = "status",
    Members = "members",
    Grant = "grant",
    Invite = "invite",
    Revoke = "revoke",
    Access = "access",
    Retire = "retire",
    HandOver = "hand_over",
    TakeOver = "take_over",
    GiveWay = "give_way",
    NewRootKey = "new_root_key",
    ExportRootKey = "export_root_key",
    ImportRootKey = "import_root_key",
    JoinByRootKey = "join_by_root_key",
    Upgrade = "upgrade",
    Sync = "sync",
    Summary = "summary",
    CreateBundle = "create_bundle",
    ApplyBundles = "apply_bundles",
    Compact = "compact",
    Verify = "verify",
    Backup = "backup",
    Restore = "restore",
    Rebuild = "rebuild",
    Forget = "forget",
    SetStoreKey = "set_store_key",
}

async fn run<R: Handler>(request: R, call: Call, sink: Sink<'_>) -> Result<()> {
    request.run(R::On::find(call).await?, Results::new(sink)).await
}
