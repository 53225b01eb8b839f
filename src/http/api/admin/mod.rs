//! /api/admin. Every handler here takes an [`Admin`], which only an admin's request gives.

mod care;
mod lists;
mod moderation;
mod quotas;

use axum::http::request::Parts;
use utoipa_axum::routes;

use crate::{
    http::{
        Gateway, Routes,
        auth::{self, Caller},
        error::Result,
    },
    library::Admin,
};

pub fn routes() -> Routes {
    Routes::new()
        .routes(routes!(lists::reports))
        .routes(routes!(moderation::dismiss))
        .routes(routes!(lists::files))
        .routes(routes!(lists::collections))
        .routes(routes!(lists::blocks))
        .routes(routes!(moderation::take_down, moderation::unblock))
        .routes(routes!(lists::users))
        .routes(routes!(moderation::ban, moderation::unban))
        .routes(routes!(quotas::list))
        .routes(routes!(quotas::set, quotas::remove))
        .routes(routes!(moderation::clear_unfinished))
        .routes(routes!(lists::jobs))
        .routes(routes!(moderation::retry_job, moderation::stop_job))
        .routes(routes!(lists::log))
        .routes(routes!(care::check))
        .routes(routes!(care::expire))
        .routes(routes!(care::audit))
}

async fn admin(gateway: &Gateway, request: &Parts) -> Result<(Admin, Caller)> {
    let caller = Caller::of(gateway, request).await?;
    auth::require_admin(gateway, caller.owner)?;
    Ok((Admin(caller.owner), caller))
}
