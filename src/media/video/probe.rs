//! Parses ffprobe's JSON report. Any field may be missing or absurd, so each is optional or
//! range-checked.

use serde_json::Value;

/// What ffprobe reports about a file: its container, its duration, and its main video and audio
/// streams.
#[derive(Clone, Debug, Default)]
pub struct FfprobeReport {
    /// The first of the demuxer's names, such as `mov` or `matroska`.
    pub container: String,
    /// The file's duration in seconds.
    pub duration: Option<f64>,
    pub bit_rate: Option<f64>,
    pub has_location: bool,
    /// The main video stream. Cover art does not count as one.
    pub video: Option<VideoStream>,
    /// The audio streams that can be decoded, the main one first.
    pub audio: Vec<AudioStream>,
}

/// The properties of one video stream, as ffprobe reports them.
#[derive(Clone, Debug, Default)]
pub struct VideoStream {
    pub index: u32,
    pub codec: String,
    pub profile: String,
    pub level: u32,
    /// The dimensions as stored, before any rotation or pixel aspect ratio is applied.
    pub width: u32,
    pub height: u32,
    /// A pixel's width divided by its height.
    pub pixel_aspect: f64,
    pub pixel_format: String,
    pub field_order: String,
    /// Whether the video is to be displayed rotated or mirrored.
    pub is_transformed: bool,
    /// Whether the rotation swaps the width and the height.
    pub swaps_sides: bool,
    pub range: String,
    pub matrix: String,
    pub transfer: String,
    /// The frame rate that the timestamps suggest. It can be far from the true average.
    pub nominal_rate: Option<Ratio>,
    pub average_rate: Option<Ratio>,
    /// The stream's start and end, in seconds on the file's timeline.
    pub start: f64,
    pub end: Option<f64>,
    /// Whether the stream has frames that an edit list hides, as after a lossless cut.
    pub is_trimmed: bool,
}

/// The properties of one audio stream, as ffprobe reports them.
#[derive(Clone, Debug, Default)]
pub struct AudioStream {
    pub index: u32,
    pub codec: String,
    pub profile: String,
    pub channels: u32,
    pub sample_rate: u32,
    pub end: Option<f64>,
}

/// A fraction of two positive integers, as ffprobe writes frame rates and aspect ratios.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Ratio(pub u32, pub u32);

impl Ratio {
    fn parse(text: &str) -> Option<Self> {
        let (frames, seconds) = text.split_once(['/', ':'])?;
        Some(Self(frames.parse().ok()?, seconds.parse().ok()?))
            .filter(|rate| rate.0 > 0 && rate.1 > 0)
    }

    pub fn value(self) -> f64 {
        f64::from(self.0) / f64::from(self.1)
    }
}

fn text(value: &Value) -> String {
    value.as_str().unwrap_or_default().to_owned()
}

/// Reads a finite number. ffprobe writes some numbers as JSON strings.
fn number(value: &Value) -> Option<f64> {
    value
        .as_f64()
        .or_else(|| value.as_str()?.parse().ok())
        .filter(|number: &f64| number.is_finite())
}

fn integer(value: &Value) -> u32 {
    value
        .as_u64()
        .or_else(|| value.as_str()?.parse().ok())
        .and_then(|number| number.try_into().ok())
        .unwrap_or(0)
}

/// Returns the time at which a stream ends, in seconds. Matroska's `DURATION` tag (hours, minutes
/// and seconds) is preferred, because a Matroska stream's `duration` may be that of the whole file.
fn end(stream: &Value) -> Option<f64> {
    let stated = number(&stream["duration"])
        .map(|seconds| seconds + number(&stream["start_time"]).unwrap_or(0.0));
    let tagged = || {
        let mut parts = stream["tags"]["DURATION"].as_str()?.split(':');
        parts.try_fold(0.0, |seconds, part| Some(60.0 * seconds + part.parse::<f64>().ok()?))
    };
    tagged().or(stated).filter(|seconds| (0.0..1e7).contains(seconds))
}

impl FfprobeReport {
    /// Returns the expected duration of the video stream. The file's duration can be longer,
    /// because of subtitles or timestamps that start late.
    pub fn picture_seconds(&self) -> Option<f64> {
        let video = self.video.as_ref()?;
        Some(video.end.or(self.duration)? - video.start.max(0.0))
    }

    /// Returns the video's width and height as stored.
    pub fn frame(&self) -> Option<(u32, u32)> {
        self.video.as_ref().map(|video| (video.width, video.height))
    }

