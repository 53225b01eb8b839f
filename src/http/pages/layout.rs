//! The parts that all pages share: the data for the navigation bar, the security headers, and the
//! error page.

use askama::Template;
use axum::{
    http::{HeaderName, Request, StatusCode, header, request::Parts},
    response::{Html, IntoResponse, Response},
};
use nostr::nips::nip19::ToBech32;

use super::{assets, words};
use crate::{
    content::Owner,
    http::{
        Gateway,
        error::{ApiError, Result, X_REASON},
    },
};

const HEADERS: [(HeaderName, &str); 3] = [
    (
        header::CONTENT_SECURITY_POLICY,
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self' data:; media-src 'self'; \
         connect-src 'self'; form-action 'self'; base-uri 'none'; frame-ancestors 'none'",
    ),
    // The URL of an unlisted file's page is a secret, so other sites must not see it as a referrer.
    (header::REFERRER_POLICY, "same-origin"),
    (header::CACHE_CONTROL, "no-store"),
];

/// The data for `base.html`, the layout around every page.
pub struct PageLayout {
    /// The path of the section that the page is in.
    pub section: &'static str,
    pub viewer: Option<SignedInUser>,
}

/// The signed-in user.
pub struct SignedInUser {
    pub owner: Owner,
    pub npub: String,
    pub is_admin: bool,
}

impl PageLayout {
    pub async fn new(gateway: &Gateway, request: &Parts, section: &'static str) -> Result<Self> {
        let viewer = gateway.signed_in(request).await?.and_then(|owner| {
            let Ok(npub) = owner.key()?.to_bech32();
            Some(SignedInUser { owner, npub, is_admin: gateway.library.policy().is_admin(owner) })
        });
        Ok(Self { section, viewer })
    }

    pub fn asset(&self, path: &str) -> String {
        assets::url(path)
    }

    pub fn is_admin(&self) -> bool {
        self.viewer.as_ref().is_some_and(|viewer| viewer.is_admin)
    }

    pub fn owner(&self) -> Option<Owner> {
        self.viewer.as_ref().map(|viewer| viewer.owner)
    }
}

pub fn render_to_string(template: &impl Template) -> Result<String> {
    template.render().map_err(|error| {
        ApiError::new(StatusCode::INTERNAL_SERVER_ERROR, "internal", error.to_string())
    })
}

pub fn render(page: &impl Template) -> Result<Response> {
    Ok((HEADERS, Html(render_to_string(page)?)).into_response())
}

#[derive(Template)]
#[template(path = "error.html")]
struct ErrorPage {
    layout: PageLayout,
    status: u16,
    reason: String,
}

/// The headers of a browser's request for a page. Errors are shown to such a request as HTML
/// instead of JSON.
pub struct BrowserRequest(Parts);

impl BrowserRequest {
    /// Returns None unless the request is outside /api and accepts XHTML, which only browsers do.
    /// Accepting HTML is not enough, because some HTTP libraries do that but expect JSON errors.
    pub fn of<B>(request: &Request<B>) -> Option<Box<Self>> {
        let accept = request.headers().get(header::ACCEPT)?.to_str().ok()?;
        (accept.contains("application/xhtml+xml") && !request.uri().path().starts_with("/api/"))
            .then(|| {
                let (mut parts, ()) = Request::new(()).into_parts();
                parts.headers = request.headers().clone();
                Box::new(Self(parts))
            })
    }

    /// Replaces an error response's body with an HTML page. Other responses are returned unchanged.
    pub async fn error_as_page(&self, gateway: &Gateway, response: Response) -> Response {
        let is_page = response.headers().contains_key(header::CONTENT_SECURITY_POLICY);
        let Some(reason) = response.headers().get(X_REASON).filter(|_| !is_page) else {
            return response;
        };
        let reason = percent_encoding::percent_decode(reason.as_bytes()).decode_utf8_lossy();
        let layout = PageLayout::new(gateway, &self.0, "").await;
        let error_page = ErrorPage {
            layout: layout.unwrap_or(PageLayout { section: "", viewer: None }),
            status: response.status().as_u16(),
            reason: words::sentence(&reason),
        };
        let Ok(page) = render(&error_page) else { return response };
        let (mut head, _) = response.into_parts();
        let (page, body) = page.into_parts();
        head.headers.remove(header::CONTENT_LENGTH);
        head.headers.extend(page.headers);
        Response::from_parts(head, body)
    }
}
