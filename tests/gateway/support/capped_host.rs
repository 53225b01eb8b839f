//! A mock Blossom server with an incomplete list of blobs, for the tests of replicas.

use std::sync::Arc;

use axum::{
    Json, Router,
    body::Bytes,
    extract::{Path, State},
    http::StatusCode,
    routing::{get, put},
};
use indexmap::IndexMap;
use parking_lot::Mutex;
use serde_json::{Value, json};

use super::sha256;

/// A Blossom server whose `/list` route ignores `cursor` and `limit`, and returns at most a fixed
/// number of blobs. Servers that are built on the khatru framework behave like this.
pub struct CappedHost {
    pub url: String,
    pub state: Arc<Mutex<HostState>>,
}

#[derive(Clone, Copy)]
pub enum ListOrder {
    NewestFirst,
    OldestFirst,
    NoList,
}

pub struct HostState {
    pub blobs: IndexMap<String, Bytes>,
    order: ListOrder,
    cap: usize,
    /// If this is set, the server answers each delete with this status, and keeps the blob.
    pub instead_of_deleting: Option<u16>,
}

type Shared = State<Arc<Mutex<HostState>>>;

fn descriptor((hash, bytes): (&String, &Bytes)) -> Value {
    json!({ "sha256": hash, "size": bytes.len() })
}

async fn upload(State(host): Shared, bytes: Bytes) -> Json<Value> {
    let hash = sha256(&bytes);
    let reply = descriptor((&hash, &bytes));
    host.lock().blobs.insert(hash, bytes);
    Json(reply)
}

async fn list(State(host): Shared) -> Result<Json<Vec<Value>>, StatusCode> {
    let host = host.lock();
    let all = host.blobs.iter().map(descriptor);
    match host.order {
        ListOrder::NewestFirst => Ok(Json(all.rev().take(host.cap).collect())),
        ListOrder::OldestFirst => Ok(Json(all.take(host.cap).collect())),
        ListOrder::NoList => Err(StatusCode::NOT_FOUND),
    }
}

async fn download(State(host): Shared, Path(hash): Path<String>) -> Result<Bytes, StatusCode> {
    host.lock().blobs.get(&hash).cloned().ok_or(StatusCode::NOT_FOUND)
}

async fn delete(State(host): Shared, Path(hash): Path<String>) -> StatusCode {
    let mut host = host.lock();
    if host.instead_of_deleting.is_none() {
        host.blobs.shift_remove(&hash);
    }
    StatusCode::from_u16(host.instead_of_deleting.unwrap_or(200)).unwrap()
}

impl CappedHost {
    pub fn start(order: ListOrder, cap: usize) -> Self {
        let state = Arc::new(Mutex::new(HostState {
            blobs: IndexMap::new(),
            order,
            cap,
            instead_of_deleting: None,
        }));
        let router = Router::new()
            .route("/upload", put(upload))
            .route("/list/{key}", get(list))
            .route("/{hash}", get(download).delete(delete))
            .with_state(Arc::clone(&state));
        let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
        let url = format!("http://{}", listener.local_addr().unwrap());
        listener.set_nonblocking(true).unwrap();
        // The server has a separate thread, so that it answers while a test blocks on a command.
        std::thread::spawn(move || {
            let serving = async {
                axum::serve(tokio::net::TcpListener::from_std(listener).unwrap(), router).await
            };
            tokio::runtime::Builder::new_current_thread()
                .enable_all()
                .build()
                .unwrap()
                .block_on(serving)
        });
        Self { url, state }
    }
}
