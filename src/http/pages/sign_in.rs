//! `/sign-in`, with or without a one-time token, and `/sign-out`.

use askama::Template;
use axum::{
    http::{Method, StatusCode, header, request::Parts},
    response::{IntoResponse, Redirect, Response},
};
use serde::Deserialize;
use utoipa::IntoParams;

use super::{
    layout::{PageLayout, render},
    words,
};
use crate::{
    bunker::RemoteSignerSession,
    http::{
        GatewayState,
        error::{Result, X_REASON},
        extract,
    },
};

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
struct SignInQuery {
    /// The token of a one-time link, which the gateway prints at start-up or `seedhead sign-in`
    /// prints.
    token: Option<String>,
}

#[derive(Template)]
#[template(path = "sign-in.html")]
struct SignInPage {
    layout: PageLayout,
    /// Whether the request had a token that is used, expired or unknown.
    is_link_invalid: bool,
    /// Whether the page can offer a QR code for a remote signer to scan.
    can_invite: bool,
}

/// Shows the sign-in page. With a token, signs the browser in instead.
#[utoipa::path(get, path = "/sign-in", params(SignInQuery),
    responses((status = OK, description = "A page"), (status = SEE_OTHER, description = "Signed in")))]
pub async fn page(gateway: GatewayState, request: Parts) -> Result<Response> {
    let SignInQuery { token } = extract::query(&request)?;
    // Only a GET consumes the token, so that a link checker's HEAD does not invalidate the link.
    let token = token.filter(|_| request.method == Method::GET);
    let secret = token.as_ref().and_then(|token| token.parse().ok());
    if let Some(secret) = secret
        && let Some(key) = gateway.sign_in.links.redeem(secret).await?
    {
        let cookie = gateway.start_session(key, &request).await?;
        return Ok(([(header::SET_COOKIE, cookie)], home()).into_response());
    }
    let layout = PageLayout::new(&gateway, &request, "/sign-in").await?;
    if layout.viewer.as_ref().is_some_and(|viewer| viewer.is_admin || token.is_none()) {
        return Ok(home().into_response());
    }
    let can_invite = RemoteSignerSession::can_invite(&gateway.config);
    let page = render(&SignInPage { layout, is_link_invalid: token.is_some(), can_invite })?;
    let reason = "this link has been used or has expired; `seedhead sign-in` prints a new one";
    Ok(match token {
        Some(_) => (StatusCode::FORBIDDEN, [(X_REASON, reason)], page).into_response(),
        None => page,
    })
}

/// Signs the browser out.
#[utoipa::path(post, path = "/sign-out", security(("session" = [])), responses((status = SEE_OTHER, description = "Signed out")))]
pub async fn sign_out(gateway: GatewayState, request: Parts) -> Result<impl IntoResponse> {
    Ok(([(header::SET_COOKIE, gateway.end_session(&request).await?)], home()))
}

fn home() -> impl IntoResponse {
    ([(header::CACHE_CONTROL, "no-store")], Redirect::to("/"))
}
