//! A whole request: reading it from JSON, and carrying it out.

use std::collections::BTreeMap;

use bayou_core::{Error, Result};
use serde::Serialize;
use serde_json::Value;
use serde_json::value::RawValue;

use super::op;
use super::operation::Operation;
use super::results::Sink;
use super::scope::Scope;
use super::target::Call;
use crate::handles::node::Node;

/// A request, apart from its writes.
const REQUEST_BYTES: usize = 1 << 20;

/// An operation, and the collection and session that it is for.
#[derive(Clone, Serialize)]
pub struct Request {
    /// What to do.
    #[serde(flatten)]
    pub operation: Operation,
    /// Where and how.
    #[serde(flatten)]
    pub scope: Scope,
}

impl Request {
    /// Reads a request, and refuses a field that it does not know.
    pub fn parse(text: &str) -> Result<Self> {
        let wrong = |error: serde_json::Error| Error::invalid(error).at("the request");
        let mut fields: BTreeMap<String, &RawValue> = serde_json::from_str(text).map_err(wrong)?;
        // Writes can be large, so they are read as text and never become a tree of values.
        let no_writes = serde_json::from_str("[]").map_err(wrong)?;
        let is_write = fields.get("op").is_some_and(|op| op.get() == "\"write\"");
        let writes = fields
            .get_mut("writes")
            .filter(|_| is_write)
            .map(|writes| std::mem::replace(writes, no_writes));
        if text.len() - writes.map_or(0, |writes| writes.get().len()) > REQUEST_BYTES {
            return Err(Error::invalid(format!(
                "the request is too large; the limit is {REQUEST_BYTES} bytes"
            )));
        }
        let mut fields: serde_json::Map<String, Value> =
            serde_json::to_value(fields).and_then(serde_json::from_value).map_err(wrong)?;
        let scope = Scope::FIELDS
            .iter()
            .filter_map(|name| fields.remove_entry(*name))
            .filter(|(_, value)| !value.is_null());
        let scope = serde_json::from_value(Value::Object(scope.collect())).map_err(wrong)?;
        let mut operation = serde_json::from_value(Value::Object(fields)).map_err(wrong)?;
        if let Some(writes) = writes {
            operation = op::Write {
                writes: serde_json::from_str(writes.get())
                    .map_err(|error| wrong(error).at("`writes`"))?,
            }
            .into();
        }
        Ok(Self { operation, scope })
    }
}

/// Carries out a request. The session's token comes back even with an error, such as for a missing row.
///
/// Reads run on the caller's thread, so give a request that may be long a thread of its own.
pub async fn call(node: &Node, request: Request, sink: Sink<'_>) -> (Result<()>, Option<String>) {
    let Request { operation, scope } = request;
    let session = match scope.open_session() {
        Ok(session) => session,
        Err(error) => return (Err(error), None),
    };
    let result = operation.run(Call::new(node.clone(), scope, session.clone()), sink).await;
    (result, session.map(|session| session.token()))
}
