//! Copies a video's picture and sound into a new container, and nothing else. That takes no longer
//! than copying the file. A location can be in the tags, in a track of data or subtitles, or, from
//! a camcorder, between the frames.

use std::{
    path::{Path, PathBuf},
    time::Duration,
};

use super::{
    arguments::{NO_METADATA, SOURCE},
    probe::{Probe, VideoStream},
    process::{Tools, input, words},
};
use crate::{
    media::{Error, Result},
    store::Scratch,
};

const OUTPUT: &str = "remuxed";
const TIME_LIMIT: Duration = Duration::from_secs(10 * 60);

pub async fn remux(original: &Path, scratch: &Scratch) -> Result<(PathBuf, &'static str)> {
    let too_slow =
        || Error::TooLarge("this video takes too long to clean; /upload takes it unchanged".into());
    tokio::time::timeout(TIME_LIMIT, run(original, scratch)).await.map_err(|_| too_slow())?
}

async fn run(original: &Path, scratch: &Scratch) -> Result<(PathBuf, &'static str)> {
    let tools = Tools::find()?;
    tokio::fs::symlink(std::path::absolute(original)?, scratch.path(SOURCE)).await?;
    let probe = tools.probe(scratch, SOURCE).await?;
    let no_picture =
        || Error::Unsupported("this file has no picture; /upload takes anything, unchanged".into());
    let video = probe.video.as_ref().ok_or_else(no_picture)?;
    let (format, media_type) = container(&probe, video);
    let mut output = format!("-map 0:{} -c copy {NO_METADATA}", video.index);
    output.extend(probe.audio.iter().map(|audio| format!(" -map 0:{}", audio.index)));
    match (video.codec.as_str(), probe.container.as_str()) {
        ("h264", "mpegts") => output += " -bsf:v filter_units=remove_types=6",
        // Apple's players know H.265 by this tag only.
        ("hevc", _) if format.contains("faststart") => output += " -tag:v hvc1",
        _ => {}
    }
    let arguments =
        [words("-fflags +genpts"), input(SOURCE), words(&format!("{output} -f {format} {OUTPUT}"))]
            .concat();
    super::check(&tools, scratch, OUTPUT, tools.ffmpeg(scratch, &arguments, |_| {}).await?, &probe)
        .await?;
    Ok((scratch.path(OUTPUT), media_type))
}

/// The most widely played one that can hold these streams.
fn container(probe: &Probe, video: &VideoStream) -> (&'static str, &'static str) {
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
