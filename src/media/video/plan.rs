//! Decides how to transcode a video. The plan is a pure function of the probe report and the
//! configured ladder. No I/O.

use super::{
    probe::{AudioStream, FfprobeReport, Ratio, VideoStream},
    process::MAX_PIXELS,
};

/// A source above this bit rate is encoded and not copied, because it would stream poorly.
const MAX_COPIED_BIT_RATE: f64 = 10e6;
const MAX_FRAME_RATE: f64 = 60.5;
/// The highest H.264 level that devices commonly decode, times ten.
const MAX_COPIED_LEVEL: u32 = 52;
/// The colour matrices and HDR transfer functions that may be passed to ffmpeg. Using these
/// constants keeps text from the file out of the arguments.
const MATRICES: [&str; 5] = ["bt709", "bt470bg", "smpte170m", "smpte240m", "bt2020nc"];
const HDR_TRANSFERS: [&str; 2] = ["smpte2084", "arib-std-b67"];

/// The width and height of a video frame, in pixels.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct FrameSize {
    pub width: u32,
    pub height: u32,
}

/// How a source video's colours are treated when it is encoded.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum ColourHandling {
    /// Standard dynamic range. The output keeps this colour matrix, and names it even if the source
    /// did not.
    Sdr(&'static str),
    /// The source is RGB, greyscale or in a matrix that players do not know, and is converted to
    /// BT.709.
    Converted,
    /// High dynamic range with this transfer function, which is tone-mapped to BT.709.
    Hdr(&'static str),
}

/// Whether a video is progressive or interlaced.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum ScanType {
    Progressive,
    Interlaced,
    /// The stream does not say, so only frames that are flagged as interlaced are deinterlaced.
    Unknown,
}

/// The streams, sizes, frame rate and filters with which one video is transcoded.
#[derive(Clone, Debug)]
pub struct TranscodePlan {
    pub video: u32,
    pub audio: Option<AudioStream>,
    /// The source's display size, after applying its rotation and pixel aspect ratio.
    pub shown: FrameSize,
    /// Whether the source's streams can be copied into the MP4 without encoding.
    pub may_copy: bool,
    /// The MP4's frame size, if the MP4 is encoded.
    pub encoded: FrameSize,
    pub rate: Ratio,
    pub colour: ColourHandling,
    pub scan_type: ScanType,
    /// For how many seconds the last frame is repeated, so that audio which outlasts the video can
    /// be cut into segments.
    pub freeze_seconds: Option<f64>,
    /// The frame size of each rung of the HLS ladder, smallest first.
    pub rungs: Vec<FrameSize>,
}

/// Why a video cannot be transcoded. The text is for its uploader.
#[derive(Debug, thiserror::Error)]
pub enum TranscodePlanError {
    #[error(
        "this video's picture cannot be decoded: it is damaged, encrypted, over 8192 by 8192, or in a rare codec; export it as H.264"
    )]
    Undecodable,
    #[error("this video is {width} by {height}, which is too large; scale it to 8K or less")]
    TooLarge { width: u32, height: u32 },
}

/// Plans the transcoding of `video`. `ladder` gives each rung's short side in pixels, in ascending
/// order.
pub fn plan(
    probe: &FfprobeReport,
    video: &VideoStream,
    ladder: &[u32],
) -> Result<TranscodePlan, TranscodePlanError> {
    let pixels = u64::from(video.width) * u64::from(video.height);
    if video.codec.is_empty() || pixels == 0 {
        return Err(TranscodePlanError::Undecodable);
    }
    if pixels > MAX_PIXELS || video.width.max(video.height) > 16_384 {
        return Err(TranscodePlanError::TooLarge { width: video.width, height: video.height });
    }
    let width = rounded(f64::from(video.width) * video.pixel_aspect);
    let height = video.height;
    let shown = if video.swaps_sides {
        FrameSize { width: height, height: width }
    } else {
        FrameSize { width, height }
    };
    let short = shown.short_side().min(ladder.last().copied().unwrap_or(u32::MAX));

    let mut rungs: Vec<FrameSize> =
        ladder.iter().filter(|&&rung| rung <= short).map(|&rung| shown.scaled_to(rung)).collect();
    // A source whose size is between two rungs gets a rung at its own size, unless it is close to
    // the lower rung.
    if rungs.last().is_none_or(|top| 4 * short > 5 * top.short_side()) {
        rungs.push(shown.scaled_to(short));
    }
    rungs.dedup();
    let audio = probe.audio.first().cloned();
    let ends = audio.as_ref().and_then(|audio| audio.end).zip(video.end);
    let freeze_seconds =
        ends.map(|(sound, picture)| sound - picture).filter(|&seconds| seconds > 1.0);
    Ok(TranscodePlan {
        video: video.index,
        freeze_seconds,
        may_copy: freeze_seconds.is_none()
            && plays_everywhere(probe, video)
            && audio.as_ref().is_none_or(is_plain_aac),
        audio,
        shown,
        encoded: shown.scaled_to(short),
        rate: frame_rate(video),
        colour: colour(video),
        scan_type: match video.field_order.as_str() {
            _ if video.width.min(video.height) < 16 => ScanType::Progressive,
            "progressive" => ScanType::Progressive,
            "tt" | "bb" | "tb" | "bt" => ScanType::Interlaced,
            _ => ScanType::Unknown,
        },
        rungs,
    })
}

