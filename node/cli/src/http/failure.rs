//! Errors as HTTP responses.

use axum::http::{HeaderValue, StatusCode, header};
use axum::response::{IntoResponse, Response};
use bayou::call::Cause;
use bayou::{Error, ErrorKind};
use serde_json::json;

pub struct Failure {
    status: StatusCode,
    pub error: Error,
}

impl Failure {
    pub fn new(status: StatusCode, error: Error) -> Self {
        Self { status, error }
    }

    /// The same request may succeed later.
    pub fn unavailable(message: impl ToString) -> Self {
        Self::new(StatusCode::SERVICE_UNAVAILABLE, Error::failed(message))
    }

    pub fn json(&self) -> String {
        json!(self.error).to_string()
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        let status = match error.kind() {
            ErrorKind::Invalid => StatusCode::BAD_REQUEST,
            ErrorKind::Unauthorized => StatusCode::FORBIDDEN,
            ErrorKind::NotFound => StatusCode::NOT_FOUND,
            ErrorKind::Behind => StatusCode::CONFLICT,
            ErrorKind::Replaced => StatusCode::GONE,
            _ if error.known_cause() == Some(Cause::Stopped) => StatusCode::SERVICE_UNAVAILABLE,
            _ => StatusCode::INTERNAL_SERVER_ERROR,
        };
        Self { status, error }
    }
}

impl IntoResponse for Failure {
    fn into_response(self) -> Response {
        let mut response = (self.status, [(header::CONTENT_TYPE, super::JSON)], self.json() + "\n")
            .into_response();
        let (name, hint) = match self.status {
            StatusCode::UNAUTHORIZED => (header::WWW_AUTHENTICATE, "Bearer"),
            StatusCode::SERVICE_UNAVAILABLE => (header::RETRY_AFTER, "1"),
            _ => return response,
        };
        response.headers_mut().insert(name, HeaderValue::from_static(hint));
        response
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_request_while_the_node_is_suspended_is_told_to_try_again() {
        let dir = tempfile::tempdir().unwrap();
        let node = bayou::Node::open(&dir).unwrap();
        let rooms = node.create("rooms").await.unwrap();
        node.suspend();
        let read = rooms.get::<serde_json::Value>("t", "k").map(drop);
        for result in [read, rooms.put("t", "k", &json!({})).await.map(drop)] {
            let response = Failure::from(result.unwrap_err()).into_response();
            assert_eq!(response.status(), StatusCode::SERVICE_UNAVAILABLE);
            assert_eq!(response.headers()[header::RETRY_AFTER], "1");
        }
    }
}
