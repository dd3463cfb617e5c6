//! The OpenAPI document: `base.json`, which has the shapes of results, plus a path for each route.

use std::sync::LazyLock;

use serde_json::{Map, Value, json};

use super::JSON;
use super::routes::{Field, Gives, Place, ROUTES, Reach, Route};

pub static DOCUMENT: LazyLock<String> = LazyLock::new(|| {
    let mut document: Value =
        serde_json::from_str(include_str!("base.json")).expect("base.json is JSON");
    document["info"]["version"] = env!("CARGO_PKG_VERSION").into();
    for route in ROUTES {
        let method = format!("{:?}", route.method).to_lowercase();
        document["paths"][route.path][method] = operation(route);
    }
    format!("{document:#}\n")
});

fn operation(route: &Route) -> Value {
    let (in_body, in_url): (Vec<_>, Vec<_>) =
        route.fields().into_iter().partition(|field| field.place == Place::Body);
    let mut parameters: Vec<Value> = in_url.iter().map(parameter).collect();
    let (status, mut success) = success(route.gives);
    let mut errors = vec!["400", "401", "403", "404", "default"];
    if matches!(route.reach, Reach::Read | Reach::Write) {
        parameters.extend(["Session", "Guarantees"].map(|name| component("parameters", name)));
        errors.extend(["409", "410"]);
        if !matches!(route.gives, Gives::Stream(_)) {
            success["headers"]["Bayou-Session"] = component("headers", "Session");
        }
    }
    let mut operation = json!({
        "operationId": route.name,
        "summary": route.description(),
        "parameters": parameters,
        "responses": {status: success},
    });
    if route.has_body() {
        let content = json!({JSON: {"schema": body(route, &in_body)}});
        operation["requestBody"] = json!({"required": true, "content": content});
        errors.push("413");
    }
    for status in errors {
        operation["responses"][status] = component("responses", status);
    }
    operation
}

fn parameter(field: &Field) -> Value {
    let mut parameter = json!({
        "name": field.name,
        "in": if field.place == Place::Path { "path" } else { "query" },
        "required": field.is_required,
        "description": description(field),
    });
    match ["string", "boolean", "integer"].into_iter().find(|plain| field.may_be(plain)) {
        Some("integer") => parameter["schema"] = json!({"type": "integer", "minimum": 0}),
        Some(plain) => parameter["schema"] = json!({"type": plain}),
        None => parameter["content"] = json!({JSON: {"schema": field.schema}}),
    }
    parameter
}

fn body(route: &Route, fields: &[Field]) -> Value {
    match route.name {
        "put" => return schema("Row"),
        "write" => return one_or_list("Write"),
        _ => {}
    }
    let property = |field: &Field| {
        let mut schema = field.schema.clone();
        schema["description"] = description(field).into();
        (field.name.to_owned(), schema)
    };
    let required = fields.iter().filter(|field| field.is_required).map(|field| field.name);
    json!({
        "type": "object",
        "properties": fields.iter().map(property).collect::<Map<_, _>>(),
        "required": required.collect::<Vec<_>>(),
        "additionalProperties": false,
    })
}

fn success(gives: Gives) -> (&'static str, Value) {
    let (description, media_type, schema) = match gives {
        Gives::Nothing => return ("204", json!({"description": "Done."})),
        Gives::One(name) => ("The result.", JSON, schema(name)),
        Gives::List(name) => ("The results, each on a line of its own.", JSON, list(name)),
        Gives::Receipts => {
            ("A receipt for a write, or a list of them for a list.", JSON, one_or_list("Receipt"))
        }
        Gives::Stream(name) => (
            "Server-sent events, whose `data` has this schema. One named `error` ends the stream, \
             and holds an Error.",
            "text/event-stream",
            schema(name),
        ),
    };
    ("200", json!({"description": description, "content": {media_type: {"schema": schema}}}))
}

fn description(field: &Field) -> &'static str {
    match field.name {
        "address" => "The other node, as host:port or a multiaddr.",
        "all" => "Takes all that qualify, in place of `ids`.",
        "certificate" => "A certificate chain in PEM form.",
        "columns" => "The index's columns, in order.",
        "device" => "A device's id.",
        "id" => "A write's id, from its receipt.",
        "ids" => "The ids of writes in the list of conflicts.",
        "key" => "The row's key.",
        "last" => "Gives only this many, from the end.",
        "level" => "The level to start at. The default is the newest.",
        "name" => "Its name.",
        "params" => "A value for each `?` in the query.",
        "quiet" => "Leaves out the events for single writes.",
        "revocation" => "A revocation that was made elsewhere, in PEM form.",
        "source" => "The procedure, in Rhai.",
        "sql" => "A SELECT on one table.",
        "table" => "The table's name.",
        "ticket" => "A ticket from an invitation.",
        "valid_for" => "How long the ticket lasts, such as `10m`. The default is an hour.",
        "wait" => "Answers once the write is committed.",
        _ => field.schema["description"].as_str().unwrap_or_default(),
    }
}

fn one_or_list(name: &str) -> Value {
    json!({"oneOf": [schema(name), list(name)]})
}

fn list(name: &str) -> Value {
    json!({"type": "array", "items": schema(name)})
}

fn schema(name: &str) -> Value {
    component("schemas", name)
}

fn component(section: &str, name: &str) -> Value {
    json!({"$ref": format!("#/components/{section}/{name}")})
}
