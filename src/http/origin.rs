//! /origin: the pull-through cache.

use std::{sync::Arc, time::Duration};

use axum::{
    http::{header, request::Parts},
    response::Response,
};

use super::{
    State, download,
    error::{ApiError, Result},
    extract, torrents,
};
use crate::{
    library::{self, Answer},
    store,
};

/// Well within what proxies and clients wait for a first byte.
const WAIT_FOR_TORRENT: Duration = Duration::from_secs(20);

fn refusal(error: library::Error) -> ApiError {
    match error {
        library::Error::Fetch(fault) if fault.is_not_found() => {
            ApiError::not_found("the origin has no such file")
        }
        library::Error::Fetch(fault) => {
            ApiError::bad_gateway(format!("the origin failed: {fault}"))
        }
        other => other.into(),
    }
}

/// A file of an origin. With `?torrent`, its .torrent, as soon as all of the file has come.
#[utoipa::path(get, path = "/origin/{name}/{*path}",
    responses((status = OK, description = "The bytes"), (status = PARTIAL_CONTENT, description = "The ranges that were asked for")))]
pub async fn get(gateway: State, request: Parts) -> Result<Response> {
    let (name, path) = extract::raw_path(&request);
    let answer = gateway.library.ask_origin(name, path).await.map_err(refusal)?;
    if request.uri.query() == Some("torrent") {
        return torrent(&gateway, answer, &request).await;
    }
    let (links, sent) = (&gateway.links, &gateway.traffic.http_bytes);
    let (mut response, torrent) = match answer {
        Answer::Stored(entry, fresh_for) => {
            let mut content =
                gateway.library.store.content(entry.sha256).await?.ok_or(store::Error::Gone)?;
            if content.media_type != entry.media_type {
                Arc::make_mut(&mut content).media_type = entry.media_type;
            }
            let mut response = download::respond(&gateway, &request, content, sent).await?;
            // What is at this URL can change, and outlives any owner's hold on it.
            let lifetime = format!("public, max-age={}", fresh_for.as_secs()).parse();
            if let Ok(lifetime) = lifetime
                && response.status().as_u16() < 400
            {
                response.headers_mut().insert(header::CACHE_CONTROL, lifetime);
            }
            response.headers_mut().remove("sunset");
            (response, entry.infohash.map(|infohash| links.torrent(infohash)))
        }
        // Its infohash is not known yet.
        Answer::Arriving(arrival) => {
            let about = (&arrival.media_type, arrival.size);
            let response = download::respond_unstored(&gateway, &request, about, sent, |range| {
                arrival.clone().read(range)
            });
            (
                response,
                (arrival.may_be_kept && arrival.size != Some(0))
                    .then(|| format!("{}{}?torrent", links.base, request.uri.path())),
            )
        }
    };
    torrent.inspect(|url| download::name_torrent(&mut response, url));
    Ok(response)
}

async fn torrent(gateway: &State, answer: Answer, request: &Parts) -> Result<Response> {
    let infohash = match answer {
        Answer::Stored(entry, _) => entry.infohash,
        Answer::Arriving(arrival) => {
            let arrived = tokio::time::timeout(WAIT_FOR_TORRENT, arrival.torrent()).await;
            let later = |_| {
                ApiError::unavailable("the file is still on its way from the origin").retry_after(1)
            };
            arrived.map_err(later)?.map_err(|fault| refusal(fault.into()))?
        }
    };
    let infohash = infohash.ok_or_else(|| {
        ApiError::not_found("this file is empty or was not kept, so it has no torrent")
    })?;
    torrents::send_metainfo(gateway, &infohash.to_string(), request).await
}
