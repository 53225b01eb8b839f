//! `/files`: the page that lists the signed-in user's files and folders.

use askama::Template;
use axum::{http::request::Parts, response::Response};

use super::{
    listing::{self, Cursor, PAGE, Query, Row},
    preview::Conversion,
    shell::{Shell, render},
    words,
};
use crate::{
    catalog::ListScope,
    http::{GatewayState, error::Result},
};

#[derive(Template)]
#[template(path = "files.html")]
struct Page<'a> {
    shell: Shell,
    query: Query,
    base: &'a str,
    /// Each row, with the state of its video conversion and the text that says when it expires.
    rows: Vec<(Row, Option<Conversion>, Option<String>)>,
    next: Option<Cursor>,
    account: Account,
}

#[derive(Default)]
struct Account {
    used: u64,
    unfinished: u64,
    quota: Option<u64>,
}

/// Shows the My files page.
#[utoipa::path(get, path = "/files", params(Query), responses((status = OK, description = "A page")))]
pub async fn page(gateway: GatewayState, request: Parts) -> Result<Response> {
    let mut page = Page {
        shell: Shell::new(&gateway, &request, "/files").await?,
        query: Query::of(&request)?,
        base: &gateway.links.base,
        rows: Vec::new(),
        next: None,
        account: Account::default(),
    };
    if let Some(owner) = page.shell.owner() {
        let (rows, next) =
            listing::rows(&gateway, owner.into(), ListScope::OwnedBy(owner), &page.query, PAGE)
                .await?;
        for row in rows {
            let content = match row.convertible {
                Some(id) => gateway.library.open(owner.into(), id).await?,
                None => None,
            };
            let conversion = match content {
                Some(content) => Conversion::of(&gateway, &content).await?,
                None => None,
            };
            let expiry = gateway.library.retention().expiry_of(owner, row.target).await?;
            page.rows.push((row, conversion, expiry.map(words::expires)));
        }
        let library = &gateway.library;
        page.next = next;
        page.account = Account {
            used: library.quotas().used(owner).await?,
            unfinished: library.quotas().unfinished(owner).await?,
            quota: library.policy().quota(owner).map(|quota| quota.0),
        };
    }
    render(&page)
}
