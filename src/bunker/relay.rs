//! Forwards requests to a remote signer, and its responses back, over one relay.

use anyhow::{Result, bail};
use futures_util::{SinkExt, StreamExt};
use nostr::{
    ClientMessage, Event, EventBuilder, Filter, JsonUtil, Keys, Kind, RelayMessage, RelayUrl,
    SubscriptionId,
};
use tokio::sync::{mpsc, watch};
use tokio_tungstenite::tungstenite::Message;

use crate::fetch::websocket::ClientWebSocket;

/// Forwards messages until the sender of `request` is dropped. A relay that connects late sends
/// only the current request, and not the earlier ones.
pub async fn forward(
    mut socket: ClientWebSocket,
    url: &RelayUrl,
    keys: &Keys,
    mut request: watch::Receiver<Option<Event>>,
    answers: mpsc::Sender<Event>,
) -> Result<()> {
    let filter = Filter::new().kind(Kind::NostrConnect).pubkey(keys.public_key());
    let subscribe = ClientMessage::req(SubscriptionId::new("signer"), filter).as_json();
    socket.send(Message::text(&subscribe)).await?;
    request.mark_changed();
    let mut login = None;
    let mut awaits_auth = false;
    loop {
        let text = tokio::select! {
            changed = request.changed() => {
                if changed.is_err() {
                    return Ok(socket.close(None).await?);
                }
                let event = request.borrow_and_update().clone();
                if let Some(event) = event {
                    socket.send(Message::text(ClientMessage::event(event).as_json())).await?;
                }
                continue;
            }
            message = socket.next() => match message.transpose()? {
                Some(Message::Text(text)) => text,
                Some(_) => continue,
                None => bail!("it closed the connection"),
            },
        };
        match RelayMessage::from_json(text.as_bytes()) {
            Ok(RelayMessage::Event { event, .. }) if event.verify().is_ok() => {
                let _ = answers.send(event.into_owned()).await;
            }
            Ok(RelayMessage::Auth { challenge }) if login.is_none() => {
                let event = EventBuilder::auth(challenge, url.clone()).sign_with_keys(keys)?;
                login = Some(event.id);
                socket.send(Message::text(ClientMessage::auth(event).as_json())).await?;
            }
            Ok(RelayMessage::Ok { event_id, status: true, .. }) if login == Some(event_id) => {
                socket.send(Message::text(&subscribe)).await?;
                if std::mem::take(&mut awaits_auth) {
                    request.mark_changed();
                }
            }
            Ok(RelayMessage::Ok { status: false, message, .. })
                if message.starts_with("auth-required") =>
            {
                awaits_auth = true;
            }
            Ok(
                RelayMessage::Ok { status: false, message, .. }
                | RelayMessage::Closed { message, .. },
            ) if !["auth-required", "duplicate"].iter().any(|word| message.starts_with(word)) => {
                bail!("it says \"{message}\"")
            }
            _ => {}
        }
    }
}
