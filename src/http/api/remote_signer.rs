//! /api/session/remote: signing in through a remote signer (NIP-46). The gateway talks to the
//! signer in a background task, and the browser polls for the result.

use std::{sync::Arc, time::Duration};

use axum::{
    body::Body,
    http::{StatusCode, header::SET_COOKIE, request::Parts},
    response::{IntoResponse, Response},
};
use tokio::{
    sync::watch,
    time::{sleep, timeout},
};

use super::json::SortedJson;
use crate::{
    api::{RemoteSignInPoll, RemoteSignInRequest, RemoteSignInStarted, RemoteSignInStatus},
    bunker::{BunkerAddress, RemoteSignerSession},
    http::{
        GatewayState,
        auth::remote::{MAX_CONCURRENT, RemoteSignIns, SIGNER_TIMEOUT, SignInAttempt},
        body::{self, MAX_SMALL_BODY_BYTES},
        client_address::ClientAddress,
        error::{ApiError, Result},
        qr,
    },
};

/// Starts a sign-in through a remote signer (NIP-46).
#[utoipa::path(post, path = "/api/session/remote", request_body = RemoteSignInRequest,
    responses((status = ACCEPTED, body = RemoteSignInStarted)))]
pub async fn start(
    gateway: GatewayState,
    request: Parts,
    body: Body,
) -> Result<(StatusCode, SortedJson<RemoteSignInStarted>)> {
    gateway.require_own_page(&request)?;
    let RemoteSignInRequest { bunker } =
        body::json(&body::read_all(&gateway, body, MAX_SMALL_BODY_BYTES).await?)?;
    let address: Option<BunkerAddress> =
        bunker.map(|text| text.parse()).transpose().map_err(ApiError::bad_request)?;
    if address.is_none() && !RemoteSignerSession::can_invite(&gateway.config) {
        return Err(ApiError::bad_request(
            "this gateway has no relay to meet a signer on; give the signer's bunker:// address",
        ));
    }
    let RemoteSignIns { permits, addresses, attempts, recently_polled } = &gateway.remote_sign_ins;
    let address_permit = addresses.try_acquire(ClientAddress::of(&request).ip, MAX_CONCURRENT / 8);
    let permit =
        Arc::clone(permits).try_acquire_owned().ok().zip(address_permit).ok_or_else(|| {
            ApiError::unavailable("too many people are signing in at once; try again in a minute")
        })?;
    let signer_session = RemoteSignerSession::new(address, &gateway.config, &gateway.links.base);
    let invitation = signer_session.invitation();
    let challenge = gateway.challenge().await?;
    let id = attempts.issue(SignInAttempt::default()).await?;
    recently_polled.put(id, ()).await?;
    tokio::spawn(async move {
        let RemoteSignIns { attempts, recently_polled, .. } = &gateway.remote_sign_ins;
        let (approval_url_sender, mut approval_url) = watch::channel(None);
        let approve_at = |url: url::Url| drop(approval_url_sender.send(Some(url.to_string())));
        let while_polled = async {
            while !matches!(recently_polled.peek(id).await, Ok(None)) {
                if timeout(Duration::from_secs(1), approval_url.changed()).await.is_ok() {
                    let approve_at = approval_url.borrow_and_update().clone();
                    let _ = attempts.put(id, SignInAttempt { approve_at, outcome: None }).await;
                }
            }
        };
        let timed_out = || Err("the signer did not answer in time; open it, and try again".into());
        let outcome = tokio::select! {
            signed = signer_session.sign(challenge, &gateway.config, approve_at) => {
                signed.map_err(|error| error.to_string())
            }
            () = while_polled => timed_out(),
            () = sleep(SIGNER_TIMEOUT) => timed_out(),
        };
        let _ = attempts.put(id, SignInAttempt { approve_at: None, outcome: Some(outcome) }).await;
        drop(permit);
    });
    let qr = invitation.as_deref().and_then(qr::svg);
    Ok((StatusCode::ACCEPTED, SortedJson(RemoteSignInStarted { id, invitation, qr })))
}

/// Returns the state of a remote sign-in, and sets the session cookie once the sign-in has
/// succeeded.
#[utoipa::path(post, path = "/api/session/remote/status", request_body = RemoteSignInPoll,
    responses((status = OK, body = RemoteSignInStatus)))]
pub async fn status(gateway: GatewayState, request: Parts, body: Body) -> Result<Response> {
    gateway.require_own_page(&request)?;
    let RemoteSignInPoll { id } =
        body::json(&body::read_all(&gateway, body, MAX_SMALL_BODY_BYTES).await?)?;
    let RemoteSignIns { attempts, recently_polled, .. } = &gateway.remote_sign_ins;
    let not_found = || ApiError::not_found("this sign-in is over; start again");
    let SignInAttempt { outcome, approve_at } = attempts.peek(id).await?.ok_or_else(not_found)?;
    recently_polled.put(id, ()).await?;
    Ok(match outcome {
        None => SortedJson(RemoteSignInStatus::Waiting { approve_at }).into_response(),
        Some(Err(mut error)) => {
            error.truncate(error.floor_char_boundary(1000));
            SortedJson(RemoteSignInStatus::Failed { error }).into_response()
        }
        Some(Ok(key)) => {
            attempts.redeem(id).await?.ok_or_else(not_found)?;
            let cookie = gateway.start_session(key, &request).await?;
            ([(SET_COOKIE, cookie)], SortedJson(RemoteSignInStatus::Done)).into_response()
        }
    })
}
