//! Tasks on the whole store: the integrity check, the retention rules and the replica audit. The
//! first two can take hours, so they report their progress as a stream of JSON objects, one per
//! line.

use std::{convert::Infallible, sync::Arc, time::Duration};

use axum::{
    body::Body,
    http::{HeaderName, StatusCode, header, request::Parts},
    response::{IntoResponse, Response},
};
use futures_util::stream;
use serde::{Serialize, de::DeserializeOwned};
use serde_json::json;
use tokio::sync::mpsc;

use super::auth::require_admin;
use crate::{
    api::{
        IntegrityCheckEvent, IntegrityCheckRequest, MaintenanceEvent, RetentionRunEvent,
        RetentionRunRequest,
    },
    http::{
        GatewayState,
        api::json::to_reply,
        error::{ApiError, Result},
    },
    library,
};

/// A blank line is sent after this long without an event. The blank line stops proxies from timing
/// out, and writing it reveals whether the client has disconnected.
const HEARTBEAT_INTERVAL: Duration = Duration::from_secs(5);

/// Verifies every stored piece. With `repair`, also repairs the pieces that have a good copy.
#[utoipa::path(post, path = "/api/admin/check", security(("nostr" = [])), request_body = Option<IntegrityCheckRequest>,
    responses((status = OK, description = "One event per line. Blank lines keep the connection open",
        body = IntegrityCheckEvent, content_type = "application/x-ndjson")))]
pub async fn check(gateway: GatewayState, request: Parts, body: Body) -> Result<Response> {
    let (admin, caller) = require_admin(&gateway, &request).await?;
    let IntegrityCheckRequest { repair, from } = caller.options(&gateway, body).await?;
    let check = library::IntegrityCheckOptions { repair, from };
    let library = Arc::clone(&gateway.library);
    if check.repair {
        library.moderation().log_action(admin, "repair", "").await?;
    }
    Ok(stream_events::<IntegrityCheckEvent, _, _>(|sender| async move {
        library.integrity().check(check, sender).await
    }))
}

/// Applies the retention rules now.
#[utoipa::path(post, path = "/api/admin/expire", security(("nostr" = [])), request_body = Option<RetentionRunRequest>,
    responses((status = OK, description = "One event per line. Blank lines keep the connection open",
        body = RetentionRunEvent, content_type = "application/x-ndjson")))]
pub async fn expire(gateway: GatewayState, request: Parts, body: Body) -> Result<Response> {
    let (admin, caller) = require_admin(&gateway, &request).await?;
    let RetentionRunRequest { dry_run } = caller.options(&gateway, body).await?;
    let library = Arc::clone(&gateway.library);
    if !dry_run {
        library.moderation().log_action(admin, "expire", "").await?;
    }
    Ok(stream_events::<RetentionRunEvent, _, _>(|sender| async move {
        library.retention().expire(dry_run, sender).await
    }))
}

/// Starts an audit of the replicas.
///
/// The audit and its repairs have finished when the `replicas` part of /api/health has `waiting` at
/// 0.
#[utoipa::path(post, path = "/api/admin/audit", security(("nostr" = [])),
    responses((status = ACCEPTED, description = "The audit starts within seconds")))]
pub async fn audit(gateway: GatewayState, request: Parts) -> Result<StatusCode> {
    let (admin, _) = require_admin(&gateway, &request).await?;
    if !gateway.library.replication().start_audit(admin).await? {
        return Err(ApiError::not_found("this gateway keeps no replicas; see replicas.servers"));
    }
    gateway.library.moderation().log_action(admin, "audit", "").await?;
    Ok(StatusCode::ACCEPTED)
}

/// Spawns `task`, and responds with one line of type `E` for each event that the task sends. If the
/// task fails, the last line has the error.
fn stream_events<E, T, F>(task: impl FnOnce(mpsc::Sender<T>) -> F) -> Response
where
    E: MaintenanceEvent + Serialize + DeserializeOwned,
    T: Serialize + Send + 'static,
    F: Future<Output = library::Result<()>> + Send + 'static,
{
    let (sender, receiver) = mpsc::channel(16);
    let running = tokio::spawn(task(sender));
    let lines = stream::unfold(Some((receiver, running)), |state| async move {
        let (mut receiver, running) = state?;
        let (line, state) = match tokio::time::timeout(HEARTBEAT_INTERVAL, receiver.recv()).await {
            Ok(Some(event)) => {
                let event = to_reply(event).unwrap_or_else(|error| E::failure(error.message));
                (json!(event).to_string(), Some((receiver, running)))
            }
            Err(_) => (String::new(), Some((receiver, running))),
            Ok(None) => {
                let error = running.await.ok()?.err()?;
                (json!(E::failure(error.to_string())).to_string(), None)
            }
        };
        Some((Ok::<_, Infallible>(line + "\n"), state))
    });
    let headers = [
        (header::CONTENT_TYPE, "application/x-ndjson"),
        (HeaderName::from_static("x-accel-buffering"), "no"),
    ];
    (headers, Body::from_stream(lines)).into_response()
}