    pub fn parse(json: &[u8]) -> Option<Self> {
        let report: Value = serde_json::from_str(&String::from_utf8_lossy(json)).ok()?;
        let format = &report["format"];
        let streams = report["streams"].as_array()?;
        let has = |stream: &Value, flag: &str| stream["disposition"][flag] == 1;
        let of_type =
            |kind: &'static str| streams.iter().filter(move |stream| stream["codec_type"] == kind);
        let is_decodable = |stream: &Value| stream["codec_name"].is_string();

        let moving = of_type("video")
            .filter(|stream| !has(stream, "attached_pic") && !has(stream, "timed_thumbnails"));
        // `max_by_key` returns the last of equal streams, so reverse the order to prefer the first.
        let video = moving.rev().max_by_key(|stream| {
            let pixels =
                u64::from(integer(&stream["width"])) * u64::from(integer(&stream["height"]));
            (
                is_decodable(stream) && pixels > 0,
                stream["nb_frames"] != "1",
                has(stream, "default"),
                pixels,
            )
        });
        let mut audio: Vec<_> = of_type("audio")
            .filter(|stream| is_decodable(stream) && integer(&stream["channels"]) > 0)
            .collect();
        audio.sort_by_key(|stream| !has(stream, "default"));

        let mut tags = streams
            .iter()
            .chain([format])
            .filter_map(|holder| holder["tags"].as_object())
            .flat_map(|tags| tags.keys());
        Some(Self {
            container: text(&format["format_name"])
                .split(',')
                .next()
                .unwrap_or_default()
                .to_owned(),
            duration: number(&format["duration"]).filter(|seconds| (0.001..1e7).contains(seconds)),
            bit_rate: number(&format["bit_rate"]).filter(|&rate| rate > 0.0),
            has_location: tags.any(|key| {
                ["location", "gps"].iter().any(|word| key.to_lowercase().contains(word))
            }),
            video: video.map(VideoStream::parse),
            audio: audio.into_iter().map(AudioStream::parse).collect(),
        })
    }
}

impl VideoStream {
    fn parse(stream: &Value) -> Self {
        let rate = |name: &str| Ratio::parse(stream[name].as_str()?);
        let display = stream["side_data_list"]
            .as_array()
            .into_iter()
            .flatten()
            .find(|data| data["displaymatrix"].is_string());
        let rotation = display.and_then(|display| number(&display["rotation"])).unwrap_or(0.0);
        // Mirroring shows only as a negative number in the display matrix.
        let is_mirrored =
            display.is_some_and(|display| text(&display["displaymatrix"]).contains('-'));
        let stored = number(&stream["nb_frames"])
            .zip(rate("avg_frame_rate"))
            .map(|(frames, rate)| frames / rate.value());
        Self {
            start: number(&stream["start_time"]).unwrap_or(0.0),
            end: end(stream),
            is_trimmed: stored
                .zip(number(&stream["duration"]))
                .is_some_and(|(stored, shown)| stored - shown > 0.25),
            index: integer(&stream["index"]),
            codec: text(&stream["codec_name"]),
            profile: text(&stream["profile"]),
            level: integer(&stream["level"]),
            width: integer(&stream["width"]),
            height: integer(&stream["height"]),
            pixel_aspect: rate("sample_aspect_ratio")
                .map(Ratio::value)
                .filter(|aspect| (0.2..=5.0).contains(aspect))
                .unwrap_or(1.0),
            pixel_format: text(&stream["pix_fmt"]),
            field_order: text(&stream["field_order"]),
            is_transformed: rotation != 0.0 || is_mirrored,
            swaps_sides: (rotation.rem_euclid(180.0) - 90.0).abs() < 1.0,
            range: text(&stream["color_range"]),
            matrix: text(&stream["color_space"]),
            transfer: text(&stream["color_transfer"]),
            nominal_rate: rate("r_frame_rate"),
            average_rate: rate("avg_frame_rate"),
        }
    }
}

impl AudioStream {
    fn parse(stream: &Value) -> Self {
        Self {
            index: integer(&stream["index"]),
            codec: text(&stream["codec_name"]),
            profile: text(&stream["profile"]),
            channels: integer(&stream["channels"]),
            sample_rate: integer(&stream["sample_rate"]),
            end: end(stream),
        }
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn the_main_streams_are_chosen_by_what_they_are_and_not_by_their_place() {
        let streams = json!([
            { "index": 0, "codec_type": "video", "codec_name": "png", "width": 999, "height": 999, "disposition": { "attached_pic": 1 } },
            { "index": 1, "codec_type": "video", "codec_name": "mjpeg", "width": 999, "height": 999, "nb_frames": "1" },
            { "index": 2, "codec_type": "audio", "channels": 4, "disposition": { "default": 1 } },
            { "index": 3, "codec_type": "audio", "codec_name": "ac3", "channels": 6 },
            { "index": 4, "codec_type": "video", "codec_name": "h264", "width": 320, "height": 240 },
            { "index": 5, "codec_type": "audio", "codec_name": "aac", "channels": 2, "disposition": { "default": 1 } },
            { "index": 6, "codec_type": "video", "codec_name": "h264", "width": 320, "height": 240 },
        ]);
        let probe =
            FfprobeReport::parse(json!({ "streams": streams }).to_string().as_bytes()).unwrap();
        assert_eq!(probe.video.unwrap().index, 4);
        assert_eq!(probe.audio.iter().map(|audio| audio.index).collect::<Vec<_>>(), [5, 3]);
    }
}
