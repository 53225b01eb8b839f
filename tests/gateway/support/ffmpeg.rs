//! Generates and inspects media files with the system's ffmpeg and ffprobe.

use std::{fs, process::Command};

use serde_json::Value;

use super::{Folder, success};

/// Arguments for an input that is two seconds of a test pattern.
pub const PICTURE: &str = "-f lavfi -i testsrc=size=320x240:rate=10:duration=2";
/// Arguments for an input that is two seconds of a sine wave.
pub const TONE: &str = "-f lavfi -i sine=sample_rate=48000:duration=2";
pub const H264: &str = "-c:v libx264 -preset veryfast -pix_fmt yuv420p";

/// Runs ffmpeg and ffprobe in a temporary folder, to make test files and to inspect results.
pub struct Ffmpeg(pub Folder);

impl Ffmpeg {
    pub fn new() -> Self {
        Self(Folder::new(&[]))
    }

    fn run(&self, program: &str, arguments: &str) -> String {
        let mut command = Command::new(program);
        command
            .args(["-v", "error"])
            .args(arguments.split_whitespace())
            .current_dir(self.0.path(""));
        success(command.output().unwrap())
    }

    /// Runs ffmpeg, and returns the bytes of the output file, which the last argument names.
    pub fn make(&self, arguments: &str) -> Vec<u8> {
        self.run("ffmpeg", &format!("-y {arguments}"));
        fs::read(self.0.path(arguments.split_whitespace().last().unwrap())).unwrap()
    }

    /// Makes a short H.264 and AAC video. `arguments` has any further options and the file name.
    pub fn video(&self, arguments: &str) -> Vec<u8> {
        self.make(&format!("{PICTURE} {TONE} {H264} -c:a aac {arguments}"))
    }

    /// Copies a video and marks the copy as rotated. The option for this changed in ffmpeg 6.
    pub fn rotated(&self, source: &str, output: &str) -> Vec<u8> {
        let is_new = self.run("ffmpeg", "-h full").contains("-display_rotation");
        let (before, after) =
            if is_new { ("-display_rotation 90", "") } else { ("", "-metadata:s:v:0 rotate=90") };
        self.make(&format!("{before} -i {source} -c copy {after} {output}"))
    }

    /// Returns ffprobe's description of `input`, which is a file name or a URL.
    pub fn probe(&self, input: &str) -> Value {
        serde_json::from_str(
            &self.run("ffprobe", &format!("-of json -show_format -show_streams {input}")),
        )
        .unwrap()
    }

    /// Hashes the decoded frames. The hash of a converted video stays the same only if its frames
    /// were copied and not encoded again.
    pub fn frames_hash(&self, input: &str) -> String {
        self.run("ffmpeg", &format!("-i {input} -map 0:v -pix_fmt yuv420p -f md5 -"))
    }

    /// Returns the length of the decoded audio in seconds, regardless of the timestamps.
    pub fn sound_seconds(&self, input: &str) -> usize {
        (self.make(&format!("-i {input} -ac 1 -ar 1000 -f u8 sound")).len() + 500) / 1000
    }

    /// Concatenates files without encoding them again, to imitate a recording whose format changes
    /// part of the way through.
    pub fn concatenated(&self, parts: &[&str], output: &str) -> Vec<u8> {
        self.0.write(
            "parts",
            parts.iter().map(|part| ["file ", part, "\n"].concat()).collect::<String>().as_bytes(),
        );
        self.make(&format!("-f concat -i parts -c copy {output}"))
    }

    /// Makes a video that has `note` in an H.264 SEI message between its frames, which is where
    /// camcorders store metadata.
    pub fn with_sei_message(&self, note: &str) -> Vec<u8> {
        self.video(&format!(
            "-bsf:v h264_metadata=sei_user_data=17ee8c60-f84d-11d9-8cd6-0800200c9a66+{note} a.mp4"
        ))
    }

    pub fn keyframe_times(&self, input: &str) -> Vec<f64> {
        let packets = self.run(
            "ffprobe",
            &format!("-select_streams v -show_entries packet=pts_time,flags -of csv=p=0 {input}"),
        );
        let times: Vec<f64> =
            packets.lines().filter_map(|line| line.split_once(",K")?.0.parse().ok()).collect();
        times.iter().map(|time| ((time - times[0]) * 100.0).round() / 100.0).collect()
    }

    /// Returns the first frame, scaled down to two by two RGB pixels.
    pub fn corner_colours(&self, input: &str) -> Vec<u8> {
        self.make(&format!(
            "-i {input} -frames:v 1 -vf format=rgb24,scale=2:2:flags=area -f rawvideo corners"
        ))
    }

    #[track_caller]
    pub fn assert_looks_like(&self, input: &str, reference: &str, tolerance: u8) {
        let seen = self.corner_colours(input);
        let expected = self.corner_colours(reference);
        assert!(
            seen.iter().zip(&expected).all(|(a, b)| a.abs_diff(*b) <= tolerance),
            "{seen:?} is not {expected:?}"
        );
    }
}
