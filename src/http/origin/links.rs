//! Rewrites the links of an origin's index page, so that a client which follows them stays on the cache.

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

/// For the longest tag. From a longer one on, the page is passed on as it is.
const MAX_MEMORY: usize = 8 << 20;

/// Only the HTML of a folder is rewritten. Any other file may have a checksum somewhere.
pub fn is_index(asked_path: &str, version: &OriginFileVersion, media_type: &MediaType) -> bool {
    let is_html =
        matches!(media_type.essence(), "text/html" | "application/vnd.pypi.simple.v1+html");
    is_html && (asked_path.ends_with('/') || version.url.path().ends_with('/'))
}

pub struct Page {
    pub origins: Arc<OriginCache>,
    pub origin: String,
    /// What its relative links start from.
    pub base: Url,
    /// Whether the client would start them from the same place.
    pub is_base_shared: bool,
}

impl Page {
    /// None leaves a link as it is.
    fn local_link(&self, link: &str) -> Option<String> {
        let link = link.trim();
        let url = self.base.join(link).ok()?;
        let is_absolute = Url::parse(link).is_ok() || link.starts_with("//");
        let stays_below = !is_absolute && !link.starts_with('/') && !link.contains("..");
        // The cache would drop a query, which may be a signature.
        if (stays_below && self.is_base_shared) || (is_absolute && url.query().is_some()) {
            return None;
        }
        match self.origins.local_path_from(&self.origin, &url) {
            Some(path) => Some(format!("{path}{}", &url[url::Position::AfterPath..])),
            // It leads out of every origin, and would otherwise lead to some route of the gateway.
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
