//! `/f/<infohash>`: the share page of a file or a folder. The page works without JavaScript.

use askama::Template;
use axum::{
    http::{header, request::Parts},
    response::{IntoResponse, Response},
};
use serde::Deserialize;
use utoipa::IntoParams;

use super::{
    layout::{PageLayout, render},
    preview::Preview,
    report, words,
};
use crate::{
    catalog::MediaInfo,
    content::{ContentId, Timestamp, Visibility},
    gate::Readable,
    http::{
        Gateway, GatewayState,
        error::Result,
        extract::{self, Path},
        qr, torrents,
    },
    replica,
    swarm::SwarmCounts,
    torrent::{GatewayLinks, Torrent, TorrentSummary},
};

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
struct SharePageQuery {
    /// The video quality to play, as the length of the picture's shorter side in pixels.
    #[serde(default, deserialize_with = "extract::optional")]
    quality: Option<u64>,
    /// The page of a folder's list of files, numbered from 1.
    #[serde(default, deserialize_with = "extract::optional")]
    page: Option<usize>,
    /// Set after the report form has been sent, to show a confirmation.
    #[serde(default, deserialize_with = "extract::optional")]
    reported: Option<bool>,
}

#[derive(Template)]
#[template(path = "share.html")]
struct SharePage<'a> {
    layout: PageLayout,
    links: &'a GatewayLinks,
    /// Links without a host, so that the page's resources load at any address of the gateway.
    relative_links: &'a GatewayLinks,
    torrent: &'a TorrentSummary,
    item: SharedItemView,
    is_public: bool,
    is_reported: bool,
    swarm: SwarmCounts,
    /// When the file expires, if it does.
    sunset: Option<Timestamp>,
    /// The state of the file's replica, if the file has one or should get one.
    replicas: Option<replica::ReplicaStatus>,
}

struct SharedItemView {
    name: String,
    icon: &'static str,
    /// A folder's file count, such as "3 files", or a file's format, such as "PDF".
    kind_label: String,
    uploaded: Option<Timestamp>,
    /// For a file, its SHA-256 and its Blossom URL.
    content: Option<(ContentId, String)>,
    media: Option<MediaInfo>,
    preview: Preview,
}

impl SharedItemView {
    /// Describes a file. If the file has been renamed since this torrent was made, the page shows
    /// the name in the torrent.
    async fn of_file(
        gateway: &Gateway,
        torrent: &Readable<Torrent>,
        quality: Option<u64>,
    ) -> Result<Self> {
        let content = torrent.open_file(0).await?;
        let id = content.id;
        let file = torrent.file().await?;
        let media = content.media().await?;
        let name = match &file {
            Some(file) => Some(file.name.clone()),
            None => torrent.summary.name.parse().ok(),
        };
        let extension = content.media_type.extension(name.as_ref());
        let format = name.as_ref().and_then(|name| name.extension());
        Ok(Self {
            icon: words::icon(&content.media_type),
            kind_label: format.map_or_else(|| "File".to_owned(), str::to_uppercase),
            uploaded: file.map(|file| file.uploaded_at),
            content: Some((id, gateway.links.blob(id, extension))),
            preview: Preview::of_file(gateway, &content, media.as_ref(), quality).await?,
            name: name.map(|name| name.to_string()).unwrap_or_default(),
            media,
        })
    }

    async fn of_folder(
        gateway: &Gateway,
        torrent: &Readable<Torrent>,
        page: usize,
    ) -> Result<Self> {
        let collection = torrent.collection().await?;
        let name = collection.as_ref().map_or(torrent.summary.name.as_str(), |it| it.name.as_str());
        Ok(Self {
            name: name.to_owned(),
            icon: "folder",
            kind_label: words::count(torrent.files().len() as u64, "file"),
            uploaded: collection.as_ref().map(|collection| collection.uploaded_at),
            content: None,
            media: None,
            preview: Preview::of_folder(gateway, torrent, collection.as_ref(), page).await?,
        })
    }
}

