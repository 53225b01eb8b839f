//! What every request and response passes through: an id, limits, CORS, a reason on every error,
//! counting and the log.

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
    log::{Entry, RequestIds},
    pages, throttle,
};
use crate::{config::ClusterRole, content::ContentId};

/// `*` does not cover `Authorization`, and older browsers do not know `*` at all.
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

    pub async fn respond(self: Arc<Self>, request: Request<Incoming>, from: IpAddr) -> Response {
        let (asked, config) = (Instant::now(), &self.gateway.config.http);
        let client = ClientAddress::find(from, request.headers(), &config.trusted_proxies);
        let entry = Entry::new(&self.ids, &request, client.ip, client.ip != from);
        let (visit, has_body) = (pages::Visit::of(&request), !request.body().is_end_stream());
        let mut response = match self.plain_download(&request, client.ip) {
            Some(id) => blossom::respond_with_blob(&self.gateway, id, &request.into_parts().0)
                .await
                .into_response(),
            None => Box::pin(self.route(request, client).instrument(entry.span())).await,
        };
        if let Some(visit) = visit {
            response = Box::pin(visit.dress_error(&self.gateway, response)).await;
        }
        // hyper closes a connection whose body was left unread, but does not say so, and a client
        // would send its next request into it.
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
        let answered = Instant::now();
        self.gateway.traffic.record(response.status(), asked, answered);
        entry.finish(&mut response, answered - asked, config.access_log);
        response
    }

    /// Most requests are for a blob, with nothing to wait for. The long way would add a tenth to the
    /// cost of a small one.
    fn plain_download(&self, request: &Request<Incoming>, client: IpAddr) -> Option<ContentId> {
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
        let _place = match throttle::admit(gateway, &request, client.ip).await {
            Ok(place) => place,
            Err(refusal)
                if request.method() == Method::HEAD
                    && request.uri().path().starts_with(uploads::PATH) =>
            {
                return uploads::transient_as_locked(refusal).into_response();
            }
            Err(refusal) => return refusal.into_response(),
        };
        request.extensions_mut().insert(client);
        let Ok(response) = self.router.clone().call(request).await;
        explained(response)
    }
}

fn preflight() -> Response {
    let headers = [
        (header::ACCESS_CONTROL_ALLOW_METHODS, "GET, HEAD, PUT, DELETE, POST, PATCH"),
        (header::ACCESS_CONTROL_ALLOW_HEADERS, ALLOWED_HEADERS),
        (header::ACCESS_CONTROL_MAX_AGE, "86400"),
    ];
    headers.into_response()
}

/// Gives the router's own refusals the same form as ours.
fn explained(response: Response) -> Response {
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
