//! Checks that a request comes from an admin.

use axum::http::request::Parts;

use crate::{
    http::{
        Gateway,
        auth::{self, Caller},
        error::Result,
    },
    library::Admin,
};

/// Authenticates the request, and fails unless the caller is an admin.
pub async fn require_admin(gateway: &Gateway, request: &Parts) -> Result<(Admin, Caller)> {
    let caller = Caller::of(gateway, request).await?;
    auth::require_admin(gateway, caller.owner)?;
    Ok((Admin(caller.owner), caller))
}
