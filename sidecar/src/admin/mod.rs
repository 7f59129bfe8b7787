//! The admin server: probes, metrics and the status page. It changes nothing.

mod gauges;

use std::convert::Infallible;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use consensus::transport::Lobby;
use http_body_util::Full;
use hyper::body::Incoming;
use hyper::header::{AUTHORIZATION, HeaderName, HeaderValue};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Method, Request, Response, StatusCode};
use hyper_util::rt::{TokioIo, TokioTimer};
use serde::Serialize;
use sha2::{Digest, Sha256};
use tokio::net::TcpListener;
use tokio::sync::{Semaphore, watch};

use self::gauges::Gauges;
use crate::applier::Current;
use crate::engine::Legend;
use crate::listen::accept;
use crate::region::Region;
use crate::status::{Chart, Status};

const CONNECTIONS_MAX: usize = 64;
const HEADER_TIMEOUT: Duration = Duration::from_secs(10);
const TEXT: &str = "text/plain; version=0.0.4; charset=utf-8";
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; base-uri 'none'; \
    form-action 'none'; frame-ancestors 'none'";

pub struct Admin {
    region: Arc<Region>,
    /// Whoever shows it may see the values of keys.
    token: Option<String>,
    lives: watch::Receiver<Current>,
    gauges: Gauges,
    /// One chart is drawn at a time, however many look.
    easel: Arc<Semaphore>,
}

impl Admin {
    pub fn new(region: Arc<Region>, token: Option<String>, lives: watch::Receiver<Current>) -> Self {
        Self { gauges: Gauges::new(&region.metrics.registry), region, token, lives, easel: Semaphore::new(1).into() }
    }

    fn legends(&self) -> Vec<Legend> {
        let life = self.lives.borrow().clone();
        life.map(|life| life.database.legends()).unwrap_or_default()
    }
}

#[derive(Serialize)]
struct Page {
    #[serde(flatten)]
    status: Status,
    #[serde(flatten)]
    chart: Chart,
}

pub async fn serve(listener: TcpListener, admin: Admin) -> Infallible {
    let (mut lobby, admin) = (Lobby::new(CONNECTIONS_MAX), Arc::new(admin));
    loop {
        let (socket, address) = accept(&listener).await;
        let (mut place, admin) = (lobby.enter().await, admin.clone());
        tokio::spawn(async move {
            let service = service_fn(|request| respond(admin.clone(), request, address));
            let mut server = http1::Builder::new();
            // An open page must not keep a place from the probes.
            server.keep_alive(false).timer(TokioTimer::new()).header_read_timeout(HEADER_TIMEOUT);
            place.during(server.serve_connection(TokioIo::new(socket), service)).await;
        });
    }
}

async fn respond(
    admin: Arc<Admin>,
    request: Request<Incoming>,
    from: SocketAddr,
) -> Result<Response<Full<Bytes>>, Infallible> {
    let (region, ok) = (&admin.region, |kind, body: &'static str| (StatusCode::OK, kind, Bytes::from(body)));
    let (offered, is_known) = (request.headers().get(AUTHORIZATION), admin.knows(&request));
    let (status, kind, body) = match request.uri().path() {
        _ if !matches!(*request.method(), Method::GET | Method::HEAD) => {
            (StatusCode::METHOD_NOT_ALLOWED, TEXT, "only GET\n".into())
        }
        "/" => ok("text/html; charset=utf-8", include_str!("status.html")),
        "/status.css" => ok("text/css; charset=utf-8", include_str!("status.css")),
        "/status.js" => ok("text/javascript; charset=utf-8", include_str!("status.js")),
        "/status.json" if offered.is_some_and(|it| it.as_bytes().starts_with(b"Bearer ")) && !is_known => {
            (StatusCode::FORBIDDEN, TEXT, "that is not this sidecar's `admin_token`\n".into())
        }
        "/status.json" => {
            let query = form_urlencoded::parse(request.uri().query().unwrap_or_default().as_bytes());
            let wanted = query.filter(|(name, _)| name == "table").map(|(_, value)| value).next().unwrap_or_default();
            (StatusCode::OK, "application/json", admin.clone().page(wanted.into(), is_known).await.into())
        }
        "/metrics" => (StatusCode::OK, TEXT, admin.gauges.render(region).into()),
        // It answers only if the state machine does.
        "/live" => region.look(|_, _| ok(TEXT, "live\n")),
        "/ready" => match region.unreadiness(is_known || from.ip().to_canonical().is_loopback()) {
            None => ok(TEXT, "ready\n"),
            Some(reason) => (StatusCode::SERVICE_UNAVAILABLE, TEXT, format!("not ready: {reason}\n").into()),
        },
        _ => (StatusCode::NOT_FOUND, TEXT, "see /, /status.json, /metrics, /ready and /live\n".into()),
    };
    let mut response = Response::new(Full::from(body));
    *response.status_mut() = status;
    let headers = [
        ("content-type", kind),
        ("content-security-policy", POLICY),
        ("x-content-type-options", "nosniff"),
        ("cache-control", "no-store"),
    ];
    response
        .headers_mut()
        .extend(headers.map(|(name, value)| (HeaderName::from_static(name), HeaderValue::from_static(value))));
    Ok(response)
}

impl Admin {
    /// Digests are compared, so that the time taken tells nothing of the token.
    fn knows(&self, request: &Request<Incoming>) -> bool {
        let offered = request.headers().get(AUTHORIZATION).and_then(|it| it.as_bytes().strip_prefix(b"Bearer "));
        self.token
            .as_ref()
            .zip(offered)
            .is_some_and(|(token, offered)| Sha256::digest(token) == Sha256::digest(offered))
    }

    async fn page(self: Arc<Self>, wanted: String, shows_keys: bool) -> String {
        let turn = self.easel.clone().acquire_owned().await;
        let draw = move || {
            // The work goes on when its viewer has gone, and so must its turn.
            let _turn = turn;
            let chart = Chart::of(&self.region, self.legends(), &wanted, shows_keys);
            serde_json::to_string(&Page { status: Status::of(&self.region, shows_keys), chart }).unwrap_or_default()
        };
        tokio::task::spawn_blocking(draw).await.unwrap_or_default()
    }
}
