//! `/files`: the page that lists the signed-in user's files and folders.

use askama::Template;
use axum::{http::request::Parts, response::Response};

use super::{
    layout::{PageLayout, render},
    listing::{self, ListingCursor, ListingQuery, ListingRow, PAGE},
    preview::VideoConversionStatus,
    words,
};
use crate::{
    catalog::ListScope,
    http::{GatewayState, error::Result},
};

#[derive(Template)]
#[template(path = "files.html")]
struct MyFilesPage<'a> {
    layout: PageLayout,
    query: ListingQuery,
    base: &'a str,
    /// Each row, with the state of its video conversion and the text that says when it expires.
    rows: Vec<(ListingRow, Option<VideoConversionStatus>, Option<String>)>,
    next: Option<ListingCursor>,
    account: StorageUsage,
}

#[derive(Default)]
struct StorageUsage {
    used: u64,
    unfinished: u64,
    quota: Option<u64>,
}

/// Shows the My files page.
#[utoipa::path(get, path = "/files", params(ListingQuery), responses((status = OK, description = "A page")))]
pub async fn page(gateway: GatewayState, request: Parts) -> Result<Response> {
    let mut page = MyFilesPage {
        layout: PageLayout::new(&gateway, &request, "/files").await?,
        query: ListingQuery::of(&request)?,
        base: &gateway.links.base,
        rows: Vec::new(),
        next: None,
        account: StorageUsage::default(),
    };
    if let Some(owner) = page.layout.owner() {
        let (rows, next) =
            listing::rows(&gateway, owner.into(), ListScope::OwnedBy(owner), &page.query, PAGE)
                .await?;
        for row in rows {
            let content = match row.convertible {
                Some(id) => gateway.library.open(owner.into(), id).await?,
                None => None,
            };
            let conversion = match content {
                Some(content) => VideoConversionStatus::of(&gateway, &content).await?,
                None => None,
            };
            let expiry = gateway.library.retention().expiry_of(owner, row.target).await?;
            page.rows.push((row, conversion, expiry.map(words::expires)));
        }
        let library = &gateway.library;
        page.next = next;
        page.account = StorageUsage {
            used: library.quotas().used(owner).await?,
            unfinished: library.quotas().unfinished(owner).await?,
            quota: library.policy().quota(owner).map(|quota| quota.0),
        };
    }
    render(&page)
}
