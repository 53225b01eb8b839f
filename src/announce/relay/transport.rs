//! Runs nostr-sdk over the gateway's own WebSocket client, which uses the system's root
//! certificates and the configured proxy.
//!
//! Messages for subscriptions are diverted before the SDK sees them. The SDK would drop a forged
//! event without reporting why, and would drop valid events when their reader falls behind.

use std::{fmt, time::Duration};

use async_wsocket::{ConnectionMode, Message};
use futures_util::{SinkExt, StreamExt, future};
use nostr::util::BoxedFuture;
use nostr_sdk::pool::transport::{
    error::TransportError,
    websocket::{WebSocketSink, WebSocketStream, WebSocketTransport},
};
use parking_lot::Mutex;
use tokio::sync::mpsc;
use tokio_tungstenite::tungstenite;
use url::Url;

use crate::fetch::websocket::ClientWebSocket;

/// A nostr-sdk transport that gives the SDK one WebSocket that is already open. It cannot
/// reconnect.
pub struct ConnectedWebSocketTransport {
    socket: Mutex<Option<ClientWebSocket>>,
    /// Where the `EVENT`, `EOSE` and `CLOSED` messages are diverted to.
    answers: Mutex<Option<mpsc::Sender<String>>>,
}

impl ConnectedWebSocketTransport {
    /// Returns the transport and a receiver of the diverted messages. The receiver closes when the
    /// connection ends.
    pub fn new(socket: ClientWebSocket) -> (Self, mpsc::Receiver<String>) {
        let (answers, receiver) = mpsc::channel(16);
        (Self { socket: Mutex::new(Some(socket)), answers: Mutex::new(Some(answers)) }, receiver)
    }
}

impl fmt::Debug for ConnectedWebSocketTransport {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Transport")
    }
}

fn is_subscription_message(text: &str) -> bool {
    let kind = text.trim_start_matches(|c: char| c == '[' || c.is_whitespace());
    ["\"EVENT\"", "\"EOSE\"", "\"CLOSED\""].iter().any(|answer| kind.starts_with(answer))
}

impl WebSocketTransport for ConnectedWebSocketTransport {
    fn support_ping(&self) -> bool {
        true
    }

    fn connect<'a>(
        &'a self,
        _: &'a Url,
        _: &'a ConnectionMode,
        _: Duration,
    ) -> BoxedFuture<'a, Result<(WebSocketSink, WebSocketStream), TransportError>> {
        let taken = self.socket.lock().take().zip(self.answers.lock().take());
        let Some((socket, answers)) = taken else {
            return Box::pin(future::err(TransportError::backend(
                tungstenite::Error::AlreadyClosed,
            )));
        };
        let (sink, stream) = socket.split();
        let sink = sink.sink_map_err(TransportError::backend).with(|message| {
            future::ok(match message {
                Message::Text(text) => tungstenite::Message::text(text),
                Message::Binary(bytes) => tungstenite::Message::binary(bytes),
                Message::Ping(bytes) => tungstenite::Message::Ping(bytes.into()),
                Message::Pong(bytes) => tungstenite::Message::Pong(bytes.into()),
                Message::Close(_) => tungstenite::Message::Close(None),
            })
        });
        let stream = stream.filter_map(move |message| {
            let answers = answers.clone();
            async move {
                match message {
                    Ok(tungstenite::Message::Text(text)) if is_subscription_message(&text) => {
                        answers.send(text.to_string()).await.ok().and(None)
                    }
                    Ok(tungstenite::Message::Text(text)) => {
                        Some(Ok(Message::Text(text.to_string())))
                    }
                    Ok(tungstenite::Message::Pong(bytes)) => Some(Ok(Message::Pong(bytes.into()))),
                    Ok(_) => None,
                    Err(error) => Some(Err(TransportError::backend(error))),
                }
            }
        });
        Box::pin(future::ok((Box::new(sink) as WebSocketSink, Box::pin(stream) as WebSocketStream)))
    }
}
