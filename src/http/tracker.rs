//! The tracker's routes. `swarm::tracker` implements the protocols, and this module only passes
//! their messages to and from HTTP and WebSockets.

use std::{net::IpAddr, sync::Arc, time::Duration};

use axum::{
    extract::{
        FromRequestParts,
        ws::{Message, WebSocket, WebSocketUpgrade},
    },
    http::{header, request::Parts},
    response::{IntoResponse, Response},
};
use tokio::time::{Instant, interval_at};

use super::{
    Gateway, GatewayState,
    client_address::ClientAddress,
    error::{ApiError, Result},
};
use crate::{
    announce::channels::ChannelSubscriber,
    swarm::tracker::{
        http,
        websocket::{MAX_MESSAGE, WebSocketTrackerSession},
    },
};

/// Pings are sent this often, so that a proxy does not close an idle WebSocket.
const PING_INTERVAL: Duration = Duration::from_secs(30);
/// A WebSocket is closed when nothing has been received on it for this long.
const IDLE_TIMEOUT: Duration = Duration::from_secs(150);

/// Builds a tracker response. A failure also has status 200, because clients show the failure
/// reason only with that status.
fn bencoded(body: Vec<u8>) -> Response {
    ([(header::CONTENT_TYPE, "text/plain"), (header::CACHE_CONTROL, "no-store")], body)
        .into_response()
}

/// Announces to the HTTP tracker (BEP-3). An upgrade request connects to the WebSocket tracker.
#[utoipa::path(get, path = "/announce",
    responses((status = OK, description = "Peers or a failure reason, bencoded")))]
pub async fn announce(gateway: GatewayState, request: Parts) -> Result<Response> {
    if wants_websocket(&request) {
        return websocket(gateway, request).await;
    }
    let client = ClientAddress::of(&request);
    let query = request.uri.query().unwrap_or_default();
    Ok(bencoded(http::announce(&gateway.swarm.tracker, query, client.ip, client.is_certain).await))
}

/// Returns the peer counts of the swarms that the query names (BEP-48).
#[utoipa::path(get, path = "/scrape", responses((status = OK, description = "Bencoded")))]
pub async fn scrape(gateway: GatewayState, request: Parts) -> Response {
    bencoded(http::scrape(&gateway.swarm.tracker, request.uri.query().unwrap_or_default()).await)
}

pub fn wants_websocket(request: &Parts) -> bool {
    request
        .headers
        .get(header::UPGRADE)
        .is_some_and(|protocol| protocol.as_bytes().eq_ignore_ascii_case(b"websocket"))
}

pub async fn websocket(gateway: GatewayState, mut request: Parts) -> Result<Response> {
    let upgrade = WebSocketUpgrade::from_request_parts(&mut request, &()).await;
    let upgrade = upgrade.map_err(|rejection| ApiError::bad_request(rejection.body_text()))?;
    let permit = Arc::clone(&gateway.websocket_permits)
        .try_acquire_owned()
        .map_err(|_| ApiError::unavailable("too many WebSockets are open; try again later"))?;
    let ip = ClientAddress::of(&request).ip;
    let upgrade =
        upgrade.max_message_size(MAX_MESSAGE).max_frame_size(MAX_MESSAGE).read_buffer_size(4 << 10);
    Ok(upgrade.write_buffer_size(0).max_write_buffer_size(2 * MAX_MESSAGE).on_upgrade(
        async move |socket| {
            serve_websocket(socket, &gateway, ip).await;
            drop(permit);
        },
    ))
}

/// Serves one WebSocket until it closes. The socket carries both WebTorrent tracker messages and
/// channel subscriptions.
async fn serve_websocket(mut socket: WebSocket, gateway: &Gateway, ip: IpAddr) {
    let (mut session, mut relayed) =
        WebSocketTrackerSession::new(Arc::clone(&gateway.swarm.tracker), ip);
    let mut subscriber = ChannelSubscriber::new(Arc::clone(&gateway.discovery.channels));
    let mut pings = interval_at(Instant::now() + PING_INTERVAL, PING_INTERVAL);
    let mut last_received = Instant::now();
    loop {
        let outgoing = tokio::select! {
            incoming = socket.recv() => {
                last_received = Instant::now();
                match incoming {
                    Some(Ok(message @ (Message::Text(_) | Message::Binary(_)))) => {
                        let text = message.into_data();
                        let is_for_channels = ChannelSubscriber::is_for_channels(&text);
                        let reply = if is_for_channels { subscriber.handle(&text).await } else { session.handle(&text).await };
                        reply.map(Message::from)
                    }
                    Some(Ok(_)) => None,
                    Some(Err(_)) | None => return,
                }
            }
            Some(text) = relayed.recv() => Some(text.into()),
            Some(update) = subscriber.next() => Some(Message::text(&*update)),
            _ = pings.tick() => {
                if last_received.elapsed() > IDLE_TIMEOUT {
                    return;
                }
                Some(Message::Ping(Default::default()))
            }
        };
        if let Some(message) = outgoing
            && socket.send(message).await.is_err()
        {
            return;
        }
    }
}
