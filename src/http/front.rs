//! The entry point of every request. This module assigns a request id, applies the limits, adds the
//! CORS headers, makes sure that every error has a reason, and counts and logs the request.

use std::{net::IpAddr, sync::Arc, time::Instant};

use axum::{
    Router,
    http::{HeaderValue, Method, Request, StatusCode, header},
    response::{IntoResponse, Response},
};
use hyper::body::{Body, Incoming};
use tower_service::Service;
use tracing::Instrument;

use super::{
    Gateway,
    api::uploads,
    blossom,
    client_address::ClientAddress,
    error::{ApiError, X_REASON},
    log::{AccessLogEntry, RequestIds},
    pages, throttle,
};
use crate::{config::ClusterRole, content::ContentId};

/// The headers are listed by name because `*` does not cover `Authorization`, and because older
/// browsers do not support `*` at all.
const ALLOWED_HEADERS: &str = "Authorization, Cache-Control, Content-Type, Range, User-Agent, \
                               Tus-Resumable, Upload-Length, Upload-Metadata, Upload-Offset, \
                               X-Content-Length, X-Content-Type, X-SHA-256, *";
const EXPOSED_HEADERS: &str = "Accept-Ranges, Content-Disposition, Content-Range, ETag, Location, \
                               Upload-Expires, Upload-Length, Upload-Offset, X-Reason, X-SHA-256, *";

pub struct RequestHandler {
    gateway: Arc<Gateway>,
    router: Router,
    ids: RequestIds,
}

impl RequestHandler {
    pub fn new(gateway: Gateway) -> Self {
        let gateway = Arc::new(gateway);
        let router = super::routes::routes().split_for_parts().0.with_state(Arc::clone(&gateway));
        Self { router, gateway, ids: RequestIds::new() }
    }

    pub async fn respond(self: Arc<Self>, request: Request<Incoming>, peer_ip: IpAddr) -> Response {
        let received_at = Instant::now();
        let config = &self.gateway.config.http;
        let client = ClientAddress::find(peer_ip, request.headers(), &config.trusted_proxies);
        let entry = AccessLogEntry::new(&self.ids, &request, client.ip, client.ip != peer_ip);
        let browser_request = pages::BrowserRequest::of(&request);
        let has_body = !request.body().is_end_stream();
        let mut response = match self.fast_path_download(&request, client.ip) {
            Some(id) => blossom::respond_with_blob(&self.gateway, id, &request.into_parts().0)
                .await
                .into_response(),
            None => Box::pin(self.route(request, client).instrument(entry.span())).await,
        };
        if let Some(browser_request) = browser_request {
            response = Box::pin(browser_request.error_as_page(&self.gateway, response)).await;
        }
        // hyper closes the connection if the request body was not read, but does not tell the
        // client. Without this header, the client would send its next request on the closed
        // connection.
        if has_body && response.status().as_u16() >= 400 {
            response.headers_mut().insert(header::CONNECTION, HeaderValue::from_static("close"));
        }
        let headers = response.headers_mut();
        headers.insert(header::ACCESS_CONTROL_ALLOW_ORIGIN, HeaderValue::from_static("*"));
        headers.insert(
            header::ACCESS_CONTROL_EXPOSE_HEADERS,
            HeaderValue::from_static(EXPOSED_HEADERS),
        );
        headers.insert(header::X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
        let responded_at = Instant::now();
        self.gateway.traffic.record(response.status(), received_at, responded_at);
        entry.finish(&mut response, responded_at - received_at, config.access_log);
        response
    }

    /// Returns the blob's id if the request can bypass the router: it is an ordinary download, and
    /// no limit delays it. Most requests are like this, and the router would add a tenth to the
    /// cost of serving a small blob.
    fn fast_path_download(&self, request: &Request<Incoming>, client: IpAddr) -> Option<ContentId> {
        let limits = &self.gateway.limits;
        blossom::fast_path_blob_id(request)
            .filter(|_| self.gateway.config.role != ClusterRole::Worker)
            .filter(|_| limits.bandwidth.is_none() && limits.admit_address(client).is_ok())
    }

    async fn route(&self, mut request: Request<Incoming>, client: ClientAddress) -> Response {
        let gateway = &self.gateway;
        if gateway.config.role == ClusterRole::Worker
            && !["/api/health", "/metrics"].contains(&request.uri().path())
            && !gateway.is_probe(request.headers())
        {
            let message = "this gateway is a worker only (cluster.role); ask another";
            return ApiError::unavailable(message).into_response();
        }
        if request.method() == Method::OPTIONS {
            return match request.uri().path().starts_with(uploads::PATH) {
                true => uploads::with_capability_headers(gateway, preflight()),
                false => preflight(),
            };
        }
        let _upload_permit = match throttle::admit(gateway, &request, client.ip).await {
            Ok(permit) => permit,
            Err(error)
                if request.method() == Method::HEAD
                    && request.uri().path().starts_with(uploads::PATH) =>
            {
                return uploads::transient_as_locked(error).into_response();
            }
            Err(error) => return error.into_response(),
        };
        request.extensions_mut().insert(client);
        let Ok(response) = self.router.clone().call(request).await;
        with_error_body(response)
    }
}

/// The response to a CORS preflight request.
fn preflight() -> Response {
    let headers = [
        (header::ACCESS_CONTROL_ALLOW_METHODS, "GET, HEAD, PUT, DELETE, POST, PATCH"),
        (header::ACCESS_CONTROL_ALLOW_HEADERS, ALLOWED_HEADERS),
        (header::ACCESS_CONTROL_MAX_AGE, "86400"),
    ];
    headers.into_response()
}

/// Gives the errors that axum's router generates the same JSON body and headers as an `ApiError`.
fn with_error_body(response: Response) -> Response {
    let status = response.status();
    if status.as_u16() < 400 || response.headers().contains_key(X_REASON) {
        return response;
    }
    let allow = response.headers().get(header::ALLOW).cloned();
    let error = match status {
        StatusCode::NOT_FOUND => ApiError::not_found("there is no such route"),
        StatusCode::METHOD_NOT_ALLOWED => {
            ApiError::new(status, "method_not_allowed", "this route does not take this method")
        }
        _ => ApiError::new(status, "bad_request", status.canonical_reason().unwrap_or_default()),
    };
    let mut response = error.into_response();
    response.headers_mut().extend(allow.map(|allow| (header::ALLOW, allow)));
    response
}
