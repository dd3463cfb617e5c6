//! The schemas of results: derived from their types, and then made to hold for later releases too.

use bayou::call::op::Told;
use bayou::{Entry, EntryKind, Error, Receipt, WarningKind};
use schemars::generate::SchemaSettings;
use schemars::transform::RecursiveTransform;
use schemars::{JsonSchema, Schema, SchemaGenerator};
use serde_json::{Map, Value, json};

use super::routes::Route;

pub struct Schemas(SchemaGenerator);

impl Schemas {
    pub fn new() -> Self {
        let settings = SchemaSettings::draft2020_12()
            .for_serialize()
            .with(|it| it.definitions_path = "/components/schemas".into())
            .with_transform(RecursiveTransform(list_names))
            .with_transform(RecursiveTransform(describe_for_json));
        let mut generator = settings.into_generator();
        generator.subschema_for::<Error>();
        Self(generator)
    }

    /// A reference to the schema of each of the route's results.
    pub fn result_of(&mut self, route: &Route) -> Value {
        route.result_schema(&mut self.0)
    }

    /// `components` has the schema of a write, whose JSON no Rust type mirrors.
    pub fn add_to(mut self, components: &mut Value) {
        for (name, schema) in self.0.take_definitions(true) {
            components[name] = schema;
        }
        for name in [EntryKind::schema_name(), WarningKind::schema_name()] {
            allow_new_names(&mut components[&*name]);
        }
        let write = components["Write"]["properties"].clone();
        add_write(&mut components[&*Entry::schema_name()], &write);
        let receipt = components[&*Receipt::schema_name()].clone();
        join_events(&mut components[&*Told::schema_name()], &receipt);
    }
}

/// Turns a choice between constants into an `enum`, which more tools understand.
fn list_names(schema: &mut Schema) {
    let Some(Value::Array(choices)) = schema.get("oneOf") else { return };
    let names: Option<Vec<Value>> = choices.iter().map(|it| it.get("const").cloned()).collect();
    if let Some(names) = names {
        schema.remove("oneOf");
        schema.insert("type".into(), "string".into());
        schema.insert("enum".into(), names.into());
    }
}

/// Takes the Rust out of a doc comment.
fn describe_for_json(schema: &mut Schema) {
    if let Some(Value::String(text)) = schema.get_mut("description") {
        *text = text.replace("`None`", "null").replace("[`", "`").replace("`]", "`");
    }
}

/// A client is to ignore a kind that it does not know, so its validator must not refuse one.
fn allow_new_names(schema: &mut Value) {
    if let Some(names) = schema.as_object_mut().and_then(|schema| schema.remove("enum")) {
        schema["examples"] = names;
    }
}

/// An entry has a write's fields among its own.
fn add_write(entry: &mut Value, write: &Value) {
    for (name, schema) in write.as_object().into_iter().flatten() {
        entry["properties"][name] = schema.clone();
    }
    if let Some(required) = entry["required"].as_array_mut() {
        required.push("update".into());
    }
}

/// Makes one object of all kinds of event, which an event of a new kind fits as well.
fn join_events(event: &mut Value, receipt: &Value) {
    let (mut names, mut fields) = (Vec::new(), Map::new());
    for kind in choices(event) {
        let name = kind["properties"]["event"]["const"].as_str().unwrap_or_default();
        // The one kind that refers to another type is a write's, which has a receipt's fields.
        let own = if kind.get("$ref").is_some() { receipt } else { kind };
        for (field, schema) in own["properties"].as_object().into_iter().flatten() {
            let about =
                format!("For {name}: {}", schema["description"].as_str().unwrap_or_default());
            let joined = fields.entry(field).or_insert_with(|| schema.clone());
            joined["description"] = match joined["description"].as_str() {
                Some(earlier) if joined != schema => format!("{earlier} {about}").into(),
                _ => about.into(),
            };
        }
        names.push(name);
    }
    let about = "Its kind, which says what other fields it has.";
    fields
        .insert("event".into(), json!({"type": "string", "examples": names, "description": about}));
    *event = json!({
        "type": "object",
        "description": event["description"],
        "required": ["event"],
        "properties": fields,
    });
}

/// The alternatives of a schema, however deep they nest.
fn choices(schema: &Value) -> Vec<&Value> {
    match schema["oneOf"].as_array().or(schema["anyOf"].as_array()) {
        Some(all) => all.iter().flat_map(choices).collect(),
        None => vec![schema],
    }
}
