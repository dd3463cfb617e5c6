//! Turns an HTTP request into one of the shared vocabulary.

use std::time::Duration;

use axum::body::{Body, HttpBody};
use axum::extract::{FromRequestParts, Query, RawPathParams};
use axum::http::StatusCode;
use axum::http::request::Parts;
use bayou::call::route::Form;
use bayou::call::{Operation, Scope, limits, op};
use bayou::{Error, Result, Row, Write};
use futures::StreamExt;
use serde::Deserialize;
use serde_json::value::RawValue;
use serde_json::{Map, Value};
use tokio::time::{Instant, timeout_at};

use super::failure::Failure;
use super::routes::{Field, GUARANTEES_HEADER, Place, Route, SESSION_HEADER};

/// JSON may be wordier than the write that it spells, whose own limit is checked as well.
const BODY_BYTES: usize = 2 * limits::WRITE_BYTES;
/// A body gets this long, and a second more for each `BODY_BYTES_PER_SEC` that has arrived.
const BODY_TIME: Duration = Duration::from_secs(10);
const BODY_BYTES_PER_SEC: usize = 16 * 1024;

/// What the path, the query string and the headers say.
pub struct Head {
    route: &'static Route,
    values: Map<String, Value>,
    pub scope: Scope,
}

impl Head {
    pub async fn read(route: &'static Route, parts: &mut Parts) -> Result<Self> {
        let mut values = query_values(route, parts)?;
        let path = RawPathParams::from_request_parts(parts, &()).await.map_err(Error::invalid)?;
        values.extend(path.iter().map(|(name, value)| (name.into(), value.into())));
        let header = |name: &str| {
            let text = parts.headers.get(name).map(|value| value.to_str().map(String::from));
            text.transpose().map_err(|_| Error::invalid(format!("the header {name} is not ASCII")))
        };
        let scope = Scope {
            // Many clients cannot send an empty header.
            session: header(SESSION_HEADER)?
                .map(|token| if token == "new" { String::new() } else { token }),
            guarantees: header(GUARANTEES_HEADER)?.map(Into::into),
            ..Scope::deserialize(&values).map_err(Error::invalid)?
        };
        for name in Scope::FIELDS {
            values.remove(name);
        }
        Ok(Self { route, values, scope })
    }

    /// Whether only another request or another device may be able to bring this one to an end.
    pub fn waits_for_others(&self) -> bool {
        !self.scope.catch_up_ms.duration().is_zero()
            || self.values.get("wait") == Some(&Value::Bool(true))
    }

    /// Parsing a large body takes a while, so keep this off the async runtime.
    pub fn with_body(mut self, body: &str) -> Result<bayou::call::Request> {
        let in_body = |error: Error| error.at("the body");
        let text = |name: &str| self.values.get(name).and_then(Value::as_str).unwrap_or_default();
        let write = |write: Write| Operation::from(op::Write { writes: vec![write] });
        let operation = match self.route.form() {
            Form::PutRow => {
                let row: Row = body.parse().map_err(in_body)?;
                write(Write::new().put(text("table"), text("key"), &row))
            }
            Form::DeleteRow => write(Write::new().delete(text("table"), text("key"))),
            Form::WriteOrList if is_list(body) => {
                op::Write { writes: writes(body).map_err(in_body)? }.into()
            }
            Form::WriteOrList => write(body.parse().map_err(in_body)?),
            Form::Declared | Form::WithoutResults => {
                self.values.extend(body_values(self.route, body).map_err(in_body)?);
                self.values.insert("op".into(), self.route.op().into());
                serde_json::from_value(self.values.into())
                    .map_err(|error| Error::invalid(error).at("the request"))?
            }
        };
        Ok(bayou::call::Request { operation, scope: self.scope })
    }
}

pub fn is_list(body: &str) -> bool {
    body.trim_start().starts_with('[')
}

