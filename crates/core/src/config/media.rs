//! The settings for transcoding video and resizing images.

use std::{num::NonZero, time::Duration};

use toml::Value;

use super::{
    ByteCount, Error,
    raw_settings::RawSettings,
    values::{SettingValue, parse_scalar},
};

/// The speed presets of the x264 encoder, fastest first.
const X264_PRESETS: [&str; 9] = [
    "ultrafast",
    "superfast",
    "veryfast",
    "faster",
    "fast",
    "medium",
    "slow",
    "slower",
    "veryslow",
];
/// The most resolutions that an HLS ladder may have.
const MAX_RUNGS: usize = 8;
const MAX_WORKERS: usize = 64;
/// The upper limit of `video.threads`. ffmpeg's decoders get no faster with more threads.
const MAX_THREADS: usize = 16;

/// The `[video]` section of the settings: how uploaded videos are transcoded.
#[derive(Clone, Debug, PartialEq)]
pub struct VideoConfig {
    pub enabled: bool,
    /// The resolutions of the HLS ladder, each as the length of the picture's shorter side in
    /// pixels. The values are even and in ascending order, and there is at least one.
    pub ladder: Vec<u32>,
    pub min_size: ByteCount,
    pub preset: &'static str,
    pub threads: usize,
    pub workers: usize,
    pub time_limit: Duration,
    /// The renditions of a video may together take this many times the size of the original.
    pub max_growth: usize,
}

/// The `[images]` section of the settings: image resizing and thumbnails.
#[derive(Clone, Debug, PartialEq)]
pub struct ImagesConfig {
    pub max_side: u32,
    pub workers: usize,
}

/// The length of one side of a picture, from 16 to 8192 pixels. It may be written as `720p`.
struct PixelLength(u32);

impl SettingValue for PixelLength {
    fn read(value: &Value) -> Result<Self, String> {
        parse_scalar(value, "a number of pixels from 16 to 8192", |text| {
            text.trim_end_matches(['p', 'P'])
                .parse()
                .ok()
                .filter(|pixels| (16..=8192).contains(pixels))
                .map(Self)
        })
    }
}

/// The value of `video.ladder`: the HLS resolutions, rounded down to even numbers, sorted and
/// without duplicates.
struct ResolutionLadder(Vec<u32>);

impl SettingValue for ResolutionLadder {
    fn read(value: &Value) -> Result<Self, String> {
        let mut rungs: Vec<u32> =
            Vec::<PixelLength>::read(value)?.iter().map(|rung| rung.0 & !1).collect();
        rungs.sort_unstable();
        rungs.dedup();
        (1..=MAX_RUNGS)
            .contains(&rungs.len())
            .then_some(Self(rungs))
            .ok_or(format!("a ladder has 1 to {MAX_RUNGS} rungs"))
    }
}

/// The value of `video.preset`: the name of one of x264's speed presets.
struct X264Preset(&'static str);

impl SettingValue for X264Preset {
    fn read(value: &Value) -> Result<Self, String> {
        parse_scalar(value, &format!("one of {}", X264_PRESETS.join(", ")), |text| {
            X264_PRESETS.into_iter().find(|preset| preset.eq_ignore_ascii_case(text)).map(Self)
        })
    }
}

impl VideoConfig {
    pub(super) fn read(raw: &mut RawSettings) -> Result<Self, Error> {
        let cores = std::thread::available_parallelism().map_or(1, NonZero::get);
        Ok(Self {
            enabled: raw.get("video.enabled", true)?,
            ladder: raw.get("video.ladder", ResolutionLadder(vec![360, 720, 1080]))?.0,
            min_size: raw.get("video.min_size", ByteCount(0))?,
            preset: raw.get("video.preset", X264Preset("veryfast"))?.0,
            threads: raw.get("video.threads", cores)?.min(MAX_THREADS),
            workers: raw.get("video.workers", 1)?.min(MAX_WORKERS),
            max_growth: raw.get("video.max_growth", 30)?,
            time_limit: raw.get("video.time_limit", Duration::from_secs(12 * 3600))?,
        })
    }
}

impl ImagesConfig {
    pub(super) fn read(raw: &mut RawSettings) -> Result<Self, Error> {
        Ok(Self {
            max_side: raw.get("images.max_side", PixelLength(2560))?.0,
            workers: raw.get("images.workers", 1)?.min(MAX_WORKERS),
        })
    }
}
