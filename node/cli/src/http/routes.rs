//! The routes that the requests declare. The router, the reading of requests and the OpenAPI document
//! all come from here.

use std::sync::LazyLock;

use axum::routing::MethodFilter;
use bayou::call::route::{self, Form, InSession, Method};
use bayou::call::{Count, Description, Operation, Reach, Scope, op};
use schemars::generate::SchemaSettings;
use schemars::{Schema, SchemaGenerator};
use serde_json::Value;

pub const SESSION_HEADER: &str = "bayou-session";
pub const GUARANTEES_HEADER: &str = "bayou-guarantees";

pub static ROUTES: LazyLock<Vec<Route>> = LazyLock::new(|| {
    let routes_of =
        |request: Description| request.routes.iter().map(move |it| Route::new(request, *it));
    Operation::descriptions().into_iter().flat_map(routes_of).collect()
});

pub struct Route {
    request: Description,
    declared: route::Route,
    about: String,
    /// The request's, and then the scope's.
    fields: Vec<Field>,
}

/// Something that a request may say.
pub struct Field {
    pub name: String,
    pub schema: Value,
    pub place: Place,
    pub is_required: bool,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Place {
    Path,
    Query,
    Body,
}

impl Route {
    fn new(request: Description, declared: route::Route) -> Self {
        let schema = inlined(match declared.form {
            Form::Declared | Form::WithoutResults | Form::WriteOrList => request.fields,
            // Every method names a row alike.
            Form::PutRow | Form::DeleteRow => SchemaGenerator::subschema_for::<op::Get>,
        });
        let about = declared.about.or(schema["description"].as_str()).unwrap_or_default().into();
        let mut route = Self { request, declared, about, fields: Vec::new() };
        route.fields = route.own_fields(&schema).chain(route.scope_fields()).collect();
        route
    }

    /// The name by which the OpenAPI document knows it.
    pub fn id(&self) -> &'static str {
        match self.form() {
            Form::Declared | Form::WithoutResults | Form::WriteOrList => self.op(),
            Form::PutRow => "put",
            Form::DeleteRow => "delete",
        }
    }

    pub fn op(&self) -> &'static str {
        self.request.name
    }

    pub fn about(&self) -> &str {
        &self.about
    }

    pub fn method(&self) -> Method {
        self.declared.method
    }

    pub fn method_filter(&self) -> MethodFilter {
        match self.method() {
            Method::Get => MethodFilter::GET,
            Method::Put => MethodFilter::PUT,
            Method::Post => MethodFilter::POST,
            Method::Delete => MethodFilter::DELETE,
        }
    }

    pub fn path(&self) -> &'static str {
        self.declared.path
    }

    pub fn form(&self) -> Form {
        self.declared.form
    }

    pub fn has_body(&self) -> bool {
        matches!(self.method(), Method::Put | Method::Post)
    }

    pub fn takes_session(&self) -> bool {
        self.declared.in_session != InSession::Neither
    }

    pub fn fields(&self) -> &[Field] {
        &self.fields
    }

    /// How many results a response has, unless it answers a list of writes.
    pub fn count(&self) -> Count {
        match self.form() {
            Form::Declared => self.request.count,
            Form::WithoutResults => Count::Nothing,
            Form::WriteOrList | Form::PutRow | Form::DeleteRow => Count::One,
        }
    }

    pub fn result_schema(&self, generator: &mut SchemaGenerator) -> Value {
        (self.request.result)(generator).to_value()
    }

    fn own_fields(&self, schema: &Value) -> impl Iterator<Item = Field> {
        let required = schema["required"].as_array().map_or(&[][..], Vec::as_slice);
        let all = schema["properties"].as_object().into_iter().flatten();
        // A secret, such as a root key, does not belong on an unencrypted connection.
        all.filter(|(_, schema)| schema["writeOnly"] != true).map(|(name, schema)| Field {
            name: name.clone(),
            schema: schema.clone(),
            place: self.place_of(name),
            is_required: required.iter().any(|required| required == name),
        })
    }

    fn place_of(&self, field: &str) -> Place {
        if self.path().contains(&format!("{{{field}}}")) {
            Place::Path
        } else if self.has_body() {
            Place::Body
        } else {
            Place::Query
        }
    }

    fn scope_fields(&self) -> impl Iterator<Item = Field> + use<> {
        let (scope, reach) = (inlined(SchemaGenerator::subschema_for::<Scope>), self.request.reach);
        let fields = [
            ("collection", reach != Reach::Node),
            ("committed", self.declared.in_session == InSession::Reads),
            ("catch_up_ms", self.takes_session()),
            ("server", reach == Reach::CollectionOrServer),
        ];
        fields.into_iter().filter(|(_, is_taken)| *is_taken).map(move |(name, _)| Field {
            name: name.into(),
            schema: scope["properties"][name].clone(),
            place: Place::Query,
            is_required: false,
        })
    }
}

impl Field {
    /// Whether its schema allows this JSON type.
    pub fn may_be(&self, json_type: &str) -> bool {
        match &self.schema["type"] {
            Value::Array(types) => types.iter().any(|one| one == json_type),
            one => one == json_type,
        }
    }
}

/// A schema with no references in it.
fn inlined(schema: fn(&mut SchemaGenerator) -> Schema) -> Value {
    let settings = SchemaSettings::draft2020_12().with(|it| it.inline_subschemas = true);
    schema(&mut settings.into_generator()).to_value()
}
