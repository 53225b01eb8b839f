//! Finds out who sent a request, from its token or its session cookie.

use std::hash::{DefaultHasher, Hash, Hasher};

use axum::{
    body::Body,
    http::{HeaderMap, StatusCode, header, request::Parts},
};
use serde::de::DeserializeOwned;

use super::{
    bud11::{self, BlossomAuthVerb, BlossomAuthorization},
    nip98, token,
};
use crate::{
    content::{ContentId, Owner, Timestamp, parse_public_key},
    http::{
        Gateway, body,
        error::{ApiError, Result},
        extract,
    },
    library::Admin,
};

const SIGNED_OUT: &str =
    "you have been signed out; sign in again in another tab, then try once more";

/// Authenticates a request to a Blossom route, and applies the signer's rate limit.
pub fn blossom(
    gateway: &Gateway,
    request: &Parts,
    verb: BlossomAuthVerb,
) -> Result<BlossomAuthorization> {
    let event = token::of_request(request, "a Blossom token (BUD-11)")?;
    let grant = bud11::check(&event, verb, &gateway.site, Timestamp::now())
        .map_err(ApiError::unauthorized)?;
    gateway.admit_key(grant.signer).map(|()| grant)
}

/// A hash of the identity that a request claims. Nothing is verified, so the hash is used only to
/// share upload permits fairly between the users of one IP address. A request with a false claim
/// fails authentication as soon as it gets its permit.
pub fn claimed_caller(headers: &HeaderMap) -> u64 {
    let token = headers.get(header::AUTHORIZATION);
    let signer = token.and_then(|token| token::parse(token.as_bytes()).ok()).map(|it| it.pubkey);
    let mut hasher = DefaultHasher::new();
    (signer, headers.get("x-signed-in-as")).hash(&mut hasher);
    hasher.finish()
}

pub fn require_admin(gateway: &Gateway, owner: Owner) -> Result<Admin> {
    let message = "only the gateway's admins may use this route";
    let forbidden = || ApiError::new(StatusCode::FORBIDDEN, "forbidden", message);
    gateway.library.policy().admin(owner).ok_or_else(forbidden)
}

/// Who sent an /api request.
pub struct Requester {
    pub owner: Owner,
    /// The hash that the request body must have, from the token's `payload` tag.
    payload: Option<ContentId>,
}

impl Requester {
    /// Authenticates a request that must have a token or a session.
    pub async fn of(gateway: &Gateway, request: &Parts) -> Result<Self> {
        Self::if_any(gateway, request).await?.ok_or_else(|| {
            ApiError::unauthorized(match gateway.has_cookie(request) {
                true => SIGNED_OUT,
                false => "this needs an Authorization header with a NIP-98 token, or a browser that is signed in",
            })
        })
    }

    /// Authenticates a request to a route that anyone may call. If the request has a token, the
    /// token must be valid.
    ///
    /// An `Authorization` header with another scheme is ignored if there is a session cookie,
    /// because a browser behind a password-protected proxy sends that password with every request.
    pub async fn if_any(gateway: &Gateway, request: &Parts) -> Result<Option<Self>> {
        let authorization = request.headers.get(header::AUTHORIZATION);
        let is_token = |value: &axum::http::HeaderValue| {
            token::payload(value.as_bytes()).is_some() || !gateway.has_cookie(request)
        };
        if !authorization.is_some_and(is_token) {
            let owner = gateway.signed_in(request).await?;
            // A page names the user that it was rendered for. Without this check, a page whose
            // session has ended would continue to upload anonymously, or as another user.
            if let Some(expected) = extract::header::<String>(&request.headers, "X-Signed-In-As")?
                && parse_public_key(&expected).ok().map(Owner::from) != owner
            {
                return Err(ApiError::unauthorized(SIGNED_OUT));
            }
            owner.and_then(Owner::key).map_or(Ok(()), |key| gateway.admit_key(key))?;
            return Ok(owner.map(|owner| Self { owner, payload: None }));
        }
        let event = token::of_request(request, "a NIP-98 token")?;
        let payload = nip98::check(&event, request, &gateway.site, Timestamp::now())
            .map_err(ApiError::unauthorized)?;
        gateway.admit_key(event.pubkey)?;
        Ok(Some(Self { owner: event.pubkey.into(), payload }))
    }

    /// Authenticates a request to an upload route, which needs no signature if the gateway allows
    /// anonymous uploads.
    pub async fn uploading(gateway: &Gateway, request: &Parts) -> Result<Self> {
        if !gateway.library.policy().uploads().anonymous {
            return Self::of(gateway, request).await;
        }
        let caller = Self::if_any(gateway, request).await?;
        Ok(caller.unwrap_or(Self { owner: Owner::unsigned(), payload: None }))
    }

    /// Fails if the token was signed for a body whose hash is not `actual`.
    pub fn check_payload(&self, actual: ContentId) -> Result<()> {
        match self.payload {
            Some(signed) if signed != actual => {
                Err(ApiError::unauthorized("the token's payload tag is for another body"))
            }
            _ => Ok(()),
        }
    }

    /// Reads a small, optional JSON body. An empty body gives the default value.
    pub async fn options<T: Default + DeserializeOwned>(
        &self,
        gateway: &Gateway,
        body: Body,
    ) -> Result<T> {
        let bytes = body::read_all(gateway, body, body::MAX_SMALL_BODY_BYTES).await?;
        self.check_payload(ContentId::of(&bytes))?;
        if bytes.is_empty() { Ok(T::default()) } else { body::json(&bytes) }
    }

    /// Reads a JSON body of up to `limit` bytes.
    pub async fn json<T: DeserializeOwned>(
        &self,
        gateway: &Gateway,
        body: Body,
        limit: usize,
    ) -> Result<T> {
        let bytes = body::read_all(gateway, body, limit).await?;
        self.check_payload(ContentId::of(&bytes))?;
        body::json(&bytes)
    }
}
