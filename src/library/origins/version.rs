//! The validators and caching rules of one version of an origin's file.

use url::Url;

use super::reply::{CacheRules, Reply};
use crate::config::OriginSite;

/// What a client is told about a file of an origin, besides its bytes.
pub struct OriginFileVersion {
    /// The origin's own validators.
    pub etag: Option<String>,
    pub last_modified: Option<String>,
    pub reply: Reply,
    /// With `fresh_for` counted from now.
    pub rules: CacheRules,
    /// Where the origin has the file, after any redirects.
    pub url: Url,
}

impl OriginFileVersion {
    pub(super) fn new(origin: &OriginSite, url: &Url, reply: Reply) -> Self {
        Self {
            etag: None,
            last_modified: None,
            rules: reply.rules(origin),
            url: reply.location.as_ref().unwrap_or(url).clone(),
            reply,
        }
    }
}
