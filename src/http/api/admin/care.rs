//! Work on the whole store. It can take hours, so most of it is told as it goes, one JSON object to a line.

use std::{convert::Infallible, sync::Arc, time::Duration};

use axum::{
    body::Body,
    http::{HeaderName, StatusCode, header, request::Parts},
    response::{IntoResponse, Response},
};
use futures_util::stream;
use serde::{Deserialize, Serialize};
use serde_json::json;
use tokio::sync::mpsc;
use utoipa::ToSchema;

use super::admin;
use crate::{
    http::{
        State,
        error::{ApiError, Result},
    },
    library::{self, Check},
};

/// A blank line this often keeps a proxy from giving up, and shows that a client has.
const HEARTBEAT: Duration = Duration::from_secs(5);

/// Reads every stored piece, and with `repair` mends what it can.
#[utoipa::path(post, path = "/api/admin/check", security(("nostr" = [])), request_body = Option<Check>,
    responses((status = OK, description = "Lines whose `event` is `progress`, `catalog` or `damaged`, and last `done` or `error`")))]
pub async fn check(gateway: State, request: Parts, body: Body) -> Result<Response> {
    let (admin, caller) = admin(&gateway, &request).await?;
    let (check, library): (Check, _) =
        (caller.options(&gateway, body).await?, Arc::clone(&gateway.library));
    if check.repair {
        library.log_action(admin, "repair", "").await?;
    }
    Ok(lines(|sender| async move { library.check(check, sender).await }))
}

#[derive(Default, Deserialize, ToSchema)]
#[serde(deny_unknown_fields, default)]
struct Expire {
    /// Only list them. `retention.dry_run` makes every run a dry one.
    dry_run: bool,
}

/// Applies the retention rules now.
#[utoipa::path(post, path = "/api/admin/expire", security(("nostr" = [])), request_body = Option<Expire>,
    responses((status = OK, description = "Lines whose `event` is `expired`, and last `done` or `error`")))]
pub async fn expire(gateway: State, request: Parts, body: Body) -> Result<Response> {
    let (admin, caller) = admin(&gateway, &request).await?;
    let (Expire { dry_run }, library) =
        (caller.options(&gateway, body).await?, Arc::clone(&gateway.library));
    if !dry_run {
        library.log_action(admin, "expire", "").await?;
    }
    Ok(lines(|sender| async move { library.expire(dry_run, sender).await }))
}

/// Starts an audit of the replicas. Health has none `waiting` when it is over and all is mended.
#[utoipa::path(post, path = "/api/admin/audit", security(("nostr" = [])),
    responses((status = ACCEPTED, description = "It starts within seconds")))]
pub async fn audit(gateway: State, request: Parts) -> Result<StatusCode> {
    let (admin, _) = admin(&gateway, &request).await?;
    let none = || ApiError::not_found("this gateway keeps no replicas; see replicas.servers");
    gateway.library.replicas.as_ref().ok_or_else(none)?.ask_for_audit().await?;
    gateway.library.log_action(admin, "audit", "").await?;
    Ok(StatusCode::ACCEPTED)
}

fn lines<T, F>(work: impl FnOnce(mpsc::Sender<T>) -> F) -> Response
where
    T: Serialize + Send + 'static,
    F: Future<Output = library::Result<()>> + Send + 'static,
{
    let (sender, receiver) = mpsc::channel(16);
    let working = tokio::spawn(work(sender));
    let lines = stream::unfold(Some((receiver, working)), |state| async move {
        let (mut receiver, working) = state?;
        let (line, state) = match tokio::time::timeout(HEARTBEAT, receiver.recv()).await {
            Ok(Some(event)) => (json!(event).to_string(), Some((receiver, working))),
            Err(_) => (String::new(), Some((receiver, working))),
            Ok(None) => (
                json!({ "event": "error", "message": working.await.ok()?.err()?.to_string() })
                    .to_string(),
                None,
            ),
        };
        Some((Ok::<_, Infallible>(line + "\n"), state))
    });
    let headers = [
        (header::CONTENT_TYPE, "application/x-ndjson"),
        (HeaderName::from_static("x-accel-buffering"), "no"),
    ];
    (headers, Body::from_stream(lines)).into_response()
}
