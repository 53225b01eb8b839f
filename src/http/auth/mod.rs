//! Who is asking. A request carries a signed Nostr event: BUD-11 on the Blossom routes, NIP-98
//! under /api. Both are checked as the headers arrive, so a token may expire during a long upload.

mod bud11;
mod nip98;
mod site;
mod token;

use axum::{
    body::Body,
    http::{StatusCode, header, request::Parts},
};
pub use bud11::{Grant, Verb};
use serde::de::DeserializeOwned;
pub use site::Site;

use super::{
    Gateway, body,
    error::{ApiError, Result},
};
use crate::content::{ContentId, Owner, Timestamp};

/// How far a signer's clock may be from ours, in seconds.
const MAX_SKEW: u64 = 60;

pub fn blossom(site: &Site, request: &Parts, verb: Verb) -> Result<Grant> {
    let event = event(request, "a Blossom token (BUD-11)")?;
    bud11::check(&event, verb, site, Timestamp::now()).map_err(ApiError::unauthorized)
}

/// The signer of an /api request.
pub struct Caller {
    pub owner: Owner,
    payload: Option<ContentId>,
}

impl Caller {
    pub fn of(gateway: &Gateway, request: &Parts) -> Result<Self> {
        let event = event(request, "a NIP-98 token")?;
        let payload = nip98::check(&event, request, &gateway.site, Timestamp::now())
            .map_err(ApiError::unauthorized)?;
        Ok(Self { owner: Owner::Key(event.pubkey), payload })
    }

    /// For routes that anyone may call. A token that is there must still be valid.
    pub fn if_any(gateway: &Gateway, request: &Parts) -> Result<Option<Owner>> {
        let signed = request.headers.contains_key(header::AUTHORIZATION);
        signed.then(|| Self::of(gateway, request).map(|caller| caller.owner)).transpose()
    }

    pub fn require_admin(&self, gateway: &Gateway) -> Result<()> {
        if gateway.library.policy.is_admin(self.owner) {
            Ok(())
        } else {
            Err(ApiError::new(
                StatusCode::FORBIDDEN,
                "forbidden",
                "only the gateway's admins may use this route",
            ))
        }
    }

    pub fn check_payload(&self, actual: ContentId) -> Result<()> {
        match self.payload {
            Some(signed) if signed != actual => {
                Err(ApiError::unauthorized("the token's payload tag is for another body"))
            }
            _ => Ok(()),
        }
    }

    /// Reads a JSON body of up to `limit` bytes.
    pub async fn json<T: DeserializeOwned>(
        &self,
        gateway: &Gateway,
        body: Body,
        limit: usize,
    ) -> Result<T> {
        let bytes = body::whole(body, gateway.idle_timeout(), limit).await?;
        self.check_payload(ContentId::of(&bytes))?;
        let json = bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&bytes);
        serde_json::from_slice(json)
            .map_err(|error| ApiError::bad_request(format!("in the JSON body, {error}")))
    }
}

fn event(request: &Parts, wanted: &str) -> Result<nostr::Event> {
    let header = request.headers.get(header::AUTHORIZATION);
    let header = header.ok_or_else(|| {
        ApiError::unauthorized(format!("this needs an Authorization header with {wanted}"))
    })?;
    token::decode(header.as_bytes()).map_err(ApiError::unauthorized)
}
