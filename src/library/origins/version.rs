//! The validators and caching rules of one version of an origin's file.

use url::Url;

use super::reply::{CacheRules, OriginReplyHeaders};
use crate::config::OriginConfig;

/// The metadata of one version of an origin's file, from which the gateway builds the headers of
/// its response to a client.
pub struct OriginFileVersion {
    /// The `ETag` and `Last-Modified` values that the origin sent.
    pub etag: Option<String>,
    pub last_modified: Option<String>,
    pub reply: OriginReplyHeaders,
    /// The caching rules. Here `fresh_for` is the lifetime that remains from now.
    pub rules: CacheRules,
    /// The file's URL after any redirects.
    pub url: Url,
}

impl OriginFileVersion {
    pub(super) fn new(origin: &OriginConfig, url: &Url, reply: OriginReplyHeaders) -> Self {
        Self {
            etag: None,
            last_modified: None,
            rules: reply.rules(origin),
            url: reply.location.as_ref().unwrap_or(url).clone(),
            reply,
        }
    }
}
