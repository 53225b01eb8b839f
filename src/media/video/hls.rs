//! Parses and writes HLS playlists. The playlists refer to other content by a relative
//! `<sha256>.<ext>` URL, so they work on any Blossom server that mirrors all of that content. No
//! I/O.

use std::fmt::Write;

use super::{
    plan::rounded,
    probe::{FfprobeReport, VideoStream},
};
use crate::content::ContentId;

pub const MEDIA_TYPE: &str = "application/vnd.apple.mpegurl";

/// The HLS playlist of one rung: the byte ranges into which ffmpeg has segmented the rung's file. A
/// range is written as `length@offset`.
#[derive(Debug, PartialEq)]
pub struct HlsVariantPlaylist {
    header: String,
    segments: Vec<HlsSegment>,
}

/// The duration and byte range of one HLS segment.
#[derive(Debug, PartialEq)]
struct HlsSegment {
    seconds: f64,
    length: u32,
    offset: u64,
}

impl HlsVariantPlaylist {
    pub fn parse(playlist: &str) -> Option<Self> {
        let values =
            |tag: &'static str| playlist.lines().filter_map(move |line| line.strip_prefix(tag));
        let header =
            values("#EXT-X-MAP:").next()?.split_once("BYTERANGE=")?.1.trim_matches('"').to_owned();
        let segment = |(seconds, range): (&str, &str)| {
            let (length, offset) = range.split_once('@')?;
            // ffmpeg may give the last segment of a very short video a duration of zero.
            let seconds = seconds.trim_end_matches(',').parse::<f64>().ok()?.max(0.001);
            Some(HlsSegment { seconds, length: length.parse().ok()?, offset: offset.parse().ok()? })
        };
        let segments: Vec<_> = values("#EXTINF:")
            .zip(values("#EXT-X-BYTERANGE:"))
            .map(segment)
            .collect::<Option<_>>()?;
        (!segments.is_empty() && playlist.contains("#EXT-X-ENDLIST"))
            .then_some(Self { header, segments })
    }

    fn target_duration(&self) -> u32 {
        self.segments.iter().map(|segment| rounded(segment.seconds)).max().unwrap_or(1)
    }

    pub fn playlist(&self, file: ContentId) -> String {
        let mut text = format!(
            "#EXTM3U\n#EXT-X-VERSION:7\n#EXT-X-TARGETDURATION:{}\n#EXT-X-PLAYLIST-TYPE:VOD\n\
             #EXT-X-MAP:URI=\"{file}.mp4\",BYTERANGE=\"{}\"\n",
            self.target_duration(),
            self.header,
        );
        for HlsSegment { seconds, length, offset } in &self.segments {
            let _ = write!(
                text,
                "#EXTINF:{seconds:.6},\n#EXT-X-BYTERANGE:{length}@{offset}\n{file}.mp4\n"
            );
        }
        text + "#EXT-X-ENDLIST\n"
    }

    /// Returns the peak and the average bit rate, in bits per second. A segment shorter than half
    /// the target duration, such as the last one, does not count towards the peak.
    fn bandwidth(&self) -> (u32, u32) {
        let bits = |segment: &HlsSegment| 8.0 * f64::from(segment.length);
        let average = self.segments.iter().map(bits).sum::<f64>()
            / self.segments.iter().map(|segment| segment.seconds).sum::<f64>();
        let full = self
            .segments
            .iter()
            .filter(|segment| 2.0 * segment.seconds >= f64::from(self.target_duration()));
        (
            rounded(
                full.map(|segment| bits(segment) / segment.seconds).fold(average, f64::max).ceil(),
            ),
            rounded(average),
        )
    }

    /// Returns this rung's two lines for the master playlist.
    pub fn variant(
        &self,
        probe: &FfprobeReport,
        video: &VideoStream,
        frame_rate: f64,
        playlist: ContentId,
    ) -> String {
        let profile = match video.profile.as_str() {
            "Constrained Baseline" | "Baseline" => "42c0",
            "Main" => "4d40",
            _ => "6400",
        };
        let audio = if probe.audio.is_empty() { "" } else { ",mp4a.40.2" };
        let (peak, average) = self.bandwidth();
        let VideoStream { width, height, level, .. } = video;
        format!(
            "#EXT-X-STREAM-INF:BANDWIDTH={peak},AVERAGE-BANDWIDTH={average},RESOLUTION={width}x{height},\
             FRAME-RATE={frame_rate:.3},CODECS=\"avc1.{profile}{level:02x}{audio}\"\n{playlist}.m3u8\n"
        )
    }
}

pub fn master(variants: &[String]) -> String {
    format!("#EXTM3U\n#EXT-X-VERSION:7\n#EXT-X-INDEPENDENT-SEGMENTS\n{}", variants.concat())
}

/// Parses a playlist that [`master`] wrote. Returns each rung's short side in pixels, and the hash
/// of its playlist.
pub fn rungs(master: &str) -> Vec<(u64, ContentId)> {
    let rung = |variant: &str| {
        let (width, height) = variant.split(',').next()?.split_once('x')?;
        let playlist = variant.lines().nth(1)?.strip_suffix(".m3u8")?.parse().ok()?;
        Some((u64::min(width.parse().ok()?, height.parse().ok()?), playlist))
    };
    master.split("RESOLUTION=").filter_map(rung).collect()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::proptest_config::config())]

        #[test]
        fn a_playlist_reads_back_and_an_unfinished_one_does_not(cuts in prop::collection::vec((1..9000u32, 1..u32::MAX, any::<u64>()), 1..9)) {
            let segments = cuts.into_iter().map(|(ms, length, offset)| HlsSegment { seconds: f64::from(ms) / 1000.0, length, offset });
            let rung = HlsVariantPlaylist { header: "800@0".into(), segments: segments.collect() };
            let text = rung.playlist(ContentId::of(b""));
            prop_assert!(rung.bandwidth().0 >= rung.bandwidth().1);
            prop_assert_eq!(HlsVariantPlaylist::parse(&text[..text.len() - 3]), None);
            prop_assert_eq!(HlsVariantPlaylist::parse(&text), Some(rung));
        }
    }
}
