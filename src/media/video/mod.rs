//! The job that makes a video playable in browsers. It probes the source, plans the outputs, runs
//! ffmpeg, verifies the results and publishes them. The MP4 is published as soon as it is ready,
//! and the HLS ladder (the same video at several sizes, called rungs) after it.

mod arguments;
pub mod hls;
mod plan;
mod probe;
mod process;
mod remux;
mod verify;

use std::sync::Arc;

pub use process::FfmpegTools;
pub use remux::remux;

use self::{
    arguments::{MP4_FILE, POSTER_FILE, SOURCE_FILE},
    hls::HlsVariantPlaylist,
    plan::{FrameSize, TranscodePlan, rounded},
    probe::FfprobeReport,
    process::FfmpegOutcome,
    verify::{cannot_convert, ensure_playable, verify_output},
};
use super::{
    blocking::compute,
    error::{Error, Result},
    image,
    renditions::RenditionWriter,
    service::MediaService,
};
use crate::{
    catalog::{self, MediaInfo, Transaction, TranscodePayload},
    config,
    content::ContentId,
    jobs::{JobAttempt, JobFailure, JobHandler},
    store::{self, ScratchDir},
};

const POSTER_SIDE: u32 = 1280;

/// The job that makes the MP4, the poster image and the HLS ladder of one video.
pub struct TranscodeJob(pub Arc<MediaService>);

impl TranscodeJob {
    /// Enqueues the transcode job for a video. Smaller videos get a higher priority.
    pub async fn enqueue(tx: &mut Transaction, id: ContentId, size: u64) -> catalog::Result<()> {
        let priority = match size {
            ..500_000_000 => 8,
            5_000_000_001.. => 2,
            _ => 5,
        };
        tx.enqueue_with_priority(&TranscodePayload(id), priority).await
    }

    async fn convert(&self, id: ContentId, attempt: &JobAttempt) -> Result<()> {
        let media = &self.0;
        let tools = FfmpegTools::find()?;
        let renditions = RenditionWriter::of(media, id, &attempt.lease).await?;
        if renditions.source.size > media.store.capacity().space_for_uploads().await? {
            return Err(store::Error::DiskFull.into());
        }
        let scratch = media.store.stager().new_scratch_dir().await?;
        renditions.copy_source(tokio::fs::File::create(scratch.path(SOURCE_FILE)).await?).await?;
        let source = tools.probe(&scratch, SOURCE_FILE).await?;
        let Some(video) = &source.video else { return Ok(()) };
        let plan = plan::plan(&source, video, &media.video.ladder)
            .map_err(|error| Error::Unusable(error.to_string()))?;
        TranscodeRun { attempt, settings: &media.video, tools, scratch, source, plan }
            .run(renditions)
            .await
    }
}

impl JobHandler for TranscodeJob {
    type Payload = TranscodePayload;

    fn is_ready(&self) -> bool {
        FfmpegTools::find().is_ok()
    }

    async fn run(
        &self,
        TranscodePayload(id): TranscodePayload,
        attempt: &JobAttempt,
    ) -> std::result::Result<(), JobFailure> {
        let limit = self.0.video.time_limit;
        let ended = tokio::time::timeout(limit, self.convert(id, attempt)).await.map_err(|_| {
            let limit = humantime::format_duration(limit);
            JobFailure::Permanent(format!("converting took longer than this gateway's {limit} (video.time_limit); upload a shorter or smaller video"))
        });
        Ok(ended??)
    }
}

/// One attempt at transcoding a video, after the source has been probed and the outputs planned.
struct TranscodeRun<'a> {
    attempt: &'a JobAttempt,
    settings: &'a config::VideoConfig,
    tools: FfmpegTools,
    scratch: ScratchDir,
    source: FfprobeReport,
    plan: TranscodePlan,
}