pub async fn read_body(body: Body) -> Result<String, Failure> {
    let too_large = || {
        let error = format!("the body is too large; the limit is {BODY_BYTES} bytes");
        Failure::new(StatusCode::PAYLOAD_TOO_LARGE, Error::invalid(error))
    };
    let too_slow =
        |_| Failure::new(StatusCode::REQUEST_TIMEOUT, Error::invalid("the body came too slowly"));
    if body.size_hint().lower() > BODY_BYTES as u64 {
        return Err(too_large());
    }
    let (start, mut chunks, mut bytes) = (Instant::now(), body.into_data_stream(), Vec::new());
    let deadline =
        |size: usize| start + BODY_TIME + Duration::from_secs((size / BODY_BYTES_PER_SEC) as u64);
    while let Some(chunk) =
        timeout_at(deadline(bytes.len()), chunks.next()).await.map_err(too_slow)?
    {
        let chunk = chunk.map_err(|error| Error::invalid(error).at("the body"))?;
        if bytes.len() + chunk.len() > BODY_BYTES {
            return Err(too_large());
        }
        bytes.extend_from_slice(&chunk);
    }
    let mut text =
        String::from_utf8(bytes).map_err(|error| Error::invalid(error).at("the body"))?;
    if text.starts_with('\u{feff}') {
        text.remove(0);
    }
    Ok(text)
}

fn writes(body: &str) -> Result<Vec<Write>> {
    let texts: Vec<&RawValue> = serde_json::from_str(body).map_err(Error::invalid)?;
    if texts.len() > limits::LIST_ITEMS {
        let (count, limit) = (texts.len(), limits::LIST_ITEMS);
        return Err(Error::invalid(format!("there are {count} writes; the limit is {limit}")));
    }
    let parse = |(text, number): (&&RawValue, usize)| {
        text.get().parse().map_err(|error: Error| error.at(format_args!("write {number}")))
    };
    texts.iter().zip(1..).map(parse).collect()
}

fn query_values(route: &Route, parts: &Parts) -> Result<Map<String, Value>> {
    let Query(pairs) =
        Query::<Vec<(String, String)>>::try_from_uri(&parts.uri).map_err(Error::invalid)?;
    let (fields, mut values) = (route.fields(), Map::new());
    for (name, text) in pairs {
        let value = find(fields, Place::Query, &name).and_then(|field| parameter(field, text));
        let value = value.map_err(|error| error.at("the query string"))?;
        if values.insert(name.clone(), value).is_some() {
            return Err(Error::invalid(format!("the query string has `{name}` twice")));
        }
    }
    Ok(values)
}

/// Text stands as it is, and anything else is JSON. A bare flag is true.
fn parameter(field: &Field, text: String) -> Result<Value> {
    if field.may_be("string") {
        return Ok(text.into());
    }
    if field.may_be("boolean") && text.is_empty() {
        return Ok(true.into());
    }
    let value = serde_json::from_str(&text).unwrap_or(Value::String(text));
    check_type(field, &value).map(|()| value)
}

fn body_values(route: &Route, body: &str) -> Result<Map<String, Value>> {
    if body.trim().is_empty() {
        return Ok(Map::new());
    }
    let values: Map<String, Value> = serde_json::from_str(body).map_err(Error::invalid)?;
    let fields = route.fields();
    for (name, value) in &values {
        check_type(find(fields, Place::Body, name)?, value)?;
    }
    Ok(values)
}

fn find<'a>(fields: &'a [Field], place: Place, name: &str) -> Result<&'a Field> {
    let here = || fields.iter().filter(|field| field.place == place);
    here().find(|field| field.name == name).ok_or_else(|| {
        let names: Vec<_> = here().map(|field| field.name.as_str()).collect();
        let names = if names.is_empty() { "nothing".into() } else { names.join(", ") };
        Error::invalid(format!("{name:?} is unknown; here this route takes {names}"))
    })
}

/// Serde would refuse the same, but without naming the field.
fn check_type(field: &Field, value: &Value) -> Result<()> {
    let types = [
        ("string", value.is_string(), "a string"),
        ("boolean", value.is_boolean(), "true or false"),
        ("integer", value.is_u64(), "a whole number, 0 or more"),
        ("array", value.is_array(), "a JSON list"),
        ("object", value.is_object(), "a JSON object"),
    ];
    match types.into_iter().find(|(json_type, ..)| field.may_be(json_type)) {
        Some((_, false, wanted)) if !(value.is_null() && field.may_be("null")) => {
            Err(Error::invalid(format!("`{}` must be {wanted}", field.name)))
        }
        _ => Ok(()),
    }
}
