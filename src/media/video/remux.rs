//! Removes a video's metadata by copying only its video and audio streams into a new container,
//! which is about as fast as copying the file. A location can be in the tags, in a data or subtitle
//! track, or, from a camcorder, between the frames.

use std::{
    path::{Path, PathBuf},
    time::Duration,
};

use super::{
    arguments::{NO_H264_SEI, NO_METADATA, SOURCE_FILE},
    probe::{FfprobeReport, VideoStream},
    process::{FfmpegTools, input, split_arguments},
    verify::verify_output,
};
use crate::{
    media::error::{Error, Result},
    store::ScratchDir,
};

const OUTPUT_FILE: &str = "remuxed";
const PHOTO_CODECS: [&str; 5] = ["mjpeg", "mjpegb", "png", "tiff", "webp"];
const REMUX_TIMEOUT: Duration = Duration::from_secs(10 * 60);

pub async fn remux(original: &Path, scratch: &ScratchDir) -> Result<(PathBuf, &'static str)> {
    let too_slow =
        || Error::TooLarge("this video takes too long to clean; /upload takes it unchanged".into());
    tokio::time::timeout(REMUX_TIMEOUT, run(original, scratch)).await.map_err(|_| too_slow())?
}

async fn run(original: &Path, scratch: &ScratchDir) -> Result<(PathBuf, &'static str)> {
    let tools = FfmpegTools::find()?;
    tokio::fs::symlink(std::path::absolute(original)?, scratch.path(SOURCE_FILE)).await?;
    let probe = tools.probe(scratch, SOURCE_FILE).await?;
    let no_picture =
        || Error::Unsupported("this file has no picture; /upload takes anything, unchanged".into());
    let video = probe.video.as_ref().ok_or_else(no_picture)?;
    if PHOTO_CODECS.contains(&video.codec.as_str()) {
        return Err(Error::Unsupported("each frame of this video is a photo, which may have its own location; export it as H.264".into()));
    }
    let (format, media_type) = container(&probe, video);
    // Ask for bit-exact output, so that a client that retries the upload gets the same blob.
    let mut output = format!("-map 0:{} -c copy {NO_METADATA} -fflags +bitexact", video.index);
    output.extend(probe.audio.iter().map(|audio| format!(" -map 0:{}", audio.index)));
    let picture = match video.codec.as_str() {
        "h264" => NO_H264_SEI,
        // Apple's players recognise H.265 only by this tag.
        "hevc" if format.contains("faststart") => "-tag:v hvc1",
        _ => "",
    };
    let attempt = async |sound: &str| {
        let output = format!("{output} {picture} {sound} -f {format} {OUTPUT_FILE}");
        let arguments =
            [split_arguments("-fflags +genpts"), input(SOURCE_FILE), split_arguments(&output)]
                .concat();
        let outcome = tools.ffmpeg(scratch, &arguments, |_| {}).await?;
        verify_output(&tools, scratch, OUTPUT_FILE, outcome, &probe).await
    };
    match attempt("").await {
        // Even Matroska cannot hold the audio of some discs, camcorders and Flash files, so convert
        // it to FLAC.
        Err(Error::Unusable(_)) if format == "matroska" => attempt("-c:a flac").await?,
        copied => copied?,
    };
    Ok((scratch.path(OUTPUT_FILE), media_type))
}

/// Chooses the most widely supported container that can hold these streams. Returns ffmpeg's format
/// arguments and the media type.
fn container(probe: &FfprobeReport, video: &VideoStream) -> (&'static str, &'static str) {
    let holds = |pictures: &[&str], sounds: &[&str]| {
        pictures.contains(&video.codec.as_str())
            && probe.audio.iter().all(|audio| sounds.contains(&audio.codec.as_str()))
    };
    if holds(&["h264", "hevc", "av1", "mpeg4"], &["aac", "mp3", "ac3", "eac3"]) {
        ("mp4 -movflags +faststart", "video/mp4")
    } else if holds(&["vp8", "vp9", "av1"], &["opus", "vorbis"]) && !video.is_transformed {
        ("webm", "video/webm")
    } else if holds(&["h264", "hevc", "av1", "vp9"], &["aac", "opus", "flac"]) {
        ("mp4 -strict experimental -movflags +faststart", "video/mp4")
    } else if probe.container == "mov" {
        ("mov -movflags +faststart", "video/quicktime")
    } else {
        ("matroska", "video/x-matroska")
    }
}
