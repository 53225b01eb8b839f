//! What every page has around it: its header, its security policy, and a page for when it fails.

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
    // The address of an unlisted file's page is its secret.
    (header::REFERRER_POLICY, "same-origin"),
    (header::CACHE_CONTROL, "no-store"),
];

pub struct Shell {
    /// The path of the section that the page is in.
    pub section: &'static str,
    pub viewer: Option<Viewer>,
}

pub struct Viewer {
    pub owner: Owner,
    pub npub: String,
    pub is_admin: bool,
}

impl Shell {
    pub async fn new(gateway: &Gateway, request: &Parts, section: &'static str) -> Result<Self> {
        let viewer = gateway.signed_in(request).await?.and_then(|owner| {
            let Ok(npub) = owner.key()?.to_bech32();
            Some(Viewer { owner, npub, is_admin: gateway.library.policy().is_admin(owner) })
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

pub fn text_of(template: &impl Template) -> Result<String> {
    template.render().map_err(|error| {
        ApiError::new(StatusCode::INTERNAL_SERVER_ERROR, "internal", error.to_string())
    })
}

pub fn render(page: &impl Template) -> Result<Response> {
    Ok((HEADERS, Html(text_of(page)?)).into_response())
}

#[derive(Template)]
#[template(path = "error.html")]
struct Failure {
    shell: Shell,
    status: u16,
    reason: String,
}

/// A person's visit to some address, as opposed to a program's request.
pub struct Visit(Parts);

impl Visit {
    /// Only browsers ask for XHTML. Some HTTP libraries ask for HTML, and want their errors as JSON.
    pub fn of<B>(request: &Request<B>) -> Option<Box<Self>> {
        let accept = request.headers().get(header::ACCEPT)?.to_str().ok()?;
        (accept.contains("application/xhtml+xml") && !request.uri().path().starts_with("/api/"))
            .then(|| {
                let (mut parts, ()) = Request::new(()).into_parts();
                parts.headers = request.headers().clone();
                Box::new(Self(parts))
            })
    }

    /// Turns an error into a page.
    pub async fn dress_error(&self, gateway: &Gateway, response: Response) -> Response {
        let is_page = response.headers().contains_key(header::CONTENT_SECURITY_POLICY);
        let Some(reason) = response.headers().get(X_REASON).filter(|_| !is_page) else {
            return response;
        };
        let reason = percent_encoding::percent_decode(reason.as_bytes()).decode_utf8_lossy();
        let shell = Shell::new(gateway, &self.0, "").await;
        let failure = Failure {
            shell: shell.unwrap_or(Shell { section: "", viewer: None }),
            status: response.status().as_u16(),
            reason: words::sentence(&reason),
        };
        let Ok(page) = render(&failure) else { return response };
        let ((mut head, _), (page, body)) = (response.into_parts(), page.into_parts());
        head.headers.remove(header::CONTENT_LENGTH);
        head.headers.extend(page.headers);
        Response::from_parts(head, body)
    }
}
