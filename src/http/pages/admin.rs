//! `/admin`: the page that lists reports, files, users, jobs, takedowns and the admin log.

use askama::Template;
use axum::{
    http::{StatusCode, request::Parts},
    response::{IntoResponse, Redirect, Response},
};
use nostr::nips::nip19::ToBech32;
use serde::Deserialize;
use utoipa::IntoParams;

use super::{
    layout::{PageLayout, render},
    listing::{self, ListingCursor, ListingQuery, ListingRow, PAGE},
    words,
};
use crate::{
    catalog::{
        AbuseReportRecord, Account, AdminLogRecord, AnnouncePayload, BlockedHashRecord, JobPayload,
        ListScope, PageCursor, QueuedJob,
    },
    content::{FileOrTorrentHash, Owner, Timestamp},
    http::{
        Gateway, GatewayState,
        error::{ApiError, Result},
        extract,
    },
    torrent::escape,
};

const VIEWS: [(&str, &str); 6] = [
    ("reports", "Reports"),
    ("files", "Files"),
    ("users", "Users"),
    ("jobs", "Jobs"),
    ("blocks", "Taken down"),
    ("log", "Log"),
];

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
struct AdminQuery {
    /// The list to show: `reports`, `files`, `users`, `jobs`, `blocks` or `log`.
    #[serde(default, deserialize_with = "extract::optional")]
    view: Option<String>,
    /// Show only this owner's files: a public key, or `anonymous`.
    #[serde(default, deserialize_with = "extract::optional")]
    #[param(value_type = Option<String>)]
    owner: Option<Owner>,
    /// The number of users or jobs to skip.
    #[serde(default, deserialize_with = "extract::optional")]
    skip: Option<u32>,
}

enum AdminList {
    Reports(Vec<AbuseReportRecord>),
    Files(Vec<ListingRow>),
    Users(Vec<Account>),
    Jobs(Vec<QueuedJob>),
    Blocks(Vec<BlockedHashRecord>),
    Log(Vec<AdminLogRecord>),
}

#[derive(Template)]
#[template(path = "admin.html")]
struct AdminPage<'a> {
    layout: PageLayout,
    gateway: &'a Gateway,
    view: String,
    owner: Option<Owner>,
    query: ListingQuery,
    list: AdminList,
    is_empty: bool,
    /// The query parameter to add to the URL to get the next page, if there is one.
    next: Option<String>,
    open_reports: u64,
}

impl AdminPage<'_> {
    fn owner_label(&self, owner: &Owner) -> String {
        let npub = owner.key().and_then(|key| key.to_bech32().ok());
        npub.map_or("Not signed in".into(), |npub| words::short_key(&npub))
    }

    fn when(&self, time: &Timestamp) -> String {
        words::when(*time, Timestamp::now())
    }

    fn url(&self) -> String {
        let owner = self.owner.map(|owner| format!("&owner={owner}")).unwrap_or_default();
        format!("/admin?view={}{owner}&q={}", self.view, escape(&self.query.q))
    }
}

/// Shows the admin page.
#[utoipa::path(get, path = "/admin", params(AdminQuery, ListingQuery), security(("session" = [])), responses((status = OK, description = "A page")))]
pub async fn page(gateway: GatewayState, request: Parts) -> Result<Response> {
    let layout = PageLayout::new(&gateway, &request, "/admin").await?;
    let Some(viewer) = layout.owner() else { return Ok(Redirect::to("/sign-in").into_response()) };
    let admin = gateway.library.policy().admin(viewer).ok_or_else(|| {
        ApiError::new(StatusCode::FORBIDDEN, "forbidden", "this page is for the gateway's admins")
    })?;
    let AdminQuery { view, owner, skip } = extract::query(&request)?;
    let query = ListingQuery::of(&request)?;
    let lists = gateway.library.lists();
    let view = view.unwrap_or_else(|| "reports".into());
    let page = query.page(ListScope::All, query.cursor.and_then(|cursor| cursor.file), PAGE);
    let skip = skip.unwrap_or(0) as usize;
    let (list, is_empty, next) = match view.as_str() {
        "reports" => cursor_page(AdminList::Reports, lists.open_reports(admin, &page).await?),
        "blocks" => cursor_page(AdminList::Blocks, lists.blocks(admin, &page).await?),
        "log" => cursor_page(AdminList::Log, lists.admin_log(admin, &page).await?),
        "jobs" => offset_page(AdminList::Jobs, lists.jobs(admin, skip, PAGE + 1).await?, skip),
        "users" => {
            let found = match Some(&query.q).filter(|q| !q.is_empty()).map(|q| q.parse()) {
                Some(Err(_)) => Vec::new(),
                // An unknown key gets a row too, so that it can be banned before it has uploaded
                // anything.
                Some(Ok(pubkey)) => {
                    let known = lists.accounts(admin, Some(pubkey), 0, 1).await?.pop();
                    vec![known.unwrap_or(Account { pubkey, used: 0, banned: None })]
                }
                None => lists.accounts(admin, None, skip, PAGE + 1).await?,
            };
            offset_page(AdminList::Users, found, skip)
        }
        "files" => {
            let (rows, next) = match query.q.parse() {
                Ok(target) => (listing::holders(&gateway, admin, target).await?, None),
                Err(_) => {
                    listing::rows(&gateway, viewer.into(), ListScope::of(owner), &query, PAGE)
                        .await?
                }
            };
            let is_empty = rows.is_empty();
            (AdminList::Files(rows), is_empty, next.map(|cursor| format!("cursor={cursor}")))
        }
        _ => return Err(ApiError::not_found("there is no such list")),
    };
    let open_reports = gateway.library.statistics().count_open_reports().await?;
    render(&AdminPage {
        layout,
        gateway: &gateway,
        view,
        owner,
        query,
        list,
        is_empty,
        next,
        open_reports,
    })
}

/// One page of a list, whether the page is empty, and the query parameter for the next page.
type ListPage = (AdminList, bool, Option<String>);

fn cursor_page<T>(list: fn(Vec<T>) -> AdminList, rows: Vec<(PageCursor, T)>) -> ListPage {
    let next = (rows.len() > PAGE).then(|| {
        format!("cursor={}", ListingCursor { file: Some(rows[PAGE - 1].0), folder: None })
    });
    let (list, is_empty, _) = offset_page(list, rows.into_iter().map(|(_, row)| row).collect(), 0);
    (list, is_empty, next)
}

fn offset_page<T>(list: fn(Vec<T>) -> AdminList, mut rows: Vec<T>, skipped: usize) -> ListPage {
    let is_empty = rows.is_empty();
    let next = (rows.len() > PAGE).then(|| format!("skip={}", skipped + PAGE));
    rows.truncate(PAGE);
    (list(rows), is_empty, next)
}
