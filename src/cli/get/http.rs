//! A file that has no torrent.

use std::sync::Arc;

use anyhow::{Result, bail};

use super::{
    Got, Job,
    target::{Label, Target, sha256},
};
use crate::{
    cli::progress,
    fetch::{Bookmark, Web},
};

impl Job<'_> {
    pub(super) async fn plain(&self, web: &Web, name: &str, may_start_afresh: bool) -> Result<Got> {
        let target = Target::new(self.get.output.as_deref(), name);
        let got = Got { path: target.path.clone(), sha256: web.hash, ..Got::default() };
        if web.hash.is_some()
            && target.path.is_file()
            && sha256(&target.path).await.ok() == web.hash
        {
            return Ok(Got { size: target.path.metadata()?.len(), ..got });
        }
        // A validator means nothing at another URL.
        let source = web.hash.map_or_else(
            || blake3::hash(web.urls[0].as_str().as_bytes()).to_string(),
            |hash| hash.to_string(),
        );
        let length = target.part().metadata().map_or(0, |part| part.len());
        let saved = match target.label() {
            Some(Label::Http { source: of, bookmark })
                if of == source && bookmark.offset <= length =>
            {
                bookmark
            }
            Some(Label::Torrent) if !may_start_afresh => bail!(
                "{} has pieces of a torrent that cannot be had now; run this again later, or remove it to start afresh",
                target.part().display()
            ),
            _ => Bookmark::default(),
        };
        let download = self.fetcher.open(web, &saved).await?;
        let (start, size) = (download.bookmark.offset, download.head.size);
        self.check_size(size.unwrap_or(0))?;

        let file = Arc::new(target.begin(false)?);
        let save = |bookmark| target.set_label(&Label::Http { source: source.clone(), bookmark });
        save(download.bookmark.clone())?;
        file.set_len(start)?;
        target.check_room(size.unwrap_or(start).saturating_sub(start))?;
        let bar = match size {
            Some(size) => progress::bar("Fetching", name, size).with_position(start),
            None => progress::counter("Fetching", name),
        };
        bar.reset_eta();
        let arrived = |offset| self.check_size(offset).map(|()| bar.set_position(offset));
        let size =
            download.write_to(file.clone(), arrived, |at| std::future::ready(save(at))).await;
        let size = size.map_err(|error| anyhow::anyhow!("{error:#}; run this again to go on"))?;
        drop(bar);

        let actual = sha256(&target.part()).await?;
        if let Some(wanted) = web.hash.filter(|&wanted| wanted != actual) {
            target.discard();
            bail!("what was fetched has the SHA-256 {actual}, not {wanted}; it was not kept");
        }
        target.finish()?;
        Ok(Got { size, sha256: Some(actual), from_web: size - start, ..got })
    }
}