#[expect(clippy::cast_possible_truncation, clippy::cast_sign_loss, reason = "the cast saturates")]
pub fn rounded(number: f64) -> u32 {
    (number.round() as u32).max(1)
}

impl FrameSize {
    pub fn short_side(self) -> u32 {
        self.width.min(self.height)
    }

    pub fn pixels(self) -> f64 {
        f64::from(self.width) * f64::from(self.height)
    }

    /// Scales the frame so that its short side is about `short`. Both sides are even, as 4:2:0
    /// chroma requires, and within the size that H.264 can encode.
    fn scaled_to(self, short: u32) -> Self {
        let factor = (f64::from(short) / f64::from(self.short_side()))
            .min(8192.0 / f64::from(self.width.max(self.height)));
        let even =
            |side: u32| ((2 * rounded(f64::from(side) * factor / 2.0)).min(side & !1)).max(2);
        Self { width: even(self.width), height: even(self.height) }
    }
}

fn plays_everywhere(probe: &FfprobeReport, video: &VideoStream) -> bool {
    // The timestamps of other containers do not survive a stream copy.
    matches!(probe.container.as_str(), "mov" | "matroska" | "flv")
        && video.codec == "h264"
        && matches!(video.profile.as_str(), "Constrained Baseline" | "Baseline" | "Main" | "High")
        && video.level <= MAX_COPIED_LEVEL
        && video.pixel_format == "yuv420p"
        && video.range != "pc"
        && video.field_order == "progressive"
        && matches!(colour(video), ColourHandling::Sdr(_))
        && video.pixel_aspect == 1.0
        && !video.is_transformed
        && !video.is_trimmed
        && (video.width | video.height) & 1 == 0
        && video.average_rate.is_some_and(|rate| rate.value() <= MAX_FRAME_RATE)
        && probe.bit_rate.is_some_and(|rate| rate <= MAX_COPIED_BIT_RATE)
}

fn is_plain_aac(audio: &AudioStream) -> bool {
    audio.codec == "aac"
        && audio.profile == "LC"
        && audio.channels <= 2
        && audio.sample_rate <= 48_000
}

/// Chooses the constant frame rate for encoding. Neither of the probed rates is reliable alone: a
/// screen recording may have a nominal rate of 1,000 and an average of 2, and an interlaced video's
/// nominal rate counts fields.
fn frame_rate(video: &VideoStream) -> Ratio {
    let is_sane = |rate: &Ratio| (1.0..=250.0).contains(&rate.value());
    let rate = match (video.nominal_rate.filter(is_sane), video.average_rate.filter(is_sane)) {
        (Some(nominal), Some(average))
            if (nominal.value() / average.value() - 2.0).abs() < 0.01 =>
        {
            average
        }
        (Some(nominal), Some(average))
            if nominal.value() > MAX_FRAME_RATE && average.value() >= 20.0 =>
        {
            average
        }
        (Some(nominal), _) => nominal,
        (None, Some(average)) if average.value() >= 20.0 => average,
        (None, _) if video.nominal_rate.is_some_and(|rate| rate.value() < 1.0) => Ratio(1, 1),
        (None, _) => Ratio(30, 1),
    };
    let divisor = rounded((rate.value() / MAX_FRAME_RATE).ceil());
    Ratio(rate.0, rate.1.saturating_mul(divisor))
}

