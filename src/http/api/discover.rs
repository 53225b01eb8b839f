//! Nostr announcements: those of the keys that the gateway follows, and the gateway's own.

use axum::http::request::Parts;

use super::{
    json::SortedJson,
    paging::{self, PageQuery},
};
use crate::{
    announce,
    api::{Announcement, DiscoveredPage},
    catalog::{AnnouncementSubject, ListScope},
    content::{Owner, Visibility},
    http::{Gateway, GatewayState, error::Result},
};

/// Lists the files and torrents that followed keys have announced, newest first.
#[utoipa::path(get, path = "/api/discover", params(PageQuery),
    responses((status = OK, body = DiscoveredPage)))]
pub async fn discover(gateway: GatewayState, request: Parts) -> Result<SortedJson<DiscoveredPage>> {
    let page = paging::page(&request, ListScope::All)?;
    let rows = gateway.library.lists().discovered(&page).await?;
    let (items, next_cursor) =
        paging::split(&page, rows, |(json,)| serde_json::from_str(&json).ok());
    Ok(SortedJson(DiscoveredPage { items: items.into_iter().flatten().collect(), next_cursor }))
}

/// The events in which the gateway has announced a file or a collection. An unlisted item has none.
pub async fn announcements(
    gateway: &Gateway,
    subject: AnnouncementSubject,
    owner: Owner,
    visibility: Visibility,
) -> Result<Vec<Announcement>> {
    let events = match visibility {
        Visibility::Public => gateway.library.lists().announcements(subject, owner).await?,
        Visibility::Unlisted => Vec::new(),
    };
    let relays = &gateway.config.nostr.relays;
    Ok(events
        .into_iter()
        .map(|(kind, id)| Announcement {
            kind,
            id,
            nevent: announce::nevent(id, gateway.pubkey, kind, relays),
        })
        .collect())
}
