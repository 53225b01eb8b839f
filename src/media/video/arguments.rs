//! Turns a transcode plan into ffmpeg arguments. The arguments contain only numbers and fixed
//! strings, never text from the file or the user.
//!
//! The MP4 is made first, and everything else is made from the MP4. So the costly work on the
//! source (decoding 4K, tone mapping) is done once, and an encoded MP4 serves as the top rung of
//! the HLS ladder without being encoded again.

use super::{
    plan::{ColourHandling, FrameSize, ScanType, TranscodePlan, rounded},
    process::{input, split_arguments},
};
use crate::config::VideoConfig;

pub const SOURCE_FILE: &str = "source";
pub const MP4_FILE: &str = "web.mp4";
pub const POSTER_FILE: &str = "poster.png";
const KEYFRAME_SECONDS: f64 = 2.0;
const SEGMENT_SECONDS: u32 = 4;
/// Drops tags, which can say where a video was filmed, and chapters, which would become an extra
/// track.
pub const NO_METADATA: &str = "-map_metadata -1 -map_chapters -1";
/// Drops H.264 SEI messages. Camcorders write their location into them, and they survive a change
/// of container.
pub const NO_H264_SEI: &str = "-bsf:v filter_units=remove_types=6";
/// Enlarges the muxer's queue, which would otherwise overflow if the audio starts long after the
/// video.
const LARGE_MUXING_QUEUE: &str = "-max_muxing_queue_size 4096";

pub fn rung_playlist(number: usize) -> String {
    format!("rung{number}.m3u8")
}

pub fn rung_file(number: usize) -> String {
    format!("rung{number}.mp4")
}

fn input_arguments(name: &str, settings: &VideoConfig) -> Vec<String> {
    let threads = settings.threads;
    [
        split_arguments(&format!(
            "-filter_threads {threads} -filter_complex_threads {threads} -threads {threads}"
        )),
        input(name),
    ]
    .concat()
}

pub fn mp4(plan: &TranscodePlan, copy: bool, settings: &VideoConfig) -> Vec<String> {
    let mut output = format!("-map 0:{}", plan.video);
    if let Some(audio) = &plan.audio {
        output += &format!(" -map 0:{}", audio.index);
    }
    if copy {
        output += &format!(" -c copy {NO_H264_SEI}");
    } else {
        output += &format!(" -vf {} {}", source_filters(plan), x264(plan, plan.encoded, settings));
        if let Some(audio) = &plan.audio {
            let channels = audio.channels.min(2);
            let rate = if audio.sample_rate == 44_100 { 44_100 } else { 48_000 };
            // ffmpeg cannot downmix more than eight channels, so keep only the first two.
            let pan = if audio.channels > 8 { "pan=stereo|c0=c0|c1=c1," } else { "" };
            output += &format!(
                " -af {pan}aresample=async=1 -c:a aac -ac {channels} -ar {rate} -b:a {}k",
                64 * channels
            );
        }
    }
    [
        input_arguments(SOURCE_FILE, settings),
        split_arguments(&format!(
            "{output} {NO_METADATA} {LARGE_MUXING_QUEUE} -movflags +faststart -f mp4 {MP4_FILE}"
        )),
    ]
    .concat()
}

/// Returns the filter that makes the frame rate constant, so that keyframes fall at the same times
/// in every rung.
///
/// The filter must not pad from time zero, because ffmpeg rebuilds its filters whenever the
/// stream's format changes.
fn constant_rate(plan: &TranscodePlan) -> String {
    format!("fps={}/{}:eof_action=pass", plan.rate.0, plan.rate.1)
}

/// Returns the filters that scale the video to this size. If the aspect ratio changes during the
/// video, as when a phone is rotated, the picture is padded with black bars.
fn scale_filters(FrameSize { width, height }: FrameSize, colour: &str) -> String {
    let across = format!("if(lt(dar,0.9*{width}/{height}),2*ceil({height}*dar/2),{width})");
    let down = format!("if(gt(dar,1.1*{width}/{height}),2*ceil({width}/dar/2),{height})");
    format!("scale='{across}':'{down}'{colour},format=yuv420p,pad={width}:{height}:-1:-1,setsar=1")
}

