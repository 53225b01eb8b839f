//! The lists that only admins may read: reports, all users' items, takedowns, the admin log, users
//! and jobs.

use axum::http::request::Parts;
use serde::Deserialize;
use utoipa::IntoParams;

use super::auth::require_admin;
use crate::{
    api::{
        AbuseReport, AbuseReportPage, AdminAction, AdminActionPage, BlockedHash, BlockedHashPage,
        JobPage, JobSummary, OwnedCollection, OwnedCollectionPage, OwnedFile, OwnedFilePage,
        UserPage, UserSummary,
    },
    catalog::{ListPageRequest, ListScope},
    content::Owner,
    http::{
        Gateway, GatewayState,
        api::{
            json::SortedJson,
            paging::{self, PageQuery},
        },
        descriptor::{describe_collection, describe_file},
        error::Result,
        extract,
    },
    library::Admin,
};

/// The number of rows on a page of a list that is paged by offset.
const OFFSET_PAGE_SIZE: usize = 100;

/// The query parameter that restricts a list to one owner.
#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
struct OwnerQuery {
    /// List only this owner's rows: a public key, or `anonymous`.
    #[serde(default, deserialize_with = "extract::optional")]
    #[param(value_type = Option<String>)]
    owner: Option<Owner>,
}

/// The cursor of a list that is paged by offset, because its rows have no stable sort key.
#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
struct OffsetQuery {
    /// The `next_cursor` of the previous page.
    #[serde(default, deserialize_with = "extract::optional")]
    #[param(value_type = Option<String>)]
    cursor: Option<u32>,
}

fn offset(request: &Parts) -> Result<usize> {
    Ok(extract::query::<OffsetQuery>(request)?.cursor.unwrap_or(0) as usize)
}

/// Returns the items of a page and the next page's cursor. `rows` has one extra row if a next page
/// exists.
fn split_offset_page<T, D>(
    offset: usize,
    rows: Vec<T>,
    describe: impl Fn(T) -> D,
) -> (Vec<D>, Option<String>) {
    let next_cursor =
        (rows.len() > OFFSET_PAGE_SIZE).then(|| (offset + OFFSET_PAGE_SIZE).to_string());
    (rows.into_iter().take(OFFSET_PAGE_SIZE).map(describe).collect(), next_cursor)
}

/// Checks that the caller is an admin, and reads the paging parameters.
async fn admin_page(gateway: &Gateway, request: &Parts) -> Result<(Admin, ListPageRequest)> {
    let (admin, _) = require_admin(gateway, request).await?;
    Ok((admin, paging::page(request, ListScope::All)?))
}

/// Like `admin_page`, but also applies the `owner` parameter.
async fn admin_page_by_owner(
    gateway: &Gateway,
    request: &Parts,
) -> Result<(Admin, ListPageRequest)> {
    let (admin, page) = admin_page(gateway, request).await?;
    let scope = ListScope::of(extract::query::<OwnerQuery>(request)?.owner);
    Ok((admin, ListPageRequest { scope, ..page }))
}

/// Lists the open abuse reports, newest first.
#[utoipa::path(get, path = "/api/admin/reports", security(("nostr" = [])), params(PageQuery),
    responses((status = OK, body = AbuseReportPage)))]
pub async fn reports(gateway: GatewayState, request: Parts) -> Result<SortedJson<AbuseReportPage>> {
    let (admin, page) = admin_page(&gateway, &request).await?;
    let rows = gateway.library.lists().open_reports(admin, &page).await?;
    let (reports, next_cursor) = paging::split(&page, rows, |report| AbuseReport {
        id: report.id,
        sha256: report.sha256,
        name: report.name,
        reporter: report.reporter.to_string(),
        kind: report.kind,
        text: report.text,
        created: report.created,
    });
    Ok(SortedJson(AbuseReportPage { reports, next_cursor }))
}

/// Lists all users' files, newest first.
#[utoipa::path(get, path = "/api/admin/files", security(("nostr" = [])), params(PageQuery, OwnerQuery),
    responses((status = OK, body = OwnedFilePage)))]
pub async fn files(gateway: GatewayState, request: Parts) -> Result<SortedJson<OwnedFilePage>> {
    let (admin, page) = admin_page_by_owner(&gateway, &request).await?;
    let rows = gateway.library.lists().files(admin.into(), &page).await?;
    let (files, next_cursor) = paging::split(&page, rows, |file| OwnedFile {
        owner: file.owner.to_string(),
        descriptor: describe_file(&gateway.links, file),
    });
    Ok(SortedJson(OwnedFilePage { files, next_cursor }))
}

