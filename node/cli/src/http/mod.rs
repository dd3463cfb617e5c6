//! `bayou serve --http`: the JSON API and the inspector page. `docs/http.md` is the manual.

mod connection;
mod failure;
mod guard;
mod metrics;
mod openapi;
mod reply;
mod request;
mod routes;
mod schemas;
mod token;

use std::io::ErrorKind;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use axum::extract::{Request, State};
use axum::http::{StatusCode, header};
use axum::routing::{get, on};
use axum::{Router, middleware};
use bayou::{Error, Node, Result};
use tokio::net::TcpListener;
use tokio::sync::watch;
use tokio::task::JoinHandle;

use self::connection::{Activity, Listener};
use self::failure::Failure;
use self::routes::ROUTES;
use self::token::Token;

/// How long a server that stops waits for the requests under way.
const GRACE: Duration = Duration::from_secs(3);

const JSON: &str = "application/json";
const SCRIPT: &str = "text/javascript; charset=utf-8";
const OPENAPI_PATH: &str = "/openapi.json";
/// Path, media type and content. These and the OpenAPI document are all that needs no token.
const PUBLIC_FILES: [(&str, &str, &str); 8] = [
    ("/health", JSON, "{\"ok\":true}\n"),
    ("/", "text/html; charset=utf-8", include_str!("inspector/index.html")),
    ("/inspector/style.css", "text/css; charset=utf-8", include_str!("inspector/style.css")),
    ("/inspector/icon.svg", "image/svg+xml", include_str!("inspector/icon.svg")),
    ("/inspector/main.js", SCRIPT, include_str!("inspector/main.js")),
    ("/inspector/api.js", SCRIPT, include_str!("inspector/api.js")),
    ("/inspector/dom.js", SCRIPT, include_str!("inspector/dom.js")),
    ("/inspector/views.js", SCRIPT, include_str!("inspector/views.js")),
];

/// A running HTTP server.
pub struct Server {
    url: String,
    api: Arc<Api>,
    task: JoinHandle<std::io::Result<()>>,
}

/// What all requests share.
struct Api {
    node: Node,
    dir: PathBuf,
    token: Token,
    /// The host as `--http` gave it.
    host: String,
    turns: reply::Turns,
    responses: metrics::Responses,
    stopping: watch::Sender<bool>,
}

impl Server {
    /// Listens at `HOST:PORT`, and answers on the current runtime.
    pub async fn start(node: Node, dir: &Path, address: &str) -> Result<Self> {
        let listener = TcpListener::bind(address).await.map_err(|error| {
            match error.kind() {
                ErrorKind::InvalidInput => {
                    Error::invalid("expected HOST:PORT, such as 127.0.0.1:8754")
                }
                _ => Error::failed(error),
            }
            .at(format_args!("cannot serve HTTP at {address:?}"))
        })?;
        let bound = listener.local_addr()?;
        if !bound.ip().is_loopback() {
            tracing::warn!(%bound, "HTTP is open to the network, and is not encrypted");
        }
        let api = Arc::new(Api {
            node,
            dir: dir.into(),
            token: Token::load_or_make(dir)?,
            host: address.rsplit_once(':').map_or(address, |(host, _)| host).into(),
            turns: reply::Turns::default(),
            responses: metrics::Responses::default(),
            stopping: watch::Sender::new(false),
        });
        let service = router(&api).into_make_service_with_connect_info::<Activity>();
        let serving =
            axum::serve(Listener::new(listener), service).with_graceful_shutdown(api.stopped());
        Ok(Self { url: url_of(bound), api, task: tokio::spawn(serving.into_future()) })
    }

    pub fn url(&self) -> &str {
        &self.url
    }

    pub fn token(&self) -> &Token {
        &self.api.token
    }

    /// Ends the requests that wait for others, and lets the rest finish.
    pub async fn stop(self) {
        self.api.stopping.send_replace(true);
        // What is left by then ends with the process.
        let _ = tokio::time::timeout(GRACE, self.task).await;
    }
}

impl Api {
    fn stopped(&self) -> impl Future<Output = ()> + use<> {
        let mut stopping = self.stopping.subscribe();
        async move { drop(stopping.wait_for(|is_stopping| *is_stopping).await) }
    }
}

fn router(api: &Arc<Api>) -> Router {
    let document = || async { ([(header::CONTENT_TYPE, JSON)], openapi::DOCUMENT.as_str()) };
    let mut router =
        Router::new().route(OPENAPI_PATH, get(document)).route("/metrics", get(metrics::answer));
    for (path, media_type, content) in PUBLIC_FILES {
        let file = move || async move { ([(header::CONTENT_TYPE, media_type)], content) };
        router = router.route(path, get(file));
    }
    for route in ROUTES.iter() {
        let answer = move |State(api), request: Request| reply::answer(api, route, request);
        router = router.route(route.path(), on(route.method_filter(), answer));
    }
    router
        .fallback(async || {
            Failure::from(Error::not_found("there is no such route; /openapi.json lists them"))
        })
        .method_not_allowed_fallback(async || {
            let error = Error::invalid("this route takes only the methods in the Allow header");
            Failure::new(StatusCode::METHOD_NOT_ALLOWED, error)
        })
        .layer(middleware::from_fn_with_state(api.clone(), guard::guard))
        .with_state(api.clone())
}

fn is_public(path: &str) -> bool {
    path == OPENAPI_PATH || PUBLIC_FILES.iter().any(|(public, ..)| *public == path)
}

/// A browser will not open `0.0.0.0`, so every interface is shown as the loopback one.
fn url_of(mut bound: SocketAddr) -> String {
    if bound.ip().is_unspecified() {
        let is_v4 = bound.is_ipv4();
        bound.set_ip(if is_v4 { Ipv4Addr::LOCALHOST.into() } else { Ipv6Addr::LOCALHOST.into() });
    }
    format!("http://{bound}")
}
