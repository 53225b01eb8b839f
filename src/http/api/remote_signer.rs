//! /api/session/remote: signing in through a remote signer. The gateway talks to the signer in the
//! background, and the browser asks how that is going.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use axum::{
    Json,
    body::Body,
    http::{StatusCode, header::SET_COOKIE, request::Parts},
    response::{IntoResponse, Response},
};
use nostr::PublicKey;
use parking_lot::Mutex;
use serde::Deserialize;
use serde_json::{Value, json};
use tokio::sync::Semaphore;
use url::Url;
use utoipa::ToSchema;

use super::SMALL_BODY;
use crate::{
    bunker::{Address, Conversation},
    content::Secret,
    http::{
        State,
        auth::Tickets,
        body,
        client_address::ClientAddress,
        error::{ApiError, Result},
        qr,
    },
    limits::Crowd,
};

const AT_ONCE: usize = 64;
const TIME_LIMIT: Duration = Duration::from_secs(300);
/// A phone stops a page while its user is in their signer app.
const MAX_ABSENCE: Duration = Duration::from_secs(120);

pub struct RemoteSignIns {
    attempts: Tickets<Arc<Mutex<Attempt>>>,
    places: Arc<Semaphore>,
    addresses: Crowd,
}

struct Attempt {
    last_asked: Instant,
    approve_at: Option<Url>,
    outcome: Option<std::result::Result<PublicKey, String>>,
}

impl Default for RemoteSignIns {
    fn default() -> Self {
        Self {
            attempts: Tickets::new(2 * TIME_LIMIT),
            places: Arc::new(Semaphore::new(AT_ONCE)),
            addresses: Crowd::default(),
        }
    }
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct RemoteSigner {
    /// Its `bunker://` address. Without one, the reply has an invitation to give to a signer.
    bunker: Option<String>,
}

/// Starts to sign in through a remote signer (NIP-46).
#[utoipa::path(post, path = "/api/session/remote", request_body = RemoteSigner,
    responses((status = ACCEPTED, description = "`id`; and `invitation`, a `nostrconnect://` address, with its `qr` as SVG")))]
pub async fn start(
    gateway: State,
    request: Parts,
    body: Body,
) -> Result<(StatusCode, Json<Value>)> {
    gateway.require_own_page(&request)?;
    let RemoteSigner { bunker } = body::json(&body::whole(&gateway, body, SMALL_BODY).await?)?;
    let address: Option<Address> =
        bunker.map(|text| text.parse()).transpose().map_err(ApiError::bad_request)?;
    if address.is_none() && !Conversation::can_invite(&gateway.config) {
        return Err(ApiError::bad_request(
            "this gateway has no relay to meet a signer on; give the signer's bunker:// address",
        ));
    }
    let RemoteSignIns { places, addresses, .. } = &gateway.remote_sign_ins;
    let own = addresses.enter(ClientAddress::of(&request).ip, AT_ONCE / 8);
    let place = Arc::clone(places).try_acquire_owned().ok().zip(own).ok_or_else(|| {
        ApiError::unavailable("too many people are signing in at once; try again in a minute")
    })?;
    let conversation = Conversation::new(address, &gateway.config, &gateway.links.base);
    let invitation = conversation.invitation();
    let attempt = Attempt { last_asked: Instant::now(), approve_at: None, outcome: None };
    let attempt = Arc::new(Mutex::new(attempt));
    let id = gateway.remote_sign_ins.attempts.issue(Arc::clone(&attempt));
    tokio::spawn(async move {
        let approve_at = |page| attempt.lock().approve_at = Some(page);
        let outcome = tokio::select! {
            signed = conversation.sign(gateway.challenge(), &gateway.config, approve_at) => {
                signed.map_err(|error| error.to_string())
            }
            () = given_up(&attempt) => Err("the signer did not answer in time; open it, and try again".into()),
        };
        attempt.lock().outcome = Some(outcome);
        drop(place);
    });
    let qr = invitation.as_deref().and_then(qr::svg);
    Ok((StatusCode::ACCEPTED, Json(json!({ "id": id, "invitation": invitation, "qr": qr }))))
}

async fn given_up(attempt: &Mutex<Attempt>) {
    let started = Instant::now();
    while started.elapsed() < TIME_LIMIT && attempt.lock().last_asked.elapsed() < MAX_ABSENCE {
        tokio::time::sleep(Duration::from_secs(1)).await;
    }
}

/// The id is worth a session, so it stays out of URLs, which proxies log.
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct RemoteAttempt {
    #[schema(value_type = String)]
    id: Secret,
}

/// Says how a remote sign-in is going, and sets the session cookie when it is done.
#[utoipa::path(post, path = "/api/session/remote/status", request_body = RemoteAttempt,
    responses((status = OK, description = "`status`: `waiting`, perhaps with a page to `approve_at`; `done`; or `failed`, with an `error`")))]
pub async fn status(gateway: State, request: Parts, body: Body) -> Result<Response> {
    gateway.require_own_page(&request)?;
    let RemoteAttempt { id } = body::json(&body::whole(&gateway, body, SMALL_BODY).await?)?;
    let attempts = &gateway.remote_sign_ins.attempts;
    let is_over = || ApiError::not_found("this sign-in is over; start again");
    let (outcome, approve_at) = {
        let attempt = attempts.look_at(id).ok_or_else(is_over)?;
        let mut attempt = attempt.lock();
        attempt.last_asked = Instant::now();
        (attempt.outcome.clone(), attempt.approve_at.as_ref().map(Url::to_string))
    };
    Ok(match outcome {
        None => Json(json!({ "status": "waiting", "approve_at": approve_at })).into_response(),
        Some(Err(mut error)) => {
            error.truncate(error.floor_char_boundary(1000));
            Json(json!({ "status": "failed", "error": error })).into_response()
        }
        Some(Ok(key)) => {
            attempts.redeem(id).ok_or_else(is_over)?;
            let cookie = gateway.start_session(key, &request).await?;
            ([(SET_COOKIE, cookie)], Json(json!({ "status": "done" }))).into_response()
        }
    })
}