impl SharePage<'_> {
    fn replica_summary(replicas: &replica::ReplicaStatus) -> String {
        match replicas.can_lose.map(u64::try_from) {
            None if replicas.error.is_some() => "not made yet".into(),
            None => "being made".into(),
            Some(Err(_)) => "too few shards are left".into(),
            Some(Ok(0)) => "no server to spare".into(),
            Some(Ok(count)) => format!("{} can be lost", words::count(count, "server")),
        }
    }

    /// Summarises a replica transfer, as in "12 calls, 1 failed, in 340 ms".
    fn transfer_summary(report: &serde_json::Value) -> String {
        let hosts = report["calls_by_ip"].as_object().into_iter().flat_map(|hosts| hosts.values());
        let calls: Vec<_> = hosts.filter_map(|calls| calls.as_array()).flatten().collect();
        let failed = calls.iter().filter(|call| call["success"] == false).count();
        let time: u64 = ["duration_ms", "retrieve_ms", "decode_ms"]
            .iter()
            .filter_map(|key| report[key].as_u64())
            .sum();
        format!(
            "{}, {failed} failed, in {} ms",
            words::count(calls.len() as u64, "call"),
            words::number(time)
        )
    }

    /// The item's summary line, such as "MP4 · 1280 × 720 · 3:07 · 24.1 MB".
    fn facts(&self) -> String {
        let media = self.item.media.as_ref();
        let facts = [
            Some(self.item.kind_label.clone()),
            media.map(|media| format!("{} × {}", media.width, media.height)),
            media.and_then(|media| media.duration_ms).map(words::duration),
            Some(words::size(self.torrent.size)),
        ];
        facts.into_iter().flatten().collect::<Vec<_>>().join(" · ")
    }
}

/// Shows the share page of a file or a folder.
#[utoipa::path(get, path = "/f/{infohash}", params(SharePageQuery), responses((status = OK, description = "A page")))]
pub async fn page(
    gateway: GatewayState,
    Path(infohash): Path<String>,
    request: Parts,
) -> Result<Response> {
    let SharePageQuery { quality, page, reported } = extract::query(&request)?;
    let torrent = torrents::find(&gateway, &infohash).await?;
    let infohash = torrent.summary.infohash;
    let item = match torrent.summary.is_folder {
        true => SharedItemView::of_folder(&gateway, &torrent, page.unwrap_or(1)).await?,
        false => SharedItemView::of_file(&gateway, &torrent, quality).await?,
    };
    let mut sunset = None;
    let mut replicas = None;
    if !torrent.summary.is_folder {
        let content = torrent.open_file(0).await?;
        sunset = gateway.library.retention().sunset(&content, false).await?;
        replicas = gateway.library.replication().status(&content).await?;
    }
    render(&SharePage {
        replicas: replicas.filter(|replicas| replicas.status != "not_needed"),
        layout: PageLayout::new(&gateway, &request, "").await?,
        links: &gateway.links,
        relative_links: &gateway.relative_links,
        torrent: &torrent.summary,
        item,
        is_public: torrent.visibility().await? == Some(Visibility::Public),
        is_reported: reported == Some(true),
        swarm: gateway.swarm.tracker.swarm_counts(infohash),
        sunset,
    })
}

/// Returns a QR code of the share page's URL.
#[utoipa::path(get, path = "/f/{infohash}/qr.svg", responses((status = OK, description = "An SVG image")))]
pub async fn qr_code(
    gateway: GatewayState,
    Path(infohash): Path<String>,
) -> Result<impl IntoResponse> {
    let torrent = torrents::find(&gateway, &infohash).await?;
    let svg = qr::svg(&gateway.links.page(torrent.summary.infohash)).unwrap_or_default();
    Ok(([(header::CONTENT_TYPE, "image/svg+xml"), (header::CACHE_CONTROL, "no-cache")], svg))
}
