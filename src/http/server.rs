//! Accepts connections, keeps idle and greedy clients from holding them all, and drains them at shutdown.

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
    socket::{Pass, Socket},
};
use crate::{config::Config, limits::PerIpLimiter};

/// The most that a connection buffers in each direction, and so the largest request head.
const BUFFER: usize = 128 << 10;
/// How long a new connection waits for a place before the idle ones are closed for it, and how long
/// one that has not finished a first request is then still given.
const PATIENCE: Duration = Duration::from_secs(1);

/// A reply this small has left by the time that stray input could reset its connection, so a tracker's
/// client is not lingered for.
const SHORT: u64 = 1024;

/// Serves until `stop`, and returns when the last request under way has been answered.
pub async fn serve(listener: TcpListener, gateway: Gateway, stop: CancellationToken) {
    let mut door = Door::new(&gateway.config, &stop);
    let (idle, front) = (gateway.config.http.idle_timeout, Arc::new(RequestHandler::new(gateway)));
    let connections = TaskTracker::new();
    let accept = async {
        loop {
            match listener.accept().await {
                Ok((stream, from)) => {
                    let ip = from.ip().to_canonical();
                    if let Some(pass) = door.admit(ip).await {
                        let socket = Socket::new(stream, idle, pass);
                        connections.spawn(converse(
                            socket,
                            ip,
                            Arc::clone(&front),
                            door.leave.child_token(),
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

struct Door {
    config: Config,
    places: Arc<Semaphore>,
    addresses: PerIpLimiter,
    stop: CancellationToken,
    /// Asks the connections that are open now to close after the request that they are on.
    leave: CancellationToken,
}

impl Door {
    fn new(config: &Config, stop: &CancellationToken) -> Self {
        let places = Arc::new(Semaphore::new(config.http.max_connections));
        Self {
            config: config.clone(),
            places,
            addresses: PerIpLimiter::default(),
            stop: stop.clone(),
            leave: stop.child_token(),
        }
    }

    /// None if the address has more than its share.
    async fn admit(&mut self, ip: IpAddr) -> Option<Pass> {
        let Config { http, limits, .. } = &self.config;
        let is_scarce = limits.enabled
            && self.places.available_permits() <= http.max_connections / 2
            && !http.trusted_proxies.iter().any(|proxy| proxy.contains(&ip));
        let own = self
            .addresses
            .try_acquire(ip, if is_scarce { limits.connections_per_address } else { usize::MAX })?;
        loop {
            match timeout(PATIENCE, Arc::clone(&self.places).acquire_owned()).await {
                Ok(place) => return Some((place.ok()?, own)),
                Err(_) => std::mem::replace(&mut self.leave, self.stop.child_token()).cancel(),
            }
        }
    }
}

fn is_last_input(request: &Request<Incoming>) -> bool {
    request.body().is_end_stream()
        && request.headers().get(header::CONNECTION).is_some_and(|option| option == "close")
}

async fn converse(
    socket: Socket,
    ip: IpAddr,
    front: Arc<RequestHandler>,
    leave: CancellationToken,
) {
    let has_asked = AtomicBool::new(false);
    let last_response = Arc::clone(&socket.last_response);
    let service = service_fn(|request| {
        has_asked.store(true, Relaxed);
        let is_last = is_last_input(&request);
        let last_response = &last_response;
        Arc::clone(&front).respond(request, ip).map(move |response| {
            let is_short = response.body().size_hint().upper().is_some_and(|size| size <= SHORT);
            last_response.has_finished.store(is_last && is_short, Relaxed);
            let has_content = response.headers().contains_key(header::ACCEPT_RANGES)
                || response.body().size_hint().exact().is_none();
            last_response.has_content.store(has_content, Relaxed);
            Ok::<_, Infallible>(response)
        })
    });
    let connection = http1::Builder::new()
        .timer(TokioTimer::new())
        .header_read_timeout(socket.idle_timeout())
        .max_buf_size(BUFFER)
        .max_header_size(BUFFER)
        .half_close(true)
        .serve_connection(TokioIo::new(socket), service)
        .with_upgrades();
    let mut connection = pin!(connection);
    let mut outcome = leave.run_until_cancelled(connection.as_mut()).await;
    if outcome.is_none() && !has_asked.load(Relaxed) {
        outcome = timeout(PATIENCE, connection.as_mut()).await.ok();
    }
    if outcome.is_none() && has_asked.load(Relaxed) {
        connection.as_mut().graceful_shutdown();
        outcome = Some(connection.await);
    }
    if let Some(Err(error)) = outcome {
        tracing::debug!("a connection ended early: {error}");
    }
}
