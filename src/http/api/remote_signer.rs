//! /api/session/remote: signing in through a remote signer. The gateway talks to the signer in the
//! background, and the browser asks how that is going.

use std::{sync::Arc, time::Duration};

use axum::{
    Json,
    body::Body,
    http::{StatusCode, header::SET_COOKIE, request::Parts},
    response::{IntoResponse, Response},
};
use nostr::PublicKey;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use tokio::{
    sync::{Semaphore, watch},
    time::{sleep, timeout},
};
use utoipa::ToSchema;

use super::SMALL_BODY;
use crate::{
    bunker::{Address, Conversation},
    catalog::Catalog,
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
    attempts: Tickets<Attempt>,
    /// Those whose browser has asked lately.
    awaited: Tickets<()>,
    places: Arc<Semaphore>,
    addresses: Crowd,
}

#[derive(Clone, Default, Serialize, Deserialize)]
struct Attempt {
    approve_at: Option<String>,
    outcome: Option<std::result::Result<PublicKey, String>>,
}

impl RemoteSignIns {
    pub fn new(shared: Option<Catalog>) -> Self {
        Self {
            attempts: Tickets::new("remote sign-in", 2 * TIME_LIMIT, shared.clone()),
            awaited: Tickets::new("awaited sign-in", MAX_ABSENCE, shared),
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
    let RemoteSignIns { places, addresses, attempts, awaited } = &gateway.remote_sign_ins;
    let own = addresses.enter(ClientAddress::of(&request).ip, AT_ONCE / 8);
    let place = Arc::clone(places).try_acquire_owned().ok().zip(own).ok_or_else(|| {
        ApiError::unavailable("too many people are signing in at once; try again in a minute")
    })?;
    let conversation = Conversation::new(address, &gateway.config, &gateway.links.base);
    let invitation = conversation.invitation();
    let (challenge, id) = (gateway.challenge().await?, attempts.issue(Attempt::default()).await?);
    awaited.put(id, ()).await?;
    tokio::spawn(async move {
        let RemoteSignIns { attempts, awaited, .. } = &gateway.remote_sign_ins;
        let (pages, mut page) = watch::channel(None);
        let approve_at = |url: url::Url| drop(pages.send(Some(url.to_string())));
        let telling = async {
            while !matches!(awaited.look_at(id).await, Ok(None)) {
                if timeout(Duration::from_secs(1), page.changed()).await.is_ok() {
                    let approve_at = page.borrow_and_update().clone();
                    let _ = attempts.put(id, Attempt { approve_at, outcome: None }).await;
                }
            }
        };
        let too_late = || Err("the signer did not answer in time; open it, and try again".into());
        let outcome = tokio::select! {
            signed = conversation.sign(challenge, &gateway.config, approve_at) => {
                signed.map_err(|error| error.to_string())
            }
            () = telling => too_late(),
            () = sleep(TIME_LIMIT) => too_late(),
        };
        let _ = attempts.put(id, Attempt { approve_at: None, outcome: Some(outcome) }).await;
        drop(place);
    });
    let qr = invitation.as_deref().and_then(qr::svg);
    Ok((StatusCode::ACCEPTED, Json(json!({ "id": id, "invitation": invitation, "qr": qr }))))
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
    let RemoteSignIns { attempts, awaited, .. } = &gateway.remote_sign_ins;
    let is_over = || ApiError::not_found("this sign-in is over; start again");
    let Attempt { outcome, approve_at } = attempts.look_at(id).await?.ok_or_else(is_over)?;
    awaited.put(id, ()).await?;
    Ok(match outcome {
        None => Json(json!({ "status": "waiting", "approve_at": approve_at })).into_response(),
        Some(Err(mut error)) => {
            error.truncate(error.floor_char_boundary(1000));
            Json(json!({ "status": "failed", "error": error })).into_response()
        }
        Some(Ok(key)) => {
            attempts.redeem(id).await?.ok_or_else(is_over)?;
            let cookie = gateway.start_session(key, &request).await?;
            ([(SET_COOKIE, cookie)], Json(json!({ "status": "done" }))).into_response()
        }
    })
}
