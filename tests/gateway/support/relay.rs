//! A mock Nostr relay.

use std::sync::Arc;

use futures_util::{SinkExt, StreamExt};
use parking_lot::Mutex;
use serde_json::{Value, json};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{TcpListener, TcpStream},
    sync::broadcast,
};

use super::eventually;

/// A relay's response to an event: whether the relay accepted the event, and the reason. `None`
/// means that the relay does not respond.
pub type Answer = Option<(bool, &'static str)>;

/// A relay whose behaviour a test controls. The tests in `e2e/` use a real relay.
#[derive(Clone)]
pub struct TestRelay {
    pub url: String,
    pub state: Arc<Mutex<State>>,
    pushes: broadcast::Sender<Value>,
}

pub struct State {
    /// Decides the response to an event. Its argument is the number of events offered earlier.
    pub answer: fn(usize) -> Answer,
    pub needs_auth: bool,
    pub offered: Vec<Value>,
    pub stored: Vec<Value>,
    pub authenticated: Vec<Value>,
    pub live_requests: usize,
    /// If this is `Some(n)`, the relay closes the connection instead of answering the nth `REQ`
    /// from now. Requests with the subscription ID `lookup` are not counted.
    pub hang_up_at: Option<usize>,
    /// The relay closes the connection if a message has more bytes than this.
    pub max_message: usize,
    /// The `limitation` field of the relay's NIP-11 document.
    pub limitation: Value,
}

impl TestRelay {
    /// The maximum number of events that one request returns.
    const CAP: usize = 7;

    pub async fn start(answer: fn(usize) -> Answer) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let state = State {
            answer,
            needs_auth: false,
            offered: vec![],
            stored: vec![],
            authenticated: vec![],
            live_requests: 0,
            hang_up_at: None,
            max_message: usize::MAX,
            limitation: Value::Null,
        };
        let url = format!("ws://{}", listener.local_addr().unwrap());
        let relay =
            Self { url, state: Arc::new(Mutex::new(state)), pushes: broadcast::Sender::new(99) };
        let serving = relay.clone();
        tokio::spawn(async move {
            while let Ok((stream, _)) = listener.accept().await {
                tokio::spawn(serving.clone().serve(stream));
            }
        });
        relay
    }

    /// Starts a relay that accepts every event.
    pub async fn accepting() -> Self {
        Self::start(|_| Some((true, ""))).await
    }

    /// Formats the URLs of `relays` as a value for the `nostr.relays` setting.
    pub fn setting(relays: &[&Self]) -> String {
        json!(relays.iter().map(|relay| &relay.url).collect::<Vec<_>>()).to_string()
    }

    pub fn kinds(&self) -> Vec<u64> {
        self.state.lock().stored.iter().map(|event| event["kind"].as_u64().unwrap()).collect()
    }

    /// Waits until the relay has stored at least `count` events, and returns all of them.
    pub async fn events(&self, count: usize) -> Vec<Value> {
        eventually("the relay has the events", async || self.kinds().len() >= count).await;
        self.state.lock().stored.clone()
    }

    /// Waits for a subscriber, and then sends `event` to all subscribers. The event can be any JSON
    /// object, because the relay does not validate it.
    pub async fn push(&self, event: &str) {
        eventually("someone has subscribed", async || self.state.lock().live_requests > 0).await;
        self.pushes.send(serde_json::from_str(event).unwrap()).unwrap();
    }

    /// Closes all of the relay's connections.
    pub fn hang_up(&self) {
        self.pushes.send(Value::Null).unwrap();
    }

    fn should_hang_up(&self) -> bool {
        let left = &mut self.state.lock().hang_up_at;
        *left = left.and_then(|left| left.checked_sub(1));
        *left == Some(0)
    }

    async fn serve(self, mut stream: TcpStream) -> Option<()> {
        let mut head = [0; 1000];
        let length = stream.peek(&mut head).await.ok()?;
        if super::contains(&head[..length], b"application/nostr+json") {
            let document = json!({ "limitation": self.state.lock().limitation }).to_string();
            let head = format!("HTTP/1.1 200 OK\r\nContent-Length: {}\r\n\r\n", document.len());
            stream.read_exact(&mut vec![0; length]).await.ok()?;
            return stream.write_all((head + &document).as_bytes()).await.ok();
        }
        let mut socket = tokio_tungstenite::accept_async(stream).await.ok()?;
        let mut pushes = self.pushes.subscribe();
        let mut is_authenticated = !self.state.lock().needs_auth;
        loop {
            let replies = tokio::select! {
                message = socket.next() => {
                    let message = message?.ok()?.into_data();
                    if message.len() > self.state.lock().max_message {
                        return None;
                    }
                    let message: Value = serde_json::from_slice(&message).unwrap_or_default();
                    if message[0] == "REQ" && message[1] != "lookup" && self.should_hang_up() {
                        return None;
                    }
                    self.reply(message, &mut is_authenticated)
                }
                event = pushes.recv() => vec![json!(["EVENT", "live", event.ok().filter(Value::is_object)?])],
            };
            for reply in replies {
                socket.send(reply.to_string().into()).await.ok()?;
            }
        }
    }

    fn reply(&self, message: Value, is_authenticated: &mut bool) -> Vec<Value> {
        let state = &mut *self.state.lock();
        let [verb, first, second] = [0, 1, 2].map(|index| &message[index]);
        let challenge = json!(["AUTH", "a challenge"]);
        match verb.as_str().unwrap_or_default() {
            "AUTH" => {
                *is_authenticated = true;
                state.authenticated.push(first.clone());
                vec![json!(["OK", first["id"], true, ""])]
            }
            "EVENT" if !*is_authenticated => {
                vec![challenge, json!(["OK", first["id"], false, "auth-required: who is it?"])]
            }
            "REQ" if !*is_authenticated => {
                vec![challenge, json!(["CLOSED", first, "auth-required: who is it?"])]
            }
            "EVENT" => {
                let answer = (state.answer)(state.offered.len());
                state.offered.push(first.clone());
                state
                    .stored
                    .extend(answer.filter(|(accepted, _)| *accepted).map(|_| first.clone()));
                answer
                    .map(|(accepted, reason)| json!(["OK", first["id"], accepted, reason]))
                    .into_iter()
                    .collect()
            }
            "REQ" => {
                state.live_requests += usize::from(first == "live");
                let until = second["until"].as_u64().unwrap_or(u64::MAX);
                let is_wanted = |event: &&Value| {
                    second["authors"].as_array().is_some_and(|keys| keys.contains(&event["pubkey"]))
                        && second["kinds"].as_array().unwrap().contains(&event["kind"])
                        && event["created_at"].as_u64() <= Some(until)
                };
                let mut found: Vec<_> = state.stored.iter().filter(is_wanted).collect();
                found.sort_by_key(|event| std::cmp::Reverse(event["created_at"].as_u64()));
                found
                    .truncate(Self::CAP.min(second["limit"].as_u64().unwrap_or(u64::MAX) as usize));
                found
                    .into_iter()
                    .map(|event| json!(["EVENT", first, event]))
                    .chain([json!(["EOSE", first])])
                    .collect()
            }
            _ => vec![],
        }
    }
}

/// Returns the values of each of the event's tags that has this name.
pub fn tags(event: &Value, name: &str) -> Vec<Vec<String>> {
    let all: Vec<Vec<String>> = serde_json::from_value(event["tags"].clone()).unwrap();
    all.into_iter().filter(|tag| tag[0] == name).map(|tag| tag[1..].to_vec()).collect()
}
