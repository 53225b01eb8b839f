//! Checks that a request comes from an admin.

use axum::http::request::Parts;

use crate::{
    http::{
        Gateway,
        auth::{self, Requester},
        error::Result,
    },
    library::Admin,
};

/// Authenticates the request, and fails unless the caller is an admin.
pub async fn require_admin(gateway: &Gateway, request: &Parts) -> Result<(Admin, Requester)> {
    let caller = Requester::of(gateway, request).await?;
    Ok((auth::require_admin(gateway, caller.owner)?, caller))
}
