//! Accepts connections, and drains them at shutdown.

use std::{convert::Infallible, net::IpAddr, pin::pin, sync::Arc, time::Duration};

use hyper::{server::conn::http1, service::service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::{
    net::{TcpListener, TcpStream},
    sync::Semaphore,
};
use tokio_util::{sync::CancellationToken, task::TaskTracker};

use super::{Gateway, front::Front, socket::Socket};

/// The most that a connection buffers in each direction, and so the largest request head.
const BUFFER: usize = 128 << 10;

/// Serves until `stop`, and returns when the last request under way has been answered.
pub async fn serve(listener: TcpListener, gateway: Gateway, stop: CancellationToken) {
    let idle = gateway.idle_timeout();
    let slots = Arc::new(Semaphore::new(gateway.config.http.max_connections));
    let front = Arc::new(Front::new(gateway));
    let connections = TaskTracker::new();
    let accept = async {
        while let Ok(slot) = Arc::clone(&slots).acquire_owned().await {
            match listener.accept().await {
                Ok((stream, from)) => {
                    connections.spawn(converse(
                        Socket::new(nodelay(stream), idle, slot),
                        from.ip().to_canonical(),
                        Arc::clone(&front),
                        stop.child_token(),
                    ));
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

fn nodelay(stream: TcpStream) -> TcpStream {
    let _ = stream.set_nodelay(true);
    stream
}

async fn converse(socket: Socket, ip: IpAddr, front: Arc<Front>, stop: CancellationToken) {
    let service = service_fn(|request| {
        let response = Arc::clone(&front).respond(request, ip);
        async { Ok::<_, Infallible>(response.await) }
    });
    let connection = http1::Builder::new()
        .timer(TokioTimer::new())
        .header_read_timeout(socket.idle_timeout())
        .max_buf_size(BUFFER)
        .half_close(true)
        .serve_connection(TokioIo::new(socket), service)
        .with_upgrades();
    let mut connection = pin!(connection);
    let outcome = match stop.run_until_cancelled(connection.as_mut()).await {
        Some(outcome) => outcome,
        None => {
            connection.as_mut().graceful_shutdown();
            connection.await
        }
    };
    if let Err(error) = outcome {
        tracing::debug!("a connection ended early: {error}");
    }
}
