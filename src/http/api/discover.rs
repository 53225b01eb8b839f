//! What followed keys have announced, and what we have.

use axum::{Json, http::request::Parts};
use serde::Serialize;
use serde_json::Value;
use utoipa::ToSchema;

use super::paging;
use crate::{
    announce,
    catalog::{Scope, Subject},
    content::{EventId, Owner, Visibility},
    http::{Gateway, State, error::Result},
};

/// What followed keys have announced, newest first.
#[utoipa::path(get, path = "/api/discover", params(paging::Query),
    responses((status = OK, description = "`items` and `next_cursor`")))]
pub async fn discover(gateway: State, request: Parts) -> Result<Json<Value>> {
    let page = paging::page(&request, Scope::All)?;
    let rows = gateway.library.catalog.discovered(&page).await?;
    Ok(paging::reply("items", &page, rows, |(json,)| {
        serde_json::from_str::<Value>(&json).unwrap_or_default()
    }))
}

#[derive(Serialize, ToSchema)]
pub struct Announcement {
    kind: u16,
    id: EventId,
    nevent: String,
}

pub async fn announcements(
    gateway: &Gateway,
    subject: Subject,
    owner: Owner,
    visibility: Visibility,
) -> Result<Vec<Announcement>> {
    let events = match visibility {
        Visibility::Public => gateway.library.catalog.announcements(subject, owner).await?,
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
