//! Receives the abuse report form of a share page. The form needs no account and no JavaScript.

use std::{net::IpAddr, sync::LazyLock};

use axum::{body::Body, http::request::Parts, response::Redirect};

use crate::{
    content::{Owner, address::client_network},
    http::{
        GatewayState, body,
        client_address::ClientAddress,
        error::{ApiError, Result},
        extract::Path,
        torrents,
    },
    store,
};

const MAX_FORM_BYTES: usize = 16_000;

/// The report types of NIP-56, each with its label in the form.
pub const KINDS: [(&str, &str); 6] = [
    ("illegal", "It is illegal, or infringes a copyright"),
    ("malware", "It is malware"),
    ("nudity", "It has nudity"),
    ("impersonation", "It impersonates someone"),
    ("spam", "It is spam"),
    ("other", "Something else"),
];

/// Derives a pseudonym from an IP address, so that each address can report a file only once. The
/// hash is keyed, so the address cannot be recovered from the pseudonym.
fn anonymous_reporter(ip: IpAddr) -> Owner {
    static KEY: LazyLock<[u8; 32]> = LazyLock::new(rand::random);
    let mut id = [0; 16];
    let address = client_network(ip).to_string();
    blake3::Hasher::new_keyed(&KEY).update(address.as_bytes()).finalize_xof().fill(&mut id);
    Owner::Anonymous(id)
}

/// Reports a file or a folder to the gateway's admins.
///
/// The form has the fields `type`, which is a NIP-56 report type, and `text`.
#[utoipa::path(post, path = "/f/{infohash}/report",
    request_body(content_type = "application/x-www-form-urlencoded"),
    responses((status = SEE_OTHER, description = "It is with the admins")))]
pub async fn send(
    gateway: GatewayState,
    Path(infohash): Path<String>,
    request: Parts,
    body: Body,
) -> Result<Redirect> {
    let torrent = torrents::find(&gateway, &infohash).await?;
    let form = body::read_all(&gateway, body, MAX_FORM_BYTES).await?;
    let field = |wanted: &str| {
        let found = url::form_urlencoded::parse(&form).find(|(name, _)| name == wanted);
        found.map(|(_, value)| value.into_owned()).unwrap_or_default()
    };
    let kind = field("type");
    if KINDS.iter().all(|(known, _)| *known != kind) {
        return Err(ApiError::bad_request("choose what is wrong with it"));
    }
    let summary = &torrent.summary;
    let mut text = field("text");
    if summary.is_folder {
        text = format!("About the whole folder {}. {text}", summary.infohash);
    }
    // A report must name some content. For a folder, use the largest file, which is the least
    // likely to be in other folders too.
    let file = torrent.files().iter().max_by_key(|file| file.size).ok_or(store::Error::Gone)?;
    let reporter = anonymous_reporter(ClientAddress::of(&request).ip);
    gateway.library.moderation().report(reporter, &[(file.content, &kind)], &text).await?;
    let page = gateway.relative_links.page(summary.infohash);
    Ok(Redirect::to(&format!("{page}?reported=true#report")))
}
