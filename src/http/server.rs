//! Accepts connections, and drains them at shutdown. Idle connections, and clients that open many
//! connections, cannot use up the connection limit.

use std::{
    convert::Infallible,
    net::IpAddr,
    pin::pin,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use futures_util::FutureExt;
use hyper::{
    Request,
    body::{Body, Incoming},
    header,
    server::conn::http1,
    service::service_fn,
};
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::{net::TcpListener, sync::Semaphore, time::timeout};
use tokio_util::{sync::CancellationToken, task::TaskTracker};

use super::{
    Gateway,
    front::RequestHandler,
    socket::{ConnectionPermits, HttpSocket},
};
use crate::{config::Config, limits::PerIpLimiter};

/// The most bytes that a connection buffers in each direction. This also limits the size of a
/// request's head.
const MAX_BUFFER_BYTES: usize = 128 << 10;
/// How long a new connection waits for a permit before the open connections are asked to close.
const PERMIT_TIMEOUT: Duration = Duration::from_secs(1);
/// When connections are asked to close, a connection that has not sent its first request yet gets
/// this much more time.
const FIRST_REQUEST_GRACE: Duration = Duration::from_secs(1);

/// A connection whose last response is at most this size closes without lingering (see `socket`).
/// Such a response has been sent before unexpected input could reset the connection. This saves
/// lingering for every client of the tracker.
const SHORT_RESPONSE_BYTES: u64 = 1024;

/// Serves until `stop` is cancelled, and returns when all requests in progress have been answered.
pub async fn serve(listener: TcpListener, gateway: Gateway, stop: CancellationToken) {
    let mut limiter = ConnectionLimiter::new(&gateway.config, &stop);
    let idle_timeout = gateway.config.http.idle_timeout;
    let handler = Arc::new(RequestHandler::new(gateway));
    let connections = TaskTracker::new();
    let accept = async {
        loop {
            match listener.accept().await {
                Ok((stream, peer)) => {
                    let ip = peer.ip().to_canonical();
                    if let Some(permits) = limiter.admit(ip).await {
                        let socket = HttpSocket::new(stream, idle_timeout, permits);
                        connections.spawn(serve_connection(
                            socket,
                            ip,
                            Arc::clone(&handler),
                            limiter.drain.child_token(),
                        ));
                    }
                }
                Err(error) => {
                    tracing::warn!("cannot accept a connection: {error}");
                    tokio::time::sleep(Duration::from_millis(100)).await;
                }
            }
        }
    };
    stop.run_until_cancelled(accept).await;
    drop(listener);
    connections.close();
    connections.wait().await;
}

/// Limits the number of open connections, in total and for each IP address.
struct ConnectionLimiter {
    config: Config,
    permits: Arc<Semaphore>,
    per_ip: PerIpLimiter,
    stop: CancellationToken,
    /// Cancelling this token asks the connections that are open now to close after their current
    /// request.
    drain: CancellationToken,
}

impl ConnectionLimiter {
    fn new(config: &Config, stop: &CancellationToken) -> Self {
        let permits = Arc::new(Semaphore::new(config.http.max_connections));
        Self {
            config: config.clone(),
            permits,
            per_ip: PerIpLimiter::default(),
            stop: stop.clone(),
            drain: stop.child_token(),
        }
    }

    /// Waits for the permits of a new connection. Returns None if the IP address already has too
    /// many connections. That limit applies only while at least half of all permits are in use.
    async fn admit(&mut self, ip: IpAddr) -> Option<ConnectionPermits> {
        let Config { http, limits, .. } = &self.config;
        let is_scarce = limits.enabled
            && self.permits.available_permits() <= http.max_connections / 2
            && !http.trusted_proxies.iter().any(|proxy| proxy.contains(&ip));
        let ip_permit = self
            .per_ip
            .try_acquire(ip, if is_scarce { limits.connections_per_address } else { usize::MAX })?;
        loop {
            match timeout(PERMIT_TIMEOUT, Arc::clone(&self.permits).acquire_owned()).await {
                Ok(permit) => return Some((permit.ok()?, ip_permit)),
                Err(_) => std::mem::replace(&mut self.drain, self.stop.child_token()).cancel(),
            }
        }
    }
}

/// Whether the client will send nothing more: the request has no body, and asks to close the
/// connection.
fn is_last_request(request: &Request<Incoming>) -> bool {
    request.body().is_end_stream()
        && request.headers().get(header::CONNECTION).is_some_and(|option| option == "close")
}

async fn serve_connection(
    socket: HttpSocket,
    ip: IpAddr,
    handler: Arc<RequestHandler>,
    drain: CancellationToken,
) {
    let has_request = AtomicBool::new(false);
    let last_response = Arc::clone(&socket.last_response);
    let service = service_fn(|request| {
        has_request.store(true, Relaxed);
        let is_last = is_last_request(&request);
        let last_response = &last_response;
        Arc::clone(&handler).respond(request, ip).map(move |response| {
            let is_short = response
                .body()
                .size_hint()
                .upper()
                .is_some_and(|size| size <= SHORT_RESPONSE_BYTES);
            last_response.skip_linger.store(is_last && is_short, Relaxed);
            let has_content = response.headers().contains_key(header::ACCEPT_RANGES)
                || response.body().size_hint().exact().is_none();
            last_response.has_content.store(has_content, Relaxed);
            Ok::<_, Infallible>(response)
        })
    });
    let connection = http1::Builder::new()
        .timer(TokioTimer::new())
        .header_read_timeout(socket.idle_timeout())
        .max_buf_size(MAX_BUFFER_BYTES)
        .max_header_size(MAX_BUFFER_BYTES)
        .half_close(true)
        .serve_connection(TokioIo::new(socket), service)
        .with_upgrades();
    let mut connection = pin!(connection);
    let mut outcome = drain.run_until_cancelled(connection.as_mut()).await;
    if outcome.is_none() && !has_request.load(Relaxed) {
        outcome = timeout(FIRST_REQUEST_GRACE, connection.as_mut()).await.ok();
    }
    if outcome.is_none() && has_request.load(Relaxed) {
        connection.as_mut().graceful_shutdown();
        outcome = Some(connection.await);
    }
    if let Some(Err(error)) = outcome {
        tracing::debug!("a connection ended early: {error}");
    }
}
