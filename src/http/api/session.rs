//! /api/session: signing a browser in with a Nostr key, and signing it out.

use axum::{
    http::{StatusCode, header::SET_COOKIE, request::Parts},
    response::IntoResponse,
};

use super::json::{SortedJson, to_reply};
use crate::{
    api::{SignInLink, UnsignedEvent},
    content::Timestamp,
    http::{GatewayState, auth, error::Result},
};

/// Returns an event with a new `challenge` tag. Sign the event to get a token for signing in.
#[utoipa::path(post, path = "/api/session/challenge", responses((status = OK, description = "An unsigned NIP-98 event", body = UnsignedEvent)))]
pub async fn challenge(gateway: GatewayState) -> Result<SortedJson<UnsignedEvent>> {
    to_reply(gateway.challenge().await?).map(SortedJson)
}

/// Signs in. The NIP-98 token must have a `challenge` tag.
#[utoipa::path(post, path = "/api/session", security(("challenge" = [])),
    responses((status = NO_CONTENT, description = "The session cookie is set")))]
pub async fn start(gateway: GatewayState, request: Parts) -> Result<impl IntoResponse> {
    gateway.require_own_page(&request)?;
    let cookie =
        gateway.start_session(gateway.challenged_caller(&request).await?, &request).await?;
    Ok((StatusCode::NO_CONTENT, [(SET_COOKIE, cookie)]))
}

/// Signs out.
#[utoipa::path(delete, path = "/api/session", security(("session" = [])),
    responses((status = NO_CONTENT, description = "The session has ended")))]
pub async fn end(gateway: GatewayState, request: Parts) -> Result<impl IntoResponse> {
    Ok((StatusCode::NO_CONTENT, [(SET_COOKIE, gateway.end_session(&request).await?)]))
}

/// Creates a one-time link that signs a browser in as the calling admin.
#[utoipa::path(post, path = "/api/session/links", security(("challenge" = [])),
    responses((status = CREATED, body = SignInLink)))]
pub async fn link(
    gateway: GatewayState,
    request: Parts,
) -> Result<(StatusCode, SortedJson<SignInLink>)> {
    let key = gateway.challenged_caller(&request).await?;
    // Only admins get links. Otherwise an attacker could send a link to a victim, who would then
    // upload to the attacker's account without noticing.
    let admin = auth::require_admin(&gateway, key.into())?;
    gateway.library.moderation().log_action(admin, "sign-in link", "").await?;
    let expires = Timestamp::now().plus(gateway.sign_in.links.lifetime);
    let link = SignInLink { url: gateway.sign_in_link(key).await?, expires: expires.0 };
    Ok((StatusCode::CREATED, SortedJson(link)))
}
