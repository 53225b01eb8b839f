//! Rewrites the links of an origin's index page, so that a client which follows them stays on the
//! cache.

use std::{io, sync::Arc};

use bytes::Bytes;
use futures_util::{Stream, StreamExt, stream};
use lol_html::{
    MemorySettings, element,
    send::{Element, HtmlRewriter, Settings},
};
use parking_lot::Mutex;
use tokio::task::spawn_blocking;
use url::Url;

use crate::{
    content::MediaType,
    library::{OriginCache, OriginFileVersion},
};

/// The rewriter's memory limit, which limits the length of a tag. After a longer tag, the rest of
/// the page is sent unchanged.
const MAX_MEMORY: usize = 8 << 20;

/// Whether a response is the HTML index of a folder. Only such pages are rewritten, because a
/// client may verify any other file against a published checksum.
pub fn is_index(request_path: &str, version: &OriginFileVersion, media_type: &MediaType) -> bool {
    let is_html =
        matches!(media_type.essence(), "text/html" | "application/vnd.pypi.simple.v1+html");
    is_html && (request_path.ends_with('/') || version.url.path().ends_with('/'))
}

/// An index page whose links are being rewritten.
pub struct OriginIndexPage {
    pub origins: Arc<OriginCache>,
    pub origin: String,
    /// The URL at the origin against which the page's relative links are resolved.
    pub base: Url,
    /// Whether the client resolves relative links against the cache's equivalent of `base`. This is
    /// false if the origin redirected, because the client does not see that redirect.
    pub client_has_same_base: bool,
}

impl OriginIndexPage {
    /// Returns the replacement for a link, or None to leave the link unchanged.
    fn local_link(&self, link: &str) -> Option<String> {
        let link = link.trim();
        let url = self.base.join(link).ok()?;
        let is_absolute = Url::parse(link).is_ok() || link.starts_with("//");
        let stays_below = !is_absolute && !link.starts_with('/') && !link.contains("..");
        // A relative link into the page's folder already works. An absolute link with a query is
        // kept because the cache would drop the query, which may be a signature.
        if (stays_below && self.client_has_same_base) || (is_absolute && url.query().is_some()) {
            return None;
        }
        match self.origins.local_path_from(&self.origin, &url) {
            Some(path) => Some(format!("{path}{}", &url[url::Position::AfterPath..])),
            // The link points outside every origin. A relative link is made absolute, because it
            // would otherwise point to one of the gateway's own routes.
            None => (!is_absolute).then(|| url.into()),
        }
    }

    fn rewrite(&mut self, element: &mut Element) {
        let Some(link) = element.get_attribute("href") else { return };
        let local = self.local_link(&link);
        if element.tag_name() == "base"
            && let Ok(base) = self.base.join(link.trim())
        {
            self.base = base;
        }
        if let Some(local) = local {
            let _ = element.set_attribute("href", &local);
        }
    }

    /// Rewrites the page as its bytes arrive.
    pub fn stream(
        mut self,
        html: impl Stream<Item = io::Result<Bytes>> + Send + 'static,
    ) -> impl Stream<Item = io::Result<Bytes>> {
        let output = Arc::new(Mutex::new(Vec::new()));
        let sink = Arc::clone(&output);
        let memory = MemorySettings::new()
            .with_max_allowed_memory_usage(MAX_MEMORY)
            .with_graceful_bail_out_on_memory_limit_exceeded(true);
        let links = element!("a[href], base[href]", move |element: &mut Element| {
            self.rewrite(element);
            Ok(())
        });
        let settings = Settings::new_send()
            .with_strict(false)
            .with_memory_settings(memory)
            .append_element_content_handler(links);
        let rewriter =
            HtmlRewriter::new(settings, move |bytes: &[u8]| sink.lock().extend_from_slice(bytes));
        stream::try_unfold((html.fuse().boxed(), Some(rewriter)), move |(mut html, rewriter)| {
            let output = Arc::clone(&output);
            async move {
                let next = html.next().await.transpose()?;
                let Some(mut rewriter) = rewriter else {
                    return Ok(next.map(|bytes| (bytes, (html, None))));
                };
                let rewriting = spawn_blocking(move || match next {
                    Some(bytes) => rewriter.write(&bytes).is_ok().then_some(rewriter),
                    None => rewriter.end().ok().and(None),
                });
                let rewriter = rewriting.await?;
                let bytes = std::mem::take(&mut *output.lock());
                Ok(Some((bytes.into(), (html, rewriter))))
            }
        })
    }
}
