//! `/browse` and its RSS feed: public files, or what followed keys have announced.

use std::collections::HashSet;

use askama::Template;
use axum::{
    http::{header, request::Parts},
    response::{IntoResponse, Response},
};
use nostr::{PublicKey, nips::nip19::ToBech32};
use serde::Deserialize;

use super::{
    layout::{PageLayout, render, render_to_string},
    listing::{self, ListingCursor, ListingQuery, ListingRow, PAGE},
    words,
};
use crate::{
    catalog::ListScope,
    content::{InfoHash, MediaType, Timestamp},
    gate::Caller,
    http::{Gateway, GatewayState, error::Result},
    torrent::GatewayLinks,
};

const FEED_ITEMS: usize = 100;

/// A followed key's announcement, as `announce::follow` stored it after checking its links. The
/// thumbnail is left out because it is on another host.
#[derive(Deserialize)]
struct AnnouncedItemRow {
    pubkey: PublicKey,
    created_at: Timestamp,
    name: String,
    description: Option<String>,
    size: Option<u64>,
    #[serde(rename = "type")]
    media_type: Option<String>,
    url: Option<String>,
    infohash: Option<InfoHash>,
    magnet: Option<String>,
}

impl AnnouncedItemRow {
    fn icon(&self) -> &'static str {
        let media_type = self.media_type.as_deref().and_then(MediaType::from_content_type);
        media_type.as_ref().map_or("file", words::icon)
    }

    fn facts(&self) -> String {
        let Ok(npub) = self.pubkey.to_bech32();
        let size = self.size.map(|size| words::size(size) + " · ").unwrap_or_default();
        let when = words::when(self.created_at, Timestamp::now());
        format!("{size}{when} · {}", words::short_key(&npub))
    }
}

/// One page of results. A query searches either this gateway's items or the followed keys'
/// announcements, so at least one of the two lists is empty.
#[derive(Default)]
struct SearchResults {
    ours: Vec<ListingRow>,
    followed: Vec<AnnouncedItemRow>,
    next: Option<ListingCursor>,
}

async fn find(gateway: &Gateway, query: &ListingQuery, limit: usize) -> Result<SearchResults> {
    if !query.is_followed() {
        let (ours, next) =
            listing::rows(gateway, Caller::Anyone, ListScope::Public, query, limit).await?;
        return Ok(SearchResults { ours, next, ..SearchResults::default() });
    }
    let page = query.page(ListScope::All, query.cursor.and_then(|cursor| cursor.file), limit);
    let rows = gateway.library.lists().discovered(&page).await?;
    let next =
        (rows.len() > limit).then(|| ListingCursor { file: Some(rows[limit - 1].0), folder: None });
    let followed =
        rows.iter().take(limit).filter_map(|(_, (json,))| serde_json::from_str(json).ok());
    Ok(SearchResults { followed: followed.collect(), next, ..SearchResults::default() })
}

#[derive(Template)]
#[template(path = "browse.html")]
struct BrowsePage<'a> {
    layout: PageLayout,
    query: ListingQuery,
    found: SearchResults,
    follows: bool,
    links: &'a GatewayLinks,
}

/// Shows the Browse page.
#[utoipa::path(get, path = "/browse", params(ListingQuery), responses((status = OK, description = "A page")))]
pub async fn page(gateway: GatewayState, request: Parts) -> Result<Response> {
    let query = ListingQuery::of(&request)?;
    render(&BrowsePage {
        layout: PageLayout::new(&gateway, &request, "/browse").await?,
        found: find(&gateway, &query, PAGE).await?,
        query,
        follows: !gateway.config.nostr.follow.is_empty(),
        links: &gateway.links,
    })
}

#[derive(Template)]
#[template(path = "feed.xml")]
struct AtomFeed<'a> {
    query: ListingQuery,
    found: SearchResults,
    links: &'a GatewayLinks,
}

impl AtomFeed<'_> {
    fn date(&self, time: &Timestamp) -> String {
        httpdate::fmt_http_date((*time).into())
    }
}

/// Returns the newest torrents of the Browse page, as an RSS feed for torrent clients.
#[utoipa::path(get, path = "/feed.xml", params(ListingQuery), responses((status = OK, description = "RSS 2.0")))]
pub async fn feed(gateway: GatewayState, request: Parts) -> Result<impl IntoResponse> {
    let query = ListingQuery::of(&request)?;
    let mut found = find(&gateway, &query, FEED_ITEMS).await?;
    // An item's guid is its infohash, and several keys may have published the same torrent.
    let mut seen = HashSet::new();
    found.ours.retain(|row| seen.insert(row.torrent.as_ref().map(|torrent| torrent.infohash)));
    found.followed.retain(|item| item.magnet.is_some() && seen.insert(item.infohash));
    let xml = render_to_string(&AtomFeed { query, found, links: &gateway.links })?;
    // Replace the characters that XML forbids. One of them in a single name would make feed readers
    // reject the whole feed.
    let xml = xml.replace(
        |c| matches!(c, '\0'..='\x08' | '\x0b'..='\x1f' | '\u{fffe}' | '\u{ffff}'),
        "\u{fffd}",
    );
    let headers = [
        (header::CONTENT_TYPE, "application/rss+xml; charset=utf-8"),
        (header::CACHE_CONTROL, "no-cache"),
    ];
    Ok((headers, xml))
}
