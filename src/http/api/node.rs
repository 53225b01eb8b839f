//! What the gateway is, and what the caller may do there.

use axum::{Json, http::request::Parts};
use nostr::nips::nip19::ToBech32;
use serde_json::{Value, json};

use crate::{
    content::PIECE_SIZE,
    http::{State, auth::Caller, error::Result},
    torrent::MAX_FILES,
};

/// The gateway's keys, addresses, upload policy and limits.
#[utoipa::path(get, path = "/api/node",
    responses((status = OK, description = "As docs/http.md lists them")))]
pub async fn node(gateway: State) -> Json<Value> {
    let uploads = &gateway.library.policy.uploads();
    let Ok(npub) = gateway.pubkey.to_bech32();
    Json(json!({
        "software": "seedhead",
        "version": env!("CARGO_PKG_VERSION"),
        "pubkey": gateway.pubkey.to_hex(),
        "npub": npub,
        "transport_key": gateway.discovery.transport,
        "feed": format!("magnet:?xs=urn:btpk:{}", gateway.discovery.transport),
        "url": gateway.links.base,
        "addresses": { "http": gateway.links.base, "seeder": gateway.links.peer, "trackers": gateway.links.trackers },
        "gateways": { "alive": 1 + gateway.cluster.others().len(), "this_one_leads": gateway.cluster.leads() },
        "uploads": {
            "anonymous": uploads.anonymous,
            "resumable": true,
            "types": uploads.types.iter().map(ToString::to_string).collect::<Vec<_>>(),
            "any_key": uploads.allow.is_empty(),
            "default_visibility": uploads.default_visibility,
        },
        "limits": {
            "max_size": uploads.max_size.0,
            "quota": uploads.quota.0,
            "upload_expiry": uploads.expiry.as_secs(),
            "collection_files": MAX_FILES,
            "chunk_threshold": gateway.config.storage.chunk_threshold.0,
            "piece_size": PIECE_SIZE,
        },
    }))
}

/// Who you are here, and your quota.
#[utoipa::path(get, path = "/api/users/me", security(("nostr" = [])),
    responses((status = OK, description = "`pubkey`, `admin`, `may_upload`, `used`, `unfinished`, `quota` and `left`")))]
pub async fn me(gateway: State, request: Parts) -> Result<Json<Value>> {
    let owner = Caller::of(&gateway, &request).await?.owner;
    let policy = &gateway.library.policy;
    Ok(Json(json!({
        "pubkey": hex::encode(owner.as_bytes()),
        "admin": policy.is_admin(owner),
        "may_upload": policy.may_upload(owner),
        "used": gateway.library.catalog.used(owner).await?,
        "unfinished": gateway.library.unfinished(owner).await?,
        "quota": policy.quota(owner).map(|quota| quota.0),
        "left": gateway.library.quota_left(owner).await?,
    })))
}
