//! Starts and ends browser sessions. Every way to sign in consumes a one-time secret that the
//! gateway issued, so a sign-in cannot be replayed.

use axum::http::{HeaderValue, StatusCode, request::Parts};
use nostr::PublicKey;
use serde_json::{Value, json};

use super::{nip98, token};
use crate::{
    catalog,
    content::{Owner, Timestamp},
    http::{
        Gateway,
        error::{ApiError, Result},
    },
};

impl Gateway {
    /// Creates a one-time link that signs a browser in as `key`.
    pub async fn sign_in_link(&self, key: PublicKey) -> catalog::Result<String> {
        Ok(format!("{}/sign-in?token={}", self.links.base, self.sign_in.links.issue(key).await?))
    }

    /// Creates an unsigned NIP-98 event with a new challenge. A user signs the event to sign in.
    pub async fn challenge(&self) -> Result<Value> {
        let challenge = self.sign_in.challenges.issue(()).await?;
        let url = format!("{}/api/session", self.links.base);
        Ok(json!({
            "kind": nip98::KIND,
            "created_at": Timestamp::now(),
            "content": "",
            "tags": [["u", url], ["method", "POST"], ["challenge", challenge]],
        }))
    }

    /// Verifies a NIP-98 token that has a challenge, consumes the challenge, and returns the
    /// signer. The challenge replaces the check of the token's timestamp, because a person may take
    /// minutes to approve a signature.
    pub async fn challenged_caller(&self, request: &Parts) -> Result<PublicKey> {
        let event = token::of_request(request, "a NIP-98 token")?;
        nip98::check(&event, request, &self.site, Timestamp(event.created_at.as_secs()))
            .map_err(ApiError::unauthorized)?;
        let challenge =
            token::values(&event, "challenge").next().and_then(|text| text.parse().ok());
        let unknown = || {
            ApiError::unauthorized(
                "the token needs a challenge tag from /api/session/challenge, which is good once and for ten minutes",
            )
        };
        self.sign_in
            .challenges
            .redeem(challenge.ok_or_else(unknown)?)
            .await?
            .ok_or_else(unknown)?;
        Ok(event.pubkey)
    }

    /// Returns the user that the browser is signed in as. Fails if a request that changes something
    /// has the session cookie but comes from another site.
    pub async fn signed_in(&self, request: &Parts) -> Result<Option<Owner>> {
        let Some(secret) = self.sign_in.cookie.read(&request.headers) else { return Ok(None) };
        if !request.method.is_safe() {
            self.require_own_page(request)?;
        }
        Ok(self.library.sessions().session(secret).await?)
    }

    pub fn has_cookie(&self, request: &Parts) -> bool {
        self.sign_in.cookie.read(&request.headers).is_some()
    }

    /// Fails if a browser sent the request from another site's page.
    pub fn require_own_page(&self, request: &Parts) -> Result<()> {
        if self.sign_in.cookie.is_from_our_pages(&request.headers) {
            return Ok(());
        }
        let message = "this request comes from another site, which may not use your session (if it does not, the gateway's operator must set http.public_url)";
        Err(ApiError::new(StatusCode::FORBIDDEN, "forbidden", message))
    }

    /// Starts a session for `key`, and returns the `Set-SessionCookie` header.
    pub async fn start_session(&self, key: PublicKey, request: &Parts) -> Result<HeaderValue> {
        let cookie = &self.sign_in.cookie;
        let secret =
            self.library.sessions().sign_in(key.into(), cookie.read(&request.headers)).await?;
        Ok(cookie.write(Some(secret), &request.headers))
    }

    /// Ends the browser's session, and returns the `Set-SessionCookie` header that removes the cookie.
    pub async fn end_session(&self, request: &Parts) -> Result<HeaderValue> {
        self.require_own_page(request)?;
        if let Some(secret) = self.sign_in.cookie.read(&request.headers) {
            self.library.sessions().sign_out(secret).await?;
        }
        Ok(self.sign_in.cookie.write(None, &request.headers))
    }
}
