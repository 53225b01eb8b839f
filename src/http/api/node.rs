//! What the gateway says about itself, and about the caller's account.

use axum::http::request::Parts;
use nostr::nips::nip19::ToBech32;

use super::json::SortedJson;
use crate::{
    api::{ClusterStatus, CurrentUser, NodeInfo, PublicAddresses, UploadLimits, UploadPolicy},
    content::PIECE_SIZE,
    http::{GatewayState, auth::Requester, error::Result},
    torrent::MAX_FILES,
};

/// Returns the gateway's keys, addresses, upload policy and limits.
#[utoipa::path(get, path = "/api/node",
    responses((status = OK, description = "As docs/reference/http.md lists them", body = NodeInfo)))]
pub async fn node(gateway: GatewayState) -> SortedJson<NodeInfo> {
    let uploads = &gateway.library.policy().uploads();
    let Ok(npub) = gateway.pubkey.to_bech32();
    SortedJson(NodeInfo {
        software: "seedhead".into(),
        version: env!("CARGO_PKG_VERSION").into(),
        pubkey: gateway.pubkey.to_hex(),
        npub,
        transport_key: gateway.discovery.transport.to_string(),
        feed: format!("magnet:?xs=urn:btpk:{}", gateway.discovery.transport),
        url: gateway.links.base.clone(),
        addresses: PublicAddresses {
            http: gateway.links.base.clone(),
            seeder: gateway.links.peer.clone(),
            trackers: gateway.links.trackers.clone(),
        },
        gateways: ClusterStatus {
            alive: 1 + gateway.cluster.others().len(),
            this_one_leads: gateway.cluster.is_leader(),
        },
        uploads: UploadPolicy {
            anonymous: uploads.anonymous,
            resumable: true,
            types: uploads.types.iter().map(ToString::to_string).collect(),
            any_key: uploads.allow.is_empty(),
            default_visibility: uploads.default_visibility.as_str().into(),
        },
        limits: UploadLimits {
            max_size: Some(uploads.max_size.0),
            quota: uploads.quota.0,
            upload_expiry: uploads.expiry.as_secs(),
            collection_files: MAX_FILES,
            chunk_threshold: gateway.config.storage.chunk_threshold.0,
            piece_size: PIECE_SIZE,
        },
    })
}

/// Returns your key, permissions, storage use and quota.
#[utoipa::path(get, path = "/api/users/me", security(("nostr" = [])),
    responses((status = OK, body = CurrentUser)))]
pub async fn me(gateway: GatewayState, request: Parts) -> Result<SortedJson<CurrentUser>> {
    let owner = Requester::of(&gateway, &request).await?.owner;
    let policy = gateway.library.policy();
    Ok(SortedJson(CurrentUser {
        pubkey: hex::encode(owner.as_bytes()),
        admin: policy.is_admin(owner),
        may_upload: policy.may_upload(owner),
        used: gateway.library.quotas().used(owner).await?,
        unfinished: gateway.library.quotas().unfinished(owner).await?,
        quota: policy.quota(owner).map(|quota| quota.0),
        left: gateway.library.quotas().quota_left(owner).await?,
    }))
}
