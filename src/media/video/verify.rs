//! Checks the files that ffmpeg has written, because its exit status alone does not show that they
//! are complete and playable.

use super::{
    probe::{FfprobeReport, VideoStream},
    process::{FfmpegOutcome, FfmpegTools},
};
use crate::{
    media::error::{Error, Result},
    store::ScratchDir,
};

pub fn cannot_convert(cause: &str) -> Error {
    Error::Unusable(format!(
        "ffmpeg cannot convert this video ({cause}); export it again as H.264 MP4"
    ))
}

/// Probes a file that ffmpeg has written, and fails if it has no video or is too short. ffmpeg also
/// succeeds on a truncated source, so the durations are compared if ffmpeg logged an error and the
/// source's container states a reliable duration.
pub async fn verify_output(
    tools: &FfmpegTools,
    scratch: &ScratchDir,
    name: &str,
    outcome: FfmpegOutcome,
    source: &FfprobeReport,
) -> Result<FfprobeReport> {
    let failed = || cannot_convert(outcome.first_error.as_deref().unwrap_or("it gave no picture"));
    let output = match outcome.succeeded.then(|| tools.probe(scratch, name)) {
        Some(probing) => probing
            .await
            .map_err(|error| if matches!(error, Error::Unusable(_)) { failed() } else { error })?,
        None => return Err(failed()),
    };
    let is_exact =
        matches!(source.container.as_str(), "mov" | "matroska") && outcome.first_error.is_some();
    match (output.duration, source.picture_seconds()) {
        _ if output.video.is_none() => Err(failed()),
        (Some(made), Some(stated)) if is_exact && made < 0.9 * stated => {
            Err(Error::Unusable(format!(
                "this video breaks off after {made:.1} of its {stated:.1} seconds; copy or export it again"
            )))
        }
        _ => Ok(output),
    }
}

/// Fails unless the output is upright 8-bit 4:2:0 H.264, which all browsers play.
pub fn ensure_playable(output: FfprobeReport) -> Result<FfprobeReport> {
    let is_right = |video: &VideoStream| {
        video.codec == "h264" && video.pixel_format == "yuv420p" && !video.is_transformed
    };
    if output.video.as_ref().is_some_and(is_right) {
        Ok(output)
    } else {
        Err(cannot_convert("the result would not play everywhere"))
    }
}
