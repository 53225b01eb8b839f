//! /api/session: signing a browser in with a key that it holds, and out again.

use axum::{
    Json,
    http::{StatusCode, header::SET_COOKIE, request::Parts},
    response::IntoResponse,
};
use serde_json::{Value, json};

use crate::{
    content::{Owner, Timestamp},
    http::{State, auth, error::Result},
    library::Admin,
};

/// The event to sign in order to sign in, with a new `challenge` tag.
#[utoipa::path(post, path = "/api/session/challenge", responses((status = OK, description = "An unsigned NIP-98 event")))]
pub async fn challenge(gateway: State) -> Result<Json<Value>> {
    gateway.challenge().await.map(Json)
}

/// Signs in. The NIP-98 token must have a `challenge` tag.
#[utoipa::path(post, path = "/api/session", security(("challenge" = [])),
    responses((status = NO_CONTENT, description = "The session cookie is set")))]
pub async fn start(gateway: State, request: Parts) -> Result<impl IntoResponse> {
    gateway.require_own_page(&request)?;
    let cookie =
        gateway.start_session(gateway.challenged_caller(&request).await?, &request).await?;
    Ok((StatusCode::NO_CONTENT, [(SET_COOKIE, cookie)]))
}

/// Signs out.
#[utoipa::path(delete, path = "/api/session", security(("session" = [])),
    responses((status = NO_CONTENT, description = "The session has ended")))]
pub async fn end(gateway: State, request: Parts) -> Result<impl IntoResponse> {
    Ok((StatusCode::NO_CONTENT, [(SET_COOKIE, gateway.end_session(&request).await?)]))
}

/// Makes a one-time link that signs a browser in as the calling admin.
#[utoipa::path(post, path = "/api/session/links", security(("challenge" = [])),
    responses((status = CREATED, description = "`url` and `expires`")))]
pub async fn link(gateway: State, request: Parts) -> Result<(StatusCode, Json<Value>)> {
    let key = gateway.challenged_caller(&request).await?;
    // Anyone else could send their link to a stranger, who would then upload to their account.
    auth::require_admin(&gateway, Owner::Key(key))?;
    gateway.library.log_action(Admin(Owner::Key(key)), "sign-in link", "").await?;
    let expires = Timestamp::now().plus(gateway.sign_in.links.lifetime);
    Ok((
        StatusCode::CREATED,
        Json(json!({ "url": gateway.sign_in_link(key).await?, "expires": expires })),
    ))
}