/// Lists all users' collections, newest first.
#[utoipa::path(get, path = "/api/admin/collections", security(("nostr" = [])), params(PageQuery, OwnerQuery),
    responses((status = OK, body = OwnedCollectionPage)))]
pub async fn collections(
    gateway: GatewayState,
    request: Parts,
) -> Result<SortedJson<OwnedCollectionPage>> {
    let (admin, page) = admin_page_by_owner(&gateway, &request).await?;
    let rows = gateway.library.lists().collections(admin.into(), &page).await?;
    let (collections, next_cursor) = paging::split(&page, rows, |collection| OwnedCollection {
        owner: collection.owner.to_string(),
        descriptor: describe_collection(&gateway.links, collection),
    });
    Ok(SortedJson(OwnedCollectionPage { collections, next_cursor }))
}

/// Lists the hashes that have been taken down, newest first.
#[utoipa::path(get, path = "/api/admin/blocks", security(("nostr" = [])), params(PageQuery),
    responses((status = OK, body = BlockedHashPage)))]
pub async fn blocks(gateway: GatewayState, request: Parts) -> Result<SortedJson<BlockedHashPage>> {
    let (admin, page) = admin_page(&gateway, &request).await?;
    let rows = gateway.library.lists().blocks(admin, &page).await?;
    let (blocks, next_cursor) = paging::split(&page, rows, |block| BlockedHash {
        hash: block.hash.to_string(),
        reason: block.reason,
        created: block.created,
    });
    Ok(SortedJson(BlockedHashPage { blocks, next_cursor }))
}

/// Lists the actions that admins have taken, newest first.
#[utoipa::path(get, path = "/api/admin/log", security(("nostr" = [])), params(PageQuery),
    responses((status = OK, body = AdminActionPage)))]
pub async fn log(gateway: GatewayState, request: Parts) -> Result<SortedJson<AdminActionPage>> {
    let (admin, page) = admin_page(&gateway, &request).await?;
    let rows = gateway.library.lists().admin_log(admin, &page).await?;
    let (entries, next_cursor) = paging::split(&page, rows, |entry| AdminAction {
        admin: entry.admin.to_string(),
        action: entry.action,
        subject: entry.subject,
        note: entry.note,
        created: entry.created,
    });
    Ok(SortedJson(AdminActionPage { entries, next_cursor }))
}

/// Lists the keys that have uploaded something or are banned, ordered by the storage that they use.
#[utoipa::path(get, path = "/api/admin/users", security(("nostr" = [])), params(OffsetQuery, OwnerQuery),
    responses((status = OK, body = UserPage)))]
pub async fn users(gateway: GatewayState, request: Parts) -> Result<SortedJson<UserPage>> {
    let (admin, _) = require_admin(&gateway, &request).await?;
    let offset = offset(&request)?;
    let OwnerQuery { owner } = extract::query(&request)?;
    let rows = gateway.library.lists().accounts(admin, owner, offset, OFFSET_PAGE_SIZE + 1).await?;
    let (users, next_cursor) = split_offset_page(offset, rows, |account| UserSummary {
        pubkey: account.pubkey.to_string(),
        used: account.used,
        banned: account.banned,
    });
    Ok(SortedJson(UserPage { users, next_cursor }))
}

/// Lists the background jobs that are running, have failed or are queued.
#[utoipa::path(get, path = "/api/admin/jobs", security(("nostr" = [])), params(OffsetQuery),
    responses((status = OK, body = JobPage)))]
pub async fn jobs(gateway: GatewayState, request: Parts) -> Result<SortedJson<JobPage>> {
    let (admin, _) = require_admin(&gateway, &request).await?;
    let offset = offset(&request)?;
    let rows = gateway.library.lists().jobs(admin, offset, OFFSET_PAGE_SIZE + 1).await?;
    let (jobs, next_cursor) = split_offset_page(offset, rows, |job| JobSummary {
        kind: job.kind,
        subject: job.subject,
        name: job.name,
        status: job.status,
        attempts: job.attempts,
        progress: job.progress,
        error: job.error,
    });
    Ok(SortedJson(JobPage { jobs, next_cursor }))
}
