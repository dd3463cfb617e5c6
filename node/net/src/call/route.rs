//! How a request is reached over HTTP. The server and its OpenAPI document follow from these.
//!
//! A request that names a file, changes how the node listens, or moves the primary has no route.

/// One method on one path. A `{name}` in the path is the request's field of that name.
#[derive(Clone, Copy)]
pub struct Route {
    /// With `PUT` and `POST` the other fields are in the body, and otherwise in the query string.
    pub method: Method,
    /// The path.
    pub path: &'static str,
    /// What it does with a session.
    pub in_session: InSession,
    /// How it spells the request and the results.
    pub form: Form,
    /// In place of the request's own description.
    pub about: Option<&'static str>,
}

/// An HTTP method.
#[derive(Clone, Copy, Debug)]
#[allow(missing_docs, reason = "HTTP names them")]
pub enum Method {
    Get,
    Put,
    Post,
    Delete,
}

/// What a route does with a session, which decides the headers and the fields of the scope that it takes.
#[derive(Clone, Copy, PartialEq)]
pub enum InSession {
    /// It reads a view of the data.
    Reads,
    /// It makes writes.
    Writes,
    /// It has no use for a session.
    Neither,
}

/// How a route spells its request and results.
#[derive(Clone, Copy, PartialEq)]
pub enum Form {
    /// As the request is declared.
    Declared,
    /// With the declared fields, and no results.
    WithoutResults,
    /// The body is one write, which gets one receipt, or a list, which gets a list.
    WriteOrList,
    /// One write, which puts the body in the row that the path names.
    PutRow,
    /// One write, which deletes the row that the path names.
    DeleteRow,
}

impl Route {
    pub(super) const fn new(method: Method, path: &'static str, in_session: InSession) -> Self {
        Self { method, path, in_session, form: Form::Declared, about: None }
    }

    pub(super) const fn form(self, form: Form) -> Self {
        Self { form, ..self }
    }

    pub(super) const fn about(self, about: &'static str) -> Self {
        Self { about: Some(about), ..self }
    }
}
