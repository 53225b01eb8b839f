//! The tracker's routes. `swarm::tracker` speaks the protocols; this carries their bytes.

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
        websocket::{MAX_MESSAGE, WebTorrentSession},
    },
};

/// Often enough to keep a proxy from closing a quiet socket.
const PING_INTERVAL: Duration = Duration::from_secs(30);
const MAX_SILENCE: Duration = Duration::from_secs(150);

/// A tracker's refusal is a 200 too: clients show the reason only then.
fn bencoded(body: Vec<u8>) -> Response {
    ([(header::CONTENT_TYPE, "text/plain"), (header::CACHE_CONTROL, "no-store")], body)
        .into_response()
}

/// The HTTP tracker (BEP-3), or with an upgrade the WebSocket one.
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

/// The counts of the swarms that are named (BEP-48).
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
    let upgrade = upgrade.map_err(|refusal| ApiError::bad_request(refusal.body_text()))?;
    let place = Arc::clone(&gateway.websockets)
        .try_acquire_owned()
        .map_err(|_| ApiError::unavailable("too many WebSockets are open; try again later"))?;
    let ip = ClientAddress::of(&request).ip;
    let upgrade =
        upgrade.max_message_size(MAX_MESSAGE).max_frame_size(MAX_MESSAGE).read_buffer_size(4 << 10);
    Ok(upgrade.write_buffer_size(0).max_write_buffer_size(2 * MAX_MESSAGE).on_upgrade(
        async move |socket| {
            relay(socket, &gateway, ip).await;
            drop(place);
        },
    ))
}

async fn relay(mut socket: WebSocket, gateway: &Gateway, ip: IpAddr) {
    let (mut session, mut relayed) = WebTorrentSession::new(Arc::clone(&gateway.swarm.tracker), ip);
    let mut subscriber = ChannelSubscriber::new(Arc::clone(&gateway.discovery.channels));
    let mut pings = interval_at(Instant::now() + PING_INTERVAL, PING_INTERVAL);
    let mut heard = Instant::now();
    loop {
        let outgoing = tokio::select! {
            incoming = socket.recv() => {
                heard = Instant::now();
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
                if heard.elapsed() > MAX_SILENCE {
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
