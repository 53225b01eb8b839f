//! Downloads a file over plain HTTP, and resumes an earlier partial download of the same file.

use std::sync::Arc;

use anyhow::{Result, bail};

use super::{
    downloader::{DownloadSummary, GetCommandRun},
    target::{DownloadResumeState, DownloadTarget, hash_file},
};
use crate::{
    cli::progress,
    fetch::{DownloadResumePoint, HttpSource},
};

impl GetCommandRun<'_> {
    /// `may_discard_pieces` allows overwriting a partial download that was made through a torrent.
    pub async fn download_over_http(
        &self,
        web: &HttpSource,
        name: &str,
        may_discard_pieces: bool,
    ) -> Result<DownloadSummary> {
        let target = DownloadTarget::new(self.args.output.as_deref(), name);
        let summary = DownloadSummary {
            path: target.path.clone(),
            sha256: web.hash,
            ..DownloadSummary::default()
        };
        if web.hash.is_some()
            && target.path.is_file()
            && hash_file(&target.path).await.ok() == web.hash
        {
            return Ok(DownloadSummary { size: target.path.metadata()?.len(), ..summary });
        }
        // A partial download is resumed only for the same hash or the same URL, because an ETag or a
        // date from one URL means nothing at another.
        let source = web.hash.map_or_else(
            || blake3::hash(web.urls[0].as_str().as_bytes()).to_string(),
            |hash| hash.to_string(),
        );
        let length = target.part().metadata().map_or(0, |part| part.len());
        let saved = match target.resume_state() {
            Some(DownloadResumeState::Http { source: of, bookmark })
                if of == source && bookmark.offset <= length =>
            {
                bookmark
            }
            Some(DownloadResumeState::Torrent) if !may_discard_pieces => bail!(
                "{} has pieces of a torrent that cannot be had now; run this again later, or remove it to start afresh",
                target.part().display()
            ),
            _ => DownloadResumePoint::default(),
        };
        let download = self.fetcher.open(web, &saved).await?;
        let start = download.resume_point.offset;
        let size = download.head.size;
        self.check_size(size.unwrap_or(0))?;

        let file = Arc::new(target.begin(false)?);
        let save = |bookmark| {
            target
                .save_resume_state(&DownloadResumeState::Http { source: source.clone(), bookmark })
        };
        save(download.resume_point.clone())?;
        file.set_len(start)?;
        target.check_free_space(size.unwrap_or(start).saturating_sub(start))?;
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

        let actual = hash_file(&target.part()).await?;
        if let Some(wanted) = web.hash.filter(|&wanted| wanted != actual) {
            target.discard();
            bail!("what was fetched has the SHA-256 {actual}, not {wanted}; it was not kept");
        }
        target.finish()?;
        Ok(DownloadSummary { size, sha256: Some(actual), from_web: size - start, ..summary })
    }
}
