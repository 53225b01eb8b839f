//! `/`: the upload page.

use askama::Template;
use axum::{http::request::Parts, response::Response};

use super::{
    imports,
    layout::{PageLayout, render},
    words,
};
use crate::{
    config::UploadsConfig,
    content::{Owner, Visibility},
    http::{GatewayState, error::Result, tracker},
    torrent::MAX_FILES,
};

#[derive(Template)]
#[template(path = "upload.html")]
struct UploadPage<'a> {
    layout: PageLayout,
    may_upload: bool,
    is_banned: bool,
    uploads: &'a UploadsConfig,
    quota: Option<u64>,
    used: u64,
    base: &'a str,
    imports: Vec<imports::ImportRow>,
}

/// Shows the upload page. An upgrade request connects to the WebSocket tracker instead.
#[utoipa::path(get, path = "/", responses((status = OK, description = "A page")))]
pub async fn page(gateway: GatewayState, request: Parts) -> Result<Response> {
    if tracker::wants_websocket(&request) {
        return tracker::websocket(gateway, request).await;
    }
    let layout = PageLayout::new(&gateway, &request, "/").await?;
    let policy = gateway.library.policy();
    let owner = layout.owner().unwrap_or_else(Owner::unsigned);
    render(&UploadPage {
        imports: imports::rows(&gateway, owner).await?,
        layout,
        may_upload: policy.may_upload(owner),
        is_banned: policy.check_not_banned(owner).is_err(),
        uploads: &policy.uploads(),
        quota: policy.quota(owner).map(|quota| quota.0),
        used: gateway.library.quotas().used(owner).await?,
        base: &gateway.links.base,
    })
}

impl UploadPage<'_> {
    /// States the size limit of a file, or the remaining quota if that is smaller.
    fn size_limit_text(&self) -> String {
        let size = |bytes| words::size(bytes).replace(".0 ", " ");
        match self.quota.map(|quota| quota.saturating_sub(self.used)) {
            Some(left) if left < self.uploads.max_size.0 => {
                format!("{} of space is left.", size(left))
            }
            _ => format!("Up to {} each.", size(self.uploads.max_size.0)),
        }
    }
}
