//! The routes. The router, the reading of requests and the OpenAPI document all come from here.
//!
//! An operation that names a file, changes how the node listens, or moves the primary has no route.
//! Giving way moves the primary too: it is the other answer to a standoff, beside taking over.

use std::sync::LazyLock;

use axum::routing::MethodFilter;
use bayou::call::{Operation, Scope};
use schemars::JsonSchema;
use schemars::generate::SchemaSettings;
use serde_json::Value;

use self::Gives::{List, Nothing, One, Receipts, Stream};
use self::Method::{Delete, Get, Post, Put};
use self::Reach::{Collection, Node, Read, Write};

pub const SESSION_HEADER: &str = "bayou-session";
pub const GUARANTEES_HEADER: &str = "bayou-guarantees";

const ROW: &str = "/tables/{table}/rows/{key}";

pub static ROUTES: &[Route] = &[
    route(Get, ROW, "get", Read, One("Row")).about("One row."),
    route(Put, ROW, "put", Write, One("Receipt")).about("Replaces a row, or adds it."),
    route(Delete, ROW, "delete", Write, One("Receipt")).about("Removes a row, if it is there."),
    route(Get, "/tables", "tables", Read, List("Table")),
    route(Post, "/query", "query", Read, List("Row")),
    route(Get, "/watch", "watch", Read, Stream("Rows")),
    route(Get, "/events", "events", Collection, Stream("Event")),
    route(Post, "/writes", "write", Write, Receipts),
    route(Get, "/writes/{id}", "receipt", Collection, One("Receipt")),
    route(Get, "/log", "log", Read, List("Entry")),
    route(Get, "/conflicts", "conflicts", Read, List("Entry")),
    route(Delete, "/conflicts/{id}", "dismiss", Write, One("Receipt")),
    route(Post, "/dismissals", "dismiss_many", Write, List("Receipt")),
    route(Post, "/redos", "redo", Write, List("Receipt")),
    route(Get, "/procedures", "procedures", Read, List("Procedure")),
    route(Put, "/procedures/{name}", "add_procedure", Write, One("Receipt")),
    route(Delete, "/procedures/{name}", "remove_procedure", Write, One("Receipt")),
    route(Get, "/indexes", "indexes", Read, List("Index")),
    route(Post, "/indexes", "add_index", Write, One("Receipt")),
    route(Delete, "/indexes", "remove_index", Write, One("Receipt")),
    route(Get, "/status", "status", Collection, One("Status")),
    route(Post, "/sync", "sync", Collection, One("SyncReport")),
    route(Post, "/upgrade", "upgrade", Collection, One("Level")),
    route(Get, "/members", "members", Collection, List("Member")),
    route(Post, "/grants", "grant", Collection, One("Certificate")),
    route(Post, "/invitations", "invite", Collection, One("Ticket")),
    route(Post, "/revocations", "revoke", Collection, Nothing),
    route(Get, "/access/{device}", "access", Node, List("Access")),
    route(Get, "/device", "id", Node, One("Device")),
    route(Get, "/collections", "collections", Node, List("Membership")),
    route(Post, "/collections", "create", Node, One("Membership"))
        .about("Makes a collection, with this device as its primary."),
    route(Post, "/join", "join", Node, One("Membership")),
];

/// A root key does not belong on an unencrypted connection, and a missing row is simply a 404.
const WITHHELD_FIELDS: [&str; 2] = ["root_key", "optional"];

static OPERATIONS: LazyLock<Value> = LazyLock::new(schema_of::<Operation>);
static SCOPE: LazyLock<Value> = LazyLock::new(schema_of::<Scope>);

pub struct Route {
    pub method: Method,
    pub path: &'static str,
    /// The operation; or `put` or `delete`, which are short for a `write`.
    pub name: &'static str,
    pub reach: Reach,
    pub gives: Gives,
    /// In place of the operation's own description.
    about: Option<&'static str>,
}

#[derive(Clone, Copy, Debug)]
pub enum Method {
    Get,
    Put,
    Post,
    Delete,
}

/// What a route works on, which decides the fields of the scope that it takes.
#[derive(Clone, Copy, PartialEq)]
pub enum Reach {
    Node,
    Collection,
    Read,
    Write,
}

/// The form of a response, with the name of each result's schema in `base.json`.
#[derive(Clone, Copy)]
pub enum Gives {
    Nothing,
    One(&'static str),
    List(&'static str),
    Stream(&'static str),
    /// One for a write, and a list for a list.
    Receipts,
}

/// Something that a request may say.
pub struct Field {
    pub name: &'static str,
    pub schema: &'static Value,
    pub place: Place,
    pub is_required: bool,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Place {
    Path,
    Query,
    Body,
}

const fn route(
    method: Method,
    path: &'static str,
    name: &'static str,
    reach: Reach,
    gives: Gives,
) -> Route {
    Route { method, path, name, reach, gives, about: None }
}

impl Route {
    const fn about(self, about: &'static str) -> Self {
        Self { about: Some(about), ..self }
    }

    pub fn description(&self) -> &'static str {
        self.about.or_else(|| self.schema()["description"].as_str()).unwrap_or_default()
    }

    pub fn has_body(&self) -> bool {
        matches!(self.method, Put | Post)
    }

    /// The operation's fields, and then the scope's.
    pub fn fields(&self) -> Vec<Field> {
        let schema = self.schema();
        let own = schema["properties"].as_object().into_iter().flatten();
        let own =
            own.filter(|(name, _)| *name != "op" && !WITHHELD_FIELDS.contains(&name.as_str()));
        let required = schema["required"].as_array().map_or(&[][..], Vec::as_slice);
        let own = own.map(|(name, schema)| Field {
            name,
            schema,
            place: self.place_of(name),
            is_required: required.iter().any(|required| required == name),
        });
        let scope = self.scope().map(|name| Field {
            name,
            schema: &SCOPE["properties"][name],
            place: Place::Query,
            is_required: false,
        });
        own.chain(scope).collect()
    }

    fn place_of(&self, field: &str) -> Place {
        if self.path.contains(&format!("{{{field}}}")) {
            Place::Path
        } else if self.has_body() {
            Place::Body
        } else {
            Place::Query
        }
    }

    fn scope(&self) -> impl Iterator<Item = &'static str> {
        let fields: &[&str] = match self.reach {
            Node => &[],
            Collection => &["collection"],
            Read => &["collection", "committed", "catch_up_ms"],
            Write => &["collection", "catch_up_ms"],
        };
        let is_for_clients = self.path == ROW || ["query", "write", "receipt"].contains(&self.name);
        fields.iter().copied().chain(is_for_clients.then_some("server"))
    }

    /// Every method names a row as `get` does.
    fn schema(&self) -> &'static Value {
        let name = if self.path == ROW { "get" } else { self.name };
        let mut all = OPERATIONS["oneOf"].as_array().into_iter().flatten();
        all.find(|schema| schema["properties"]["op"]["const"] == name)
            .expect("each route names an operation")
    }
}

impl Method {
    pub fn filter(self) -> MethodFilter {
        match self {
            Get => MethodFilter::GET,
            Put => MethodFilter::PUT,
            Post => MethodFilter::POST,
            Delete => MethodFilter::DELETE,
        }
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

fn schema_of<T: JsonSchema>() -> Value {
    let settings = SchemaSettings::draft2020_12().with(|it| it.inline_subschemas = true);
    settings.into_generator().into_root_schema_for::<T>().to_value()
}
