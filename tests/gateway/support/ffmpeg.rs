use std::{fs, process::Command};

use serde_json::Value;

use super::{Folder, success};

pub const PICTURE: &str = "-f lavfi -i testsrc=size=320x240:rate=10:duration=2";
pub const TONE: &str = "-f lavfi -i sine=sample_rate=48000:duration=2";
pub const H264: &str = "-c:v libx264 -preset veryfast -pix_fmt yuv420p";

/// A folder in which the system's ffmpeg makes test files and examines results.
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

    /// The last argument is the file to make.
    pub fn make(&self, arguments: &str) -> Vec<u8> {
        self.run("ffmpeg", &format!("-y {arguments}"));
        fs::read(self.0.path(arguments.split_whitespace().last().unwrap())).unwrap()
    }

    /// A plain video with these further arguments.
    pub fn video(&self, arguments: &str) -> Vec<u8> {
        self.make(&format!("{PICTURE} {TONE} {H264} -c:a aac {arguments}"))
    }

    /// ffmpeg 6 changed how a rotation is asked for.
    pub fn rotated(&self, source: &str, output: &str) -> Vec<u8> {
        let is_new = self.run("ffmpeg", "-h full").contains("-display_rotation");
        let (before, after) =
            if is_new { ("-display_rotation 90", "") } else { ("", "-metadata:s:v:0 rotate=90") };
        self.make(&format!("{before} -i {source} -c copy {after} {output}"))
    }

    /// `input` is a file's name or a URL.
    pub fn probe(&self, input: &str) -> Value {
        serde_json::from_str(
            &self.run("ffprobe", &format!("-of json -show_format -show_streams {input}")),
        )
        .unwrap()
    }

    /// A hash of the decoded frames, which stays the same only if they are copied.
    pub fn frames_hash(&self, input: &str) -> String {
        self.run("ffmpeg", &format!("-i {input} -map 0:v -pix_fmt yuv420p -f md5 -"))
    }

    /// Of the sound as it is decoded, whatever the timestamps say.
    pub fn sound_seconds(&self, input: &str) -> usize {
        (self.make(&format!("-i {input} -ac 1 -ar 1000 -f u8 sound")).len() + 500) / 1000
    }

    /// One stream after the other, as a recording whose form changes.
    pub fn concatenated(&self, parts: &[&str], output: &str) -> Vec<u8> {
        self.0.write(
            "parts",
            parts.iter().map(|part| ["file ", part, "\n"].concat()).collect::<String>().as_bytes(),
        );
        self.make(&format!("-f concat -i parts -c copy {output}"))
    }

    /// With a camcorder's note between its frames.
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

    /// The first frame, shrunk to two by two pixels of RGB.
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
