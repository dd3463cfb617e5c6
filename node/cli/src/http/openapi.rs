//! The OpenAPI document: `base.json`, plus a path for each route and a schema for each result.

use std::sync::LazyLock;

use bayou::call::Count;
use bayou::call::route::Form;
use serde_json::{Map, Value, json};

use super::JSON;
use super::routes::{Field, Place, ROUTES, Route};
use super::schemas::Schemas;

pub static DOCUMENT: LazyLock<String> = LazyLock::new(|| {
    let mut document: Value =
        serde_json::from_str(include_str!("base.json")).expect("base.json is JSON");
    document["info"]["version"] = env!("CARGO_PKG_VERSION").into();
    let mut schemas = Schemas::new();
    for route in ROUTES.iter() {
        let method = format!("{:?}", route.method()).to_lowercase();
        document["paths"][route.path()][method] = operation(route, schemas.result_of(route));
    }
    schemas.add_to(&mut document["components"]["schemas"]);
    format!("{document:#}\n")
});

fn operation(route: &Route, result: Value) -> Value {
    let (in_body, in_url): (Vec<_>, Vec<_>) =
        route.fields().iter().partition(|field| field.place == Place::Body);
    let mut parameters: Vec<Value> = in_url.into_iter().map(parameter).collect();
    let (status, mut success) = success(route, result);
    let mut errors = vec!["400", "401", "403", "404", "default"];
    if route.takes_session() {
        parameters.extend(["Session", "Guarantees"].map(|name| component("parameters", name)));
        errors.extend(["409", "410"]);
        if route.count() != Count::Stream {
            success["headers"]["Bayou-Session"] = component("headers", "Session");
        }
    }
    let mut operation = json!({
        "operationId": route.id(),
        "summary": route.about(),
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
        "description": field.schema["description"],
    });
    match ["string", "boolean", "integer"].into_iter().find(|plain| field.may_be(plain)) {
        Some("integer") => parameter["schema"] = json!({"type": "integer", "minimum": 0}),
        Some(plain) => parameter["schema"] = json!({"type": plain}),
        None => parameter["content"] = json!({JSON: {"schema": field.schema}}),
    }
    parameter
}

fn body(route: &Route, fields: &[&Field]) -> Value {
    match route.form() {
        Form::PutRow => component("schemas", "Row"),
        Form::WriteOrList => one_or_list(component("schemas", "Write")),
        Form::Declared | Form::WithoutResults | Form::DeleteRow => object(fields),
    }
}

fn object(fields: &[&Field]) -> Value {
    let property = |field: &&Field| (field.name.clone(), field.schema.clone());
    let required = fields.iter().filter(|field| field.is_required).map(|field| &field.name);
    json!({
        "type": "object",
        "properties": fields.iter().map(property).collect::<Map<_, _>>(),
        "required": required.collect::<Vec<_>>(),
        "additionalProperties": false,
    })
}

fn success(route: &Route, result: Value) -> (&'static str, Value) {
    let (description, media_type, schema) = match route.count() {
        _ if route.form() == Form::WriteOrList => {
            ("A receipt for a write, or a list of them for a list.", JSON, one_or_list(result))
        }
        Count::Nothing => return ("204", json!({"description": "Done."})),
        Count::One => ("The result.", JSON, result),
        Count::List => ("The results, each on a line of its own.", JSON, list(&result)),
        Count::Stream => (
            "Server-sent events, whose `data` has this schema. One named `error` ends the stream, \
             and holds an Error.",
            "text/event-stream",
            result,
        ),
    };
    ("200", json!({"description": description, "content": {media_type: {"schema": schema}}}))
}

fn one_or_list(schema: Value) -> Value {
    json!({"oneOf": [schema, list(&schema)]})
}

fn list(schema: &Value) -> Value {
    json!({"type": "array", "items": schema})
}

fn component(section: &str, name: &str) -> Value {
    json!({"$ref": format!("#/components/{section}/{name}")})
}