fn source_filters(plan: &TranscodePlan) -> String {
    let deinterlace = match plan.scan_type {
        ScanType::Progressive => "",
        ScanType::Interlaced => "bwdif=mode=send_frame,",
        ScanType::Unknown => "bwdif=mode=send_frame:deint=interlaced,",
    };
    let colour = match plan.colour {
        ColourHandling::Sdr(_) => ":out_range=tv".to_owned(),
        ColourHandling::Converted => ":out_range=tv:out_color_matrix=bt709".to_owned(),
        // Diffuse white is 203 nits in HDR (ITU-R BT.2408). Tone mapping compresses only what is
        // brighter.
        ColourHandling::Hdr(transfer) => format!(
            ",setparams=color_primaries=bt2020:color_trc={transfer}:colorspace=bt2020nc,zscale=t=linear:npl=203,\
             format=gbrpf32le,zscale=p=bt709,tonemap=mobius:desat=0:peak=5,zscale=t=bt709:m=bt709:r=tv"
        ),
    };
    let freeze_seconds = plan
        .freeze_seconds
        .map(|seconds| format!(",tpad=stop_mode=clone:stop_duration={seconds:.3}"));
    format!(
        "{deinterlace}{},{}{}",
        constant_rate(plan),
        scale_filters(plan.encoded, &colour),
        freeze_seconds.unwrap_or_default()
    )
}

fn x264(plan: &TranscodePlan, frame: FrameSize, settings: &VideoConfig) -> String {
    // The bit rate cap is about 1, 3 and 6 Mbit/s for 360p, 720p and 1080p at 30 frames a second.
    let at_30 = 3000.0 * (frame.pixels() / (1280.0 * 720.0)).powf(0.82);
    let kbits = rounded(at_30 * (plan.rate.value() / 30.0).max(1.0).sqrt()).max(200);
    let gop = rounded((KEYFRAME_SECONDS * plan.rate.value()).ceil());
    let colour = match plan.colour {
        ColourHandling::Sdr(matrix) => matrix,
        ColourHandling::Converted | ColourHandling::Hdr(_) => {
            "bt709 -color_primaries bt709 -color_trc bt709"
        }
    };
    let VideoConfig { preset, threads, .. } = settings;
    format!(
        "-c:v libx264 -preset {preset} -threads {threads} -crf 23 -maxrate {kbits}k -bufsize {}k \
         -g {gop} -keyint_min {gop} -sc_threshold 0 -color_range tv -colorspace {colour}",
        2 * kbits
    )
}

pub fn poster(at_seconds: f64, settings: &VideoConfig) -> Vec<String> {
    let output = format!(
        "-map 0:v -frames:v 1 -pix_fmt rgb24 -compression_level 1 -update 1 -f image2 {POSTER_FILE}"
    );
    [
        split_arguments(&format!("-ss {at_seconds:.3}")),
        input_arguments(MP4_FILE, settings),
        split_arguments(&output),
    ]
    .concat()
}

/// Whether this rung can copy the MP4's video stream instead of being encoded.
pub fn is_reused(plan: &TranscodePlan, rung: FrameSize, mp4_is_copy: bool) -> bool {
    !mp4_is_copy && rung == plan.encoded
}

/// Returns the arguments that write each rung as one fragmented MP4 with a playlist, decoding the
/// input only once.
pub fn ladder(plan: &TranscodePlan, mp4_is_copy: bool, settings: &VideoConfig) -> Vec<String> {
    let mut branches = Vec::new();
    let mut scalers = String::new();
    let mut outputs = String::new();
    for (number, &rung) in plan.rungs.iter().enumerate() {
        if is_reused(plan, rung, mp4_is_copy) {
            outputs += " -map 0:v -c:v copy";
        } else {
            branches.push(format!("[in{number}]"));
            scalers += &format!(";[in{number}]{}[out{number}]", scale_filters(rung, ""));
            outputs += &format!(" -map [out{number}] {}", x264(plan, rung, settings));
        }
        outputs += &format!(
            " -map 0:a? -c:a copy {NO_METADATA} {LARGE_MUXING_QUEUE} -f hls -hls_time {SEGMENT_SECONDS} -hls_playlist_type vod \
             -hls_segment_type fmp4 -hls_flags single_file -hls_segment_filename {} {}",
            rung_file(number),
            rung_playlist(number),
        );
    }
    let graph = match branches.len() {
        0 => String::new(),
        count => format!(
            "-filter_complex [0:v]{},split={count}{}{scalers}",
            constant_rate(plan),
            branches.concat()
        ),
    };
    [input_arguments(MP4_FILE, settings), split_arguments(&(graph + &outputs))].concat()
}
