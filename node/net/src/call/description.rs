//! A request's declaration as data, from which the HTTP server makes its routes and its document.

use schemars::{JsonSchema, Schema, SchemaGenerator};

use super::declare::Declared;
use super::results::Count;
use super::route::Route;
use super::target::{Reach, Target};

/// What is declared of one request.
#[derive(Clone, Copy)]
pub struct Description {
    /// Its `op`.
    pub name: &'static str,
    /// Its routes.
    pub routes: &'static [Route],
    /// What it works on.
    pub reach: Reach,
    /// How many results it gives.
    pub count: Count,
    /// The schema of its fields.
    pub fields: fn(&mut SchemaGenerator) -> Schema,
    /// The schema of each result.
    pub result: fn(&mut SchemaGenerator) -> Schema,
}

impl Description {
    pub(super) fn of<R: Declared<Result: JsonSchema> + JsonSchema>(name: &'static str) -> Self {
        Self {
            name,
            routes: R::ROUTES,
            reach: R::On::REACH,
            count: R::COUNT,
            fields: SchemaGenerator::subschema_for::<R>,
            result: SchemaGenerator::subschema_for::<R::Result>,
        }
    }
}
