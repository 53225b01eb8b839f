//! What every request and response passes through: CORS, a reason on every error, and counting.

use std::{net::IpAddr, sync::Arc, time::Instant};

use axum::{
    Router,
    http::{HeaderValue, Method, Request, StatusCode, header},
    response::{IntoResponse, Response},
};
use hyper::body::Incoming;
use tower_service::Service;

use super::{
    Gateway,
    api::uploads,
    client_address::Connected,
    error::{ApiError, X_REASON},
    pages,
};

/// `*` does not cover `Authorization`, and older browsers do not know `*` at all.
const ALLOWED_HEADERS: &str = "Authorization, Cache-Control, Content-Type, Range, User-Agent, \
                               Tus-Resumable, Upload-Length, Upload-Metadata, Upload-Offset, \
                               X-Content-Length, X-Content-Type, X-SHA-256, *";
const EXPOSED_HEADERS: &str = "Accept-Ranges, Content-Disposition, Content-Range, ETag, Location, \
                               Upload-Expires, Upload-Length, Upload-Offset, X-Reason, X-SHA-256, *";

pub struct Front {
    gateway: Arc<Gateway>,
    router: Router,
}

impl Front {
    pub fn new(gateway: Gateway) -> Self {
        let gateway = Arc::new(gateway);
        Self {
            router: super::routes().split_for_parts().0.with_state(Arc::clone(&gateway)),
            gateway,
        }
    }

    pub async fn respond(
        self: Arc<Self>,
        mut request: Request<Incoming>,
        from: IpAddr,
    ) -> Response {
        let asked = Instant::now();
        request.extensions_mut().insert(Connected(from));
        let mut response = if request.method() == Method::OPTIONS {
            match request.uri().path().starts_with(uploads::PATH) {
                true => uploads::capabilities(&self.gateway, preflight()),
                false => preflight(),
            }
        } else {
            let visit = pages::Visit::of(&request);
            let Ok(response) = self.router.clone().call(request).await;
            match (explained(response), visit) {
                (response, Some(visit)) => {
                    Box::pin(visit.dress_error(&self.gateway, response)).await
                }
                (response, None) => response,
            }
        };
        let headers = response.headers_mut();
        headers.insert(header::ACCESS_CONTROL_ALLOW_ORIGIN, HeaderValue::from_static("*"));
        headers.insert(
            header::ACCESS_CONTROL_EXPOSE_HEADERS,
            HeaderValue::from_static(EXPOSED_HEADERS),
        );
        headers.insert(header::X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
        self.gateway.traffic.record(response.status(), asked, Instant::now());
        response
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
