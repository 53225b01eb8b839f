//! The routes under /api/admin. Every handler calls [`auth::require_admin`] before it does anything
//! else.

mod auth;
mod lists;
mod maintenance;
mod moderation;
mod quotas;

use utoipa_axum::routes;

use crate::http::Routes;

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
        .routes(routes!(maintenance::check))
        .routes(routes!(maintenance::expire))
        .routes(routes!(maintenance::audit))
}
