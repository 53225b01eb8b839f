//! The web app's pages. The server renders each page completely from a template in `web/templates`,
//! which escapes every value. The scripts in `web/assets` add uploading and live updates.

mod admin;
mod assets;
mod browse;
mod files;
mod imports;
mod layout;
mod listing;
mod preview;
mod report;
mod share;
mod sign_in;
mod status;
mod upload;
mod words;

pub use layout::BrowserRequest;
use utoipa_axum::routes;

use super::Routes;

pub fn routes() -> Routes {
    Routes::new()
        .routes(routes!(upload::page))
        .routes(routes!(files::page))
        .routes(routes!(browse::page))
        .routes(routes!(browse::feed))
        .routes(routes!(share::page))
        .routes(routes!(share::qr_code))
        .routes(routes!(report::send))
        .routes(routes!(status::page))
        .routes(routes!(admin::page))
        .routes(routes!(sign_in::page))
        .routes(routes!(sign_in::sign_out))
        .routes(routes!(assets::asset))
}