impl TranscodeRun<'_> {
    async fn run(self, mut renditions: RenditionWriter) -> Result<()> {
        let (mp4, is_copy) = self.make_mp4().await?;
        tokio::fs::remove_file(self.scratch.path(SOURCE_FILE)).await?;
        let mut info = MediaInfo {
            width: self.plan.shown.width.into(),
            height: self.plan.shown.height.into(),
            duration_ms: mp4.duration.map(|seconds| rounded(seconds * 1000.0).into()),
            has_location: self.source.has_location,
            mp4: Some(renditions.add_video(&self.scratch.path(MP4_FILE), mp4.frame()).await?),
            ..renditions.add_preview(self.make_poster(&mp4).await?).await?
        };
        renditions.publish(info.clone(), false).await?;
        info.hls = Some(self.make_ladder(&mp4, is_copy, &mut renditions).await?);
        renditions.publish(info, true).await
    }

    /// Makes the MP4. Returns its probe report, and whether the streams were copied without
    /// encoding. If copying fails, the video is encoded instead.
    async fn make_mp4(&self) -> Result<(FfprobeReport, bool)> {
        let attempt = async |copy| {
            let outcome = self
                .ffmpeg(
                    &arguments::mp4(&self.plan, copy, self.settings),
                    0.0,
                    self.share_of_mp4(copy),
                )
                .await?;
            verify_output(&self.tools, &self.scratch, MP4_FILE, outcome, &self.source)
                .await
                .and_then(ensure_playable)
                .map(|mp4| (mp4, copy))
        };
        match attempt(self.plan.may_copy).await {
            Err(Error::Unusable(_)) if self.plan.may_copy => attempt(false).await,
            made => made,
        }
    }

    /// Makes the poster from a frame a little way into the video, past any fade from black. Falls
    /// back to the first frame, because the video stream may end before the audio does.
    async fn make_poster(&self, mp4: &FfprobeReport) -> Result<image::ImagePreview> {
        for seconds in [(mp4.duration.unwrap_or(0.0) / 10.0).min(30.0), 0.0] {
            self.tools
                .ffmpeg(&self.scratch, &arguments::poster(seconds, self.settings), |_| {})
                .await?;
            if let Ok(png) = tokio::fs::read(self.scratch.path(POSTER_FILE)).await {
                return compute(move || image::preview(&png, POSTER_SIDE)).await;
            }
        }
        Err(Error::Unusable("not one frame of this video can be decoded; export it again".into()))
    }

    async fn make_ladder(
        &self,
        mp4: &FfprobeReport,
        is_copy: bool,
        renditions: &mut RenditionWriter,
    ) -> Result<ContentId> {
        let outcome = self
            .ffmpeg(
                &arguments::ladder(&self.plan, is_copy, self.settings),
                self.share_of_mp4(is_copy),
                1.0,
            )
            .await?;
        let mut variants = Vec::new();
        for number in 0..self.plan.rungs.len() {
            let name = arguments::rung_file(number);
            let rung = ensure_playable(
                verify_output(&self.tools, &self.scratch, &name, outcome.clone(), mp4).await?,
            )?;
            let cuts =
                tokio::fs::read_to_string(self.scratch.path(&arguments::rung_playlist(number)))
                    .await?;
            let (segments, video) = HlsVariantPlaylist::parse(&cuts)
                .zip(rung.video.as_ref())
                .ok_or_else(|| cannot_convert("it gave no segments"))?;
            let file = renditions.add_video(&self.scratch.path(&name), rung.frame()).await?;
            let playlist = renditions.add_bytes(segments.playlist(file), hls::MEDIA_TYPE).await?;
            variants.push(segments.variant(&rung, video, self.plan.rate.value(), playlist));
        }
        renditions.add_bytes(hls::master(&variants), hls::MEDIA_TYPE).await
    }

    /// Estimates the MP4's share of the job's work, from the pixels that each step encodes.
    fn share_of_mp4(&self, is_copy: bool) -> f64 {
        let encoded = self
            .plan
            .rungs
            .iter()
            .copied()
            .filter(|&rung| !arguments::is_reused(&self.plan, rung, is_copy));
        let mp4 = if is_copy { 0.0 } else { self.plan.encoded.pixels() };
        mp4 / (mp4 + encoded.map(FrameSize::pixels).sum::<f64>())
    }

    /// Runs ffmpeg for one step, and reports the job's progress as going from `start` to `end`.
    async fn ffmpeg(&self, arguments: &[String], start: f64, end: f64) -> Result<FfmpegOutcome> {
        let report = |seconds: f64| {
            if let Some(duration) = self.source.duration {
                self.attempt
                    .report_progress(start + (end - start) * (seconds / duration).clamp(0.0, 1.0));
            }
        };
        report(0.0);
        self.tools.ffmpeg(&self.scratch, arguments, report).await
    }
}
