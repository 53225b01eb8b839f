//! What admins can list.

use axum::{Json, http::request::Parts};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use utoipa::IntoParams;

use super::admin;
use crate::{
    catalog::{Page, Scope},
    content::Owner,
    http::{
        Gateway, State,
        api::paging,
        descriptor::{CollectionDescriptor, Descriptor},
        error::Result,
        extract,
    },
};

const PAGE: usize = 100;

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
struct Whose {
    /// A key, or `anonymous`.
    #[serde(default, deserialize_with = "extract::optional")]
    #[param(value_type = Option<String>)]
    owner: Option<Owner>,
}

/// For the lists whose order changes as they are read.
#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
struct Skip {
    /// The `next_cursor` of the page before.
    #[serde(default, deserialize_with = "extract::optional")]
    cursor: Option<u32>,
}

impl Skip {
    fn of(request: &Parts) -> Result<usize> {
        Ok(extract::query::<Self>(request)?.cursor.unwrap_or(0) as usize)
    }

    fn reply(name: &str, skipped: usize, mut rows: Vec<impl Serialize>) -> Json<Value> {
        let next_cursor = (rows.len() > PAGE).then(|| (skipped + PAGE).to_string());
        rows.truncate(PAGE);
        Json(json!({ name: rows, "next_cursor": next_cursor }))
    }
}

#[derive(Serialize)]
struct Owned<T> {
    owner: Owner,
    #[serde(flatten)]
    item: T,
}

async fn page(gateway: &Gateway, request: &Parts) -> Result<Page> {
    admin(gateway, request).await?;
    paging::page(request, Scope::All)
}

async fn page_of_owner(gateway: &Gateway, request: &Parts) -> Result<Page> {
    let page = page(gateway, request).await?;
    Ok(Page { scope: Scope::of(extract::query::<Whose>(request)?.owner), ..page })
}

/// Open reports, newest first.
#[utoipa::path(get, path = "/api/admin/reports", security(("nostr" = [])), params(paging::Query),
    responses((status = OK, description = "`reports` and `next_cursor`")))]
pub async fn reports(gateway: State, request: Parts) -> Result<Json<Value>> {
    let page = page(&gateway, &request).await?;
    Ok(paging::reply("reports", &page, gateway.library.catalog.open_reports(&page).await?, |row| {
        row
    }))
}

/// Everyone's files, newest first.
#[utoipa::path(get, path = "/api/admin/files", security(("nostr" = [])), params(paging::Query, Whose),
    responses((status = OK, description = "`files`, each a Descriptor with its `owner`, and `next_cursor`")))]
pub async fn files(gateway: State, request: Parts) -> Result<Json<Value>> {
    let page = page_of_owner(&gateway, &request).await?;
    let rows = gateway.library.catalog.files(&page).await?;
    Ok(paging::reply("files", &page, rows, |file| Owned {
        owner: file.owner,
        item: Descriptor::new(&gateway.links, file),
    }))
}

/// Everyone's collections, newest first.
#[utoipa::path(get, path = "/api/admin/collections", security(("nostr" = [])), params(paging::Query, Whose),
    responses((status = OK, description = "`collections`, each with its `owner`, and `next_cursor`")))]
pub async fn collections(gateway: State, request: Parts) -> Result<Json<Value>> {
    let page = page_of_owner(&gateway, &request).await?;
    let rows = gateway.library.catalog.collections(&page).await?;
    Ok(paging::reply("collections", &page, rows, |it| Owned {
        owner: it.owner,
        item: CollectionDescriptor::new(&gateway.links, it),
    }))
}

/// What has been taken down, newest first.
#[utoipa::path(get, path = "/api/admin/blocks", security(("nostr" = [])), params(paging::Query),
    responses((status = OK, description = "`blocks` and `next_cursor`")))]
pub async fn blocks(gateway: State, request: Parts) -> Result<Json<Value>> {
    let page = page(&gateway, &request).await?;
    Ok(paging::reply("blocks", &page, gateway.library.catalog.blocks(&page).await?, |row| row))
}

/// What admins have done, newest first.
#[utoipa::path(get, path = "/api/admin/log", security(("nostr" = [])), params(paging::Query),
    responses((status = OK, description = "`entries` and `next_cursor`")))]
pub async fn log(gateway: State, request: Parts) -> Result<Json<Value>> {
    let page = page(&gateway, &request).await?;
    Ok(paging::reply("entries", &page, gateway.library.catalog.admin_log(&page).await?, |row| row))
}

/// Keys that have uploaded or are banned, by what they use.
#[utoipa::path(get, path = "/api/admin/users", security(("nostr" = [])), params(Skip, Whose),
    responses((status = OK, description = "`users`, each with `pubkey`, `used` and `banned`, and `next_cursor`")))]
pub async fn users(gateway: State, request: Parts) -> Result<Json<Value>> {
    admin(&gateway, &request).await?;
    let (skip, Whose { owner }) = (Skip::of(&request)?, extract::query(&request)?);
    Ok(Skip::reply("users", skip, gateway.library.catalog.accounts(owner, skip, PAGE + 1).await?))
}

/// Jobs that run, have failed, or wait.
#[utoipa::path(get, path = "/api/admin/jobs", security(("nostr" = [])), params(Skip),
    responses((status = OK, description = "`jobs` and `next_cursor`")))]
pub async fn jobs(gateway: State, request: Parts) -> Result<Json<Value>> {
    admin(&gateway, &request).await?;
    let skip = Skip::of(&request)?;
    Ok(Skip::reply("jobs", skip, gateway.library.catalog.jobs(skip, PAGE + 1).await?))
}