fn colour(video: &VideoStream) -> ColourHandling {
    if let Some(transfer) = HDR_TRANSFERS.into_iter().find(|&transfer| transfer == video.transfer) {
        return ColourHandling::Hdr(transfer);
    }
    match MATRICES.into_iter().find(|&matrix| matrix == video.matrix) {
        _ if !video.pixel_format.contains("yuv") && !video.pixel_format.contains("yvy") => {
            ColourHandling::Converted
        }
        Some(matrix) => ColourHandling::Sdr(matrix),
        // Name the matrix that players assume for the source's size, because they would assume a
        // different one after scaling.
        None if video.height > 576 || video.width >= 1280 => ColourHandling::Sdr("bt709"),
        None => ColourHandling::Sdr("smpte170m"),
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use serde_json::json;

    use super::*;

    const LADDER: [u32; 3] = [360, 720, 1080];

    fn plain(width: u32, height: u32) -> VideoStream {
        VideoStream {
            codec: "h264".into(),
            profile: "High".into(),
            pixel_format: "yuv420p".into(),
            field_order: "progressive".into(),
            pixel_aspect: 1.0,
            average_rate: Some(Ratio(30, 1)),
            width,
            height,
            ..VideoStream::default()
        }
    }

    fn planned(video: &VideoStream) -> TranscodePlan {
        plan(
            &FfprobeReport {
                container: "mov".into(),
                bit_rate: Some(4e6),
                ..FfprobeReport::default()
            },
            video,
            &LADDER,
        )
        .unwrap()
    }

    #[test]
    fn the_ladder_goes_by_the_short_side_and_never_up() {
        let rungs = |video| {
            planned(&video).rungs.iter().map(|rung| (rung.width, rung.height)).collect::<Vec<_>>()
        };
        assert_eq!(rungs(plain(3840, 2160)), [(640, 360), (1280, 720), (1920, 1080)]);
        assert_eq!(
            rungs(VideoStream { swaps_sides: true, ..plain(1280, 720) }),
            [(360, 640), (720, 1280)]
        );
        assert_eq!(rungs(plain(1920, 800)), [(864, 360), (1728, 720)]);
        assert_eq!(
            rungs(VideoStream { pixel_aspect: 64.0 / 45.0, ..plain(720, 576) }),
            [(640, 360), (1024, 576)]
        );
        assert_eq!(rungs(plain(321, 241)), [(320, 240)]);
    }

    #[test]
    fn only_what_plays_everywhere_is_copied() {
        let good = || plain(1280, 720);
        assert!(planned(&good()).may_copy);
        for video in [
            VideoStream { codec: "hevc".into(), ..good() },
            VideoStream { pixel_format: "yuv420p10le".into(), ..good() },
            VideoStream { field_order: "tt".into(), ..good() },
            VideoStream { transfer: "smpte2084".into(), ..good() },
            VideoStream { pixel_aspect: 4.0 / 3.0, ..good() },
            VideoStream { is_transformed: true, ..good() },
            VideoStream { average_rate: Some(Ratio(240, 1)), ..good() },
        ] {
            assert!(!planned(&video).may_copy, "{video:?}");
        }
        let fast = FfprobeReport {
            container: "mov".into(),
            bit_rate: Some(50e6),
            ..FfprobeReport::default()
        };
        assert!(!plan(&fast, &good(), &LADDER).unwrap().may_copy);
    }

    #[test]
    fn odd_frame_rates_become_ordinary_ones() {
        for (nominal, average, expected) in
            [(1000, 2, 30.0), (50, 25, 25.0), (240, 240, 60.0), (120, 29, 29.0), (60, 7, 60.0)]
        {
            let video = VideoStream {
                nominal_rate: Some(Ratio(nominal, 1)),
                average_rate: Some(Ratio(average, 1)),
                ..plain(2, 2)
            };
            assert_eq!(frame_rate(&video).value(), expected);
        }
    }

    fn any_field() -> impl Strategy<Value = serde_json::Value> {
        prop_oneof![
            (0..5000u32).prop_map(Into::into),
            any::<i64>().prop_map(Into::into),
            "(-?[0-9]{1,10}[/:][0-9]{1,10}|N/A|nan|inf)".prop_map(Into::into),
            Just(json!(null)),
        ]
    }

    proptest! {
        #![proptest_config(crate::proptest_config::config())]

        #[test]
        fn whatever_the_probe_says_a_plan_can_be_encoded(size in (1..9000u32, 1..9000u32), fields in prop::collection::vec(any_field(), 6)) {
            let stream = json!({
                "codec_type": "video", "codec_name": "x", "width": size.0, "height": size.1, "level": fields[0],
                "sample_aspect_ratio": fields[1], "r_frame_rate": fields[2], "avg_frame_rate": fields[3],
                "side_data_list": [{ "displaymatrix": "", "rotation": fields[4] }],
            });
            let probe = FfprobeReport::parse(json!({ "streams": [stream], "format": { "duration": fields[5] } }).to_string().as_bytes()).unwrap();
            prop_assert!(probe.duration.is_none_or(|duration| duration > 0.0));
            if let Ok(plan) = plan(&probe, probe.video.as_ref().unwrap(), &LADDER) {
                prop_assert!((1.0..=MAX_FRAME_RATE).contains(&plan.rate.value()) && !plan.rungs.is_empty());
                for frame in plan.rungs.iter().chain([&plan.encoded]) {
                    prop_assert!((frame.width | frame.height) & 1 == 0 && frame.short_side() >= 2 && frame.width.max(frame.height) <= 8192);
                    prop_assert!(frame.width <= plan.shown.width.max(2) && frame.height <= plan.shown.height.max(2));
                }
            }
        }
    }
}
